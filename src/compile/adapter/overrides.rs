//! The defaults that an adapter takes from an upstream which `split` or `choose` has led it to.
//!
//! They rank as those of the upstream that it names do, but after them.

use std::rc::Rc;

use crate::{
    Result,
    compile::{
        Context, reading,
        rewrite::{self, Table},
        upstream::{self, Declared},
    },
    config::{self, Section},
    data::template::Scope,
    pipeline::plan::{OnStatus, Overrides, Target},
};

/// `way` goes from the upstream that the adapter names to that of `target`.
pub(super) fn apply(
    context: &Context<'_>,
    adapter: &str,
    table: Table<'_>,
    way: &[Rc<Declared>],
    target: &mut Target,
    scope: &mut Scope,
) -> Result<()> {
    let [_, chosen @ ..] = way else { return Ok(()) };
    if chosen.is_empty() {
        return Ok(());
    }
    let section = table.section;
    let mut config: config::Adapter = section.parse()?;
    let mut changes_headers = false;
    for declared in chosen.iter().rev() {
        let defaults = &declared.defaults;
        if defaults.timeout.is_some() && is_open(context, section, "timeout") {
            config.timeout = defaults.timeout.clone();
        }
        if let Some(retries) = defaults.retries
            && is_open(context, section, "retries")
        {
            target.retries = retries;
        }
        if defaults.forward_headers.is_some() && is_open(context, section, "forward_headers") {
            config.forward_headers = defaults.forward_headers.clone();
            changes_headers = true;
        }
        for (name, value) in &defaults.headers {
            let own = table.config.headers.keys().find(|own| own.eq_ignore_ascii_case(name));
            if is_open(context, &section.child("headers")?, own.unwrap_or(name)) {
                config.headers.retain(|known, _| !known.eq_ignore_ascii_case(name));
                config.headers.insert(name.clone(), value.clone());
                changes_headers = true;
            }
        }
        changes_headers |= declared.forwards_credentials;
    }
    let mut overrides = Overrides { timeout: config.timeout.as_ref().map(|time| time.0), call: None, undo: None };
    if changes_headers {
        if config.forward_credentials.is_none() && way.iter().any(|declared| declared.forwards_credentials) {
            config.forward_credentials = Some(true);
        }
        let table = Table { config: &config, ..table };
        overrides.call = Some(rewrite::of_headers(table, scope)?);
        // What the undo reads is noted when the adapter's own is compiled.
        let reads = std::mem::take(&mut scope.reads);
        let undo = rewrite::undo(adapter, table, None, config.forward_credentials, scope);
        scope.reads = reads;
        overrides.undo = undo?.map(|undo| undo.rewrite);
    }
    target.overrides = Some(Box::new(overrides));
    Ok(())
}

/// The adapter's `on_status`, with the entries of the upstreams that its own leads to.
pub(super) fn on_status(context: &Context<'_>, table: Table<'_>) -> Result<OnStatus> {
    let section = table.section;
    let mut on_status = reading::on_status(table.extras, section)?;
    let Some(name) = &table.config.upstream else { return Ok(on_status) };
    let declared = upstream::named(context, name, section)?;
    let mistake = |why: String| section.mistake("upstream", why);
    let rules = context.upstreams.borrow().chosen_on_status(&declared).map_err(mistake)?;
    for (key, written) in rules {
        let own = table.extras.on_status.keys().find(|own| own.eq_ignore_ascii_case(&key));
        if !is_open(context, &section.child("on_status")?, own.unwrap_or(&key)) {
            continue;
        }
        let (statuses, action) = reading::status_rule(&key, &written)
            .map_err(|why| mistake(format!("in `on_status.{key}` of the upstreams that `{name}` leads to, {why}")))?;
        on_status.0.retain(|(known, _)| *known != statuses);
        on_status.0.push((statuses, action));
    }
    on_status.0.sort_by_key(|(statuses, _)| statuses.len());
    Ok(on_status)
}

/// Whether the table lacks the key, or has it only from `[defaults]`.
fn is_open(context: &Context<'_>, section: &Section<'_>, key: &str) -> bool {
    section.offset_of_key(key).is_none_or(|offset| context.offsets_of_defaults.contains(&offset))
}
