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

/// Like [`is_secret`], with the names that mean a credential only in a query or a form, such as OAuth's `code`.
pub(crate) fn is_secret_parameter(name: &str) -> bool {
    const NAMES: [&str; 13] = [
        "key",
        "code",
        "auth_code",
        "authcode",
        "code_verifier",
        "device_code",
        "user_code",
        "oauth_verifier",
        "assertion",
        "client_assertion",
        "samlresponse",
        "samlart",
        "ticket",
    ];
    NAMES.iter().any(|known| known.eq_ignore_ascii_case(name)) || is_secret(name)
}

/// A URL with the values of its secret parameters masked.
pub(crate) fn url(url: &str) -> Cow<'_, str> {
    parameters(url, is_secret_parameter)
}

/// A redirect may have its parameters in the fragment, and a parameter may hold a URL with secrets of its own.
pub(crate) fn parameters(url: &str, is_hidden: impl Fn(&str) -> bool) -> Cow<'_, str> {
    let Some(start) = url.find(['?', '#']) else { return url.into() };
    let mut masked = url[..=start].to_owned();
    for piece in url[start + 1..].split_inclusive(['&', '#']) {
        let pair = piece.strip_suffix(['&', '#']).unwrap_or(piece);
        match pair.split_once('=') {
            Some((name, value)) if is_hidden(&decoded(name)) || holds_secret(value, &is_hidden) => {
                masked.extend([name, "=", MASK, &piece[pair.len()..]]);
            }
            _ => masked.push_str(piece),
        }
    }
    masked.into()
}

fn holds_secret(value: &str, is_hidden: impl Fn(&str) -> bool) -> bool {
    let value = decoded(value);
    let mut pairs = value.split(['?', '#', '&']).skip(1).filter_map(|pair| pair.split_once('='));
    pairs.any(|(name, _)| is_hidden(name))
}

fn decoded(text: &str) -> Cow<'_, str> {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy()
}

#[cfg(test)]
mod tests {
    use super::url;

    #[test]
    fn a_secret_in_a_fragment_is_masked() {
        assert_eq!(url("/back?a=1#code=c&state=s"), "/back?a=1#code=[redacted]&state=s");
    }

    #[test]
    fn a_parameter_that_holds_a_url_with_a_secret_is_masked() {
        assert_eq!(url("/in?to=%2Fback%3Fcode%3Dc&from=/a?b=1"), "/in?to=[redacted]&from=/a?b=1");
    }
}
