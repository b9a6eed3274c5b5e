//! Where an adapter's calls go, and how hard they are tried.

use std::{collections::HashSet, rc::Rc, sync::Arc};

use super::overrides;
use crate::{
    Result, Template,
    compile::{
        Context,
        choice::Choice,
        credentials::{self, Timing},
        rewrite::Table,
        upstream::{self, Declared},
    },
    config::{self, Section, Switch},
    data::template::Scope,
    pipeline::plan::{By, Choices, Share, Target},
    upstream::Upstream,
};

/// Also says whether the upstream has `forward_credentials`. `scope` gets what the upstream reads.
pub(super) fn compile(
    context: &Context<'_>,
    name: &str,
    label: &str,
    table: Table<'_>,
    scope: &mut Scope,
) -> Result<Option<(Target, bool)>> {
    let config = table.config;
    let section = table.section;
    let mut builder = Builder { context, adapter: name, table, scope, way: Vec::new() };
    match (&config.host, &config.upstream) {
        (Some(_), Some(_)) => Err(section.mistake("upstream", "set either `host` or `upstream`, not both")),
        (Some(host), None) => {
            let upstream = upstream::inline(context, label, host, section)?;
            Ok(Some((builder.with_hosts(upstream, label)?, false)))
        }
        (None, Some(upstream)) => {
            let forwards_credentials = upstream::named(context, upstream, section)?.forwards_credentials;
            let target = builder.named(upstream)?;
            if target.by.is_some() {
                // Many upstreams may read the same value, and a request need be checked for it only once.
                let mut seen = HashSet::new();
                scope.reads.of_request.retain(|read| seen.insert((read.written().to_owned(), read.is_required())));
            }
            Ok(Some((target, forwards_credentials)))
        }
        (None, None) => match keys_for_a_host(config).find(|key| section.has(key)) {
            Some(key) => Err(section.mistake(key, format!("`{key}` needs `host` or `upstream`"))),
            None => Ok(None),
        },
    }
}

/// Makes one adapter's target, and one for each upstream that it may lead to.
struct Builder<'a, 'c> {
    context: &'a Context<'c>,
    adapter: &'a str,
    table: Table<'a>,
    scope: &'a mut Scope,
    /// From the upstream that the adapter names to the one at hand.
    way: Vec<Rc<Declared>>,
}

impl Builder<'_, '_> {
    fn named(&mut self, name: &str) -> Result<Target> {
        let declared = upstream::named(self.context, name, self.table.section)?;
        self.way.push(declared.clone());
        let by = match &declared.choice {
            Some(choice) => Some(Box::new(self.by(name, choice)?)),
            None => None,
        };
        let upstream = declared.upstream.clone();
        let mut target = match by.as_deref() {
            Some(By::Split(..) | By::Choose(..)) => Target::bare(upstream),
            Some(By::Host(_)) | None => {
                let mut target = self.with_hosts(upstream, name)?;
                overrides::apply(self.context, self.adapter, self.table, &self.way, &mut target, self.scope)?;
                target
            }
        };
        target.by = by;
        self.way.pop();
        Ok(target)
    }

    fn by(&mut self, upstream: &str, choice: &Choice) -> Result<By<Target>> {
        match choice {
            Choice::Host { by } => Ok(By::Host(self.spreading_template(upstream, by)?)),
            Choice::Split { by, weights } => {
                let by = by.as_ref().map(|by| self.spreading_template(upstream, by)).transpose()?;
                let mut shares = Vec::new();
                for (name, weight) in weights {
                    shares.push(Share::new(name, self.way.len(), *weight, self.named(name)?));
                }
                Ok(By::Split(by, shares))
            }
            Choice::Choose { by, names } => {
                let by = self.template(upstream, by)?;
                let upstreams = choice.upstreams();
                let mut choices = Choices { targets: Vec::new(), by_value: Default::default() };
                for name in &upstreams {
                    choices.targets.push(self.named(name)?);
                }
                for (value, name) in names {
                    choices.by_value.extend(upstreams.get_index_of(name.as_str()).map(|index| (value.clone(), index)));
                }
                Ok(By::Choose(by, choices))
            }
        }
    }

    /// Any pick will do for a caller who is not known, so a route with no `auth` may use it too.
    fn spreading_template(&mut self, upstream: &str, by: &str) -> Result<Template> {
        let has_jwt = std::mem::replace(&mut self.scope.has_jwt, true);
        let template = self.template(upstream, by);
        self.scope.has_jwt = has_jwt;
        template
    }

    fn template(&mut self, upstream: &str, by: &str) -> Result<Template> {
        let mistake = |why: String| self.table.section.mistake("upstream", format!("in `by` of `{upstream}`, {why}"));
        let of_request = self.scope.reads.of_request.len();
        let of_item = self.scope.reads.of_item.len();
        let template = Template::text(by, self.scope).map_err(mistake)?;
        if template.placeholders().next().is_none() {
            return Err(mistake("there is no placeholder, so the value is the same for every request".into()));
        }
        // A request that lacks the value is not refused for that.
        let reads = &mut self.scope.reads;
        for placeholder in reads.of_request[of_request..].iter_mut().chain(&mut reads.of_item[of_item..]) {
            placeholder.is_optional = true;
        }
        Ok(template)
    }

    /// `recorded_as` is the name under which its traffic is recorded.
    fn with_hosts(&mut self, upstream: Arc<Upstream>, recorded_as: &str) -> Result<Target> {
        let definition = self.context.definition;
        let Table { config, extras, section } = self.table;
        let caches = !matches!(config.cache, None | Some(Switch::Flag(false))) || config.stale_if_error.is_some();
        if caches && cfg!(not(feature = "cache")) {
            return Err(section.lacks_feature("cache", "cache"));
        }
        let recorder = match &definition.stub_provider {
            Some(stub_provider) => stub_provider.recorder(recorded_as, &self.context.shared.registry)?,
            None => None,
        };
        let upstream = match definition.simulation.clone() {
            Some(simulation) => {
                Arc::new(upstream.simulated_by(simulation.transport(self.adapter, config.kind.as_deref())))
            }
            None => upstream,
        };
        if let Some(credentials) = upstream.credentials.as_deref() {
            let is_later = extras.undo.is_some() || extras.background;
            let timing = if is_later { Timing::PerhapsLater } else { Timing::DuringRequest };
            credentials::add_reads(credentials, timing, self.scope, section)?;
        }
        let mut target = Target::bare(upstream);
        target.retries = config.retries;
        target.hedge = config.hedge.as_ref().map(|time| time.0);
        target.recorder = recorder;
        // A poll waits for the answer to change.
        #[cfg(feature = "cache")]
        if caches && definition.simulation.is_none() && !matches!(extras.poll, Some(Switch::Value(_))) {
            target.cache = Some(cache(self.context, config, &target.upstream));
        }
        Ok(target)
    }
}

/// The keys that are on, and that act only on calls to a host.
fn keys_for_a_host(config: &config::Adapter) -> impl Iterator<Item = &'static str> {
    let keys = [
        ("retries", config.retries > 0),
        ("hedge", config.hedge.is_some()),
        ("cache", !matches!(config.cache, None | Some(Switch::Flag(false)))),
        ("stale_if_error", config.stale_if_error.is_some()),
    ];
    keys.into_iter().filter(|(_, is_on)| *is_on).map(|(key, _)| key)
}

/// This is no mistake, since the defaults are for the other adapters too.
pub(super) fn warn_of_idle_defaults(config: &config::Adapter, section: &Section<'_>) {
    for key in keys_for_a_host(config) {
        let why = format!("the default `{key}` does nothing here, since this adapter has no `host` or `upstream`");
        // A program that only builds the gateway never runs `check`.
        tracing::warn!("{}: {why}", section.path());
        section.warn("", why);
    }
}

#[cfg(feature = "cache")]
fn cache(context: &Context<'_>, config: &config::Adapter, upstream: &Upstream) -> crate::pipeline::plan::Cache {
    let size = context.server.max_cache.0;
    let fresh_for = match &config.cache {
        Some(Switch::Value(time)) => Some(time.0),
        Some(Switch::Flag(true)) => None,
        _ => Some(Default::default()),
    };
    if fresh_for.is_none() {
        upstream.writes.get_or_init(|| context.shared.registry.get_or("", crate::upstream::writes::Writes::new));
    }
    let stale_for = config.stale_if_error.as_ref().map(|time| time.0).unwrap_or_default();
    crate::pipeline::plan::Cache {
        answers: context.shared.registry.get_or(&size.to_string(), || crate::upstream::cache::Answers::new(size)),
        upstream: upstream
            .members
            .iter()
            .fold(upstream.name.clone(), |key, member| key + " " + &member.host.address.url),
        fresh_for,
        stale_for,
    }
}
