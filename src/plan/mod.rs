//! The config, compiled. A request walks one immutable plan, and a reload swaps in another.

mod lineup;

use std::{
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use http::HeaderName;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

pub(crate) use self::lineup::{Lineup, Member, Role};
use crate::{
    Adapter, Json, Merger, Mode, Result, Template,
    access::{Auth, RateLimit},
    config,
    edge::Edge,
    forward::{Rewrite, Target},
    json::Path,
    keep::Keep,
    observe::{Dashboard, Observer},
    reading::Reading,
    routing::Router,
    template::Reads,
    upstream::Upstream,
};

/// Shadows, and losers of an early reply, that may run on after their request.
const MAX_DETACHED: usize = 1024;

pub(crate) struct Plan {
    pub(crate) server: config::Server,
    pub(crate) mergers: Router<Arc<MergerPlan>>,
    pub(crate) free_adapters: Router<Arc<AdapterPlan>>,
    pub(crate) upstreams: Vec<Arc<Upstream>>,
    pub(crate) settings: Json,
    pub(crate) trusted_proxies: Vec<ipnet::IpNet>,
    pub(crate) edge: Edge,
    pub(crate) observers: Vec<Arc<dyn Observer>>,
    pub(crate) makes_spans: bool,
    pub(crate) admin: Option<(config::Admin, Arc<Dashboard>)>,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
    pub(crate) shared: Arc<Shared>,
}

/// What all of one gateway's plans have in common.
pub(crate) struct Shared {
    pub(crate) keep: Keep,
    pub(crate) in_flight: AtomicUsize,
    /// Writes being carried out, which a drain waits for even if their clients have gone.
    pub(crate) writes: TaskTracker,
    pub(crate) detached: Arc<Semaphore>,
    #[cfg(feature = "client")]
    client: std::sync::OnceLock<reqwest::Client>,
}

pub(crate) struct MergerPlan {
    pub(crate) name: Arc<str>,
    pub(crate) kind: String,
    pub(crate) handler: Arc<dyn Merger>,
    pub(crate) mode: Mode,
    pub(crate) adapters: Vec<Arc<AdapterPlan>>,
    /// The lineup when no free-standing adapter matches, unless one is needed.
    pub(crate) lineup: Option<Arc<Lineup>>,
    pub(crate) timeout: Duration,
    pub(crate) headers: Vec<(HeaderName, Template)>,
    pub(crate) relay_headers: Vec<HeaderName>,
    pub(crate) auth: Option<Arc<Auth>>,
    pub(crate) rate_limit: Option<RateLimit>,
    pub(crate) reads: Reads,
}

pub(crate) struct AdapterPlan {
    pub(crate) name: Arc<str>,
    pub(crate) kind: String,
    pub(crate) handler: Arc<dyn Adapter>,
    pub(crate) rewrite: Rewrite,
    pub(crate) target: Option<Target>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) optional: bool,
    pub(crate) fallback: Option<Json>,
    pub(crate) hidden: bool,
    pub(crate) reading: Reading,
    /// Every adapter that it waits for, whether it reads their data or not.
    pub(crate) needs: Vec<Arc<str>>,
    pub(crate) when: Option<crate::reading::Program>,
    pub(crate) for_each: Option<ForEach>,
    pub(crate) reads: Reads,
}

pub(crate) struct ForEach {
    pub(crate) adapter: Arc<str>,
    pub(crate) list: Path,
    pub(crate) into: Option<String>,
    pub(crate) concurrency: usize,
    pub(crate) max_items: usize,
}

impl Plan {
    /// Opens what the plan needs. Compiling opens nothing that `tom check` would mind.
    pub(crate) async fn start(&self) -> Result<()> {
        let own = self.mergers.entries().iter().flat_map(|(_, merger)| &merger.adapters);
        for adapter in self.free_adapters.entries().iter().map(|(_, adapter)| adapter).chain(own) {
            let failed = |cause| crate::Error::config(format!("the adapter `{}` cannot start", adapter.name)).because(cause);
            adapter.handler.start().await.map_err(failed)?;
        }
        self.observers.iter().for_each(|observer| observer.clone().start());
        self.upstreams.iter().try_for_each(Upstream::start)
    }
}

impl Default for Shared {
    fn default() -> Self {
        Self {
            keep: Keep::default(),
            in_flight: AtomicUsize::new(0),
            writes: TaskTracker::new(),
            detached: Arc::new(Semaphore::new(MAX_DETACHED)),
            #[cfg(feature = "client")]
            client: std::sync::OnceLock::new(),
        }
    }
}

#[cfg(feature = "client")]
impl Shared {
    pub(crate) fn client(&self) -> &reqwest::Client {
        self.client.get_or_init(|| crate::tls::side_client().build().expect("a client with its own TLS always builds"))
    }
}
