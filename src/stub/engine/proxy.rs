//! Stubs with `proxyBaseUrl`.

use http::{HeaderMap, header};

use super::respond::Responder;
use crate::{
    Body, Error, Response, Result,
    message::{
        body::{self, Gathered},
        headers,
    },
    stub::{mapping::reply::Proxy, values::request::MAX_BODY},
};

impl Responder<'_> {
    pub(crate) async fn proxy(&self, proxy: &Proxy) -> Result<Response> {
        let received = self.received;
        let base_url = self.fill_key("proxyBaseUrl", &proxy.base_url)?;
        let rest = received.url.strip_prefix(&proxy.prefix_to_remove).unwrap_or(&received.url);
        // What is left of the client's path must not run on into the host's name.
        let separator = if rest.is_empty() || rest.starts_with(['/', '?']) { "" } else { "/" };
        let url = format!("{}{separator}{rest}", String::from_utf8_lossy(&base_url).trim_end_matches('/'));

        let mut sent = HeaderMap::new();
        let is_removed = |name: &str| proxy.removed_headers.iter().any(|removed| removed.eq_ignore_ascii_case(name));
        let is_stale = |name: &str| {
            matches!(name, "content-length" | "content-encoding" | "expect")
                || (name == "host" && !self.engine.options.preserve_host)
        };
        let kept = received.headers.iter().filter(|(name, _)| !is_removed(name) && !is_stale(name));
        kept.filter_map(|(name, value)| {
            Some((name.parse::<header::HeaderName>().ok()?, header::HeaderValue::from_bytes(value.as_bytes()).ok()?))
        })
        .for_each(|(name, value)| {
            sent.append(name, value);
        });
        headers::strip_hop_by_hop(&mut sent);
        sent.extend(self.engine.options.proxy_encodings.clone().map(|names| (header::ACCEPT_ENCODING, names)));
        self.override_headers("additionalProxyRequestHeaders", &proxy.added_headers, &mut sent)?;

        let request =
            self.engine.client()?.request(received.method.clone(), url).headers(sent).body(received.body.clone());
        let answer =
            request.send().await.map_err(|cause| Error::config("the proxied request failed").because(cause))?;
        let mut response = Response::from(http::Response::from(answer).map(Body::wrap));
        headers::strip_hop_by_hop(response.headers_mut());
        self.override_headers("headers", &self.mapping.reply.headers, response.headers_mut())?;
        // It is buffered for the journal and recordings, unless it is too large or has no end.
        if response
            .headers()
            .get(header::CONTENT_TYPE)
            .is_none_or(|kind| !kind.as_bytes().starts_with(b"text/event-stream"))
        {
            *response.body_mut() = match body::gather(response.body_mut(), MAX_BODY).await? {
                Gathered::Whole(bytes) => bytes.to_vec().into(),
                Gathered::PastLimit(start) => std::mem::take(response.body_mut()).after(start),
            };
        }
        Ok(response)
    }

    fn override_headers(
        &self,
        key: &'static str,
        defined: &[(header::HeaderName, crate::stub::mapping::reply::Text)],
        on: &mut HeaderMap,
    ) -> Result<()> {
        let mut own = HeaderMap::new();
        self.add_headers(key, defined, &mut own)?;
        on.extend(own);
        Ok(())
    }
}
