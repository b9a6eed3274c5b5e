//! `[server.errors]`, and a merger's `errors`.

use std::sync::Arc;

use http::HeaderValue;

use super::program::program;
use crate::{
    Result,
    config::{self, Section, Switch},
    data::template::Scope,
    message::response::JSON_TYPE,
    pipeline::plan::{ErrorFormat, Errors},
};

/// A request may be refused before anything else is known of it.
const PARTS_OF_REQUEST: [&str; 4] = ["method", "path", "query", "headers"];

pub(super) fn of_server(config: &config::Server, section: &Section<'_>) -> Result<Errors> {
    match &config.errors {
        Some(written) => compile(written, &Errors::default(), &section.child("errors")?),
        None => Ok(Errors::default()),
    }
}

pub(super) fn of_merger(extras: &config::MergerExtras, servers: &Errors, section: &Section<'_>) -> Result<Errors> {
    match &extras.errors {
        None | Some(Switch::Flag(true)) => Ok(servers.clone()),
        Some(Switch::Flag(false)) => Ok(Errors::default()),
        Some(Switch::Value(written)) => compile(written, servers, &section.child("errors")?),
    }
}

fn compile(written: &config::Errors, inherited: &Errors, section: &Section<'_>) -> Result<Errors> {
    let format = match &written.jq {
        Some(text) => Some(Arc::new(format(text, written.content_type.as_deref(), section)?)),
        None if written.content_type.is_some() => {
            return Err(section.mistake("content_type", "this is the type of what `jq` gives, so it needs `jq`"));
        }
        None => inherited.format.clone(),
    };
    Ok(Errors { format, upstream: written.upstream.unwrap_or(inherited.upstream) })
}

#[cfg_attr(not(feature = "jq"), allow(unused, reason = "no program can be compiled"))]
fn format(text: &str, content_type: Option<&str>, section: &Section<'_>) -> Result<ErrorFormat> {
    let content_type = match content_type.map(HeaderValue::from_str) {
        None => JSON_TYPE,
        Some(Ok(written)) if written.as_bytes().contains(&b'/') => written,
        Some(_) => return Err(section.mistake("content_type", "write a media type, such as \"application/json\"")),
    };
    let program = program(text, "jq", &mut Scope::default(), section)?;
    if let Some(part) = program.keys_of("$request").find(|part| !PARTS_OF_REQUEST.contains(part)) {
        let why = format!("this reads `{part}`, but here $request has only {}", PARTS_OF_REQUEST.join(", "));
        return Err(section.mistake("jq", why));
    }
    Ok(ErrorFormat { program, content_type })
}
