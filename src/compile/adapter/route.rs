//! The keys of an adapter that calls one of the gateway's own routes.

use http::Method;

use crate::{
    Result,
    config::{self, Section, Switch},
    pipeline::plan::{OutgoingBody, Rewrite},
};

/// Refuses the keys that mean nothing here. Defaults of that kind are for other adapters, and are dropped.
pub(super) fn check_keys(
    config: &config::Adapter,
    extras: &mut config::AdapterExtras,
    section: &Section<'_>,
) -> Result<()> {
    let refuse = |keys: &[(&str, bool)], why: &str| match keys.iter().find(|(key, is_on)| *is_on && section.has(key)) {
        Some((key, _)) => Err(section.mistake(key, why)),
        None => Ok(()),
    };
    refuse(
        &[("host", true), ("upstream", true)],
        "this adapter asks one of the gateway's own routes, so it has no host",
    )?;
    refuse(
        &[
            ("method", config.method.as_ref().is_some_and(|method| method.0 != Method::GET)),
            ("body", true),
            ("body_jq", true),
            ("form", true),
            ("undo", true),
            ("background", extras.background),
            ("invalidates", true),
        ],
        "a route is called with GET and no body, and cannot write",
    )?;
    refuse(
        &[
            ("retries", config.retries > 0),
            ("hedge", true),
            ("cache", !matches!(config.cache, Some(Switch::Flag(false)))),
            ("stale_if_error", true),
            ("cache_tags", true),
        ],
        "this acts on calls to a host; set it on the adapters of the route that this one calls",
    )?;
    refuse(&[("forward_credentials", true)], "a route is always called with the caller's own credentials")?;
    if config.path.is_none() {
        return Err(section.mistake("", "`path` is required: the path of the route to call"));
    }
    extras.undo = None;
    extras.background = false;
    extras.cache_tags.0.clear();
    extras.invalidates.0.clear();
    Ok(())
}

pub(super) fn make_plain_get(rewrite: &mut Rewrite) {
    rewrite.method = Some(Method::GET);
    rewrite.body = OutgoingBody::Empty;
    // The nested request takes them from the client's own.
    rewrite.forward_credentials = Some(false);
}
