//! How often an adapter calls: once, `for_each` or `batch`.

use crate::{
    Adapter, Result,
    compile::{reading, rewrite::Table},
    config::{self, Section},
    data::{
        spelling,
        template::{Scope, Source},
    },
    pipeline::plan::{ForEach, Reading, Repeat},
};

/// This comes before the adapter's templates, since it lets them read `{item}`.
pub(super) fn for_each(config: &config::Adapter, scope: &mut Scope, section: &Section<'_>) -> Result<Option<ForEach>> {
    let Some(written) = &config.for_each else {
        let stray = ["into", "concurrency", "max_items"].into_iter().find(|key| section.has(key));
        return stray.map_or(Ok(None), |key| Err(section.mistake(key, format!("`{key}` needs `for_each`"))));
    };
    let written = written.trim_matches(['{', '}']);
    let first = written.split('.').next().unwrap_or_default();
    let unknown =
        || section.mistake("for_each", spelling::unknown("adapter", first, scope.adapters.iter().map(String::as_str)));
    let list = scope.source(written).map_err(|_| unknown())?;
    match list {
        Source::Adapter(..) => {}
        Source::Body(_) | Source::Form(_) | Source::Query(_) | Source::Jwt(_) if config.into.is_none() => {}
        _ => {
            return Err(section
                .mistake("for_each", "this must name a list in an adapter's data or, with no `into`, in the request"));
        }
    }
    scope.reads.note_source(&list);
    scope.has_item = true;
    scope.has_clients_item = list.is_request();
    Ok(Some(ForEach {
        written: format!("{{{written}}}"),
        list,
        into: config.into.clone(),
        concurrency: config.concurrency.map_or(16, usize::from),
        max_items: config.max_items.map_or(1000, usize::from),
    }))
}

/// A batch takes over all of `reading` but its `select`.
pub(super) fn compile(
    for_each: Option<ForEach>,
    table: Table<'_>,
    handler: &dyn Adapter,
    reading: &mut Reading,
    scope: &Scope,
) -> Result<Repeat> {
    let section = table.section;
    match (for_each, &table.extras.batch) {
        (Some(each), Some(batch)) => {
            let batch = reading::batch(batch, handler, reading, &scope.reads, section)?;
            Ok(Repeat::Batch(each, Box::new(batch)))
        }
        (Some(each), None) => Ok(Repeat::ForEach(each)),
        (None, Some(_)) if section.has("batch") => Err(section.mistake("batch", "`batch` needs `for_each`")),
        (None, _) => Ok(Repeat::Once),
    }
}
