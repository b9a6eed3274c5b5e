//! One host: it finds an address for each call, and keeps count of its load.

mod endpoint;
mod state;
mod upkeep;

use std::{
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep},
};
use tokio_util::task::TaskTracker;

use self::endpoint::{Condition, DOWN_FOR, Endpoint, Endpoints};
pub(crate) use self::state::HostState;
use super::{
    Address, Outgoing,
    balance::{Fitness, Verdict},
    call::Call,
    failure::{Failure, Reach},
    pool::Sharing,
    transport::{Dialer, Origin, Protocol, Reuse, Transport},
};
use crate::{Error, Response, runtime::descriptors};

/// A call waits this long, and at most `MAX_PAUSES` times, for a descriptor.
const PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSES: u32 = 50;

pub(crate) struct Host {
    pub(crate) address: Address,
    /// A stand-in has none.
    origin: Option<Arc<Origin>>,
    pub(super) protocol: Protocol,
    endpoints: Endpoints,
    connection_limit: Option<Arc<Semaphore>>,
    load: AtomicUsize,
    /// The name could not be looked up, and no call has had an answer since.
    is_unresolved: AtomicBool,
    last_lookup: Mutex<Instant>,
    has_upkeep: AtomicBool,
}

impl Host {
    pub(crate) fn new(address: Address, dialer: Dialer, max_connections: Option<usize>, uploads: TaskTracker) -> Self {
        let protocol = dialer.protocol;
        let sharing = if max_connections.is_some() { Sharing::Common } else { Sharing::PerLoop };
        let origin = Origin { address: address.clone(), dialer, sharing, uploads, address_count: AtomicUsize::new(0) };
        Self {
            origin: Some(Arc::new(origin)),
            protocol,
            connection_limit: max_connections.map(|max| Arc::new(Semaphore::new(max.min(Semaphore::MAX_PERMITS)))),
            ..Self::with_endpoints(address, Endpoints::default())
        }
    }

    /// A host whose calls all go to `transport`.
    pub(super) fn standing_in(address: Address, transport: Arc<dyn Transport>) -> Self {
        Self::with_endpoints(address, Endpoints::standing_in(transport))
    }

    fn with_endpoints(address: Address, endpoints: Endpoints) -> Self {
        Self {
            address,
            origin: None,
            protocol: Protocol::Http1,
            endpoints,
            connection_limit: None,
            load: AtomicUsize::new(0),
            is_unresolved: AtomicBool::new(false),
            last_lookup: Mutex::new(Instant::now()),
            has_upkeep: AtomicBool::new(false),
        }
    }

    pub(crate) fn has_connection_limit(&self) -> bool {
        self.connection_limit.is_some()
    }

    pub(crate) fn load(&self) -> usize {
        self.load.load(Relaxed)
    }

    pub(super) fn condition(&self) -> Condition {
        if self.is_unresolved.load(Relaxed) && self.last_lookup.lock().elapsed() < DOWN_FOR {
            return Condition { fitness: Fitness::Down, is_suspect: false };
        }
        self.endpoints.condition()
    }

    /// That of its best address. Unlike its `condition`, it stays down until it has been seen to be back.
    pub(super) fn state(&self) -> HostState {
        let best = self.endpoints.all().iter().map(|endpoint| endpoint.state()).min();
        match best {
            Some(state) => state,
            None if self.is_unresolved.load(Relaxed) => HostState::Unreachable,
            None => HostState::Untried,
        }
    }

    /// Whether there is no reason to expect its next call to fail.
    pub(super) fn is_well(&self) -> bool {
        !self.is_unresolved.load(Relaxed) && self.endpoints.has_well_one()
    }

    pub(super) fn has_several_addresses(&self) -> bool {
        self.origin.as_ref().is_some_and(|origin| origin.address_count.load(Relaxed) > 1)
    }

    pub(super) fn protocol_for(&self, request: &Outgoing) -> Protocol {
        let prefers_http2 = self.protocol == Protocol::Http2 || request.wants_http2();
        if prefers_http2 && !request.is_upgrade() { Protocol::Http2 } else { Protocol::Http1 }
    }

    /// Makes the call at the first address that can be reached.
    pub(super) async fn send(self: &Arc<Self>, call: &Call<'_>, reuse: Reuse) -> Result<Response, Failure> {
        let request = call.request;
        let mut lease = Lease::new(&**self);
        if let Some(limit) = &self.connection_limit
            && !request.is_probe
        {
            request.has_queued.fetch_or(limit.available_permits() == 0, Relaxed);
            lease.permit = Box::pin(limit.clone().acquire_owned()).await.ok();
        }
        let mut search = Search::default();
        loop {
            let Some(endpoint) = self.endpoints.pick(&search.passed_over, &request.tried_addresses) else {
                Box::pin(self.find_addresses(call, &mut search)).await?;
                continue;
            };
            let endpoint = lease.move_to(endpoint);
            let mut attempt = Attempt { host: self, endpoint, call, verdict: None };
            let received = match endpoint.transport(self.protocol_for(request)).send(request, reuse).await {
                Ok(mut response) => call.receive(&mut response).await.map(|()| response),
                Err(failure) => Err(failure),
            };
            attempt.verdict = Some(judge(&received, reuse));
            drop(attempt);
            match received {
                Ok(mut response) => {
                    if self.is_unresolved.load(Relaxed) {
                        self.is_unresolved.store(false, Relaxed);
                    }
                    if response.body().is_streamed() {
                        *response.body_mut() = std::mem::take(response.body_mut()).holding(lease.into_owned(self));
                    }
                    return Ok(response);
                }
                Err(failure) if failure.reach == Reach::NotDialed => Box::pin(search.wait_for_descriptor(call)).await?,
                Err(failure) if failure.reach == Reach::Unreachable => {
                    search.passed_over.push(endpoint.clone());
                    search.failure = Some(failure);
                }
                Err(failure) => return Err(failure),
            }
        }
    }

    /// No known address is left to try. The name may have moved, so it is looked up, once.
    async fn find_addresses(self: &Arc<Self>, call: &Call<'_>, search: &mut Search) -> Result<(), Failure> {
        let Some(origin) = &self.origin else {
            return Err(search
                .failure
                .take()
                .unwrap_or_else(|| Reach::Final.fail(Error::other("there is no address"))));
        };
        if search.has_looked_up {
            return Err(search.failure.take().unwrap_or_else(|| origin.unreachable("the name has no address")));
        }
        if !self.has_upkeep.swap(true, Relaxed) {
            tokio::spawn(upkeep::run(Arc::downgrade(self)));
        }
        match origin.dialer.look_up(&self.address).await {
            Ok(found) => {
                self.endpoints.replace(found, origin);
                search.has_looked_up = true;
                Ok(())
            }
            Err(cause) if descriptors::ran_out(&cause) || descriptors::are_used_up() => {
                search.wait_for_descriptor(call).await
            }
            Err(cause) => {
                *self.last_lookup.lock() = Instant::now();
                self.is_unresolved.store(true, Relaxed);
                Err(origin.unreachable(cause))
            }
        }
    }
}

fn judge(received: &Result<Response, Failure>, reuse: Reuse) -> Verdict {
    match received {
        Ok(response) => Verdict::of_answer(response),
        // It is passed over already, and should be used again as soon as it is back.
        Err(failure) if failure.reach == Reach::Unreachable => Verdict::Unknown,
        Err(failure) if failure.reach.may_be_stale_connection() && reuse == Reuse::Pooled => Verdict::Unknown,
        Err(failure) => Verdict::of_error(&failure.error),
    }
}

/// What one call has tried on its way to a connection.
#[derive(Default)]
struct Search {
    passed_over: Vec<Arc<Endpoint>>,
    /// That of the last address.
    failure: Option<Failure>,
    has_looked_up: bool,
    pauses: u32,
}

impl Search {
    /// Gives up before the deadline, since a timeout would point at the upstream.
    async fn wait_for_descriptor(&mut self, call: &Call<'_>) -> Result<(), Failure> {
        descriptors::make_way();
        self.pauses += 1;
        if self.pauses > MAX_PAUSES || call.time_left() < PAUSE * (self.pauses + 1) {
            return Err(Reach::NotDialed.fail(descriptors::lacking()));
        }
        call.request.has_queued.store(true, Relaxed);
        sleep(PAUSE).await;
        Ok(())
    }
}

/// A call's place in the load of its host and address, until the last of its body has arrived.
///
/// It borrows the host unless it outlives the call, since all event loops would write to the one reference count.
struct Lease<H: Deref<Target = Host>> {
    host: H,
    endpoint: Option<Arc<Endpoint>>,
    permit: Option<OwnedSemaphorePermit>,
}

impl<H: Deref<Target = Host>> Lease<H> {
    fn new(host: H) -> Self {
        host.load.fetch_add(1, Relaxed);
        Self { host, endpoint: None, permit: None }
    }

    fn move_to(&mut self, endpoint: Arc<Endpoint>) -> &Arc<Endpoint> {
        self.leave_endpoint();
        endpoint.load.fetch_add(1, Relaxed);
        self.endpoint.insert(endpoint)
    }

    fn leave_endpoint(&mut self) {
        if let Some(endpoint) = self.endpoint.take() {
            endpoint.load.fetch_sub(1, Relaxed);
        }
    }

    /// The same place, for a body that is still arriving when the call returns.
    fn into_owned(mut self, host: &Arc<Host>) -> Lease<Arc<Host>> {
        let mut owned = Lease::new(host.clone());
        owned.endpoint = self.endpoint.take();
        owned.permit = self.permit.take();
        owned
    }
}

impl<H: Deref<Target = Host>> Drop for Lease<H> {
    fn drop(&mut self) {
        self.host.load.fetch_sub(1, Relaxed);
        self.leave_endpoint();
    }
}

/// Puts a call on its address's record when it is dropped, which is all that a call learns of its timeout.
struct Attempt<'a> {
    host: &'a Host,
    endpoint: &'a Endpoint,
    call: &'a Call<'a>,
    verdict: Option<Verdict>,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let is_balanced = self.call.has_other_hosts || self.host.has_several_addresses();
        if !is_balanced || self.call.request.is_probe {
            return;
        }
        let verdict = match self.verdict {
            Some(verdict) => verdict,
            None if self.call.is_overdue() => Verdict::Failed,
            None => return,
        };
        if let Some(length) = self.endpoint.standing.note(verdict, self.call.eject)
            && let Some(socket) = self.endpoint.socket()
        {
            let length = humantime::format_duration(length);
            tracing::warn!("{} at {socket} keeps failing, and is ejected for {length}", self.host.address.url);
        }
    }
}
