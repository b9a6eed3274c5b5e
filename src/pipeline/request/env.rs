//! The request as one adapter or merger sees it.

use std::{
    borrow::Cow,
    future::poll_fn,
    net::IpAddr,
    pin::{Pin, pin},
    sync::Arc,
    task::{Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{Extensions, HeaderMap, HeaderValue, Method, Uri};
use percent_encoding::percent_decode_str;
use tokio::time::{Instant, Sleep, sleep_until};

use super::{
    CallState, Completion, Exchange, Page, ResponseHead, Undone,
    item::{Item, Lookup},
};
use crate::{
    Error, Json, Response, Result, Template,
    pipeline::{
        plan::{Member, Plan, Role},
        routing::Captures,
    },
    runtime::cpu,
};

/// How long past the deadline a merger may take, so that it can still answer when an adapter has timed out.
pub(crate) const GRACE: Duration = Duration::from_millis(250);

/// The request as one adapter or merger sees it, and the means to answer it. Clones are cheap.
#[derive(Clone)]
pub struct Env {
    pub(crate) exchange: Arc<Exchange>,
    /// The adapter's place in the graph, or `None` for the merger.
    pub(crate) slot: Option<usize>,
    pub(crate) item: Option<Item>,
    pub(crate) call: Option<Arc<CallState>>,
    pub(crate) began: Instant,
}

impl std::fmt::Debug for Env {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Env")
            .field("method", self.method())
            .field("path", &self.uri().path())
            .field("merger", &self.exchange.route.merger.name)
            .field("adapter", &self.member().map(|member| &member.adapter.name))
            .finish_non_exhaustive()
    }
}

impl Env {
    /// The client's method.
    pub fn method(&self) -> &Method {
        &self.exchange.inbound.head.method
    }

    /// The normalised path, and the query as the client sent it.
    pub fn uri(&self) -> &Uri {
        &self.exchange.inbound.head.uri
    }

    /// The client's end-to-end headers, with `X-Request-Id`, `Via` and `X-Forwarded-*` as the gateway set them.
    pub fn headers(&self) -> &HeaderMap {
        &self.exchange.inbound.head.headers
    }

    /// The same, for a [`Stage`](crate::Stage) to change before any adapter reads them.
    /// It fails while a clone of this `Env` is alive.
    pub fn headers_mut(&mut self) -> Result<&mut HeaderMap> {
        Ok(&mut self.exchange_mut()?.inbound.head.headers)
    }

    /// The client's body.
    pub fn body(&self) -> &Bytes {
        &self.exchange.payload.bytes
    }

    /// The client's body as a `T`. One that is not JSON, or does not fit, is a 400 that says where.
    pub fn json<T: serde::de::DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_slice(self.body()).map_err(|error| {
            let why = error.to_string();
            // The message is logged, and what serde writes before this quotes the body.
            let start = why.rfind(", expected ").map_or(0, |comma| comma + ", ".len());
            Error::bad_request(format!("the body is not the JSON that this route takes: {}", &why[start..]))
        })
    }

    /// The client's address, as far as `server.trusted_proxies` vouch for it.
    /// As a `tower::Service` the gateway knows it only from a `SocketAddr` in the request's extensions.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.exchange.inbound.client
    }

    /// A group of this adapter's or merger's route, by name or number, with its escapes decoded.
    pub fn capture(&self, name: &str) -> Option<Cow<'_, str>> {
        Some(percent_decode_str(self.captures().get(self.uri().path(), name)?).decode_utf8_lossy())
    }

    /// The first query parameter of this name, decoded.
    pub fn query(&self, name: &str) -> Option<Cow<'_, str>> {
        form_urlencoded::parse(self.uri().query()?.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value)
    }

    /// The typed values that tower layers put on the request.
    pub fn extensions(&self) -> &Extensions {
        &self.exchange.inbound.head.extensions
    }

    /// The claims of the caller whom the merger's `auth` admitted.
    pub fn claims(&self) -> Option<&Json> {
        self.exchange.identity.as_ref()?.claims()
    }

    /// The name and value of each [own cookie](crate::Credential::OwnCookie), which [`headers`](Self::headers) lack.
    pub fn own_cookies(&self) -> impl Iterator<Item = (&str, &str)> {
        self.exchange.inbound.own_cookies.sent()
    }

    /// Adds this `Set-Cookie` to the reply, whatever that turns out to be. It is the one way to set an own cookie.
    pub fn set_own_cookie(&self, line: HeaderValue) {
        self.exchange.inbound.own_cookies.set(line);
    }

    /// The `[settings]` table of the config, which is the user's own.
    pub fn settings(&self) -> &Json {
        &self.plan().settings
    }

    /// When this adapter or merger times out.
    pub fn deadline(&self) -> std::time::Instant {
        self.due().into_std()
    }

    /// Whether the response goes to the client untouched, and not into a composed reply.
    pub fn is_pass_through(&self) -> bool {
        self.member().map_or(self.exchange.route.graph.is_pass_through, |member| member.role == Role::PassThrough)
    }

    /// Under `for_each`, the element that this call is for. With `batch`, the list of values that it is for.
    pub fn item(&self) -> Option<&Json> {
        self.item.as_ref().map(|item| &item.value)
    }

    /// The shaped data of an adapter that this one [needs](crate::Adapter::needs).
    pub fn data(&self, adapter: &str) -> Result<Json> {
        let not_needed = || Error::other(format!("`{adapter}` has no data to read; is it among this adapter's needs?"));
        self.remembered(Lookup::Data(adapter.into()), || self.data_if_any(adapter))?.ok_or_else(not_needed)
    }

    /// Fills in a template.
    pub fn render(&self, template: &Template) -> Result<String> {
        template.render(self)
    }

    /// Fills in a template once for each element, if one of its placeholders holds a list.
    pub fn render_each(&self, template: &Template) -> Result<Vec<String>> {
        template.render_each(self)
    }

    /// A client for calls to anything else. It follows no redirect and ignores `HTTP_PROXY`.
    #[cfg(feature = "client")]
    pub fn client(&self) -> &reqwest::Client {
        self.plan().shared.client()
    }

    /// Gives the merger one more response, which follows this adapter's own under `name`.
    pub fn contribute(&self, name: &str, response: Response) {
        if let Some(slot) = self.slot {
            self.exchange.slots.progress(slot).contributed.push((name.into(), response));
        }
    }

    /// Runs CPU-heavy work on a bounded pool, off the I/O threads. A full queue gives a 503.
    pub async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        cpu::run(work).await
    }

    /// Notes under `name` the time since this adapter or merger began, or last traced.
    /// Traces show in `Server-Timing`, the `BOBS` log and the console.
    pub fn trace(&self, name: &str) {
        self.exchange.traces.note(self.slot, name, self.began);
    }

    /// Every trace of this request so far.
    pub fn trace_stats(&self) -> Vec<(String, Duration)> {
        self.exchange.traces.all()
    }

    pub(crate) fn new(exchange: &Arc<Exchange>, slot: Option<usize>) -> Self {
        Self { exchange: exchange.clone(), slot, item: None, call: None, began: Instant::now() }
    }

    /// The first view of a request, which is its only one until the adapters fire.
    pub(crate) fn of(exchange: Exchange) -> Self {
        let began = exchange.inbound.started;
        Self { exchange: Arc::new(exchange), slot: None, item: None, call: None, began }
    }

    pub(super) fn remembered(&self, key: Lookup, find: impl FnOnce() -> Result<Option<Json>>) -> Result<Option<Json>> {
        match &self.item {
            // An undo reads its own write's answer, which differs for each item and is not there before the write.
            Some(_) if self.undoes().is_some() => find(),
            Some(item) => item.lookups.lock().entry(key).or_insert_with(find).clone(),
            None => find(),
        }
    }

    /// For a check, which times nothing and so need not read the clock.
    pub(crate) fn untimed(exchange: &Arc<Exchange>, slot: Option<usize>) -> Self {
        Self { exchange: exchange.clone(), slot, item: None, call: None, began: exchange.payload.received }
    }

    /// For a stage. No adapter has the exchange yet.
    pub(crate) fn exchange_mut(&mut self) -> Result<&mut Exchange> {
        let is_shared = || Error::other("the request cannot be changed while a clone of its `Env` is alive");
        Arc::get_mut(&mut self.exchange).ok_or_else(is_shared)
    }

    pub(crate) fn plan(&self) -> &Plan {
        &self.exchange.inbound.plan
    }

    pub(crate) fn member(&self) -> Option<&Member> {
        Some(&self.exchange.route.graph.members[self.slot?])
    }

    pub(crate) fn own_member(&self) -> Result<&Member> {
        self.member().ok_or_else(|| Error::other("a merger has no host to forward to; use an adapter"))
    }

    pub(crate) fn captures(&self) -> &Captures {
        self.slot.and_then(|slot| self.exchange.route.free_captures.get(slot)).unwrap_or(&self.exchange.route.captures)
    }

    /// How an adapter ends. The wait is bounded because a shadow may need one that was cancelled with its client.
    pub(crate) async fn completion(&self, slot: usize) -> Result<&Completion> {
        self.within(GRACE, pin!(async { Ok(self.exchange.slots.completion(slot).wait().await) })).await
    }

    /// The call that this one takes back.
    pub(crate) fn undoes(&self) -> Option<&Undone> {
        self.call.as_ref()?.undoes.as_ref()
    }

    /// Under `paginate`, the page that this call is for.
    pub(crate) fn page(&self) -> Option<&Page> {
        self.call.as_ref()?.page.as_ref()
    }

    /// Whether this is an undo or a background call, which has a deadline of its own.
    pub(crate) fn is_job(&self) -> bool {
        self.call.as_ref().is_some_and(|call| call.undoes.is_some() || call.is_background)
    }

    /// Whether the response is neither buffered nor read.
    pub(crate) fn streams(&self) -> bool {
        self.member().is_some_and(|member| member.streams) && self.exchange.route.streams_reply && !self.is_job()
    }

    /// An adapter sees the heads of its needs and its own, and a merger all.
    pub(crate) fn response_head(&self, slot: usize) -> Option<Arc<ResponseHead>> {
        match self.undoes() {
            Some(write) if self.slot == Some(slot) => Some(Arc::new(write.answer.as_ref()?.0.clone())),
            _ if self.slot != Some(slot) && self.member().is_some_and(|member| !member.needs.contains(&slot)) => None,
            _ => self.exchange.slots.progress(slot).head.clone(),
        }
    }

    /// The data of this adapter's needs, each under its name.
    pub fn needed_data(&self) -> Json {
        let needs = self.member().into_iter().flat_map(|member| &member.adapter.needs);
        Json::object(needs.map(|name| (name, self.data(name).unwrap_or(Json::NULL))))
    }

    pub(crate) fn data_if_any(&self, adapter: &str) -> Result<Option<Json>> {
        if let Some(write) = self.undoes()
            && self.member().is_some_and(|own| *own.adapter.name == *adapter)
        {
            return write.answer.as_ref().map(|(_, data)| data.clone()).transpose();
        }
        let is_needed = |slot: usize| self.member().is_none_or(|member| member.needs.contains(&slot));
        let Some(slot) = self.exchange.route.graph.position(adapter).filter(|slot| is_needed(*slot)) else {
            return Ok(None);
        };
        let source = self.exchange.adapter(slot);
        match self.exchange.slots.completion(slot).get() {
            Some(Completion::Succeeded(data)) => self.exchange.joined(slot, data.clone()?, &is_needed).map(Some),
            Some(Completion::Failed(_)) if source.optional => Ok(source.fallback.clone()),
            Some(Completion::Failed(error)) => Err(error.clone()),
            Some(Completion::Skipped) | None => Ok(None),
        }
    }

    pub(crate) fn due(&self) -> Instant {
        let is_background = self.member().is_some_and(|member| member.role == Role::Background);
        let request_end = if is_background || self.is_job() { self.began } else { self.exchange.payload.end() };
        let mut deadline = request_end + self.exchange.route.merger.timeout;
        if let Some(nesting) = &self.exchange.nesting
            && !is_background
            && !self.is_job()
        {
            deadline = deadline.min(nesting.deadline);
        }
        let own = self.member().and_then(|member| member.adapter.timeout_for(self));
        own.map_or(deadline, |timeout| deadline.min(self.began.max(request_end) + timeout))
    }

    /// Runs `work` until `grace` past the deadline, which an upload in progress keeps moving.
    /// It takes `work` pinned, since an async function would hold a second copy of it.
    pub(crate) async fn within<T>(
        &self,
        grace: Duration,
        mut work: Pin<&mut impl Future<Output = Result<T>>>,
    ) -> Result<T> {
        let mut own_timer = None::<Pin<Box<Sleep>>>;
        poll_fn(|cx| {
            // Work that is done at once, as a merger's usually is, needs no timer.
            if let Poll::Ready(result) = work.as_mut().poll(cx) {
                return Poll::Ready(result);
            }
            loop {
                let due = self.due() + grace;
                match &mut own_timer {
                    None => match self.exchange.slots.timer.poll_until(due, cx) {
                        Some(polled) => return polled.map(|()| Err(Error::timeout())),
                        None => own_timer = Some(Box::pin(sleep_until(due))),
                    },
                    Some(timer) => {
                        ready!(timer.as_mut().poll(cx));
                        if due <= timer.deadline() {
                            return Poll::Ready(Err(Error::timeout()));
                        }
                        timer.as_mut().reset(due);
                    }
                }
            }
        })
        .await
    }
}
