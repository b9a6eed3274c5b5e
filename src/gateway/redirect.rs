//! `server.redirect`: a plain listener that sends clients on to HTTPS, and answers ACME's challenges.

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::{HeaderValue, StatusCode, header, request::Parts, uri::Authority};

use crate::{
    Error, Request, Response, Result,
    message::problem,
    pipeline::plan::Plan,
    server::{Connection, ConnectionSettings, Handler},
};

pub(super) struct Redirect {
    pub(super) plan: Arc<ArcSwap<Plan>>,
    pub(super) own_port: u16,
    pub(super) https_port: u16,
}

impl Handler for Redirect {
    fn settings(&self) -> ConnectionSettings {
        let server = &self.plan.load().server;
        // No client has a second request to make here.
        let timeout = server.header_timeout.0;
        ConnectionSettings { header_timeout: timeout, idle_timeout: timeout, ..ConnectionSettings::default() }
    }

    async fn answer(&self, request: Request, _: &Connection) -> Response {
        let (head, _) = request.into_parts();
        #[cfg(feature = "acme")]
        if let Some(token) = head.uri.path().strip_prefix("/.well-known/acme-challenge/")
            && let Some(acme) = self.plan.load_full().acme()
        {
            match acme.challenges.http_answer(token).await {
                Ok(Some(answer)) => return Response::text(answer).framed_for(&head.method),
                Ok(None) => {}
                Err(error) => return problem::response(&error).framed_for(&head.method),
            }
        }
        match self.location(&head) {
            Ok(place) => {
                Response::default().with_status(StatusCode::PERMANENT_REDIRECT).with_header(header::LOCATION, place)
            }
            Err(error) => problem::response(&error).framed_for(&head.method),
        }
    }
}

impl Redirect {
    fn location(&self, head: &Parts) -> Result<HeaderValue> {
        let host = host(head).ok_or_else(|| Error::bad_request("the request must have one valid Host header"))?;
        let path = head.uri.path();
        if !path.starts_with('/') {
            return Err(Error::bad_request("the request's target must be a path"));
        }
        // If port 80 is forwarded to this one, as for a container, then 443 is surely forwarded too.
        let is_forwarded = host.port_u16().unwrap_or(80) == 80 && self.own_port != 80;
        let port = if is_forwarded || self.https_port == 443 { String::new() } else { format!(":{}", self.https_port) };
        let query = head.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        HeaderValue::try_from(format!("https://{}{port}{path}{query}", host.host())).map_err(Error::other)
    }
}

fn host(head: &Parts) -> Option<Authority> {
    let mut lines = head.headers.get_all(header::HOST).iter();
    let host = match head.uri.authority() {
        Some(host) => host.clone(),
        None => Authority::try_from(lines.next()?.as_bytes()).ok()?,
    };
    let is_repeated = head.uri.authority().is_none() && lines.next().is_some();
    if is_repeated || host.host().is_empty() || host.as_str().contains('@') {
        return None;
    }
    Some(host)
}
