//! What an adapter makes of its response: `on_status`, shaping, and `batch`.

use std::{ops::RangeInclusive, sync::Arc};

use super::{program::program, rules::error_status};
use crate::{
    Adapter, Json, Result,
    config::{self, Format, List, Section},
    data::{
        json::{self, Lone, Path, Shape, path::Step},
        template::{Reads, Scope},
    },
    pipeline::plan::{Batch, OnStatus, Reading, StatusAction},
};

pub(super) fn compile(
    config: &config::Adapter,
    extras: &config::AdapterExtras,
    handler: &dyn Adapter,
    scope: &mut Scope,
    section: &Section<'_>,
) -> Result<Reading> {
    if config.format == Format::Xml && cfg!(not(feature = "xml")) {
        return Err(section.lacks_feature("format", "xml"));
    }
    let path = |key: &str, dotted: &str| {
        dotted_path(dotted, key, section).map(|path| path.with_other_names(|key| handler.other_names(key)))
    };
    let paths =
        |key: &str, list: &List<String>| list.0.iter().map(|dotted| path(key, dotted)).collect::<Result<Vec<_>>>();
    let mut renames = Vec::new();
    if let Some(table) = section.json("rename")? {
        flatten_renames("", &table, &mut renames)
            .ok_or_else(|| section.mistake("rename", "this must be a table such as { old = \"new\" }"))?;
    }
    let shape = Shape {
        select: config.select.as_ref().map(|dotted| path("select", dotted)).transpose()?,
        allow: config.allow.as_ref().map(|list| paths("allow", list)).transpose()?,
        deny: paths("deny", &config.deny)?,
        rename: renames.into_iter().map(|(old, new)| Ok((path("rename", &old)?, new))).collect::<Result<_>>()?,
        lone: if config.format == Format::Xml { Lone::ListOfOne } else { Lone::NoList },
    };
    Ok(Reading {
        format: config.format,
        arrays: arrays(&extras.arrays, config.format, section)?.into(),
        wrap: extras.wrap.0.clone(),
        shape: Arc::new(shape),
        jq: config.jq.as_ref().map(|text| program(text, "jq", scope, section)).transpose()?,
    })
}

pub(super) fn dotted_path(dotted: &str, key: &str, section: &Section<'_>) -> Result<Path> {
    if dotted.is_empty() {
        return Err(section.mistake(key, "a path cannot be empty"));
    }
    // Taken as plain keys these would match nothing, and a `deny` would let its secret through.
    if dotted.starts_with("$.") || json::path::steps(dotted).iter().any(is_subscripted) {
        let meant = dotted.trim_start_matches("$.").replace("[]", ".*").replace('[', ".").replace(']', "");
        return Err(section.mistake(key, format!("paths are dotted, so write `{}`", meant.trim_start_matches('.'))));
    }
    if has_open_quote(dotted) {
        return Err(section.mistake(key, format!("the path `{dotted}` has a quote that is not closed")));
    }
    Path::with_quotes(dotted).map_err(|why| section.mistake(key, why))
}

fn arrays(written: &List<String>, format: Format, section: &Section<'_>) -> Result<Vec<Path>> {
    if format != Format::Xml && !written.0.is_empty() && section.has("arrays") {
        return Err(section.mistake("arrays", "`arrays` needs `format = \"xml\"`"));
    }
    let mut paths = Vec::new();
    for dotted in &written.0 {
        let path = dotted_path(dotted, "arrays", section)?;
        let has_index = path.0.iter().any(|step| matches!(step, Step::Named(_, Some(_))));
        if has_index || matches!(path.0.last(), Some(Step::Any)) {
            let why =
                format!("`{dotted}` must name each element from the root down, with no index and no `*` at its end");
            return Err(section.mistake("arrays", why));
        }
        paths.push(path);
    }
    Ok(paths)
}

fn has_open_quote(dotted: &str) -> bool {
    // One more step would be swallowed by it.
    json::path::steps(&format!("{dotted}.x")).len() == json::path::steps(dotted).len()
}

fn is_subscripted(step: &json::path::WrittenStep) -> bool {
    let subscript = step.name.strip_suffix(']').and_then(|rest| rest.rsplit_once('['));
    !step.is_quoted
        && subscript.is_some_and(|(_, inside)| inside.bytes().all(|byte| byte == b'*' || byte.is_ascii_digit()))
}

/// TOML reads the unquoted `{ a.b = "c" }` as tables within tables.
fn flatten_renames(prefix: &str, table: &Json, renames: &mut Vec<(String, String)>) -> Option<()> {
    for (key, value) in table.members()? {
        match value.parse() {
            Ok(new) => renames.push((format!("{prefix}{key}"), new)),
            Err(_) => flatten_renames(&format!("{prefix}{key}."), &value, renames)?,
        }
    }
    Some(())
}

pub(super) fn on_status(extras: &config::AdapterExtras, section: &Section<'_>) -> Result<OnStatus> {
    let mut actions = Vec::new();
    for key in extras.on_status.keys() {
        let table = section.child("on_status")?;
        let written = table.json(key)?.unwrap_or(Json::object::<&str>([]));
        actions.push(status_rule(key, &written).map_err(|why| table.mistake(key, why))?);
    }
    actions.sort_by_key(|(statuses, _)| statuses.len());
    Ok(OnStatus(actions))
}

/// One entry of `on_status`.
pub(super) fn status_rule(key: &str, written: &Json) -> Result<(RangeInclusive<u16>, StatusAction), &'static str> {
    let statuses = statuses(key).ok_or("write a status from 200 to 599, or a class such as 4xx")?;
    let choices =
        r#"write "null", "body", "relay", { data = ... }, { report = "key" }, or { fail = N } with N from 400 to 599"#;
    Ok((statuses, action(written).ok_or(choices)?))
}

fn statuses(written: &str) -> Option<RangeInclusive<u16>> {
    let [first, last] = match written.to_ascii_lowercase().strip_suffix("xx") {
        Some(class) => [format!("{class}00"), format!("{class}99")],
        None => [written.into(), written.into()],
    };
    Some(first.parse().ok()?..=last.parse().ok()?).filter(|statuses| (200..600).contains(statuses.start()))
}

fn action(written: &Json) -> Option<StatusAction> {
    let members: Vec<_> = written.members().into_iter().flatten().collect();
    match (&*written.to_text(), &members[..]) {
        ("null", []) => Some(StatusAction::Data(Json::NULL)),
        ("body", []) => Some(StatusAction::Body),
        ("relay", []) => Some(StatusAction::Relay),
        (_, [(key, data)]) if key == "data" => Some(StatusAction::Data(data.clone())),
        (_, [(key, name)]) if key == "report" => name.parse().ok().map(StatusAction::Report),
        (_, [(key, status)]) if key == "fail" => error_status(status.to_text().parse().ok()?).map(StatusAction::Fail),
        _ => None,
    }
}

/// Leaves `reading` with what is done to the whole answer, and takes what is done to each match.
pub(super) fn batch(
    config: &config::Batch,
    handler: &dyn Adapter,
    reading: &mut Reading,
    reads: &Reads,
    section: &Section<'_>,
) -> Result<Batch> {
    let mistake = |why: String| section.mistake("batch", why);
    let is_alone = |first: &&crate::data::template::Placeholder| {
        reads.of_item.iter().all(|other| other.written() == first.written())
    };
    let not_one =
        || mistake("there must be exactly one `{item...}` placeholder, which becomes the list of values".into());
    let value = reads.of_item.first().filter(is_alone).ok_or_else(not_one)?.clone();
    if !reads.of_item.iter().all(|placeholder| placeholder.takes_list()) {
        return Err(mistake(format!(
            "a list cannot stand where `{{{0}}}` does, so write `{{{0}|csv}}`",
            value.written()
        )));
    }
    let key = config.key.as_deref().map(Path::with_quotes).transpose().map_err(mistake)?;
    let key = key.map(|path| path.with_other_names(|key| handler.other_names(key)));
    let mut shape = Arc::into_inner(std::mem::take(&mut reading.shape)).unwrap_or_default();
    reading.shape = Arc::new(Shape { select: shape.select.take(), lone: shape.lone, ..Shape::default() });
    let of_match = Reading {
        format: reading.format,
        arrays: Arc::default(),
        shape: Arc::new(shape),
        jq: reading.jq.take(),
        wrap: std::mem::take(&mut reading.wrap),
    };
    Ok(Batch { value, key, size: config.size.map_or(100, usize::from), many: config.many, of_match })
}
