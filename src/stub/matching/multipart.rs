//! Multipart bodies, and `multipartPatterns`.

use std::borrow::Cow;

use memchr::memmem;
use serde_json::Value;

use super::Matcher;
use crate::stub::values::{
    fields::{Fields, Parsed},
    request::{Lines, ReceivedRequest, parameter},
};

const MAX_PARTS: usize = 1000;

pub(crate) struct Part<'a> {
    pub(crate) headers: Lines,
    pub(crate) body: &'a [u8],
}

impl Part<'_> {
    /// `name` or `filename`.
    pub(crate) fn disposition(&self, key: &str) -> Option<Cow<'_, str>> {
        parameter(self.headers.first("content-disposition")?, key)
    }
}

pub(crate) fn parts(received: &ReceivedRequest) -> Vec<Part<'_>> {
    let Some(boundary) = received.headers.first("content-type").and_then(|kind| parameter(kind, "boundary")) else {
        return Vec::new();
    };
    let delimiter = format!("--{boundary}");
    let starts_line = |at: &usize| *at == 0 || received.body[at - 1] == b'\n';
    let starts: Vec<_> =
        memmem::find_iter(&received.body, &delimiter).filter(starts_line).take(MAX_PARTS + 1).collect();
    let part = |bounds: &[usize]| {
        let text = &received.body[bounds[0] + delimiter.len()..bounds[1]];
        let (end, gap) =
            memmem::find(text, b"\r\n\r\n").map(|at| (at, 4)).or_else(|| Some((memmem::find(text, b"\n\n")?, 2)))?;
        let body = &text[end + gap..];
        let body = body.strip_suffix(b"\r\n").or(body.strip_suffix(b"\n")).unwrap_or(body);
        Some(Part { headers: Lines::parse(&String::from_utf8_lossy(&text[..end])), body })
    };
    starts.windows(2).filter_map(part).collect()
}

pub(super) struct Pattern {
    must_fit_all: bool,
    file_name: Option<String>,
    headers: Vec<(String, Matcher)>,
    body: Vec<Matcher>,
}

impl Pattern {
    pub(super) fn parse(value: &Value) -> Parsed<Self> {
        let fields = Fields::strict(value, "name fileName matchingType headers bodyPatterns")?;
        Ok(Self {
            must_fit_all: fields.text("matchingType")?.is_some_and(|kind| kind == "ALL"),
            file_name: fields.text("fileName")?,
            headers: fields.map("headers", Matcher::parse)?,
            body: fields.list("bodyPatterns", Matcher::parse)?,
        })
    }

    pub(super) fn matches(&self, received: &ReceivedRequest) -> bool {
        let fits = |part: &Part<'_>| {
            let values = |name| part.headers.all(name).into_iter().map(Cow::from).collect::<Vec<_>>();
            self.file_name.as_ref().is_none_or(|name| part.disposition("filename").is_some_and(|found| found == *name))
                && self.headers.iter().all(|(name, matcher)| matcher.matches_any(&values(name)))
                && self.body.iter().all(|matcher| matcher.matches_body(part.body, &String::from_utf8_lossy(part.body)))
        };
        let parts = parts(received);
        !parts.is_empty() && if self.must_fit_all { parts.iter().all(fits) } else { parts.iter().any(fits) }
    }
}
