//! A request's way through the stub server.

use std::sync::Arc;

use super::{
    admin::{self, AdminAccess},
    engine::{
        Engine,
        respond::{self},
    },
    values::request::receive,
    wire,
};
use crate::{
    Request, Response,
    message::problem,
    server::{Connection, ConnectionSettings, Handler},
};

/// The engine on one listener.
pub(crate) struct StubHandler {
    pub(crate) engine: Arc<Engine>,
    /// With none, the admin API is not on this listener.
    pub(crate) admin_access: Option<AdminAccess>,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
}

impl Handler for StubHandler {
    fn settings(&self) -> ConnectionSettings {
        ConnectionSettings {
            tls: self.tls.clone().map(Into::into),
            title_case: true,
            keeps_heads: true,
            ..ConnectionSettings::default()
        }
    }

    async fn answer(&self, request: Request, connection: &Connection) -> Response {
        let head = connection.take_head();
        let cors = self.engine.options.allows_cors.then(|| wire::cors_headers(request.headers()));
        let mut response = match cors.as_ref().and_then(|_| wire::preflight(&request)) {
            Some(preflight) => preflight,
            None => self.route(request, &head, connection).await,
        };
        if let Some(cors) = cors {
            wire::add_cors(&mut response, cors);
        }
        response
    }
}

impl StubHandler {
    /// `head` is the request's as it came, if that is known.
    async fn route(&self, request: Request, head: &[u8], connection: &Connection) -> Response {
        let method = request.method().clone();
        let compresses = self.engine.options.compresses && wire::accepts_gzip(&request);
        let is_admin =
            request.uri().path().strip_prefix("/__admin").is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        if is_admin && let Some(admin_access) = &self.admin_access {
            return Box::pin(admin::guarded(&self.engine, admin_access, connection.peer.is_tls, request)).await;
        }
        let received = match receive(request, &connection.peer).await {
            Ok((received, _)) => received.spelt_as_in(head),
            Err(error) => return problem::response(&error),
        };
        let choice = self.engine.choose(&received);
        let (mut response, fault) = self.engine.answer(received, choice).await;
        if let Some(fault) = fault {
            connection.inject_fault(respond::connection_fault(fault));
        }
        if compresses {
            wire::gzip(&mut response);
        }
        response.framed_for(&method)
    }
}
