//! Who may come to the endpoint, and how a client learns where to get a token (RFC 9728).

use std::sync::Arc;

use async_trait::async_trait;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header, uri::Authority};
use serde_json::json;

use crate::{
    Env, Error, Merger, Response, Responses, Result, Stage,
    message::headers::{self, FORWARDED_HOST, FORWARDED_PROTO},
};

/// The endpoint as its clients know it.
pub(crate) struct Resource {
    /// `None` leaves it to each request.
    pub(crate) origin: Option<String>,
    pub(crate) path: String,
}

impl Resource {
    pub(crate) fn metadata_path(&self) -> String {
        format!("/.well-known/oauth-protected-resource{}", self.path.trim_end_matches('/'))
    }

    fn origin_for(&self, request: &HeaderMap) -> String {
        if let Some(origin) = &self.origin {
            return origin.clone();
        }
        let first = |name| headers::tokens(request, name).next();
        let host = first(FORWARDED_HOST).and_then(|host| host.parse::<Authority>().ok());
        let scheme = if first(FORWARDED_PROTO) == Some("https") { "https" } else { "http" };
        format!("{scheme}://{}", host.as_ref().map_or("localhost", Authority::as_str))
    }
}

/// The endpoint's first stage.
pub(crate) struct Entrance {
    pub(crate) resource: Arc<Resource>,
    pub(crate) has_metadata: bool,
}

#[async_trait]
impl Stage for Entrance {
    async fn on_request(&self, env: &mut Env) -> Result<Option<Response>> {
        if !env.headers().get_all(header::ORIGIN).iter().all(|origin| self.trusts(env, origin)) {
            let why = "a page may call tools only from the origin of mcp.url, or from one that server.cors names";
            return Err(Error::refuse(StatusCode::FORBIDDEN, why));
        }
        if env.method() != Method::POST {
            let refusal = Error::refuse(StatusCode::METHOD_NOT_ALLOWED, "each message is sent with POST");
            return Err(refusal.with_header(header::ALLOW, HeaderValue::from_static("POST")));
        }
        // Neither a cookie nor a token in the query counts, here or for any route that is called from here.
        let inbound = &mut env.exchange_mut()?.inbound;
        inbound.head.headers.remove(header::COOKIE);
        inbound.own_cookies = Default::default();
        if inbound.head.uri.query().is_some() {
            inbound.head.uri = Uri::try_from(inbound.head.uri.path()).map_err(http::Error::from)?;
        }
        Ok(None)
    }

    async fn on_reply(&self, env: &Env, reply: Result<Response>) -> Result<Response> {
        match reply {
            Err(refusal) if self.has_metadata => Err(self.pointing_to_metadata(env, refusal)),
            reply => reply,
        }
    }
}

impl Entrance {
    /// The request's own host is not enough, since a page can have its name lead here.
    fn trusts(&self, env: &Env, origin: &HeaderValue) -> bool {
        self.resource.origin.as_ref().is_some_and(|own| own.as_bytes().eq_ignore_ascii_case(origin.as_bytes()))
            || env.plan().reply_layers.named_origins.contain(origin)
    }

    fn pointing_to_metadata(&self, env: &Env, refusal: Error) -> Error {
        let challenge = refusal.headers().get(header::WWW_AUTHENTICATE).and_then(|line| line.to_str().ok());
        if challenge.is_none() && refusal.status() != StatusCode::UNAUTHORIZED {
            return refusal;
        }
        let url = self.resource.origin_for(env.headers()) + &self.resource.metadata_path();
        let line = match challenge.and_then(|challenge| challenge.strip_prefix("Bearer ")) {
            Some(parameters) => format!("Bearer {parameters}, resource_metadata=\"{url}\""),
            None => format!("Bearer resource_metadata=\"{url}\""),
        };
        Error::refuse(refusal.status(), refusal.message().to_owned())
            .with_header(header::WWW_AUTHENTICATE, headers::value(line))
    }
}

pub(crate) struct Metadata {
    pub(crate) resource: Arc<Resource>,
    pub(crate) issuers: Vec<String>,
    pub(crate) scopes: Vec<String>,
}

#[async_trait]
impl Merger for Metadata {
    async fn merge(&self, env: &Env, _: Responses) -> Result<Response> {
        let resource = self.resource.origin_for(env.headers()) + &self.resource.path;
        let mut document = json!({ "resource": resource, "bearer_methods_supported": ["header"] });
        for (key, list) in [("authorization_servers", &self.issuers), ("scopes_supported", &self.scopes)] {
            if !list.is_empty() {
                document[key] = json!(list);
            }
        }
        Response::json(&document)
    }
}
