//! An adapter's call to its upstream: the cache, then retries, then hedging, then one call.

mod answer_headers;
#[cfg(feature = "cache")]
mod cache;
mod call_record;
mod caller;
mod choice;
mod fields;
mod passed;
mod recorder;
pub(super) mod rewrite;
mod way_back;
mod write_key;

use std::{pin::pin, sync::OnceLock, time::Duration};

use futures::future::{Either, select};
use http::{HeaderMap, header};
use tokio::time::{Instant, sleep, timeout};

use self::call_record::CallRecord;
use super::{fate::Ending, journal::PreparedCall, plan::Target};
use crate::{
    Env, Error, ErrorKind, Request, Response, Result,
    message::{encoding, headers},
    observe::CallKind,
    upstream::{
        CallLimits, Host, Outgoing, Turn,
        credentials::{self, Bearing},
    },
};

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const MAX_BACKOFF: Duration = Duration::from_millis(200);

impl Env {
    /// The request to send up: the client's, as changed by this adapter's config. Change it at will.
    ///
    /// If a template cannot be filled in, [`forward_request`](Self::forward_request) fails with the cause.
    pub fn rewrite_request(&self) -> Request {
        self.try_rewrite_request().unwrap_or_else(|error| {
            let mut failed = Request::default();
            failed.extensions_mut().insert(error);
            failed
        })
    }

    /// Like [`rewrite_request`](Self::rewrite_request), for a request that goes anywhere but to `forward_request`.
    pub fn try_rewrite_request(&self) -> Result<Request> {
        self.own_member()?.adapter.rewrite.apply(self)
    }

    /// Makes the call that this adapter's config describes. It does what [`forward_request`](Self::forward_request)
    /// does with an unchanged [`rewrite_request`](Self::rewrite_request), at less cost.
    pub async fn forward(&self) -> Result<Response> {
        let member = self.own_member()?;
        let adapter = &member.adapter;
        let Some(target) = &adapter.target else { return Box::pin(self.forward_request(self.rewrite_request())).await };
        let mut request = adapter.rewrite.outgoing(self, &target.upstream)?;
        request.answer_headers = answer_headers::wanted(self, member, target, &request);
        send(self, &mut request).await
    }

    /// Sends a request to the host configured under this adapter's name, with that host's pool, TLS,
    /// retries and cache. Outside a pass-through the response is buffered and decoded.
    ///
    /// A request whose version is HTTP/2 goes over HTTP/2. A gRPC answer to it has its trailers among its headers,
    /// and the HTTP status that stands for its own.
    pub fn forward_request(&self, request: Request) -> impl Future<Output = Result<Response>> + Send {
        send_from_code(self, request)
    }

    /// Like [`forward_request`](Self::forward_request), for a request that changes nothing though the adapter writes,
    /// such as one for a schema. It does not count as the write, whatever its method.
    pub fn forward_read(&self, mut request: Request) -> impl Future<Output = Result<Response>> + Send {
        request.extensions_mut().insert(MeantAsRead);
        send_from_code(self, request)
    }

    /// Says that this call's write was made, though the adapter is about to fail. Its `undo` reads `answer`.
    pub fn note_write(&self, answer: Response) {
        if let Some(call) = &self.call {
            *call.noted_answer.lock() = Some(answer);
        }
    }
}

#[derive(Clone)]
struct MeantAsRead;

/// An `async fn` would hold the request twice.
fn send_from_code(env: &Env, mut request: Request) -> impl Future<Output = Result<Response>> {
    if env.member().is_some_and(|member| member.adapter.has_code()) {
        drop_clients_twins(request.headers_mut(), env.headers());
    }
    let failure = request.extensions_mut().remove::<Error>();
    let is_meant_as_read = request.extensions_mut().remove::<MeantAsRead>().is_some();
    let mut request = Outgoing::new(request);
    request.is_read = is_meant_as_read;
    async move {
        match failure {
            Some(failure) => Err(failure),
            None => send(env, &mut request).await,
        }
    }
}

/// `request` comes marked as a read only if code has said that it is one.
async fn send(env: &Env, request: &mut Outgoing) -> Result<Response> {
    if let Some(kept) = env.call.as_ref().and_then(|call| call.kept_request.as_ref())
        && !request.is_read
    {
        return Err(keep_for_later(kept, request));
    }
    request.is_read |= rewrite::is_read(env);
    request.is_undo = env.undoes().is_some();
    request.is_passed_through = env.is_pass_through();
    if env.exchange.counts_calls() && !env.is_job() {
        env.exchange.count_call()?;
    }
    request.charge_to(env.room())?;
    let adapter = &env.own_member()?.adapter;
    let no_host = || Error::other(format!("no `host` or `upstream` is configured for the adapter `{}`", adapter.name));
    let mut target = adapter.target.as_ref().ok_or_else(no_host)?;
    if target.by.is_some() || env.is_job() {
        target = choice::steer(env, adapter, target, request)?;
    }
    #[cfg_attr(not(feature = "cache"), allow(clippy::match_single_binding))]
    let mut response = match target {
        #[cfg(feature = "cache")]
        Target { cache: Some(cache), .. } => cache.fetch(env, target, request).await?,
        _ => fetch(env, target, request).await?,
    };
    way_back::lead_back(env, request, &mut response);
    Ok(response)
}

/// Gives the error with which the adapter's code is stopped.
fn keep_for_later(kept: &OnceLock<PreparedCall>, request: &Outgoing) -> Error {
    if let Some(body) = request.buffered_body() {
        kept.get_or_init(|| PreparedCall::new(&request.to_parts(), body.clone()));
    }
    Error::protocol("a background call is not made until the request has ended")
}

/// Code may have set `X-User` after the request was rewritten, beside the client's `X_User`.
fn drop_clients_twins(sent: &mut HeaderMap, clients: &HeaderMap) {
    let set_in_code: Vec<_> =
        sent.keys().filter(|name| sent.get_all(*name) != clients.get_all(*name)).cloned().collect();
    headers::remove_where(sent, |name| {
        !set_in_code.contains(name) && set_in_code.iter().any(|own| headers::are_twins(own, name))
    });
    // If the client sent the very value that code then set, only the spelling tells which is meant.
    let hyphenated: Vec<_> = sent.keys().filter(|name| !name.as_str().contains(['_', '.'])).cloned().collect();
    headers::remove_where(sent, |name| {
        name.as_str().contains(['_', '.'])
            && !set_in_code.contains(name)
            && hyphenated.iter().any(|other| headers::are_twins(other, name))
    });
}

async fn fetch(env: &Env, target: &Target, request: &Outgoing) -> Result<Response> {
    let can_repeat =
        target.repeats() && request.is_idempotent() && request.buffered_body().is_some() && !request.is_upgrade();
    let seat = target.upstream.admit(request)?;
    let mut response = if can_repeat && !request.is_undo {
        Box::pin(with_retries(env, target, request)).await?
    } else {
        call(env, target, request, if request.is_undo { CallKind::Undo } else { CallKind::Call }).await?
    };
    if let Some(seat) = seat {
        seat.keep_for(&mut response);
    }
    Ok(match &target.recorder {
        Some(recorder) => recorder::record(env, recorder, request, response),
        None => response,
    })
}

fn is_worth_repeating(result: &Result<Response>) -> bool {
    match result {
        Ok(response) => response.status().is_server_error(),
        Err(error) => matches!(error.kind(), ErrorKind::Connect | ErrorKind::Protocol),
    }
}

async fn with_retries(env: &Env, target: &Target, request: &Outgoing) -> Result<Response> {
    target.upstream.earn_repeat();
    let mut result = hedged(env, target, request, CallKind::Call).await;
    for retry in 0..target.retries {
        let pause = (FIRST_BACKOFF * (1 << retry.min(8))).min(MAX_BACKOFF).mul_f32(fastrand::f32());
        if !is_worth_repeating(&result) || Instant::now() + pause >= env.due() || !target.upstream.may_repeat() {
            break;
        }
        drop(result);
        sleep(pause).await;
        result = hedged(env, target, request, CallKind::Retry).await;
    }
    result
}

async fn hedged(env: &Env, target: &Target, request: &Outgoing, kind: CallKind) -> Result<Response> {
    let mut first = pin!(call(env, target, request, kind));
    let Some(delay) = target.hedge else { return first.await };
    // The loser could land after the write has been undone.
    if env.member().is_some_and(|member| member.adapter.undo.is_some() && member.adapter.writes(env.method())) {
        return first.await;
    }
    match timeout(delay, first.as_mut()).await {
        Ok(result) => return result,
        Err(_) if !target.upstream.may_repeat() => return first.await,
        Err(_) => {}
    }
    let second = pin!(call(env, target, request, CallKind::Hedge));
    let (Either::Left((result, other)) | Either::Right((result, other))) = select(first, second).await;
    if result.is_err() || is_worth_repeating(&result) { other.await } else { result }
}

async fn call(env: &Env, target: &Target, request: &Outgoing, kind: CallKind) -> Result<Response> {
    if let Some(credentials) = &target.upstream.credentials {
        let attempt = |bearing| match bearing {
            Bearing::Current => attempt(env, target, request, kind),
            Bearing::Renewed => attempt(env, target, request, CallKind::Retry),
        };
        return Box::pin(credentials::authorise(credentials, env, request, attempt)).await;
    }
    attempt(env, target, request, kind).await
}

async fn attempt(env: &Env, target: &Target, request: &Outgoing, kind: CallKind) -> Result<Response> {
    let attempts = match &env.call {
        Some(call) if !request.is_read => Some(&call.attempts),
        _ => None,
    };
    if let Some(attempts) = attempts {
        attempts.begin();
    }
    let buffer = (!env.streams()).then(|| env.intake());
    let mut recorded = CallRecord::Unobserved;
    let record = |host: &Host, turn: Turn<'_>| {
        choice::note_host(env, request, host);
        recorded.take_turn(env, kind, host, turn, request);
    };
    let mut result = target.upstream.send(request, CallLimits { buffer, deadline: || env.due() }, record).await;
    if let Some(attempts) = attempts
        && !request.was_cut_off()
    {
        attempts.end(match &result {
            Ok(response) => Ending::Answered(response.status()),
            Err(error) => Ending::Failed(error),
        });
    }
    if let Ok(response) = &mut result
        && buffer.is_some()
        && response.headers().contains_key(header::CONTENT_ENCODING)
        && let Err(error) = Box::pin(encoding::decode_response(response, env.intake())).await
    {
        result = Err(error);
    }
    recorded.finish(env, request, result.as_ref());
    result
}
