//! The gateway's own cookies. They are taken out of a request as it arrives, and only the gateway sets them.

use http::{HeaderMap, HeaderValue, header};
use parking_lot::Mutex;

use crate::message::headers::NO_STORE;

/// A browser sends none that is nearly as long, so this bounds what a request can make the gateway keep.
const MAX_CRUMB: usize = 4096;

#[derive(Default)]
pub(crate) struct OwnCookies {
    /// Each is `name=value`.
    sent: Vec<String>,
    to_set: Mutex<Vec<HeaderValue>>,
}

impl OwnCookies {
    /// `names` are those of the plan's [`Credential::OwnCookie`](crate::Credential::OwnCookie)s.
    pub(super) fn take_from(headers: &mut HeaderMap, names: &[String]) -> Self {
        let mut cookies = Self::default();
        if names.is_empty() {
            return cookies;
        }
        let mut others: Vec<&[u8]> = Vec::new();
        let mut has_own = false;
        for line in headers.get_all(header::COOKIE) {
            for crumb in line.as_bytes().split(|byte| *byte == b';').map(<[u8]>::trim_ascii) {
                if is_own(crumb, names) {
                    has_own = true;
                    cookies.sent.push(String::from_utf8_lossy(&crumb[..crumb.len().min(MAX_CRUMB)]).into_owned());
                } else if !crumb.is_empty() {
                    others.push(crumb);
                }
            }
        }
        if has_own {
            let rest = others.join(&b"; "[..]);
            headers.remove(header::COOKIE);
            if !rest.is_empty()
                && let Ok(rest) = HeaderValue::try_from(rest)
            {
                headers.insert(header::COOKIE, rest);
            }
        }
        cookies
    }

    pub(super) fn sent(&self) -> impl Iterator<Item = (&str, &str)> {
        self.sent.iter().filter_map(|crumb| crumb.split_once('='))
    }

    /// The same cookies, for a nested request.
    pub(super) fn as_sent(&self) -> Self {
        Self { sent: self.sent.clone(), to_set: Mutex::default() }
    }

    /// Leaves those that a nested request has set to the reply that the client gets.
    pub(crate) fn hand_to(&self, outer: &Self) {
        for line in self.to_set.lock().drain(..) {
            let mut lines = outer.to_set.lock();
            if !lines.contains(&line) {
                lines.push(line);
            }
        }
    }

    pub(super) fn set(&self, line: HeaderValue) {
        self.to_set.lock().push(line);
    }

    /// Drops what an upstream or a template would set under the gateway's names, and adds the gateway's own.
    pub(crate) fn write_to(&self, reply: &mut HeaderMap, names: &[String]) {
        if names.is_empty() {
            return;
        }
        if reply.get_all(header::SET_COOKIE).iter().any(|line| is_own(line.as_bytes(), names)) {
            let lines: Vec<_> = reply.get_all(header::SET_COOKIE).iter().cloned().collect();
            reply.remove(header::SET_COOKIE);
            for line in lines {
                if !is_own(line.as_bytes(), names) {
                    reply.append(header::SET_COOKIE, line);
                }
            }
        }
        for line in self.to_set.lock().drain(..) {
            reply.append(header::SET_COOKIE, line);
            reply.insert(header::CACHE_CONTROL, NO_STORE);
        }
    }
}

/// A browser sends a cookie that was set as `=name=value`, or as `name` alone, back as if that were its name.
fn is_own(cookie: &[u8], names: &[String]) -> bool {
    let start = cookie.iter().take_while(|byte| matches!(byte, b'=' | b' ' | b'\t')).count();
    names.iter().any(|name| match cookie[start..].strip_prefix(name.as_bytes()) {
        Some(rest) => matches!(rest.trim_ascii_start(), [] | [b'=' | b'.' | b';', ..]),
        None => false,
    })
}
