//! The access log, and the `BOBS` story.

use std::{
    fmt::{self, Write},
    sync::Arc,
};

use super::{CallKind, Chapter, Observer, Sink, State, Story, story::millis};

pub(crate) enum Log {
    Text,
    Json,
    Bobs,
}

impl Observer for Log {
    fn observe(&self, story: &Arc<Story>) {
        let mut text = String::new();
        _ = match self {
            Self::Text => write_line(&mut text, story),
            Self::Json => writeln!(text, "{}", serde_json::to_string(&**story).unwrap_or_default()),
            Self::Bobs => write_story(&mut text, story),
        };
        Sink::stdout().push(text.as_bytes());
    }
}

/// Text from outside, which must not start a line or steer a terminal.
fn plain(text: &str) -> impl fmt::Display {
    fmt::from_fn(move |f| {
        text.chars().try_for_each(|char| {
            if char.is_control() { write!(f, "{}", char.escape_default()) } else { f.write_char(char) }
        })
    })
}

fn write_request(out: &mut String, story: &Story) -> fmt::Result {
    let client = story.client.map_or("-".into(), |client| client.to_string());
    write!(out, "{} {client} {} {}", humantime::format_rfc3339_millis(story.time), story.method, plain(&story.path))
}

fn write_line(out: &mut String, story: &Story) -> fmt::Result {
    write_request(out, story)?;
    write!(
        out,
        " {} {:.1}ms id={} merger={}",
        story.status,
        millis(story.took),
        story.id,
        story.merger.as_deref().unwrap_or("-")
    )?;
    let failed: Vec<_> =
        story.adapters.iter().filter(|chapter| chapter.error.is_some()).map(|chapter| &*chapter.name).collect();
    if !failed.is_empty() {
        write!(out, " failed={}", failed.join(","))?;
    }
    writeln!(out)
}

fn write_story(out: &mut String, story: &Story) -> fmt::Result {
    write_request(out, story)?;
    writeln!(out, " id={}", story.id)?;
    story.adapters.iter().try_for_each(|chapter| write_chapter(out, chapter))?;
    story
        .traces
        .iter()
        .try_for_each(|(name, took)| writeln!(out, "  trace {}: {:.1}ms", plain(name), millis(*took)))?;
    let merger = story.merger.as_ref().map_or("no merger".into(), |name| format!("merger {name}"));
    write!(out, "  {merger}: {} after {:.1}ms", story.status, millis(story.took))?;
    write_end(out, story.error.as_deref())
}

fn write_chapter(out: &mut String, chapter: &Chapter) -> fmt::Result {
    write!(out, "  {} {}:", if chapter.shadow { "shadow" } else { "adapter" }, chapter.name)?;
    let sole_call = chapter.calls.first().filter(|call| chapter.call_count == 1 && call.kind == CallKind::Call);
    sole_call.iter().try_for_each(|call| write!(out, " {} {}", call.method, plain(&call.url)))?;
    let took = millis(chapter.end - chapter.start);
    match (chapter.state, chapter.status) {
        (State::Skipped, _) => write!(out, " skipped"),
        (State::Blocked, _) => write!(out, " not called"),
        (State::Cancelled, _) => write!(out, " cancelled after {took:.1}ms"),
        (_, Some(status)) => write!(out, " {status} in {took:.1}ms"),
        (_, None) => write!(out, " failed after {took:.1}ms"),
    }?;
    write_end(out, chapter.error.as_deref())?;
    for call in chapter.calls.iter().filter(|_| sole_call.is_none()) {
        write!(out, "    {} {} {}", format!("{:?}", call.kind).to_lowercase(), call.method, plain(&call.url))?;
        call.status.iter().try_for_each(|status| write!(out, " {status}"))?;
        call.end.iter().try_for_each(|end| write!(out, " in {:.1}ms", millis(*end - call.start)))?;
        write_end(out, call.error.as_deref())?;
    }
    match chapter.call_count - chapter.calls.len() {
        0 => Ok(()),
        more => writeln!(out, "    and {more} more calls"),
    }
}

fn write_end(out: &mut String, error: Option<&str>) -> fmt::Result {
    error.iter().try_for_each(|error| write!(out, " ({})", plain(error)))?;
    writeln!(out)
}
