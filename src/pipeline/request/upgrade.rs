//! A client's wish to switch its connection, or one HTTP/2 stream, to another protocol.

use http::{HeaderMap, HeaderName, HeaderValue, Method, Version, header, request::Parts};
use hyper::{ext::Protocol, upgrade::OnUpgrade};

use crate::message::headers;

pub(crate) struct Upgrade {
    pub(crate) client: OnUpgrade,
    /// Those of the client's that may be tunnelled.
    protocols: Vec<String>,
    /// It came as HTTP/2's extended CONNECT (RFC 8441), which is agreed to with a 200.
    pub(crate) is_connect: bool,
}

impl Upgrade {
    /// A WebSocket over HTTP/2 is made to look like one over HTTP/1, so that routes and upstreams see one form.
    pub(super) fn take_from(head: &mut Parts) -> Option<Self> {
        let client = head.extensions.remove::<OnUpgrade>()?;
        let is_connect = head.version == Version::HTTP_2;
        let protocols: Vec<String> = if is_connect {
            head.extensions
                .remove::<Protocol>()
                .filter(|protocol| protocol.as_str().eq_ignore_ascii_case("websocket"))?;
            head.method = Method::GET;
            head.headers.insert(header::SEC_WEBSOCKET_KEY, new_websocket_key());
            vec!["websocket".into()]
        } else {
            let may_tunnel = |name: &&str| {
                !carries_http(name) && (head.method == Method::GET || !name.eq_ignore_ascii_case("websocket"))
            };
            headers::tokens(&head.headers, header::UPGRADE).filter(may_tunnel).map(String::from).collect()
        };
        (!protocols.is_empty()).then_some(Self { client, protocols, is_connect })
    }

    /// Those that ask for the switch, or agree to it.
    pub(crate) fn headers(&self) -> [(HeaderName, HeaderValue); 2] {
        [
            (header::CONNECTION, HeaderValue::from_static("upgrade")),
            (header::UPGRADE, headers::value(self.protocols.join(", "))),
        ]
    }

    /// Whether a 101 with these headers switches only to what was asked for.
    pub(crate) fn is_granted_by(&self, response: &HeaderMap) -> bool {
        let was_asked = |name: &str| self.protocols.iter().any(|asked| asked.eq_ignore_ascii_case(name));
        headers::tokens(response, header::UPGRADE).all(was_asked)
    }
}

/// The requests inside such a tunnel would meet no route and no guard.
fn carries_http(protocol: &str) -> bool {
    let name = protocol.split('/').next().unwrap_or_default().to_ascii_lowercase();
    name.contains("h2") || name.starts_with("h3") || matches!(&*name, "http" | "tls" | "?")
}

/// Sixteen random bytes in base64. The key guards against caches, and is no secret.
fn new_websocket_key() -> HeaderValue {
    headers::value(std::iter::repeat_with(fastrand::alphanumeric).take(21).chain("A==".chars()).collect())
}
