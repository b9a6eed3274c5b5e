//! Headers and bodies as the console may show them: cut short, and with credentials masked.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use http::HeaderMap;
use serde::Serialize;

use crate::data::redact::Secrets;

const MAX_BODY: usize = 4 << 10;
const MAX_HEADER: usize = 512;
const MAX_FOR_REQUEST: usize = 64 << 10;
/// Only calls that failed may fill the rest, so that those that worked cannot crowd them out.
const MAX_WITH_FAILURES: usize = 96 << 10;

#[derive(Clone, Serialize)]
pub(crate) struct Snapshot {
    headers: Vec<(String, String)>,
    /// `None` if it was streamed, or is not text.
    body: Option<String>,
    size: Option<usize>,
    truncated: bool,
}

/// What a snapshot is of.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Interest {
    Ordinary,
    Failure,
}

/// Counts what one request has kept.
#[derive(Default)]
pub(crate) struct Inspector(AtomicUsize);

impl Inspector {
    /// `None` once the request has kept its share.
    pub(crate) fn snapshot(
        &self,
        headers: &HeaderMap,
        body: Option<&[u8]>,
        secrets: Secrets<'_>,
        interest: Interest,
    ) -> Option<Box<Snapshot>> {
        let share = if interest == Interest::Failure { MAX_WITH_FAILURES } else { MAX_FOR_REQUEST };
        if self.0.load(Relaxed) >= share {
            return None;
        }
        let mut kept = 0;
        let mut lines = Vec::new();
        for (name, value) in headers {
            let value = shown_header(name, value, secrets);
            kept += name.as_str().len() + value.len() + size_of::<(String, String)>();
            if kept >= MAX_BODY {
                break;
            }
            lines.push((name.to_string(), value));
        }
        let size = body.map(<[u8]>::len);
        let text = body.and_then(start_as_text).map(|text| secrets.body(text).into_owned());
        self.0.fetch_add(kept + text.as_ref().map_or(0, String::len), Relaxed);
        let truncated = size.is_some_and(|size| size > MAX_BODY);
        Some(Box::new(Snapshot { headers: lines, body: text, size, truncated }))
    }
}

pub(super) fn shown_header(name: &http::HeaderName, value: &http::HeaderValue, secrets: Secrets<'_>) -> String {
    let start = String::from_utf8_lossy(&value.as_bytes()[..value.len().min(MAX_HEADER)]);
    secrets.header(name.as_str(), &start).into_owned()
}

fn start_as_text(body: &[u8]) -> Option<&str> {
    let start = &body[..body.len().min(MAX_BODY)];
    let valid = start.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    // The cut may fall inside a character.
    (valid.len() + 4 > start.len()).then_some(valid)
}
