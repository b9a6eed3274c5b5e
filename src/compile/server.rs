//! `[server]`, `[admin]`, `[redis]` and `[telemetry]`.

use std::sync::Arc;

use super::{Context, Definition};
use crate::{
    Result,
    config::{self, Listen, LogFormat, Section, Switch},
    message::memory::Allowance,
    observe::{Dashboard, Log, Observer, Sampler},
    server::reply_layers::{self, ReplyLayers},
};

fn is_bobs_set() -> bool {
    std::env::var_os("BOBS").is_some_and(|value| !value.is_empty())
}

fn read<T: serde::de::DeserializeOwned>(section: &Section<'_>) -> Result<Option<T>> {
    section.exists().then(|| section.parse().and_then(|parsed| section.finish().map(|()| parsed))).transpose()
}

pub(super) fn settings(definition: &Definition, section: &Section<'_>) -> Result<config::Server> {
    let mut server: config::Server = read(section)?.unwrap_or_default();
    server.listen = definition.listen.map_or(server.listen, Listen);
    server.server_timing |= is_bobs_set();
    if server.heartbeat().is_some_and(|path| !path.starts_with('/')) {
        return Err(section.mistake("heartbeat", "this must be a path that starts with `/`, or false"));
    }
    if server.threads.is_some_and(|threads| threads.get() > 1024) {
        return Err(section.mistake("threads", "at most 1024 threads are supported"));
    }
    if let Some(redirect) = &server.redirect {
        if server.tls.is_none() {
            return Err(section.mistake("redirect", "`redirect` sends clients on to HTTPS, so it needs `tls`"));
        }
        if redirect.0 == server.listen.0 && redirect.0.port() != 0 {
            return Err(section.mistake("redirect", "`listen` has this address too; HTTPS usually has port 443"));
        }
    }
    match server.tls {
        Some(_) if cfg!(not(feature = "tls")) => Err(section.lacks_feature("tls", "tls")),
        _ => Ok(server),
    }
}

/// `max_bodies` are the mergers' own limits.
pub(super) fn allowance(
    context: &Context<'_>,
    section: &Section<'_>,
    max_bodies: impl Iterator<Item = usize>,
) -> Allowance {
    const DEFAULT: usize = 512 << 20;

    let server = &context.server;
    let largest_body = max_bodies.fold(server.max_body.0.max(server.max_response.0), usize::max);
    let limit = server.max_buffered.as_ref().map_or(DEFAULT.max(largest_body), |size| size.0);
    if limit < server.max_body.0.max(server.max_response.0) {
        let advice = "a body that `max_body` or `max_response` allows would never fit; raise this, or lower those";
        section.warn("max_buffered", advice);
    }
    Allowance { ledger: context.shared.ledger.clone(), limit }
}

pub(super) fn reply_layers(context: &Context<'_>, section: &Section<'_>) -> Result<ReplyLayers> {
    if context.server.compression && cfg!(not(feature = "compression")) {
        return Err(section.lacks_feature("compression", "compression"));
    }
    let mut layers = ReplyLayers { compresses: context.server.compression, ..ReplyLayers::default() };
    if let Some(cors) = &context.server.cors {
        let mistake = |why| section.mistake("cors.origins", why);
        if cors.credentials && cors.expose_headers.0.iter().any(|name| name.0 == "*") {
            return Err(
                section.mistake("cors.expose_headers", "browsers ignore \"*\" with credentials; list the headers")
            );
        }
        layers.cors = Some(reply_layers::cors_layer(cors).map_err(mistake)?);
        layers.named_origins = reply_layers::Origins::new(cors).map_err(mistake)?;
    }
    Ok(layers)
}

pub(super) fn admin(context: &Context<'_>, section: &Section<'_>) -> Result<Option<(config::Admin, Arc<Dashboard>)>> {
    let Some(admin) = read::<config::Admin>(section)? else { return Ok(None) };
    match &admin.token {
        Some(token) if token.trim().is_empty() => Err(section.mistake("token", "the token is empty")),
        None if !admin.listen.0.ip().is_loopback() => {
            Err(section.mistake("listen", "beyond loopback, a `token` is required"))
        }
        _ => Ok(Some((admin, context.shared.registry.get_or("", Dashboard::default)))),
    }
}

#[cfg_attr(not(feature = "redis"), allow(unused_variables))]
pub(super) fn connect_redis(context: &mut Context<'_>, section: &Section<'_>) -> Result<()> {
    match read::<config::Redis>(section)? {
        None => Ok(()),
        #[cfg(feature = "redis")]
        Some(config) => {
            use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

            let certificates = redis_certificates(context, &config, section)?;
            let key = format!(
                "{:?} {}",
                config.url.0,
                BuildHasherDefault::<DefaultHasher>::default().hash_one(&certificates)
            );
            let redis = context.shared.registry.get_or_try(&key, || crate::Redis::new(&config.url.0, &certificates));
            context.redis = Some(redis.map_err(|why| section.mistake("url", why))?);
            Ok(())
        }
        #[cfg(not(feature = "redis"))]
        Some(_) => Err(section.lacks_feature("", "redis")),
    }
}

#[cfg(feature = "redis")]
#[cfg_attr(not(feature = "tls"), allow(unused_variables))]
fn redis_certificates(
    context: &Context<'_>,
    config: &config::Redis,
    section: &Section<'_>,
) -> Result<crate::upstream::redis::Certificates> {
    if !config.url.0.iter().any(|url| url.starts_with("rediss")) {
        let stray = ["ca", "cert", "key"].into_iter().find(|key| section.has(key));
        return stray.map_or(Ok(Default::default()), |key| Err(section.mistake(key, "this needs a rediss:// `url`")));
    }
    #[cfg(feature = "tls")]
    {
        let [ca, cert, key] = [&config.ca, &config.cert, &config.key]
            .map(|path| path.as_ref().map(|path| context.file(section, "url", path)));
        if cert.is_some() != key.is_some() {
            return Err(section.mistake(if cert.is_some() { "cert" } else { "key" }, "`cert` and `key` go together"));
        }
        let identity = cert.as_ref().zip(key.as_ref()).map(|(cert, key)| crate::runtime::tls::identity(cert, key));
        let identity = identity.transpose().map_err(|why| section.mistake("cert", why))?;
        crate::runtime::tls::client(ca.as_deref(), identity).map_err(|why| section.mistake("ca", why))?;
        let [ca, cert, key] =
            [ca, cert, key].map(|path| crate::runtime::tls::read(&path?).ok().map(String::into_bytes));
        Ok(crate::upstream::redis::Certificates { ca, identity: cert.zip(key) })
    }
    #[cfg(not(feature = "tls"))]
    Err(section.lacks_feature("url", "tls"))
}

pub(super) fn observers(
    context: &Context<'_>,
    exporter: Option<Arc<dyn Observer>>,
    dashboard: Option<&Arc<Dashboard>>,
) -> Vec<Arc<dyn Observer>> {
    let access_log = match context.server.access_log {
        Switch::Flag(false) => None,
        Switch::Flag(true) | Switch::Value(LogFormat::Text) => Some(Log::Text),
        Switch::Value(LogFormat::Json) => Some(Log::Json),
    };
    let logs = access_log.into_iter().chain(is_bobs_set().then_some(Log::Bobs));
    let mut observers: Vec<Arc<dyn Observer>> = logs.map(|log| Arc::new(log) as _).collect();
    observers.extend(dashboard.map(|dashboard| dashboard.clone() as _));
    observers.extend(exporter);
    observers.extend_from_slice(&context.definition.observers);
    if !observers.is_empty() {
        crate::data::redact::prepare();
    }
    observers
}

#[cfg(feature = "otlp")]
pub(super) fn telemetry(context: &Context<'_>, section: &Section<'_>) -> Result<Option<(Sampler, Arc<dyn Observer>)>> {
    use crate::{
        observe::{ExportSettings, Exporter},
        runtime::tls,
    };

    let Some(config) = read::<config::Telemetry>(section)? else { return Ok(None) };
    let variable = |name: &str| std::env::var(name).ok();
    let mut warnings = Vec::new();
    let settings = ExportSettings::new(config.otlp, config.service, &variable, &mut warnings);
    for warning in warnings {
        section.warn("", warning);
    }
    let url = http_url(&settings.url, section, "otlp")?;
    let client = || match &settings.certificates {
        [None, None, None] => Ok(context.shared.client().clone()),
        [ca, cert, key] => {
            let identity = cert.as_ref().zip(key.as_ref()).map(|(cert, key)| tls::identity(cert, key)).transpose()?;
            let builder = tls::side_client().tls_backend_preconfigured(tls::client(ca.as_deref(), identity)?);
            builder.build().map_err(|error| error.to_string())
        }
    };
    let exporter = || client().map(|client| Exporter::new(url, settings.clone(), client));
    let exporter = context
        .shared
        .registry
        .get_or_try(&format!("{settings:?}"), exporter)
        .map_err(|why| section.mistake("", why))?;
    Ok((!settings.is_off).then_some((settings.sampler, exporter)))
}

#[cfg(not(feature = "otlp"))]
pub(super) fn telemetry(_: &Context<'_>, section: &Section<'_>) -> Result<Option<(Sampler, Arc<dyn Observer>)>> {
    read::<config::Telemetry>(section)?.map_or(Ok(None), |_| Err(section.lacks_feature("", "otlp")))
}

#[cfg(any(feature = "jwt", feature = "oauth2", feature = "otlp"))]
pub(super) fn http_url(written: &str, section: &Section<'_>, key: &str) -> Result<reqwest::Url> {
    let whole = if written.contains("://") { written.into() } else { format!("http://{written}") };
    let url = reqwest::Url::parse(&whole).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| section.mistake(key, "this is not an http or https URL"))
}
