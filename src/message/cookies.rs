//! The cookies that routes, templates and jq read. A browser sends the most specific of one name first.

use std::{borrow::Cow, collections::HashMap};

use http::{HeaderMap, header};

use crate::{Error, Result};

/// Each cookie's name and value, in the order sent. One that is not UTF-8 may go up too, so rules must see it.
pub(crate) fn all(headers: &HeaderMap) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    let crumbs = headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    crumbs.filter_map(|crumb| match String::from_utf8_lossy(crumb) {
        Cow::Borrowed(text) => split(text).map(|(name, value)| (Cow::Borrowed(name), Cow::Borrowed(value))),
        Cow::Owned(text) => split(&text).map(|(name, value)| (Cow::Owned(name.into()), Cow::Owned(value.into()))),
    })
}

fn split(crumb: &str) -> Option<(&str, &str)> {
    let (name, value) = crumb.split_once('=')?;
    Some((name.trim(), value.trim().trim_matches('"').trim_start()))
}

pub(crate) fn first<'h>(headers: &'h HeaderMap, wanted: &str) -> Option<Cow<'h, str>> {
    let (_, value) = all(headers).find(|(name, _)| name == wanted)?;
    Some(value)
}

/// A guard would go by one of a cookie's values, and the upstream perhaps by another.
pub(crate) fn refuse_differing(headers: &HeaderMap, is_read: impl Fn(&str) -> bool) -> Result<()> {
    let mut firsts = HashMap::new();
    for (name, value) in all(headers) {
        let first = firsts.entry(name.clone()).or_insert_with(|| value.clone());
        if *first != value && is_read(&name) {
            let name = &name[..name.floor_char_boundary(100)];
            return Err(Error::bad_request(format!("the cookie `{name}` has more than one value")));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_that_is_not_utf8_is_read_lossily() {
        let line = http::HeaderValue::from_bytes(b"a=1; role=admin\xff").unwrap();
        let headers = HeaderMap::from_iter([(header::COOKIE, line)]);
        assert_eq!(first(&headers, "role").unwrap(), "admin\u{fffd}");
    }
}
