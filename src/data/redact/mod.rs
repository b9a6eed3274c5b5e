//! Keeps credentials out of logs, spans, the console and recordings. It knows them by their names and their shapes.

mod fields;
mod names;
mod shapes;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use http::HeaderName;

use self::fields::Text;
pub(crate) use self::names::is_secret;

pub(crate) const MASK: &str = "[redacted]";

/// The names that a config has given to credentials. They are masked, beside all that any config's would be.
#[derive(Clone, Copy, Default)]
pub(crate) struct Secrets<'a> {
    pub(crate) headers: &'a [HeaderName],
    pub(crate) parameters: &'a [String],
}

/// Builds the patterns, which the first request to be recorded would otherwise wait for.
pub(crate) fn prepare() {
    drop(message("token=a"));
}

/// A URL, or its path and query, with its credentials masked.
#[cfg(any(feature = "cli", feature = "stubs"))]
pub(crate) fn url(url: &str) -> Cow<'_, str> {
    Secrets::default().url(url)
}

/// An error or a line of a log, with its credentials masked.
pub(crate) fn message(text: &str) -> Cow<'_, str> {
    Secrets::default().message(text)
}

impl Secrets<'_> {
    pub(crate) fn header<'v>(self, name: &str, value: &'v str) -> Cow<'v, str> {
        let is_key = self.headers.iter().any(|known| known == name);
        // A browser cannot set a WebSocket's headers, so its token comes as a protocol, after one that says so.
        let is_in_protocol = name.eq_ignore_ascii_case("sec-websocket-protocol")
            && value.split(',').any(|protocol| is_secret(protocol.trim()) || is_bearer(protocol.trim()));
        if is_key || is_secret(name) || is_in_protocol {
            return MASK.into();
        }
        match value.split_once(' ') {
            Some((scheme, token)) if is_bearer(scheme) && !token.contains(['"', ' ']) => {
                format!("{scheme} {MASK}").into()
            }
            _ if value.starts_with('/') || value.starts_with("http") => {
                self.message(&self.url(value)).into_owned().into()
            }
            _ => self.message(value),
        }
    }

    /// The value of a parameter, or of a form's field, once it is decoded.
    #[cfg(feature = "stubs")]
    pub(crate) fn parameter<'v>(self, name: &str, value: &'v str) -> Cow<'v, str> {
        if self.has_parameter(name) { MASK.into() } else { self.message(value) }
    }

    /// A redirect may have its parameters in the fragment, and a parameter may hold a URL with secrets of its own.
    pub(crate) fn url(self, url: &str) -> Cow<'_, str> {
        if !url.contains(['=', '%']) {
            return shapes::mask(url.into());
        }
        let (path, query) = url.split_at(url.find(['?', '#']).map_or(url.len(), |mark| mark + 1));
        let mut masked = String::with_capacity(url.len());
        self.write_pieces(&mut masked, path, &['/', ';', '?', '#'], is_secret);
        self.write_pieces(&mut masked, query, &['&', '#'], |name| self.has_parameter(name));
        shapes::mask(masked.into())
    }

    pub(crate) fn message(self, text: &str) -> Cow<'_, str> {
        if !text.contains(['=', '"']) {
            return shapes::mask(text.into());
        }
        shapes::mask(fields::mask(text, Text::Message, self))
    }

    /// The start of a body, which should be a few KiB at most.
    pub(crate) fn body(self, text: &str) -> Cow<'_, str> {
        shapes::mask(fields::mask(text, Text::Body, self))
    }

    fn has_parameter(self, name: &str) -> bool {
        self.parameters.iter().any(|known| known == name) || names::is_secret_parameter(name)
    }

    fn write_pieces(self, out: &mut String, text: &str, separators: &[char], is_hidden: impl Fn(&str) -> bool) {
        for piece in text.split_inclusive(separators) {
            let pair = piece.strip_suffix(separators).unwrap_or(piece);
            let (name, value) = pair.split_once('=').unwrap_or(("", pair));
            let is_named = !name.is_empty() && is_hidden(&decoded(name));
            if is_named || (value.contains(['%', '=']) && fields::holds_secret(value, self)) {
                out.extend([&pair[..pair.len() - value.len()], MASK, &piece[pair.len()..]]);
            } else {
                out.push_str(piece);
            }
        }
    }
}

fn is_bearer(word: &str) -> bool {
    word.eq_ignore_ascii_case("bearer")
}

fn decoded(text: &str) -> Cow<'_, str> {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy()
}
