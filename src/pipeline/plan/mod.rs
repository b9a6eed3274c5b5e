//! The config, compiled. A request walks one immutable plan, and a reload swaps in another.

mod adapter;
mod choice;
mod errors;
mod graph;
mod guard;
mod interface;
mod member;
mod mode;
mod only;
mod program;
mod rereading;
mod shared;
mod simulation;
mod stages;

use std::{sync::Arc, time::Duration};

use http::HeaderName;

use super::routing::{Matcher, Router};
use crate::{
    Json, Merger, Result, Template, config,
    data::{
        redact::{MASK, Secrets},
        template::{HeaderLines, Reads},
    },
    message::memory::Allowance,
    observe::{Dashboard, MetricsHook, Observer},
    server::reply_layers::ReplyLayers,
    store::Vault,
    upstream::{
        Upstream,
        tags::{Stale, Tags},
    },
};

#[cfg(feature = "cache")]
pub(crate) use self::adapter::Cache;
pub use self::mode::Mode;
pub(crate) use self::{
    adapter::{
        AdapterPlan, Batch, Calls, FailWhen, ForEach, OnStatus, OutgoingBody, Overrides, Passed, Reading, Repeat,
        Rewrite, StatusAction, TagTemplates, Target, Undo,
    },
    choice::{By, Choices, Share},
    errors::{ErrorFormat, Errors},
    graph::{AdapterGraph, Outline},
    guard::{Auth, Guard, RolesClaim},
    interface::{Interface, Param, WrittenSchema},
    member::{Member, Role},
    program::Program,
    rereading::{Pages, Poll, Rereading, Turn},
    shared::{RequestPermit, RouteLimit, RoutePermit, Shared},
    simulation::Simulation,
    stages::{NamedStage, Stages},
};

pub(crate) struct Plan {
    pub(crate) server: config::Server,
    pub(crate) allowance: Allowance,
    pub(crate) mergers: Router<Arc<MergerPlan>>,
    pub(crate) free_adapters: Router<Arc<AdapterPlan>>,
    pub(crate) auths: Vec<Arc<Auth>>,
    pub(crate) upstreams: Vec<Arc<Upstream>>,
    pub(crate) settings: Json,
    pub(crate) trusted_proxies: Vec<ipnet::IpNet>,
    pub(crate) reply_layers: ReplyLayers,
    /// For a request that no merger has taken.
    pub(crate) errors: Errors,
    pub(crate) observers: Vec<Arc<dyn Observer>>,
    pub(crate) own_metrics: Vec<MetricsHook>,
    /// Set if requests are traced.
    pub(crate) sampler: Option<crate::observe::Sampler>,
    /// The headers in which API keys come.
    pub(crate) key_headers: Vec<HeaderName>,
    /// The query parameters in which tokens come.
    pub(crate) token_parameters: Vec<String>,
    /// The names of the cookies that are for the gateway alone.
    pub(crate) own_cookies: Vec<String>,
    pub(crate) admin: Option<(config::Admin, Arc<Dashboard>)>,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<TlsPlan>,
    /// The config and the certificates and keys that it names.
    pub(crate) inputs: config::Inputs,
    pub(crate) simulation: Option<Arc<dyn Simulation>>,

    pub(crate) shared: Arc<Shared>,
    pub(crate) store: StorePlan,
    /// Set if any adapter has `cache_tags` or `invalidates`.
    pub(crate) tags: Option<Arc<Tags>>,
    #[cfg(feature = "redis")]
    pub(crate) redis: Option<Arc<crate::Redis>>,
}

#[cfg(feature = "tls")]
pub(crate) struct TlsPlan {
    pub(crate) https: crate::server::https::Https,
    pub(crate) certificates: Arc<crate::server::certificates::Certificates>,
}

pub(crate) struct StorePlan {
    /// A reload keeps it.
    pub(crate) vault: Arc<Vault>,
    pub(crate) secrets: Vec<String>,
    /// The config names a place that survives the process, though `tom test` uses memory all the same.
    pub(crate) is_durable: bool,
}

pub(crate) struct MergerPlan {
    pub(crate) name: Arc<str>,
    #[cfg_attr(not(any(feature = "cli", feature = "console")), allow(dead_code))]
    pub(crate) kind: String,
    pub(crate) handler: Arc<dyn Merger>,
    pub(crate) mode: Mode,
    pub(crate) adapters: Vec<Arc<AdapterPlan>>,
    /// The graph when no free-standing adapter matches, unless one is needed.
    pub(crate) graph: Option<Arc<AdapterGraph>>,
    pub(crate) timeout: Duration,
    pub(crate) headers: Vec<(HeaderName, HeaderLines)>,
    pub(crate) relay_headers: Vec<HeaderName>,
    pub(crate) removed_headers: Vec<HeaderName>,
    pub(crate) status: Option<Template>,
    pub(crate) errors: Errors,
    pub(crate) stages: Stages,
    /// It is among the stages too. Calls and tools ask it where credentials come.
    pub(crate) guard: Option<Arc<Guard>>,
    pub(crate) rules: Vec<Rule>,
    /// Under `idempotency`, the header of the client's key. Each composed write then has a key of its own.
    pub(crate) key_header: Option<HeaderName>,
    #[cfg_attr(not(feature = "mcp"), allow(dead_code))]
    pub(crate) requires_key: bool,
    pub(crate) max_body: Option<usize>,
    pub(crate) max_requests: Option<RouteLimit>,
    pub(crate) idle_timeout: Option<Duration>,
    #[cfg_attr(not(feature = "default"), allow(dead_code))]
    pub(crate) interface: Interface,
    pub(crate) reads: Reads,
}

/// One of a merger's `require` rules.
pub(crate) struct Rule {
    pub(crate) condition: Program,
    pub(crate) written: Arc<str>,
    pub(crate) reads_body: bool,
    pub(crate) reads_form: bool,
    pub(crate) needs: Vec<Arc<str>>,
    pub(crate) status: http::StatusCode,
    pub(crate) detail: String,
    /// The same, if it has placeholders. It stands as it is written if they cannot be filled in.
    pub(crate) detail_template: Option<Template>,
}

impl Plan {
    /// Whether the console is shown the headers and bodies of calls.
    pub(crate) fn inspects(&self) -> bool {
        self.admin.as_ref().is_some_and(|(admin, _)| admin.inspect)
    }

    pub(crate) fn is_heartbeat(&self, method: &http::Method, uri: &http::Uri) -> bool {
        self.server.heartbeat() == Some(uri.path()) && crate::message::headers::is_read(method)
    }

    pub(crate) fn secrets(&self) -> Secrets<'_> {
        Secrets { headers: &self.key_headers, parameters: &self.token_parameters }
    }

    /// The path and query of a call to an upstream, as they may be shown.
    pub(crate) fn shown_target(&self, target: &str) -> String {
        let mut shown = self.secrets().url(target).into_owned();
        for value in &self.inputs.values_in_paths {
            shown = shown.replace(value, MASK);
        }
        shown
    }

    /// An error with its causes, as they may be shown.
    pub(crate) fn shown_error(&self, error: &crate::Error) -> String {
        self.secrets().message(&error.to_string()).into_owned()
    }

    /// The router has a merger once for each of its endpoints.
    pub(crate) fn distinct_mergers(&self) -> impl Iterator<Item = &Arc<MergerPlan>> {
        let mut seen = std::collections::HashSet::new();
        self.mergers.entries().iter().map(|(_, merger)| merger).filter(move |merger| seen.insert(merger.name.clone()))
    }

    pub(crate) fn adapters(&self) -> impl Iterator<Item = &Arc<AdapterPlan>> {
        let own = self.distinct_mergers().flat_map(|merger| &merger.adapters);
        self.free_adapters.entries().iter().map(|(_, adapter)| adapter).chain(own)
    }

    /// The route that a `route` adapter calls, if the config shows which it is.
    pub(crate) fn reached_by(&self, adapter: &AdapterPlan) -> Option<&(Matcher, Arc<MergerPlan>)> {
        self.mergers.entries().get(*adapter.reaches.get()?)
    }

    /// Opens what the plan needs. Compiling opens nothing that `tom check` would mind.
    pub(crate) async fn start(&self) -> Result<()> {
        self.store.vault.open(&self.store.secrets).await?;
        // An adapter in code is in the plan once for each table that names it.
        let mut started = std::collections::HashSet::new();
        for adapter in self.adapters().collect::<Vec<_>>() {
            if !started.insert(Arc::as_ptr(&adapter.handler).addr()) {
                continue;
            }
            let failed =
                |cause| crate::Error::config(format!("the adapter `{}` cannot start", adapter.name)).because(cause);
            adapter.handler.start().await.map_err(failed)?;
        }
        for observer in &self.observers {
            observer.clone().start();
        }
        for auth in &self.auths {
            auth.handler.start().await?;
        }
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.redis {
            redis.start();
        }
        if let Some(tags) = &self.tags {
            tags.start();
        }
        #[cfg(feature = "acme")]
        if let Some(acme) = self.acme() {
            acme.load().await;
        }
        self.upstreams.iter().try_for_each(Upstream::start)
    }

    #[cfg(feature = "acme")]
    pub(crate) fn acme(&self) -> Option<&Arc<crate::server::acme::Acme>> {
        self.tls.as_ref()?.https.acme.as_ref()
    }

    pub(crate) fn invalidate(&self, stale: &[Stale]) {
        if let Some(tags) = &self.tags {
            tags.invalidate(stale);
        }
    }
}

impl MergerPlan {
    #[cfg_attr(not(any(feature = "cli", feature = "console")), allow(dead_code))]
    pub(crate) fn is_enabled(&self) -> bool {
        !self.stages.has("enabled")
    }

    /// The graph of its own adapters and these free-standing ones.
    pub(crate) fn graph_with(
        &self,
        free: Vec<Arc<AdapterPlan>>,
        method: &http::Method,
    ) -> Result<AdapterGraph, String> {
        let rule_needs: Vec<_> = self.rules.iter().flat_map(|rule| rule.needs.iter().cloned()).collect();
        let outline =
            Outline { own: &self.adapters, mode: &self.mode, reads: &self.reads, rule_needs: &rule_needs, method };
        AdapterGraph::new(free, outline)
    }

    /// Whether a free-standing adapter that matches the request fires. An own one of the same name hides it.
    pub(crate) fn takes(&self, free: &AdapterPlan) -> bool {
        self.mode != Mode::Own && self.adapters.iter().all(|own| own.name != free.name)
    }
}
