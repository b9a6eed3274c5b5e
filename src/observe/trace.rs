//! W3C trace context.

use http::{HeaderMap, HeaderValue};
use serde::{Serialize, Serializer};

use crate::headers::{self, TRACEPARENT};

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "otlp"), allow(dead_code))]
pub(crate) struct TraceContext {
    pub(super) trace: u128,
    pub(super) parent: Option<u64>,
    /// The request's own span. Those of its adapters are the numbers after it.
    pub(super) span: u64,
    pub(super) is_sampled: bool,
}

impl TraceContext {
    /// Joins the client's trace, or starts one.
    pub(crate) fn continuing(headers: &HeaderMap) -> Self {
        let span = fastrand::u64(1..u64::MAX / 2);
        let new = || Self { trace: fastrand::u128(1..), parent: None, span, is_sampled: true };
        headers.get(TRACEPARENT).and_then(|header| Self::parse(header.to_str().ok()?, span)).unwrap_or_else(new)
    }

    fn parse(header: &str, span: u64) -> Option<Self> {
        let mut fields = header.split('-');
        let mut hex = |digits: usize| {
            let field = fields
                .next()
                .filter(|field| field.len() == digits && field.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
            u128::from_str_radix(field, 16).ok()
        };
        let (version, trace, parent, flags) = (hex(2)?, hex(32)?, hex(16)? as u64, hex(2)?);
        (version != 0xff && trace != 0 && parent != 0).then_some(Self {
            trace,
            parent: Some(parent),
            span,
            is_sampled: flags & 1 == 1,
        })
    }

    pub(super) fn span_of(&self, slot: usize) -> u64 {
        self.span + 1 + slot as u64
    }

    pub(crate) fn header_for(&self, slot: usize) -> HeaderValue {
        headers::value(format!("00-{:032x}-{:016x}-{:02x}", self.trace, self.span_of(slot), u8::from(self.is_sampled)))
    }
}

impl Serialize for TraceContext {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:032x}", self.trace))
    }
}
