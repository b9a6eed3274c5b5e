//! Turns the config, and what was registered in code, into a plan. Every mistake is found here.

#[cfg(feature = "acme")]
mod acme;
mod adapter;
mod auth;
mod choice;
mod credentials;
mod dependencies;
mod errors;
mod fail_when;
mod guard;
mod idempotency;
mod interface;
#[cfg(feature = "cli")]
pub(crate) mod lint;
#[cfg(feature = "mcp")]
mod mcp;
mod merger;
mod nesting;
mod networks;
mod options;
mod program;
mod reading;
mod rewrite;
mod routes;
mod rules;
mod server;
#[cfg(feature = "jwt")]
mod signers;
mod stages;
mod store;
mod tags;
#[cfg(feature = "tls")]
mod tls;
mod upstream;

use std::{cell::RefCell, sync::Arc};

use http::HeaderName;
use indexmap::IndexMap;

use crate::{
    Adapter, Authenticator, Error, Json, Merger, Result, Route, Stage,
    config::{self, Document, Findings, List, Origin, Section, Source},
    data::template::{HeaderLines, RESERVED_NAMES, Scope},
    message::headers,
    observe::{MetricsHook, Observer},
    pipeline::{
        plan::{Auth, Errors, Plan, Shared, Simulation, StorePlan},
        routing::Router,
        stages::OnRoute,
    },
    runtime::registry::Registry,
    upstream::StubProvider,
};

pub use self::options::Options;

pub(crate) type Kind<T> = Box<dyn Fn(&mut Options<'_>) -> Result<Arc<T>> + Send + Sync>;

pub(crate) type AnyService =
    tower::util::BoxCloneSyncService<crate::Request, http::Response<crate::Body>, std::convert::Infallible>;
pub(crate) type AnyLayer = Box<dyn Fn(AnyService) -> AnyService + Send + Sync>;

/// All that a plan is made from. It is kept, to be compiled again at a reload.
#[derive(Default)]
pub(crate) struct Definition {
    pub(crate) origin: Option<Origin>,
    pub(crate) listen: Option<std::net::SocketAddr>,
    pub(crate) adapters: Vec<Registered<dyn Adapter>>,
    pub(crate) mergers: Vec<Registered<dyn Merger>>,
    pub(crate) adapter_kinds: IndexMap<String, Kind<dyn Adapter>>,
    pub(crate) merger_kinds: IndexMap<String, Kind<dyn Merger>>,
    pub(crate) stages: Vec<Registered<dyn Stage>>,
    pub(crate) stage_kinds: IndexMap<String, Kind<dyn Stage>>,
    pub(crate) auth_kinds: IndexMap<String, Kind<dyn Authenticator>>,
    pub(crate) store: Option<Arc<dyn crate::Store>>,
    /// From the outside in.
    pub(crate) layers: Vec<AnyLayer>,
    pub(crate) observers: Vec<Arc<dyn Observer>>,
    pub(crate) own_metrics: Vec<MetricsHook>,
    pub(crate) stub_provider: Option<Box<dyn StubProvider>>,
    /// With this, nothing in the plan uses the network or remembers a request.
    pub(crate) simulation: Option<Arc<dyn Simulation>>,
}

pub(crate) struct Registered<T: ?Sized> {
    pub(crate) name: String,
    pub(crate) route: Route,
    pub(crate) handler: Arc<T>,
}

/// What the sections compiled so far offer to later ones.
struct Context<'a> {
    definition: &'a Definition,
    shared: &'a Arc<Shared>,
    server: config::Server,
    errors: Errors,
    upstreams: RefCell<upstream::Upstreams>,
    /// Where the keys of `[defaults]` are written. A chosen upstream's keys beat them, and no others.
    offsets_of_defaults: std::collections::HashSet<usize>,
    auths: IndexMap<String, Arc<Auth>>,
    #[cfg(feature = "jwt")]
    signers: signers::Signers,
    /// Those registered in code, each with its name.
    stages: Vec<(&'a str, Arc<OnRoute>)>,
    store: StorePlan,
    /// Made for the first adapter that has a tag.
    tags: std::cell::OnceCell<Arc<crate::upstream::tags::Tags>>,
    inputs: RefCell<config::Inputs>,
    /// The `[auth]` tables that have a mistake.
    broken_auths: Vec<String>,
    /// What kinds have made once for this load. A registry keeps only what something else holds.
    made: Registry,
    held: RefCell<Vec<Arc<dyn std::any::Any>>>,
    #[cfg(feature = "redis")]
    redis: Option<Arc<crate::Redis>>,
}

pub(crate) fn compile(definition: &Definition, shared: &Arc<Shared>) -> Result<Plan> {
    inspect(definition, shared, |plan, _, _| Ok(plan))
}

/// Compiles, and shows `look` the plan beside the tables that it was made from.
pub(crate) fn inspect<T>(
    definition: &Definition,
    shared: &Arc<Shared>,
    look: impl FnOnce(Plan, &Section<'_>, &Findings) -> Result<T>,
) -> Result<T> {
    let source = Source::read(definition.origin.as_ref().unwrap_or(&Origin::Text(String::new())))?;
    let in_code = definition.adapters.iter().map(|adapter| ("adapters", &*adapter.name));
    let in_code: Vec<_> = in_code.chain(definition.mergers.iter().map(|merger| ("mergers", &*merger.name))).collect();
    let looked = Document::new(&source, &in_code).and_then(|document| {
        let plan = plan(definition, shared, &source, &document)?;
        source.findings.check()?;
        // A merger that has a mistake is not in the plan, so this comes only once there is none.
        nesting::link(&plan, &document.root(), &source.findings)?;
        source.findings.check()?;
        look(plan, &document.root(), &source.findings)
    });
    looked.map_err(|mistake| source.findings.fail(mistake))
}

fn plan(definition: &Definition, shared: &Arc<Shared>, source: &Source, document: &Document<'_>) -> Result<Plan> {
    const TABLES: &[&str] = &[
        "include",
        "defaults",
        "presets",
        "jq",
        "server",
        "admin",
        "redis",
        "store",
        "telemetry",
        "signers",
        "upstreams",
        "auth",
        "adapters",
        "mergers",
        "mcp",
    ];
    let root = document.root();
    // The first two have been taken out by now, and are asked for so that a misspelling is pointed to them.
    root.recover(|| {
        TABLES.iter().try_for_each(|key| root.child(key).map(drop))?;
        root.json("settings").and_then(|_| root.finish())
    });
    // This reports a preset that is no table. The tables that use one have its keys already.
    root.children("presets")?;
    root.child("jq")?.read_jq_library()?;
    let server = root.child("server")?;
    let admin = root.child("admin")?;
    let redis = root.child("redis")?;
    let telemetry = root.child("telemetry")?;
    let settings = root.json("settings")?.unwrap_or_else(|| Json::object::<&str>([]));
    let mut context = Context {
        definition,
        shared,
        server: server.recover(|| server::settings(definition, &server)).unwrap_or_default(),
        errors: Errors::default(),
        upstreams: RefCell::default(),
        offsets_of_defaults: document.offsets_of_defaults(),
        auths: IndexMap::new(),
        #[cfg(feature = "jwt")]
        signers: signers::Signers::default(),
        stages: stages::registered(definition)?,
        store: store::stand_in(),
        tags: Default::default(),
        broken_auths: Vec::new(),
        made: Registry::default(),
        held: RefCell::default(),
        inputs: source.inputs.take().into(),
        #[cfg(feature = "redis")]
        redis: None,
    };
    match errors::of_server(&context.server, &server) {
        Ok(errors) => context.errors = errors,
        Err(mistake) => source.findings.report(mistake),
    }
    redis.recover(|| server::connect_redis(&mut context, &redis));
    let store = root.child("store")?;
    if let Some(store) = store.recover(|| store::compile(&context, &store)) {
        context.store = store;
    }
    for (name, section) in root.children("signers")? {
        #[cfg(feature = "jwt")]
        signers::declare(&mut context, name, &section);
        #[cfg(not(feature = "jwt"))]
        source.findings.report(section.lacks_feature(name, "jwt"));
    }
    upstream::declare_all(&context, &root.children("upstreams")?);
    for (name, section) in root.children("auth")? {
        match section.recover(|| auth::auth(&context, name, &section)) {
            Some(auth) => {
                context.auths.insert(name.into(), auth);
            }
            None => context.broken_auths.push(name.into()),
        }
    }
    let free = adapter::free_standing(&context, &root, root.children("adapters")?);
    let free = free.map_err(|mistake| source.findings.report(mistake)).ok();
    let mergers = merger::all(&context, &root, root.children("mergers")?, free.as_deref())?;
    #[cfg(feature = "jwt")]
    let mergers = [signers::routes(&context)?, mergers].into_iter().flatten().collect::<Vec<_>>();
    #[cfg(feature = "mcp")]
    let mergers = mcp::with_own_routes(&context, &root, mergers, &source.findings)?;
    #[cfg(not(feature = "mcp"))]
    if root.child("mcp")?.exists() {
        return Err(root.lacks_feature("mcp", "mcp"));
    }
    document.defaults().try_for_each(|defaults| check_defaults(&defaults?))?;
    let admin = admin.recover(|| server::admin(&context, &admin)).flatten();
    let (sampler, exporter) = telemetry.recover(|| server::telemetry(&context, &telemetry)).flatten().unzip();

    Ok(Plan {
        allowance: server::allowance(&context, &server, mergers.iter().filter_map(|(_, merger)| merger.max_body)),
        mergers: Router::new(mergers),
        free_adapters: Router::new(free.unwrap_or_default()),
        settings,
        trusted_proxies: context
            .server
            .trusted_proxies
            .0
            .iter()
            .map(|network| networks::canonical(network.0))
            .collect(),
        reply_layers: server::reply_layers(&context, &server)
            .map_err(|mistake| source.findings.report(mistake))
            .unwrap_or_default(),
        observers: server::observers(&context, exporter, admin.as_ref().map(|(_, dashboard)| dashboard)),
        own_metrics: definition.own_metrics.clone(),
        sampler,
        key_headers: context.auths.values().flat_map(|auth| auth.key_headers()).cloned().collect(),
        token_parameters: context.auths.values().flat_map(|auth| auth.token_parameters()).cloned().collect(),
        own_cookies: context.auths.values().flat_map(|auth| auth.own_cookies()).cloned().collect(),
        auths: context.auths.values().cloned().collect(),
        admin,
        #[cfg(feature = "tls")]
        tls: tls::compile(&context, &server)?,
        shared: shared.clone(),
        errors: context.errors,
        store: context.store,
        tags: context.tags.into_inner(),
        #[cfg(feature = "redis")]
        redis: context.redis,
        upstreams: context.upstreams.into_inner().into_all(),
        inputs: context.inputs.into_inner(),
        simulation: definition.simulation.clone(),

        server: context.server,
    })
}

impl Context<'_> {
    /// Resolves a path in the config, and has `--watch` look at it too.
    fn file(&self, section: &Section<'_>, key: &str, written: &std::path::Path) -> std::path::PathBuf {
        let path = section.resolve(key, written);
        self.inputs.borrow_mut().files.push(path.clone());
        path
    }
}

/// A name, its table, and what code registered under it.
type Paired<'s, 'r, T> = (String, Section<'s>, Option<&'r Registered<T>>);

/// Those in code come first, then the file's.
fn pair_up<'s, 'r, T: ?Sized>(
    registered: &'r [Registered<T>],
    mut tables: Vec<(&str, Section<'s>)>,
    parent: &Section<'s>,
) -> Result<Vec<Paired<'s, 'r, T>>> {
    let mut all = Vec::with_capacity(registered.len() + tables.len());
    let mut names = std::collections::HashSet::new();
    for in_code in registered {
        if !names.insert(&in_code.name) {
            return Err(Error::config(format!("{}: `{}` is registered twice", parent.path(), in_code.name)));
        }
        tables.retain(|(name, _)| *name != in_code.name);
        all.push((in_code.name.clone(), parent.child(&in_code.name)?, Some(in_code)));
    }
    all.extend(tables.into_iter().map(|(name, section)| (name.to_owned(), section, None)));
    all.retain(|(name, section, _)| section.recover(|| check_name(name, section)).is_some());
    Ok(all)
}

/// Names go into headers, placeholders, labels and folder names.
fn check_name(name: &str, section: &Section<'_>) -> Result<()> {
    let is_plain =
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-'));
    if is_plain { Ok(()) } else { Err(section.mistake("", "a name may hold only letters, digits, `_` and `-`")) }
}

fn check_adapter_name(name: &str, captures: &[String], section: &Section<'_>) -> Result<()> {
    check_name(name, section)?;
    let clash = if RESERVED_NAMES.contains(&name) {
        "a placeholder for the request"
    } else if captures.iter().any(|capture| capture == name) {
        "a capture of the route"
    } else {
        return Ok(());
    };
    Err(section.mistake("", format!("`{name}` is also {clash}, so the adapter needs another name")))
}

/// A default that no table has read may still be a key of some kind that is not in use. Any other is misspelt.
fn check_defaults(defaults: &Section<'_>) -> Result<()> {
    let merger = defaults.child("merger")?;
    let adapter = defaults.child("adapter")?;
    merger.recover(|| {
        merger.parse::<config::Merger>()?;
        merger.parse::<config::MergerExtras>()?;
        ["adapter", "agree", "at_least", "body", "deep", "fallback", "jq", "root"]
            .into_iter()
            .try_for_each(|key| merger.json(key).map(drop))?;
        merger.finish_defaults()
    });
    adapter.recover(|| {
        adapter.parse::<config::Adapter>()?;
        adapter.parse::<config::AdapterExtras>()?;
        adapter.finish_defaults()
    });
    Ok(())
}

fn header_templates(
    written: &IndexMap<String, List<String>>,
    scope: &mut Scope,
    section: &Section<'_>,
) -> Result<Vec<(HeaderName, HeaderLines)>> {
    let compile = |(name, lines): (&String, &List<String>)| {
        let mistake = |why: &str| section.mistake(&format!("headers.{name}"), why);
        let name: HeaderName = name.parse().map_err(|_| mistake("this is not a header's name"))?;
        if headers::is_hop_by_hop(&name) || name == http::header::CONTENT_LENGTH {
            return Err(mistake("this header belongs to the connection, and the gateway sets it"));
        }
        HeaderLines::new(&name, &lines.0, scope).map(|lines| (name, lines)).map_err(|why| mistake(&why))
    };
    written.iter().map(compile).collect()
}

pub(crate) fn declared_type(headers: &IndexMap<String, List<String>>) -> Option<&str> {
    let (_, lines) = headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("content-type"))?;
    lines.0.first().map(String::as_str)
}
