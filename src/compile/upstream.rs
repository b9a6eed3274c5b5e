//! `[upstreams]`, and the hosts that adapters name themselves.

use std::{
    collections::{BTreeMap, HashMap},
    path::PathBuf,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use indexmap::IndexMap;

use super::{Context, check_name, choice::Choice, credentials};
use crate::{
    Json, Result,
    config::{self, List, Section},
    data::spelling,
    upstream::{Address, Dialer, Host, Protocol, Upstream},
};

/// How many upstreams in a row may each lead to others.
const MAX_CHOICES_IN_A_ROW: usize = 4;

#[derive(Default)]
pub(super) struct Upstreams {
    declared: IndexMap<String, Rc<Declared>>,
    inline: IndexMap<String, Arc<Upstream>>,
    /// By the upstream's name and the key.
    files: HashMap<(String, String), Vec<PathBuf>>,
}

/// One `[upstreams]` table.
pub(super) struct Declared {
    /// It has no hosts if it leads to other upstreams.
    pub(super) upstream: Arc<Upstream>,
    pub(super) forwards_credentials: bool,
    pub(super) choice: Option<Choice>,
    pub(super) defaults: config::UpstreamDefaults,
    on_status: StatusRules,
}

/// `on_status` as it is written, with its keys in lower case.
pub(super) type StatusRules = BTreeMap<String, Json>;

impl Declared {
    /// One that has a mistake is declared with no hosts, so that its adapters can still be checked.
    fn broken(name: &str) -> Self {
        Self {
            upstream: hostless(name),
            forwards_credentials: false,
            choice: None,
            defaults: config::UpstreamDefaults::default(),
            on_status: StatusRules::new(),
        }
    }

    fn leads_to(&self) -> Vec<&str> {
        self.choice.iter().flat_map(Choice::upstreams).collect()
    }
}

fn hostless(name: &str) -> Arc<Upstream> {
    Arc::new(Upstream::new(name, Vec::new(), &config::Upstream::default(), None))
}

impl Upstreams {
    /// Its own, or else those of the first upstream that it leads to.
    pub(super) fn files(&self, upstream: &str, key: &str) -> Vec<PathBuf> {
        let own = self.files.get(&(upstream.into(), key.into())).cloned().unwrap_or_default();
        let first = self.declared.get(upstream).and_then(|declared| declared.leads_to().first().copied());
        match first {
            Some(first) if own.is_empty() => self.files(first, key),
            _ => own,
        }
    }

    /// Those that have hosts.
    pub(super) fn into_all(self) -> Vec<Arc<Upstream>> {
        let with_hosts = self.declared.values().filter(|declared| declared.leads_to().is_empty());
        with_hosts.map(|declared| declared.upstream.clone()).chain(self.inline.into_values()).collect()
    }

    /// Checks where the last upstream of `way` leads. Each of the others leads to the one after it.
    fn check_ways<'u>(&'u self, way: &mut Vec<&'u str>) -> Result<(), String> {
        let Some(declared) = way.last().and_then(|name| self.declared.get(*name)) else { return Ok(()) };
        for next in declared.leads_to() {
            if way.contains(&next) {
                return Err(format!("these upstreams lead to each other in a circle: {}, {next}", way.join(", ")));
            }
            if way.len() > MAX_CHOICES_IN_A_ROW {
                return Err(format!(
                    "at most {MAX_CHOICES_IN_A_ROW} upstreams in a row may choose: {}",
                    way.join(", ")
                ));
            }
            // One that is further on has this mistake reported at its own table.
            if way.len() == 1 && !self.declared.contains_key(next) {
                return Err(spelling::unknown("upstream", next, self.declared.keys().map(String::as_str)));
            }
            way.push(next);
            self.check_ways(way)?;
            way.pop();
        }
        Ok(())
    }

    /// What the upstreams that this one leads to add to its `on_status`.
    /// They must agree, since it decides what an adapter's data can be.
    pub(super) fn chosen_on_status(&self, declared: &Declared) -> Result<StatusRules, String> {
        let mut first: Option<(&str, StatusRules)> = None;
        for name in declared.leads_to() {
            let Some(other) = self.declared.get(name) else { continue };
            let mut rules = self.chosen_on_status(other)?;
            rules.extend(other.on_status.clone());
            rules.retain(|status, _| !declared.on_status.contains_key(status));
            match &first {
                None => first = Some((name, rules)),
                Some((_, known)) if *known == rules => {}
                Some((known, _)) => {
                    let own = &declared.upstream.name;
                    return Err(format!("`{known}` and `{name}` differ in `on_status`; set it alike, or on `{own}`"));
                }
            }
        }
        Ok(first.map(|(_, rules)| rules).unwrap_or_default())
    }
}

pub(super) fn declare_all(context: &Context<'_>, tables: &[(&str, Section<'_>)]) {
    for (name, section) in tables {
        let declared = section.recover(|| compile(context, name, section)).unwrap_or_else(|| Declared::broken(name));
        context.upstreams.borrow_mut().declared.insert((*name).into(), Rc::new(declared));
    }
    let mut upstreams = context.upstreams.borrow_mut();
    for (name, section) in tables {
        let Some(key) = upstreams.declared[*name].choice.as_ref().map(Choice::key) else { continue };
        if let Err(why) = upstreams.check_ways(&mut vec![name]) {
            section.report(section.mistake(key, why));
            upstreams.declared.insert((*name).into(), Rc::new(Declared::broken(name)));
        }
    }
}

fn compile(context: &Context<'_>, name: &str, section: &Section<'_>) -> Result<Declared> {
    let mut config: config::Upstream = section.parse()?;
    // So that its health probes speak what its calls do.
    config.http2 |= !config.proto.0.is_empty();
    for (key, written) in
        [("proto", &config.proto.0[..]), ("proto_path", &config.proto_path.0), ("openapi", config.openapi.as_slice())]
    {
        // A contract is for `tom check` alone, so it need not be deployed.
        let paths: Vec<_> = written.iter().map(|path| context.file(section, key, path)).collect();
        if let Some(missing) = paths.iter().find(|path| key != "openapi" && !path.exists()) {
            return Err(section.mistake(key, format!("there is no {}", missing.display())));
        }
        context.upstreams.borrow_mut().files.insert((name.into(), key.into()), paths);
    }
    let defaults = section.parse()?;
    section.finish()?;
    check_name(name, section)?;
    let choice = Choice::read(&config, section)?;
    let leads_on = matches!(choice, Some(Choice::Split { .. } | Choice::Choose { .. }));
    if !leads_on && config.host.0.is_empty() == config.stubs.is_none() {
        return Err(section.mistake("host", "an upstream needs either `host` or `stubs`, or else `split` or `choose`"));
    }
    if config
        .health
        .as_ref()
        .is_some_and(|health| !health.path.starts_with('/') || health.path.parse::<http::Uri>().is_err())
    {
        return Err(section.mistake("health.path", "this must be a path that starts with `/`"));
    }
    let mut on_status = StatusRules::new();
    if let Some(written) = section.json("on_status")? {
        for (status, action) in written.members().into_iter().flatten() {
            on_status.insert(status.to_ascii_lowercase(), action);
        }
    }
    let upstream = if leads_on { hostless(name) } else { build(context, name, name, &config, section)? };
    Ok(Declared { upstream, forwards_credentials: config.forward_credentials, choice, defaults, on_status })
}

pub(super) fn named(context: &Context<'_>, name: &str, section: &Section<'_>) -> Result<Rc<Declared>> {
    let declared = &context.upstreams.borrow().declared;
    declared.get(name).cloned().ok_or_else(|| {
        section.mistake("upstream", spelling::unknown("upstream", name, declared.keys().map(String::as_str)))
    })
}

/// `owner` is the adapter, under whose name the upstream's traffic is recorded and replayed.
pub(super) fn inline(
    context: &Context<'_>,
    owner: &str,
    host: &List<String>,
    section: &Section<'_>,
) -> Result<Arc<Upstream>> {
    if host.0.is_empty() {
        return Err(section.mistake("host", "the list is empty"));
    }
    if let Some(name) = host.0.iter().find(|host| context.upstreams.borrow().declared.contains_key(*host)) {
        section.warn(
            "host",
            format!("`{name}` is taken as a machine's name; for the upstream, write `upstream = \"{name}\"`"),
        );
    }
    let upstream = build(
        context,
        &host.0.join(", "),
        owner,
        &config::Upstream { host: host.clone(), ..Default::default() },
        section,
    )?;
    context.upstreams.borrow_mut().inline.insert(upstream.name.clone(), upstream.clone());
    Ok(upstream)
}

/// Whatever is unchanged since the last plan is taken over from it, with its connections and state.
fn build(
    context: &Context<'_>,
    name: &str,
    owner: &str,
    config: &config::Upstream,
    section: &Section<'_>,
) -> Result<Arc<Upstream>> {
    let registry = &context.shared.registry;
    let mut addresses = config
        .host
        .0
        .iter()
        .map(|host| Address::parse(host))
        .collect::<Result<Vec<_>, _>>()
        .map_err(|why| section.mistake("host", why))?;
    let stubs = config.stubs.as_ref().map(|folder| section.resolve("stubs", folder));
    let stub = match &context.definition.stub_provider {
        Some(stub_provider) => stub_provider
            .stub_for(owner, stubs.as_deref(), registry)
            .map_err(|error| section.mistake("stubs", error.to_string()))?,
        None if stubs.is_some() => return Err(section.lacks_feature("stubs", "stubs")),
        None => None,
    };
    if let Some(stub) = &stub {
        addresses = Address::parse(&stub.address().to_string()).into_iter().collect();
    }
    if let Some(name) = &config.server_name {
        let named = addresses.into_iter().map(|address| address.named(name)).collect::<Result<_, _>>();
        addresses = named.map_err(|why| section.mistake("server_name", why))?;
    }
    let mut credentials = credentials::compile(context, config, section)?;
    // Stubs and recordings need no token, so they need no issuer either.
    credentials.take_if(|credentials| stub.is_some() && credentials.has_issuer());
    let (dialer, certificates) = dialer(context, config, addresses.iter().any(|address| address.is_https), section)?;
    let limit = config.max_connections.map(usize::from);
    let host_key = |address: &Address| {
        let how = (&address.authority, dialer.timeout, dialer.protocol, dialer.preserve_case, &config.eject);
        format!("{} {how:?} {limit:?} {certificates}", address.url)
    };
    let name = if stub.is_some() { owner } else { name };
    // The config does not show a signer's key, but new credentials have a new address.
    let bearing = credentials.as_ref().map(|credentials| Arc::as_ptr(credentials).addr());
    let key = format!("{name} {config:?} {bearing:?} {:?}", addresses.iter().map(host_key).collect::<Vec<_>>());
    let host = |address: Address| {
        registry.get_or(&host_key(&address), || {
            Host::new(address, dialer.clone(), limit, context.shared.background_tasks.clone())
        })
    };
    let upstream = || {
        let mut upstream = Upstream::new(name, addresses.into_iter().map(host).collect(), config, stub);
        upstream.credentials = credentials;
        upstream
    };
    Ok(registry.get_or(&key, upstream))
}

/// Also gives a digest of the certificates, so that new ones make new connections.
#[cfg_attr(not(feature = "tls"), allow(unused_variables))]
fn dialer(
    context: &Context<'_>,
    config: &config::Upstream,
    is_https: bool,
    section: &Section<'_>,
) -> Result<(Dialer, u64)> {
    let timeout = config.connect_timeout.as_ref().map_or(Duration::from_secs(5), |time| time.0);
    let protocol = if config.http2 { Protocol::Http2 } else { Protocol::Http1 };
    let preserve_case = context.server.preserve_header_case;
    if config.cert.is_some() != config.key.is_some() {
        return Err(section.mistake(if config.cert.is_some() { "cert" } else { "key" }, "`cert` and `key` go together"));
    }
    #[cfg(feature = "tls")]
    {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

        let [ca, cert, key] = [&config.ca, &config.cert, &config.key]
            .map(|path| path.as_ref().map(|path| context.file(section, "host", path)));
        let contents = [&ca, &cert, &key].map(|path| path.as_ref().and_then(|path| std::fs::read(path).ok()));
        let identity = cert
            .zip(key)
            .map(|(cert, key)| crate::runtime::tls::identity(&cert, &key))
            .transpose()
            .map_err(|why| section.mistake("cert", why))?;
        let tls = (is_https || ca.is_some())
            .then(|| crate::runtime::tls::client(ca.as_deref(), identity))
            .transpose()
            .map_err(|why| section.mistake("ca", why))?;
        Ok((
            Dialer { timeout, protocol, preserve_case, tls },
            BuildHasherDefault::<DefaultHasher>::default().hash_one(contents),
        ))
    }
    #[cfg(not(feature = "tls"))]
    if is_https {
        Err(section.lacks_feature("host", "tls"))
    } else {
        Ok((Dialer { timeout, protocol, preserve_case }, 0))
    }
}
