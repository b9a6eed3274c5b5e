//! The cookies that routes, templates and jq read. A browser sends the most specific of one name first.

use http::HeaderMap;

use super::credential;

/// Each cookie's name and value, in the order sent.
pub(crate) fn all(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    credential::cookies(headers).map(|(name, value)| (name.trim_end(), value.trim_start()))
}

pub(crate) fn first<'h>(headers: &'h HeaderMap, wanted: &str) -> Option<&'h str> {
    let (_, value) = all(headers).find(|(name, _)| *name == wanted)?;
    Some(value)
}
