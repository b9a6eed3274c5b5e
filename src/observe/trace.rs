//! W3C trace context.

use http::{HeaderMap, HeaderValue};
use serde::{Serialize, Serializer};

use crate::message::headers::{self, TRACEPARENT, TRACESTATE};

const MAX_MEMBERS: usize = 32;

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "otlp"), allow(dead_code))]
pub(crate) struct TraceContext {
    pub(super) trace: u128,
    pub(super) parent: Option<u64>,
    /// The request's own span. Those of its adapters are the numbers after it.
    pub(super) span: u64,
    pub(super) is_sampled: bool,
}

/// Which traces are recorded.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sampler {
    /// The caller's decision counts, if it made one.
    pub(super) follows_parent: bool,
    pub(super) ratio: f64,
}

impl TraceContext {
    /// Joins the client's trace, or starts one. A `tracestate` that is invalid, or of no valid trace, is removed.
    pub(crate) fn continuing(headers: &mut HeaderMap, sampler: Sampler) -> Self {
        let mut lines = headers.get_all(TRACEPARENT).iter();
        let parent = lines.next().filter(|_| lines.next().is_none()).and_then(|line| parse(line.to_str().ok()?));
        match parent.and_then(|_| valid_state(headers)) {
            Some(state) => _ = headers.insert(TRACESTATE, state),
            None => _ = headers.remove(TRACESTATE),
        }
        let trace = parent.map_or_else(|| fastrand::u128(1..), |(trace, ..)| trace);
        // The last 56 bits of an id are its random ones, so that every service decides alike.
        let is_within_ratio = ((trace as u64) << 8 >> 11) as f64 / ((1u64 << 53) as f64) < sampler.ratio;
        Self {
            trace,
            parent: parent.map(|(_, span, _)| span),
            span: fastrand::u64(1..u64::MAX / 2),
            is_sampled: parent
                .filter(|_| sampler.follows_parent)
                .map_or(is_within_ratio, |(.., is_sampled)| is_sampled),
        }
    }

    pub(super) fn span_of(&self, slot: usize) -> u64 {
        self.span + 1 + slot as u64
    }

    pub(crate) fn header_for(&self, slot: usize) -> HeaderValue {
        headers::value(format!("00-{:032x}-{:016x}-{:02x}", self.trace, self.span_of(slot), u8::from(self.is_sampled)))
    }
}

/// The trace, the parent span, and whether it is sampled.
fn parse(traceparent: &str) -> Option<(u128, u64, bool)> {
    let mut fields = traceparent.trim_matches([' ', '\t']).split('-');
    let mut hex = |digits: usize| {
        let is_hex =
            |field: &&str| field.len() == digits && field.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        u128::from_str_radix(fields.next().filter(is_hex)?, 16).ok()
    };
    let (version, trace, parent, flags) = (hex(2)?, hex(32)?, hex(16)? as u64, hex(2)?);
    // Only a later version may have more fields.
    let is_known = version != 0xff && (version > 0 || fields.next().is_none());
    (is_known && trace != 0 && parent != 0).then_some((trace, parent, flags & 1 == 1))
}

/// The members of `tracestate` on one line, if there are any and all are valid.
fn valid_state(headers: &HeaderMap) -> Option<HeaderValue> {
    let members: Vec<_> = headers::tokens(headers, TRACESTATE).take(MAX_MEMBERS + 1).collect();
    let mut keys = Vec::new();
    for member in &members {
        let (key, value) = member.split_once('=')?;
        let is_key = (1..=256).contains(&key.len())
            && key.as_bytes()[0].is_ascii_alphanumeric()
            && key.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' | b'*' | b'/' | b'@'));
        let is_value = (1..=256).contains(&value.len()) && !value.contains(['=', '\t']);
        keys.push((is_key && is_value && !keys.contains(&key)).then_some(key)?);
    }
    headers::joined(members, ",").filter(|_| keys.len() <= MAX_MEMBERS)
}

impl Serialize for TraceContext {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:032x}", self.trace))
    }
}
