//! The request that an adapter sends up, and the one that undoes it.

use http::header::{CONTENT_TYPE, HOST};

use super::{declared_type, header_templates, program::program};
use crate::{
    Result, Template,
    config::{self, List, Section, Switch},
    data::template::{Scope, UrlTemplate},
    pipeline::plan::{OutgoingBody, Passed, Rewrite, Undo},
};

/// An adapter's table, as it has been read.
#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    pub(super) config: &'a config::Adapter,
    pub(super) extras: &'a config::AdapterExtras,
    pub(super) section: &'a Section<'a>,
}

pub(super) fn request(table: Table<'_>, scope: &mut Scope) -> Result<Rewrite> {
    let path = url(table.config.path.as_ref(), scope, table.section)?;
    let headers = header_templates(&table.config.headers, scope, table.section)?;
    let lists_host = matches!(&table.config.forward_headers, Some(Switch::Value(names)) if names.0.iter().any(|name| name.0 == HOST));
    if lists_host && headers.iter().all(|(name, _)| name != HOST) {
        let advice = "the client's `Host` is never forwarded; to send it, write `headers.Host = \"{header.host}\"`";
        table.section.warn("forward_headers", advice);
    }
    Ok(Rewrite { headers, body: body(table, scope)?, ..with_path(table, path) })
}

/// Only what decides the call's headers.
pub(super) fn of_headers(table: Table<'_>, scope: &mut Scope) -> Result<Rewrite> {
    Ok(Rewrite {
        headers: header_templates(&table.config.headers, scope, table.section)?,
        forward_credentials: table.config.forward_credentials,
        ..with_path(table, None)
    })
}

/// The `path` that the table gives, or else the `usual` one of a kind that makes its own calls.
pub(super) fn path<'a>(Table { config, section, .. }: Table<'a>, usual: Option<&'a String>) -> Option<&'a String> {
    // A default `path` is meant for HTTP adapters, unless the `kind` is a default too.
    let is_meant = usual.is_none() || section.has("path") || !section.has("kind");
    if is_meant { config.path.as_ref().or(usual) } else { usual }
}

/// For a kind that makes its own calls.
pub(super) fn translate(
    rewrite: &mut Rewrite,
    table: Table<'_>,
    method: &http::Method,
    usual_path: &String,
    scope: &mut Scope,
) -> Result<()> {
    if let Some(key) = ["body", "form", "body_jq"].into_iter().find(|key| table.section.has(key)) {
        return Err(table.section.mistake(key, "an adapter of this kind makes its own body"));
    }
    if path(table, Some(usual_path)) != table.config.path.as_ref() {
        let path = url(Some(usual_path), scope, table.section)?;
        *rewrite = Rewrite { headers: std::mem::take(&mut rewrite.headers), ..with_path(table, path) };
    }
    if rewrite.method.is_none() || !table.section.has("method") {
        rewrite.method = Some(method.clone());
    }
    rewrite.body = OutgoingBody::Empty;
    Ok(())
}

/// `scope` is the adapter's, and gets what the undo reads of the request and of other adapters.
pub(super) fn undo(
    name: &str,
    table: Table<'_>,
    adapters_path: Option<&String>,
    forward_credentials: Option<bool>,
    scope: &mut Scope,
) -> Result<Option<Undo>> {
    let Some(config) = &table.extras.undo else { return Ok(None) };
    let section = table.section.child("undo")?;
    let known_items = scope.reads.of_item.len();
    if table.extras.read {
        return Err(table
            .section
            .mistake("undo", "an adapter with `read = true` changes nothing, so it has no `undo`"));
    }
    let own_path = url(config.path.as_ref(), scope, &section)?;
    let has_own_path = own_path.is_some();
    let path = if has_own_path { own_path } else { url(adapters_path, scope, table.section)? };
    let mut rewrite = with_path(table, path);
    let inherited = header_templates(&table.config.headers, scope, table.section)?;
    let own = header_templates(&config.headers, scope, &section)?;
    let is_kept = |name: &http::HeaderName| name != CONTENT_TYPE && own.iter().all(|(other, _)| other != name);
    rewrite.headers = inherited.into_iter().filter(|(name, _)| is_kept(name)).collect();
    rewrite.own_headers = own.iter().map(|(name, _)| name.clone()).collect();
    rewrite.headers.extend(own);
    let body = config.body.as_ref().and(section.json("body")?);
    let body = body.map(|body| Template::body(&body, declared_type(&config.headers), scope));
    rewrite.body = body
        .transpose()
        .map_err(|why| section.mistake("body", why))?
        .map_or(OutgoingBody::Empty, OutgoingBody::Template);
    rewrite.method = Some(config.method.0.clone());
    rewrite.forward_credentials = forward_credentials;
    if has_own_path {
        rewrite.forward_query = Passed::Only(Vec::new());
    }
    // Elements that make the same call share it, whatever their undos read. A batch has only its one value to give.
    let of_item = if table.extras.batch.is_none() { scope.reads.of_item.split_off(known_items) } else { Vec::new() };
    let needs_answer = scope.reads.awaits(name);
    scope.reads.adapters.retain(|read| **read != *name);
    scope.reads.responses.retain(|read| **read != *name);
    let mut own_scope = Scope { captures: scope.captures.clone(), ..Scope::default() };
    let fail_when = super::fail_when::compile(config.fail_when.as_ref(), &mut own_scope, &section)?;
    Ok(Some(Undo { fail_when, rewrite, needs_answer, of_item }))
}

fn url(written: Option<&String>, scope: &mut Scope, section: &Section<'_>) -> Result<Option<UrlTemplate>> {
    written.map(|path| UrlTemplate::new(path, scope)).transpose().map_err(|why| section.mistake("path", why))
}

fn with_path(Table { config, extras, .. }: Table<'_>, path: Option<UrlTemplate>) -> Rewrite {
    let usual_query = if path.is_none() { Passed::All } else { Passed::Only(Vec::new()) };
    Rewrite {
        method: config.method.as_ref().map(|method| method.0.clone()),
        own_parameters: path.as_ref().map(UrlTemplate::parameter_names).unwrap_or_default(),
        headers: Vec::new(),
        own_headers: Vec::new(),
        body: OutgoingBody::Clients,
        removed_headers: extras.remove_headers.0.iter().map(|header| header.0.clone()).collect(),
        forward_headers: passed(config.forward_headers.as_ref(), Passed::All, |header| header.0.clone()),
        forward_query: passed(config.forward_query.as_ref(), usual_query, String::clone),
        forward_credentials: None,
        path,
    }
}

fn passed<T, U>(written: Option<&Switch<List<T>>>, usual: Passed<U>, convert: impl Fn(&T) -> U) -> Passed<U> {
    let Some(written) = written else { return usual };
    match written {
        Switch::Flag(true) => Passed::All,
        Switch::Flag(false) => Passed::Only(Vec::new()),
        Switch::Value(names) => Passed::Only(names.0.iter().map(convert).collect()),
    }
}

fn body(Table { config, extras, section }: Table<'_>, scope: &mut Scope) -> Result<OutgoingBody> {
    let declared = declared_type(&config.headers);
    let form = extras.form.as_ref().map(|_| section.json("form")).transpose()?;
    match (section.json("body")?, form.flatten(), &extras.body_jq) {
        (None, None, None) => Ok(OutgoingBody::Clients),
        (Some(body), None, None) => {
            if !body.is_string() && declared.is_some_and(|kind| kind.to_ascii_lowercase().contains("urlencoded")) {
                section.warn("body", "a table is sent as JSON, whatever its Content-Type says; `form` sends a form");
            }
            Template::body(&body, declared, scope)
                .map(OutgoingBody::Template)
                .map_err(|why| section.mistake("body", why))
        }
        (None, Some(form), None) => {
            Template::form(&form, scope).map(OutgoingBody::Template).map_err(|why| section.mistake("form", why))
        }
        (None, None, Some(text)) => program(text, "body_jq", scope, section).map(OutgoingBody::Program),
        _ => Err(section.mistake("", "set only one of `body`, `form` and `body_jq`")),
    }
}
