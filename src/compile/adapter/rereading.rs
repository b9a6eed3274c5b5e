//! `paginate` and `poll`.

use std::time::Duration;

use http::Method;

use crate::{
    Result,
    compile::{program::program, reading::dotted_path, rewrite::Table},
    config::{self, Format, Section, Switch},
    data::{json::Path, template::Scope},
    message::headers,
    pipeline::plan::{Calls, OutgoingBody, Pages, Poll, Rereading, Rewrite, Turn},
};

/// Also makes sure that `rewrite` is a read, and that a client cannot choose the page.
pub(super) fn compile(
    table: Table<'_>,
    calls: Calls,
    rewrite: &mut Rewrite,
    scope: &mut Scope,
) -> Result<Option<Box<Rereading>>> {
    let section = table.section;
    let paginate = switched_on(table.extras.paginate.as_ref(), "paginate", section)?;
    let poll = switched_on(table.extras.poll.as_ref(), "poll", section)?;
    let rereading = match (paginate, poll) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => return Err(section.mistake("poll", "set either `paginate` or `poll`, not both")),
        (Some(config), None) => {
            if calls == Calls::Translated && rewrite.method != Some(Method::GET) {
                return Err(section.mistake("paginate", "a page is asked for by its URL, which this kind does not do"));
            }
            make_read(table, "paginate", rewrite)?;
            let pages = pages(config, table)?;
            rewrite.own_parameters.extend(pages.turn.parameter().map(String::from));
            Rereading::Pages(pages)
        }
        (None, Some(config)) => {
            make_read(table, "poll", rewrite)?;
            Rereading::Poll(polling(config, scope, section)?)
        }
    };
    Ok(Some(Box::new(rereading)))
}

fn switched_on<'c, T>(written: Option<&'c Switch<T>>, key: &str, section: &Section<'_>) -> Result<Option<&'c T>> {
    match written {
        None | Some(Switch::Flag(false)) => Ok(None),
        Some(Switch::Flag(true)) => Err(section.mistake(key, "this must be a table, or false")),
        Some(Switch::Value(config)) => Ok(Some(config)),
    }
}

/// Gives the call the method GET if it has none, since it would else repeat a client's write.
fn make_read(table: Table<'_>, key: &str, rewrite: &mut Rewrite) -> Result<()> {
    let mistake =
        |why: &str| table.section.mistake(key, format!("`{key}` repeats its call, so it is for reads alone; {why}"));
    if table.extras.undo.is_some() {
        return Err(mistake("a read has no `undo`"));
    }
    if table.extras.background {
        return Err(mistake("nothing would read the answer to a `background` call"));
    }
    if table.extras.read {
        return Ok(());
    }
    let has_body = matches!(rewrite.body, OutgoingBody::Template(_) | OutgoingBody::Program(_));
    match &rewrite.method {
        Some(method) if headers::is_read(method) => {}
        None if !has_body => rewrite.method = Some(Method::GET),
        _ => return Err(mistake("if this call changes nothing, say so with `read = true`")),
    }
    Ok(())
}

fn pages(config: &config::Paginate, table: Table<'_>) -> Result<Pages> {
    if table.config.format == Format::Text {
        return Err(table.section.mistake("paginate", "text has no list of items, so `format` must be json or xml"));
    }
    let items = match config.items.as_deref() {
        None | Some("") => Path::default(),
        Some(dotted) => dotted_path(dotted, "paginate.items", table.section)?,
    };
    Ok(Pages {
        items,
        turn: turn(config, table.section)?,
        max_pages: config.max_pages.map_or(20, usize::from),
        truncates: config.truncate,
    })
}

fn turn(config: &config::Paginate, section: &Section<'_>) -> Result<Turn> {
    let parameter = |name: &str, key: &str| {
        if name.is_empty() {
            return Err(section.mistake(key, "this must be the name of a query parameter"));
        }
        Ok(name.to_owned())
    };
    let mut turns = Vec::new();
    if config.link {
        turns.push(Turn::Link);
    }
    if let Some(dotted) = &config.next {
        turns.push(Turn::Url(dotted_path(dotted, "paginate.next", section)?));
    }
    match (&config.cursor, &config.param) {
        (Some(dotted), Some(name)) => turns.push(Turn::Cursor {
            cursor: dotted_path(dotted, "paginate.cursor", section)?,
            parameter: parameter(name, "paginate.param")?,
        }),
        (Some(_), None) => {
            let why = "`cursor` needs `param`, the query parameter in which it is sent";
            return Err(section.mistake("paginate.cursor", why));
        }
        (None, Some(_)) => return Err(section.mistake("paginate.param", "`param` needs `cursor`")),
        (None, None) => {}
    }
    if let Some(name) = &config.page {
        let start = config.start.unwrap_or(1).into();
        turns.push(Turn::Number { parameter: parameter(name, "paginate.page")?, start });
    }
    if let Some(name) = &config.offset {
        let start = config.start.unwrap_or(0).into();
        turns.push(Turn::Offset { parameter: parameter(name, "paginate.offset")?, start });
    }
    let Ok([turn]) = <[Turn; 1]>::try_from(turns) else {
        return Err(section.mistake("paginate", "set exactly one of `link`, `next`, `cursor`, `page` and `offset`"));
    };
    if config.start.is_some() && !matches!(turn, Turn::Number { .. } | Turn::Offset { .. }) {
        return Err(section.mistake("paginate.start", "`start` needs `page` or `offset`"));
    }
    Ok(turn)
}

#[cfg_attr(not(feature = "jq"), allow(unused, reason = "no program can be compiled"))]
fn polling(config: &config::Poll, scope: &mut Scope, section: &Section<'_>) -> Result<Poll> {
    let every = config.every.as_ref().map_or(Duration::from_millis(500), |time| time.0);
    Ok(Poll { until: program(&config.until, "poll.until", scope, section)?, every })
}
