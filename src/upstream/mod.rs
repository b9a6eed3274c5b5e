//! A named group of hosts: which one to call, and what to do when it does not answer.
//!
//! A call passes the breaker. `balance` then picks a `host` and one of its addresses, and a `transport` carries the
//! call there, on a connection from a `pool`.

mod address;
mod balance;
mod breaker;
#[cfg(feature = "cache")]
pub(crate) mod cache;
mod call;
pub(crate) mod credentials;
mod failure;
mod grpc;
mod health;
mod host;
mod local_places;
mod member;
mod outgoing;
mod pool;
#[cfg(feature = "redis")]
pub(crate) mod redis;
mod replay;
mod request_limit;
pub(crate) mod tags;
mod transport;
#[cfg_attr(not(feature = "cache"), allow(dead_code))]
pub(crate) mod writes;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use smallvec::SmallVec;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
use tower::retry::budget::{Budget, TpsBudget};

use self::{
    balance::{Balancer, ByHash, Eject, LeastLoad, Verdict},
    breaker::{Outcome, Pass},
    call::Call,
    credentials::Credentials,
    member::Member,
    outgoing::Tried,
    request_limit::{RequestLimit, Seat},
    writes::Writes,
};
use crate::{Error, Response, Result, config, data::rendezvous, message::memory::Intake, message::places};

pub(crate) use self::{
    address::Address,
    breaker::Breaker,
    failure::{Failure, Reach},
    host::{Host, HostState},
    local_places::OutsidePrefix,
    outgoing::{Affinity, AnswerHeaders, Head, Outgoing, OutgoingHeaders},
    transport::{Dialer, Protocol, Recorder, Reuse, Socket, StubProvider, Switched, Transport, UpstreamStub},
};

/// A busy HTTP/2 upstream may retire several connections in a row before it takes a call.
const MAX_RESENDS: u32 = 16;

pub(crate) struct Upstream {
    pub(crate) name: String,
    pub(crate) members: Vec<Member>,
    balancer: Box<dyn Balancer>,
    /// The hash of each member's URL.
    seeds: Vec<u64>,
    eject: Option<Eject>,
    pub(crate) breaker: Option<Breaker>,
    request_limit: Option<RequestLimit>,
    /// Retries and hedges may add a fifth to the calls, plus ten a second.
    budget: TpsBudget,
    pub(crate) stub: Option<Arc<dyn UpstreamStub>>,
    pub(crate) credentials: Option<Arc<dyn Credentials>>,
    /// Set if some adapter caches its answers for their own lifetimes, which a write ends.
    pub(crate) writes: OnceLock<Arc<Writes>>,
    /// One transport takes all its calls, in place of the network.
    is_simulated: bool,
    health: Option<config::Health>,
    started: AtomicBool,
}

/// How one call is to be made.
pub(crate) struct CallLimits<'a, D> {
    /// Reads the whole body as part of the call.
    pub(crate) buffer: Option<Intake<'a>>,
    /// Asked late, since an upload in progress moves it.
    pub(crate) deadline: D,
}

/// Why a call goes to a host.
pub(crate) enum Turn<'a> {
    First,
    /// The same host had closed the connection that was kept for it.
    Reconnect,
    /// Another host has failed so.
    Failover(&'a Error),
}

impl Upstream {
    pub(crate) fn new(
        name: &str,
        hosts: Vec<Arc<Host>>,
        config: &config::Upstream,
        stub: Option<Arc<dyn UpstreamStub>>,
    ) -> Self {
        Self {
            name: name.into(),
            seeds: hosts.iter().map(|host| rendezvous::hash(&host.address.url)).collect(),
            members: hosts.into_iter().map(Member::new).collect(),
            balancer: Box::new(LeastLoad::default()),
            eject: Eject::new(config.eject.as_ref()),
            breaker: config.breaker.as_ref().map(Breaker::new),
            request_limit: config.max_requests.map(|max| RequestLimit::new(max.get())),
            budget: TpsBudget::new(Duration::from_secs(10), 10, 0.2),
            health: if stub.is_some() { None } else { config.health.clone() },
            stub,
            credentials: None,
            writes: OnceLock::new(),
            is_simulated: false,
            started: AtomicBool::new(false),
        }
    }

    /// With the default settings, for hosts that the config no longer names.
    pub(crate) fn of_urls(name: &str, urls: &[String], uploads: &TaskTracker) -> Result<Self, String> {
        let mut hosts = Vec::new();
        for url in urls {
            let address = Address::parse(url)?;
            let dialer = Dialer {
                timeout: Duration::from_secs(5),
                protocol: Protocol::Http1,
                preserve_case: false,
                #[cfg(feature = "tls")]
                tls: address.is_https.then(|| crate::runtime::tls::client(None, None)).transpose()?,
            };
            hosts.push(Arc::new(Host::new(address, dialer, None, uploads.clone())));
        }
        if hosts.is_empty() {
            return Err(format!("the upstream `{name}` has no host"));
        }
        Ok(Self::new(name, hosts, &config::Upstream::default(), None))
    }

    /// A stand-in with this one's name and first address. It has no limits, so that no call affects a later one.
    pub(crate) fn simulated_by(&self, transport: Arc<dyn Transport>) -> Self {
        let host =
            self.members.first().map(|member| Arc::new(Host::standing_in(member.host.address.clone(), transport)));
        let plain = Self::new(&self.name, Vec::from_iter(host), &config::Upstream::default(), None);
        let credentials = self.credentials.clone().filter(|credentials| !credentials.has_issuer());
        Self { is_simulated: true, credentials, ..plain }
    }

    pub(crate) fn start(self: &Arc<Self>) -> Result<()> {
        if let Some(health) = &self.health
            && !self.started.swap(true, Relaxed)
        {
            tokio::spawn(health::watch(Arc::downgrade(self), health.clone()));
        }
        match &self.stub {
            Some(stub) => stub.start(),
            None => Ok(()),
        }
    }

    /// Whether a request's body should be read whole before it is sent.
    pub(crate) fn wants_whole_body(&self) -> bool {
        self.credentials.as_ref().is_some_and(|credentials| credentials.has_issuer()) || self.is_simulated
    }

    /// Whether a call's headers go out just as HTTP/1 writes them, with none added here.
    pub(crate) fn sends_lines(&self) -> bool {
        self.credentials.is_none() && self.members.first().is_some_and(|member| member.host.protocol == Protocol::Http1)
    }

    /// Whether its calls need the caller's own token.
    pub(crate) fn trades_token(&self) -> bool {
        self.credentials.as_ref().is_some_and(|credentials| credentials.trades_token())
    }

    /// Counts a request that may be repeated towards the budget for that.
    pub(crate) fn earn_repeat(&self) {
        self.budget.deposit();
    }

    /// Takes one retry or hedge from the budget.
    pub(crate) fn may_repeat(&self) -> bool {
        self.is_simulated || self.budget.withdraw()
    }

    /// A seat under `max_requests`, if that is set. It covers all of a request's tries, and its wait for a token.
    pub(crate) fn admit(&self, request: &Outgoing) -> Result<Option<Seat>> {
        match &self.request_limit {
            Some(limit) => limit.admit(request).map(Some),
            None => Ok(None),
        }
    }

    /// Makes one call. `called` is told each host that is tried.
    pub(crate) async fn send(
        &self,
        request: &Outgoing,
        limits: CallLimits<'_, impl Fn() -> Instant + Sync>,
        mut called: impl FnMut(&Host, Turn<'_>),
    ) -> Result<Response> {
        let call = Call {
            request,
            buffer: limits.buffer,
            deadline: &limits.deadline,
            eject: self.eject,
            has_other_hosts: self.members.len() > 1,
        };
        let mut permit = match &self.breaker {
            Some(breaker) if !request.is_undo => {
                Some(BreakerPermit { upstream: self, breaker, pass: breaker.admit()?, call: &call, verdict: None })
            }
            _ => None,
        };
        let write = self.writes.get().and_then(|writes| writes.begin(&self.name, request));
        let mut failover = Failover::new(self, request);
        called(&self.members[failover.index].host, Turn::First);
        loop {
            let host = &self.members[failover.index].host;
            match host.send(&call, failover.reuse).await {
                Ok(mut response) => {
                    if let Some(permit) = &mut permit {
                        permit.verdict = Some(Verdict::of_answer(&response));
                    }
                    if places::are_in(response.headers()) {
                        local_places::localise(&mut response, request, &self.addresses_from(failover.index));
                    }
                    if let Some(write) = write {
                        write.end_with(&response);
                    }
                    return Ok(response);
                }
                Err(failure) if failover.goes_on_after(&failure) => {
                    let next = &self.members[failover.index].host;
                    called(
                        next,
                        if std::ptr::eq(host, next) { Turn::Reconnect } else { Turn::Failover(&failure.error) },
                    );
                }
                Err(failure) => {
                    if let Some(permit) = &mut permit {
                        permit.verdict = Some(Verdict::of_error(&failure.error));
                    }
                    return Err(failure.error);
                }
            }
        }
    }

    fn addresses_from(&self, first: usize) -> Vec<&Address> {
        let (before, after) = self.members.split_at(first);
        after.iter().chain(before).map(|member| &member.host.address).collect()
    }

    fn pick(&self, request: &Outgoing, passed_over: &[usize]) -> Option<usize> {
        if self.members.len() == 1 && passed_over.is_empty() {
            return Some(0);
        }
        match request.affinity {
            Affinity::None => balance::choose(&*self.balancer, self.candidates(passed_over), &request.tried_hosts),
            Affinity::Hash(hash) => self.pick_by_hash(hash, passed_over),
            Affinity::Host(index) => passed_over.is_empty().then_some(index),
        }
    }

    /// A retry gets the same host too.
    fn pick_by_hash(&self, hash: u64, passed_over: &[usize]) -> Option<usize> {
        balance::choose(&ByHash { hash, seeds: &self.seeds }, self.candidates(passed_over), &Tried::default())
    }

    fn candidates(&self, passed_over: &[usize]) -> impl Iterator<Item = balance::Candidate> {
        let left = self.members.iter().enumerate().filter(|(index, _)| !passed_over.contains(index));
        left.map(|(index, member)| member.as_candidate(index))
    }

    /// The host that a call with this hash would go to now.
    pub(crate) fn host_for(&self, hash: u64) -> Option<&Host> {
        Some(&self.members[self.pick_by_hash(hash, &[])?].host)
    }

    /// The place of the host with this URL.
    pub(crate) fn place_of(&self, url: &str) -> Option<usize> {
        self.members.iter().position(|member| member.host.address.url == url)
    }

    /// Whether a failed call leaves some other host or address that may work.
    fn has_well_alternative(&self) -> bool {
        match &self.members[..] {
            [only] if !only.host.has_several_addresses() => false,
            members => members.iter().any(Member::is_well),
        }
    }
}

/// Where one call is tried next.
struct Failover<'a> {
    upstream: &'a Upstream,
    request: &'a Outgoing,
    /// The host's place among the members.
    index: usize,
    reuse: Reuse,
    passed_over: SmallVec<[usize; 4]>,
    resends: u32,
}

impl<'a> Failover<'a> {
    fn new(upstream: &'a Upstream, request: &'a Outgoing) -> Self {
        let index = upstream.pick(request, &[]).unwrap_or_default();
        Self { upstream, request, index, reuse: Reuse::Pooled, passed_over: SmallVec::new(), resends: 0 }
    }

    /// Moves on to another connection or host, if there is one and the request is safe to send again.
    fn goes_on_after(&mut self, failure: &Failure) -> bool {
        let request = self.request;
        let reach = failure.reach;
        if !reach.is_unsent() {
            request.was_cut_off.store(true, Relaxed);
        }
        let is_safe = reach.is_unsent() || request.is_idempotent();
        if matches!(reach, Reach::Final | Reach::NotDialed) || !is_safe || !request.can_repeat() {
            return false;
        }
        let protocol = self.upstream.members[self.index].host.protocol_for(request);
        if reach == Reach::Unsent && protocol == Protocol::Http2 && self.resends < MAX_RESENDS {
            self.resends += 1;
            return true;
        }
        if reach.may_be_stale_connection() && self.reuse == Reuse::Pooled {
            self.reuse = Reuse::NewOnly;
            return true;
        }
        self.passed_over.push(self.index);
        let Some(next) = self.upstream.pick(request, &self.passed_over) else { return false };
        self.index = next;
        self.reuse = Reuse::Pooled;
        true
    }
}

/// A call that the breaker let through. With no verdict it counts as failed if it is overdue, and else as nothing.
struct BreakerPermit<'a> {
    upstream: &'a Upstream,
    breaker: &'a Breaker,
    pass: Pass,
    call: &'a Call<'a>,
    verdict: Option<Verdict>,
}

impl Drop for BreakerPermit<'_> {
    fn drop(&mut self) {
        let verdict = match self.verdict {
            Some(verdict) => verdict,
            None if self.call.is_overdue() => Verdict::Failed,
            None => Verdict::Unknown,
        };
        let outcome = match verdict {
            Verdict::Good | Verdict::Throttled => Outcome::Success,
            Verdict::Flawed | Verdict::Failed if self.upstream.has_well_alternative() => Outcome::FailureOfOneHost,
            Verdict::Flawed | Verdict::Failed => Outcome::Failure,
            Verdict::Unknown => Outcome::Unknown,
        };
        self.breaker.report(self.pass, outcome);
    }
}
