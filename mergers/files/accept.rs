//! What a client says that it accepts.

use crate::http::{HeaderMap, HeaderName, header};

/// How a twin of a file is compressed.
#[derive(Clone, Copy)]
pub(super) enum Coding {
    Brotli,
    Gzip,
}

impl Coding {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Brotli => "br",
            Self::Gzip => "gzip",
        }
    }

    pub(super) fn extension(self) -> &'static str {
        match self {
            Self::Brotli => ".br",
            Self::Gzip => ".gz",
        }
    }
}

/// The codings that the client likes at least as well as none, the best first.
pub(super) fn codings(asked: &HeaderMap) -> [Option<Coding>; 2] {
    if !asked.contains_key(header::ACCEPT_ENCODING) {
        return [None, None];
    }
    let weight_of = |name| weight(asked, header::ACCEPT_ENCODING, name);
    let others = weight_of("*").unwrap_or(0.0);
    let plain = weight_of("identity").unwrap_or(0.0);
    let brotli = weight_of("br").unwrap_or(others);
    let gzip = weight_of("gzip").unwrap_or(others);
    let mut ranked = [(Coding::Brotli, brotli), (Coding::Gzip, gzip)];
    if gzip > brotli {
        ranked.reverse();
    }
    ranked.map(|(coding, weight)| (weight > 0.0 && weight >= plain).then_some(coding))
}

/// A browser does so for a page, and not for a script, an image or a `fetch`.
pub(super) fn names_html(asked: &HeaderMap) -> bool {
    weight(asked, header::ACCEPT, "text/html").is_some_and(|weight| weight > 0.0)
}

/// The `q` of the choice that has this very name.
fn weight(asked: &HeaderMap, header: HeaderName, wanted: &str) -> Option<f32> {
    let lines = asked.get_all(header).iter().filter_map(|line| line.to_str().ok());
    for choice in lines.flat_map(|line| line.split(',')) {
        let mut parts = choice.split(';').map(str::trim);
        if parts.next().is_some_and(|name| name.eq_ignore_ascii_case(wanted)) {
            return match parts.find_map(|part| part.strip_prefix(['q', 'Q'])?.strip_prefix('=')) {
                Some(written) => Some(written.parse().unwrap_or(0.0)),
                None => Some(1.0),
            };
        }
    }
    None
}
