//! The access log, and the `BOBS` record.

use std::{
    fmt::{self, Write},
    sync::Arc,
};

use super::{AdapterRecord, AdapterState, CallKind, Observer, RequestRecord, Sink, record::millis};

pub(crate) enum Log {
    Text,
    Json,
    Bobs,
}

impl Observer for Log {
    fn observe(&self, record: &Arc<RequestRecord>) {
        let mut text = String::with_capacity(1024);
        _ = match self {
            Self::Text => write_line(&mut text, record),
            Self::Bobs => write_record(&mut text, record),
            Self::Json => {
                let mut line = text.into_bytes();
                _ = serde_json::to_writer(&mut line, &**record);
                line.push(b'\n');
                return Sink::stdout().push(&line);
            }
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

fn write_request(out: &mut String, record: &RequestRecord) -> fmt::Result {
    let client = record.client.map_or("-".into(), |client| client.to_string());
    write!(out, "{} {client} {} {}", humantime::format_rfc3339_millis(record.time), record.method, plain(&record.path))
}

fn write_line(out: &mut String, record: &RequestRecord) -> fmt::Result {
    write_request(out, record)?;
    write!(
        out,
        " {} {:.1}ms id={} merger={}",
        record.status,
        millis(record.took),
        record.id,
        record.merger.as_deref().unwrap_or("-")
    )?;
    let mut list = |label: &str, is_among: fn(&AdapterRecord) -> bool| {
        let names: Vec<_> = record.adapters.iter().filter(|one| is_among(one)).map(|one| &*one.name).collect();
        if names.is_empty() { Ok(()) } else { write!(out, " {label}={}", names.join(",")) }
    };
    list("failed", |adapter| adapter.error.is_some())?;
    list("undone", |adapter| adapter.undone == Some(true))?;
    list("not_undone", |adapter| adapter.undone == Some(false))?;
    if let Some(original) = &record.replay_of {
        write!(out, " replay_of={original}")?;
    }
    writeln!(out)
}

fn write_record(out: &mut String, record: &RequestRecord) -> fmt::Result {
    write_request(out, record)?;
    writeln!(out, " id={}", record.id)?;
    record.adapters.iter().try_for_each(|adapter| write_adapter(out, adapter))?;
    for nested in &record.routes {
        let mut text = String::new();
        write_record(&mut text, &nested.request)?;
        for line in text.lines() {
            writeln!(out, "    {line}")?;
        }
    }
    record
        .traces
        .iter()
        .try_for_each(|(name, took)| writeln!(out, "  trace {}: {:.1}ms", plain(name), millis(*took)))?;
    let merger = record.merger.as_ref().map_or("no merger".into(), |name| format!("merger {name}"));
    write!(out, "  {merger}: {} after {:.1}ms", record.status, millis(record.took))?;
    write_end(out, record.error.as_deref())
}

fn write_adapter(out: &mut String, adapter: &AdapterRecord) -> fmt::Result {
    write!(out, "  {} {}:", if adapter.shadow { "shadow" } else { "adapter" }, adapter.name)?;
    let sole_call = adapter.calls.first().filter(|call| adapter.call_count == 1 && call.kind == CallKind::Call);
    sole_call.iter().try_for_each(|call| write!(out, " {} {}", call.method, plain(&call.url)))?;
    let took = millis(adapter.end - adapter.start);
    match (adapter.state, adapter.status) {
        (AdapterState::Skipped, _) => write!(out, " skipped"),
        (AdapterState::Blocked, _) => write!(out, " not called"),
        (AdapterState::Cancelled, _) => write!(out, " cancelled after {took:.1}ms"),
        (_, Some(status)) => write!(out, " {status} in {took:.1}ms"),
        _ if let Some(items) = &adapter.items => {
            write!(out, " {} items, of which {} failed, in {took:.1}ms", items.count, items.failed)
        }
        (_, None) => write!(out, " failed after {took:.1}ms"),
    }?;
    write_end(out, adapter.error.as_deref())?;
    let listed = if sole_call.is_none() { &adapter.calls[..] } else { &[] };
    for call in listed {
        write!(out, "    {} {} {}", format!("{:?}", call.kind).to_lowercase(), call.method, plain(&call.url))?;
        if let Some(page) = call.page {
            write!(out, " (page {page})")?;
        }
        call.status.iter().try_for_each(|status| write!(out, " {status}"))?;
        call.end.iter().try_for_each(|end| write!(out, " in {:.1}ms", millis(*end - call.start)))?;
        write_end(out, call.error.as_deref())?;
    }
    match adapter.call_count - adapter.calls.len() {
        0 => Ok(()),
        more => writeln!(out, "    and {more} more calls"),
    }
}

fn write_end(out: &mut String, error: Option<&str>) -> fmt::Result {
    error.iter().try_for_each(|error| write!(out, " ({})", plain(error)))?;
    writeln!(out)
}
