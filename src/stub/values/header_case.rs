//! The letter case of header names, which WireMock keeps and hyper does not.

/// WireMock's server spells these its own way, however they came.
const STANDARD: &str = "Accept Accept-Charset Accept-Encoding Accept-Language Accept-Ranges Age Allow Authorization \
    Cache-Control Connection Content-Encoding Content-Language Content-Length Content-Location Content-Range Content-Type \
    Cookie Date ETag Expect Expires Forwarded Host If-Match If-Modified-Since If-None-Match If-Range Last-Modified Location \
    Origin Pragma Range Referer Retry-After Server Set-Cookie TE Transfer-Encoding Upgrade User-Agent Vary Via \
    WWW-Authenticate X-Forwarded-For X-Forwarded-Host X-Forwarded-Port X-Forwarded-Proto";

/// How WireMock spells a name that was written so, if that is not with a capital letter to each word.
pub(crate) fn unusual(written: &str) -> Option<&str> {
    let is_usual = |name: &str| {
        let is_word = |word: &str| {
            word.bytes()
                .enumerate()
                .all(|(at, byte)| if at == 0 { !byte.is_ascii_lowercase() } else { !byte.is_ascii_uppercase() })
        };
        name.split('-').all(is_word)
    };
    let standard = || STANDARD.split(' ').find(|name| name.eq_ignore_ascii_case(written));
    (!is_usual(written)).then(|| standard().unwrap_or(written)).filter(|name| !is_usual(name))
}
