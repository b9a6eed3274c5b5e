//! `[auth]`, and a merger's `rate_limit`.

use std::{sync::Arc, time::Duration};

use http::HeaderName;

use super::Context;
use crate::{
    Result,
    config::{self, AuthKind, Section},
    data::template::Scope,
    pipeline::access::{Auth, RateLimit},
};

pub(super) fn auth(context: &Context<'_>, section: &Section<'_>) -> Result<Arc<Auth>> {
    match section.parse::<config::Auth>()?.kind {
        Some(AuthKind::Jwt) => jwt(context, section).map(Arc::new),
        Some(AuthKind::ApiKey) => api_key(section).map(Arc::new),
        None => Err(section.mistake("kind", "`kind` is required: \"jwt\" or \"api_key\"")),
    }
}

fn api_key(section: &Section<'_>) -> Result<Auth> {
    let config: config::ApiKey = section.parse()?;
    section.finish()?;
    if config.keys.0.is_empty() || config.keys.0.iter().any(|key| key.trim().is_empty()) {
        return Err(section.mistake("keys", "there must be at least one key, and none may be empty"));
    }
    let header = config.header.map_or(HeaderName::from_static("x-api-key"), |header| header.0);
    Ok(Auth::ApiKey { header, keys: config.keys.0.iter().map(|key| key.trim().into()).collect() })
}

#[cfg(feature = "jwt")]
fn jwt(context: &Context<'_>, section: &Section<'_>) -> Result<Auth> {
    use crate::pipeline::access::{Jwks, Jwt, Key, Keys};

    let config: config::Jwt = section.parse()?;
    section.finish()?;
    let keys = match (config.secret, config.public_key, config.jwks_url) {
        (Some(secret), None, None) if secret.is_empty() => return Err(section.mistake("secret", "the secret is empty")),
        (Some(secret), None, None) => Keys::Fixed(Key::secret(&secret)),
        (None, Some(key), None) => {
            let inline = key.to_str().filter(|text| text.contains("-----BEGIN")).map(|pem| Ok(pem.to_owned()));
            let pem = inline.unwrap_or_else(|| {
                crate::data::charset::read_text(&context.file(section, "public_key", &key))
                    .map_err(|error| error.to_string())
            });
            let key = pem.and_then(|pem| Key::from_pem(&pem).map_err(String::from));
            Keys::Fixed(key.map_err(|why| section.mistake("public_key", why))?)
        }
        (None, None, Some(written)) => {
            let url = super::server::http_url(&written, section, "jwks_url")?;
            if config.audience.0.is_empty() {
                let why = "with no `audience`, a token that this issuer made for any other service is accepted too";
                context.warn(section, "jwks_url", why);
            }
            Keys::Published(
                context.shared.registry.get_or(&written, || Jwks::new(url, context.shared.client().clone())),
            )
        }
        _ => return Err(section.mistake("", "exactly one of `secret`, `public_key` and `jwks_url` is required")),
    };
    Ok(Auth::Jwt(Box::new(Jwt {
        keys,
        issuers: config.issuer.0,
        audiences: config.audience.0,
        scopes: config.scopes.0,
        verified: Default::default(),
    })))
}

#[cfg(not(feature = "jwt"))]
fn jwt(_: &Context<'_>, section: &Section<'_>) -> Result<Auth> {
    Err(section.lacks_feature("kind", "jwt"))
}

/// `scope` is the limit's own, since it is checked before any adapter has run.
#[cfg(feature = "rate-limit")]
#[cfg_attr(not(feature = "redis"), allow(unused_variables))]
pub(super) fn rate_limit(
    context: &Context<'_>,
    merger: &str,
    timeout: Duration,
    config: &config::RateLimit,
    scope: &mut Scope,
    section: &Section<'_>,
) -> Result<RateLimit> {
    use crate::data::template::QUOTE_HINT;

    let mistake = |why: String| section.mistake("rate_limit.by", why);
    let by = match config.by.as_deref() {
        None | Some("ip") => None,
        Some(text @ ("IP" | "Ip" | "client_ip")) => {
            return Err(mistake(crate::data::spelling::unknown("value", text, ["ip"])));
        }
        Some(text) if text.contains('.') && !text.contains('{') => {
            return Err(mistake(format!("this would put all callers under one limit; did you mean `{{{text}}}`?")));
        }
        Some(text) => Some(crate::Template::text(text, scope).map_err(mistake)?),
    };
    if let Some(text) = scope.reads.lookalikes.first() {
        return Err(mistake(format!(
            "`{text}` is plain text, which would put all callers under one limit; {QUOTE_HINT}"
        )));
    }
    let name = format!("{merger}:{}:{}", config.requests, config.per.0.as_millis());
    let limiter = || crate::pipeline::access::Limiter::new(config.requests, config.per.0);
    Ok(RateLimit {
        by,
        limiter: context.shared.registry.get_or(&format!("{name} {:?}", config.by), limiter),
        #[cfg(feature = "redis")]
        shared: context.redis.clone().map(|redis| (redis, name, (timeout / 4).min(Duration::from_millis(500)))),
    })
}

#[cfg(not(feature = "rate-limit"))]
pub(super) fn rate_limit(
    _: &Context<'_>,
    _: &str,
    _: Duration,
    _: &config::RateLimit,
    _: &mut Scope,
    section: &Section<'_>,
) -> Result<RateLimit> {
    Err(section.lacks_feature("rate_limit", "rate-limit"))
}
