//! Keeps credentials out of logs, the console and recordings.

use std::borrow::Cow;

pub(crate) const MASK: &str = "[redacted]";

/// Whether a header or parameter of this name is likely to hold a credential.
pub(crate) fn is_secret(name: &str) -> bool {
    const MARKS: [&str; 11] = [
        "authorization",
        "cookie",
        "token",
        "secret",
        "passw",
        "session",
        "signature",
        "credential",
        "api-key",
        "api_key",
        "apikey",
    ];
    // A cursor is not a credential, and a recording must tell pages apart.
    const CURSORS: [&str; 3] = ["page", "next", "continuation"];

    let name = if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_ascii_lowercase().into()
    } else {
        Cow::from(name)
    };
    let marked = name.len() >= 5 && MARKS.iter().any(|mark| name.contains(mark));
    (marked && !CURSORS.iter().any(|mark| name.contains(mark)))
        || matches!(&*name, "jwt" | "sig" | "auth" | "x-auth" | "pwd")
        || (name.ends_with("-key") && !name.ends_with("idempotency-key") && name != "sec-websocket-key")
}

/// A URL with the values of its secret parameters masked.
pub(crate) fn url(url: &str) -> Cow<'_, str> {
    parameters(url, |name| name == "key" || is_secret(name))
}

pub(crate) fn parameters(url: &str, is_hidden: impl Fn(&str) -> bool) -> Cow<'_, str> {
    let Some((path, query)) = url.split_once('?') else { return url.into() };
    let masked = query.split('&').map(|pair| match pair.split_once('=') {
        Some((name, _)) if is_hidden(&percent_encoding::percent_decode_str(name).decode_utf8_lossy()) => {
            format!("{name}={MASK}").into()
        }
        _ => Cow::from(pair),
    });
    format!("{path}?{}", masked.collect::<Vec<_>>().join("&")).into()
}
