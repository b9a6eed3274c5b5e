//! The letter case of header names, which WireMock keeps and hyper does not.

use http::Extensions;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::Body;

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

/// Extensions with which hyper spells a response's headers as `names` are. Only its parser can make them.
pub(crate) async fn spelling(names: &[String]) -> Extensions {
    let head = names.iter().fold("HTTP/1.1 204 OK\r\n".to_owned(), |head, name| head + name + ": 0\r\n") + "\r\n";
    let (ours, mut theirs) = tokio::io::duplex(head.len() + 64);
    let parse = async {
        let mut builder = hyper::client::conn::http1::Builder::new();
        let (mut sender, connection) =
            builder.preserve_header_case(true).max_headers(names.len()).handshake(TokioIo::new(ours)).await.ok()?;
        let answer = async move { theirs.read_u8().await.and(theirs.write_all(head.as_bytes()).await) };
        tokio::join!(sender.send_request(http::Request::new(Body::default())), connection, answer).0.ok()
    };
    let mut extensions = parse.await.map(|response| response.into_parts().0.extensions).unwrap_or_default();
    extensions.remove::<hyper::ext::ReasonPhrase>();
    extensions
}
