//! An adapter's cache: reuse of answers, one call for equal reads, and stale answers in place of failures.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use smallvec::SmallVec;

use super::{call_record::CallRecord, fetch};
use crate::{
    Body, Env, Request, Response, Result,
    message::{body::Gathered, caching::Caching, headers, memory::Sender},
    observe::CallKind,
    pipeline::plan::{AdapterPlan, Cache, Target},
    upstream::{
        Affinity, Outgoing,
        cache::{Entry, Key, Waiter},
    },
};

const MAX_BODY_IN_KEY: usize = 64 << 10;
const STREAM_TYPES: [&str; 3] = ["text/event-stream", "application/x-ndjson", "multipart/x-mixed-replace"];

impl Cache {
    pub(super) async fn fetch(&self, env: &Env, target: &Target, request: &Outgoing) -> Result<Response> {
        let found = if request.is_undo { None } else { self.key(env, target, request).zip(tag_versions(env)) };
        let Some((mut key, versions)) = found else { return Box::pin(fetch(env, target, request)).await };
        if !versions.is_empty() {
            key = [b"\0", &versions.len().to_le_bytes()[..], &versions, &key].concat();
        }
        let kept = self.answers.find(&key, request);
        if let Some(entry) = &kept
            && self.may_use(entry, Duration::ZERO)
        {
            return Ok(reused(env, entry, CallKind::Cached, request));
        }
        // This timer is polled before the adapter's own, so that a timeout too can be answered stale.
        let result = env.within(Duration::ZERO, std::pin::pin!(Box::pin(self.share(env, target, request, &key)))).await;
        let has_failed = match &result {
            Ok(response) => response.status().is_server_error(),
            Err(_) => true,
        };
        match kept {
            // A write may have ended the answer while this call was failing.
            Some(entry) if has_failed && self.may_serve_stale(&entry) && tag_versions(env) == Some(versions) => {
                Ok(reused(env, &entry, CallKind::Stale, request))
            }
            _ => result,
        }
    }

    /// The answer that may stand in for a failure.
    fn find_stale(&self, key: &Key, request: &Outgoing) -> Option<Arc<Entry>> {
        self.answers.find(key, request).filter(|kept| self.may_serve_stale(kept))
    }

    fn may_serve_stale(&self, entry: &Entry) -> bool {
        !self.stale_for.is_zero() && self.may_use(entry, self.stale_for)
    }

    fn may_use(&self, entry: &Entry, overdue: Duration) -> bool {
        let fresh_for = self.fresh_for.or_else(|| entry.caching.lifetime()).unwrap_or_default();
        let up_to = fresh_for.saturating_add(overdue);
        entry.stored.elapsed() < entry.caching.hard_lifetime(fresh_for).map_or(up_to, |hard| hard.min(up_to))
    }

    /// Makes the call, unless an equal one is under way whose answer will do.
    async fn share(&self, env: &Env, target: &Target, request: &Outgoing, key: &Key) -> Result<Response> {
        if self.answers.is_unshareable(key) {
            return Ok(self.load(env, target, request, key).await?.0);
        }
        let waiter = Waiter::take(&self.answers, key);
        // Those who wait for another's call wait for the upstream too.
        let seat = if waiter.is_first { None } else { target.upstream.admit(request)? };
        let mut own = None;
        let lead = async || {
            let (response, entry) = self.load(env, target, request, key).await?;
            own = Some(response);
            Ok(entry)
        };
        let shared = waiter.flight.get_or_init(lead).await.clone();
        drop(waiter);
        drop(seat);
        match (own, shared?) {
            (Some(response), _) => Ok(response),
            (None, Some(entry)) if entry.suits(request) => Ok(reused(env, &entry, CallKind::Shared, request)),
            (None, _) => Ok(self.load(env, target, request, key).await?.0),
        }
    }

    async fn load(
        &self,
        env: &Env,
        target: &Target,
        request: &Outgoing,
        key: &Key,
    ) -> Result<(Response, Option<Arc<Entry>>)> {
        let mut response = fetch(env, target, request).await?;
        let adapter = &env.own_member()?.adapter;
        let reading = &adapter.reading;
        let mut entry = None;
        if response.status().is_success() && reports_failure(env, adapter, &response).await {
            return match self.find_stale(key, request) {
                Some(_) => Err(crate::Error::protocol("the upstream reported a failure")),
                None => Ok((response, None)),
            };
        }
        if is_shareable(response.headers()) {
            match env.intake().gather(response.body_mut(), Sender::Upstream).await {
                Ok(Gathered::Whole(bytes)) => {
                    entry = Some(Arc::new(Entry::new(request, &response, &bytes)));
                    *response.body_mut() = bytes.into();
                }
                Ok(Gathered::PastLimit(start)) => {
                    *response.body_mut() = std::mem::take(response.body_mut()).after(start)
                }
                // It is streamed, and not kept.
                Err(error) if error.is_lack_of_room() => return Ok((response, None)),
                Err(error) => return Err(error),
            }
        }
        // An error is often `no-store`, and must not send a crowd at an upstream that is in trouble.
        if !response.status().is_server_error() {
            match entry {
                Some(_) => self.answers.mark_shareable(key),
                None => self.answers.mark_unshareable(key),
            }
        }
        // A 200 that cannot be read is a failure too, and must not replace the answer that can stand in for it.
        if let Some(stale) = self.find_stale(key, request)
            && response.status().is_success()
            && !env.is_pass_through()
            && let Err(error) = reading.check_format(&mut response)
            && reading.check_format(&mut stale.response()).is_ok()
        {
            return Err(error);
        }
        match response.status().as_u16() {
            200 | 203 | 204 if adapter.has_code() && adapter.fail_when.is_some() => {
                self.keep_once_accepted(env, key, request, entry.clone());
            }
            200 | 203 | 204 => self.answers.replace(key, request, entry.clone()),
            404 | 410 => self.answers.replace(key, request, None),
            _ => {}
        }
        Ok((response, entry))
    }

    /// `fail_when` reads what the adapter's code makes of the answer, and so is not decided yet.
    fn keep_once_accepted(&self, env: &Env, key: &Key, request: &Outgoing, entry: Option<Arc<Entry>>) {
        let Some(call) = &env.call else { return };
        let answers = self.answers.clone();
        let key = key.clone();
        let request = Outgoing::new(Request::from_parts(request.to_parts(), Body::default()));
        call.once_accepted.lock().push(Box::new(move || answers.replace(&key, &request, entry)));
    }

    /// The URL, and every header that goes up but the harmless ones that the adapter neither set nor asked for.
    /// `None` if the call's answer is not one to cache.
    fn key(&self, env: &Env, target: &Target, request: &Outgoing) -> Option<Key> {
        if !has_cacheable_method(request) {
            return None;
        }
        let mut fields = SmallVec::<[_; 8]>::new();
        for (name, value) in request.headers.iter() {
            if matches!(name, b"range" | b"upgrade" | [b'i', b'f', b'-', ..]) {
                return None;
            }
            if counts_for_key(env, request, name) {
                fields.push((name, value));
            }
        }
        fields.sort_by_key(|(name, _)| *name);
        let mut key = Vec::with_capacity(256);
        let role = if env.is_pass_through() { " pass " } else { " read " };
        for part in [&self.upstream, role, request.target()] {
            key.extend_from_slice(part.as_bytes());
        }
        if let Affinity::Hash(hash) = request.affinity
            && let Some(host) = target.upstream.host_for(hash)
        {
            key.push(b' ');
            key.extend_from_slice(host.address.url.as_bytes());
        }
        if let Some(credentials) = &target.upstream.credentials {
            credentials.add_to_key(env, &mut key);
        }
        // A write leaves the answers from before it, and the calls for them, under a key that nobody asks for.
        if self.fresh_for.is_none()
            && let Some(writes) = target.upstream.writes.get()
        {
            key.push(b' ');
            key.extend_from_slice(&writes.version(&target.upstream.name, request.head.uri.path()).to_le_bytes());
        }
        for (name, value) in fields {
            key.push(b'\n');
            key.extend_from_slice(name);
            key.push(b':');
            key.extend_from_slice(value);
        }
        if request.head.method != Method::GET {
            key.extend_from_slice(format!("\n\n{}\n", request.head.method).as_bytes());
            key.extend_from_slice(request.buffered_body().map_or(&[], |body| body));
        }
        Some(key)
    }
}

fn counts_for_key(env: &Env, request: &Outgoing, name: &[u8]) -> bool {
    match name {
        b"traceparent" | b"x-request-id" | b"grpc-timeout" => return false,
        b"accept" if !env.is_pass_through() || env.member().is_some_and(|member| member.precedes_rules) => return true,
        _ if !is_harmless(name) => return true,
        _ => {}
    }
    let Some(adapter) = env.member().map(|member| &member.adapter) else { return false };
    let rewrite = adapter.rewrite.for_chosen_upstream(env);
    if !adapter.has_code() && !rewrite.names_any_header() {
        return false;
    }
    let Ok(name) = HeaderName::from_bytes(name) else { return true };
    let was_set_in_code = || request.headers.map().get_all(&name) != env.headers().get_all(&name);
    rewrite.names_header(&name) || (adapter.has_code() && was_set_in_code())
}

/// What the adapter's `cache_tags` add to the key. `None` if that is not known, and the cache must then be passed by.
fn tag_versions(env: &Env) -> Option<Vec<u8>> {
    let mut versions = Vec::new();
    for template in &env.member()?.adapter.tags.cached {
        let tags = env.plan().tags.as_ref().filter(|tags| tags.are_current())?;
        for tag in env.render_each(template).ok()? {
            tags.write_version(&tag, &mut versions);
        }
    }
    Some(versions)
}

/// Whether a 2xx answer is a failure all the same, as far as that shows before the adapter's code has read it.
async fn reports_failure(env: &Env, adapter: &AdapterPlan, response: &Response) -> bool {
    match &adapter.fail_when {
        Some(fail_when) if !adapter.has_code() => {
            !matches!(Box::pin(fail_when.reported(env, adapter.reading.format, response)).await, Ok(None))
        }
        _ => adapter.handler.reports_failure(response),
    }
}

fn reused(env: &Env, entry: &Entry, kind: CallKind, request: &Outgoing) -> Response {
    let response = entry.response();
    CallRecord::begin(env, kind, "", request).finish(env, request, Ok(&response));
    response
}

/// Whether a header tells requests or browsers apart, and not callers. Any other might name a user.
/// An upstream that does answer by one of these says so in `Vary`.
fn is_harmless(name: &[u8]) -> bool {
    match name {
        // Tracing.
        b"b3" | b"baggage" | b"cf-ray" | b"correlation-id" | b"newrelic" | b"request-context" | b"request-id" => true,
        b"sentry-trace" | b"tracestate" | b"uber-trace-id" | b"x-amz-cf-id" | b"x-amzn-trace-id" => true,
        b"x-cloud-trace-context" | b"x-correlation-id" | b"x-request-start" | b"x-trace-id" => true,
        // Browsers.
        b"accept" | b"accept-charset" | b"accept-encoding" | b"accept-language" | b"cache-control" | b"dnt" => true,
        b"pragma" | b"priority" | b"purpose" | b"referer" | b"sec-gpc" | b"sec-purpose" | b"user-agent" => true,
        b"upgrade-insecure-requests" => true,
        // Proxies.
        b"cdn-loop" | b"cf-connecting-ip" | b"true-client-ip" | b"via" | b"x-forwarded-for" | b"x-real-ip" => true,
        _ => ["sec-ch-", "sec-fetch-", "x-b3-", "x-datadog-"].iter().any(|family| name.starts_with(family.as_bytes())),
    }
}

/// A GET with no body, or a read whose body is small enough to go into the key.
fn has_cacheable_method(request: &Outgoing) -> bool {
    let is_keyed_by_body = request.is_read && !headers::is_read(&request.head.method);
    let fits = |body: &Bytes| {
        if is_keyed_by_body {
            body.len() <= MAX_BODY_IN_KEY
        } else {
            request.head.method == Method::GET && body.is_empty()
        }
    };
    request.buffered_body().is_some_and(fits)
}

fn is_shareable(headers: &HeaderMap) -> bool {
    let caching = Caching::of(headers);
    let content_type = headers.get(header::CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
    let is_endless = STREAM_TYPES.iter().any(|kind| content_type.starts_with(kind.as_bytes()));
    let is_personal =
        caching.private || headers.contains_key(header::SET_COOKIE) || headers::has_token(headers, header::VARY, "*");
    !(caching.no_store || caching.no_cache || is_personal || is_endless || headers.contains_key(header::TRAILER))
}
