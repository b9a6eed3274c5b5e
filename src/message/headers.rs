//! Header names, and the rules for those that belong to one connection.

use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

pub(crate) const ADAPTERS_USED: HeaderName = HeaderName::from_static("adapters-used");
pub(crate) const ADAPTERS_FAILED: HeaderName = HeaderName::from_static("adapters-failed");
pub(crate) const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
pub(crate) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub(crate) const SERVER_TIMING: HeaderName = HeaderName::from_static("server-timing");
pub(crate) const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(crate) const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub(crate) const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub(crate) const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

pub(crate) const ADAPTERS_UNDONE: HeaderName = HeaderName::from_static("adapters-undone");
pub(crate) const TRACESTATE: HeaderName = HeaderName::from_static("tracestate");
pub(crate) const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// Whether a request of this method may be cancelled.
pub(crate) fn is_read(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
}

pub(crate) fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

pub(crate) fn is_credential(name: &HeaderName) -> bool {
    matches!(*name, header::AUTHORIZATION | header::COOKIE)
}

/// Whether some server might read a body with this `Content-Type` as a form.
pub(crate) fn may_name_form(content_type: &HeaderValue) -> bool {
    let line = String::from_utf8_lossy(content_type.as_bytes()).to_ascii_lowercase();
    line.contains("x-www-form-urlencoded") || line.contains("multipart/")
}

/// Whether two names differ only in punctuation, as `X-User` and `X_User` do. CGI-style servers read them as one.
pub(crate) fn are_twins(one: &HeaderName, other: &HeaderName) -> bool {
    let one = one.as_str().as_bytes();
    let other = other.as_str().as_bytes();
    let reads_alike = |(a, b): (&u8, &u8)| a == b || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric());
    one.len() == other.len() && one != other && one.iter().zip(other).all(reads_alike)
}

/// Removes the headers whose names `is_unwanted` picks.
pub(crate) fn remove_where(headers: &mut HeaderMap, is_unwanted: impl Fn(&HeaderName) -> bool) {
    if !headers.keys().any(&is_unwanted) {
        return;
    }
    let unwanted: smallvec::SmallVec<[_; 4]> = headers.keys().filter(|name| is_unwanted(name)).cloned().collect();
    for name in &unwanted {
        headers.remove(name);
    }
}

/// The elements of a comma-separated header, over all its lines.
pub(crate) fn tokens(headers: &HeaderMap, name: HeaderName) -> impl DoubleEndedIterator<Item = &str> {
    let lines = headers.get_all(name).into_iter();
    let elements = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    // One that is not text must not hide its neighbours, which a proxy may have added.
    let texts = elements.map(|element| str::from_utf8(element.trim_ascii()).unwrap_or("?"));
    texts.filter(|token| !token.is_empty())
}

pub(crate) fn has_token(headers: &HeaderMap, name: HeaderName, token: &str) -> bool {
    tokens(headers, name).any(|found| found.eq_ignore_ascii_case(token))
}

/// Drops the hop-by-hop headers, and those that `Connection` names.
pub(crate) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    if !headers.keys().any(is_hop_by_hop) {
        return;
    }
    let mut unwanted: smallvec::SmallVec<[HeaderName; 4]> =
        headers.keys().filter(|name| is_hop_by_hop(name)).cloned().collect();
    if headers.get_all(header::CONNECTION).iter().any(|line| line != "keep-alive") {
        unwanted.extend(tokens(headers, header::CONNECTION).filter_map(|name| name.parse().ok()));
    }
    for name in unwanted {
        if headers.remove(&name).is_some() && name == header::TRANSFER_ENCODING {
            headers.remove(header::CONTENT_LENGTH);
        }
    }
}

/// For text that the gateway made itself, and knows to be fit for a header.
pub(crate) fn value(text: String) -> HeaderValue {
    HeaderValue::try_from(text.into_bytes()).unwrap_or(HeaderValue::from_static(""))
}

/// Names joined by `separator`, or `None` if there are none.
pub(crate) fn joined<'a>(names: impl IntoIterator<Item = &'a str>, separator: &str) -> Option<HeaderValue> {
    let names: Vec<_> = names.into_iter().collect();
    if names.is_empty() {
        return None;
    }
    Some(value(names.join(separator)))
}

/// Adds names to `Vary`, leaving one line with each name once.
pub(crate) fn add_vary<'a>(headers: &mut HeaderMap, more: impl IntoIterator<Item = &'a str>) {
    let mut names: Vec<String> = Vec::new();
    for name in tokens(headers, header::VARY).map(String::from).chain(more.into_iter().map(String::from)) {
        if !names.iter().any(|known| known.eq_ignore_ascii_case(&name)) {
            names.push(name);
        }
    }
    if names.iter().any(|name| name == "*") {
        names = vec!["*".into()];
    }
    if let Some(line) = joined(names.iter().map(String::as_str), ", ") {
        headers.insert(header::VARY, line);
    }
}

/// Shaped like a version 4 UUID. It tells things apart, and is no secret.
pub(crate) fn new_uuid() -> HeaderValue {
    let mut digits = [0; 36];
    fastrand::fill(&mut digits);
    for digit in &mut digits {
        let nibble = *digit & 15;
        *digit = nibble + if nibble < 10 { b'0' } else { b'a' - 10 };
    }
    for at in [8, 13, 18, 23] {
        digits[at] = b'-';
    }
    // The version and the variant.
    digits[14] = b'4';
    digits[19] = b'a';
    HeaderValue::from_bytes(&digits).unwrap_or(const { HeaderValue::from_static("-") })
}
