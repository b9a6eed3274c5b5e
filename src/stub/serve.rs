//! A request's way through the stub server.

use std::sync::Arc;

use super::{
    admin::{self, AdminAccess},
    engine::{
        Engine,
        respond::{self},
    },
    values::request::receive,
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
        ConnectionSettings { tls: self.tls.clone(), title_case: true, ..ConnectionSettings::default() }
    }

    async fn answer(&self, request: Request, connection: &Connection) -> Response {
        let method = request.method().clone();
        let is_admin =
            request.uri().path().strip_prefix("/__admin").is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        if let Some(admin_access) = self.admin_access.as_ref().filter(|_| is_admin) {
            return Box::pin(admin::guarded(&self.engine, admin_access, request)).await;
        }
        let received = match receive(request, &connection.peer).await {
            Ok((received, _)) => received,
            Err(error) => return problem::response(&error),
        };
        let choice = self.engine.choose(&received);
        let (response, fault) = self.engine.answer(received, choice).await;
        fault.into_iter().for_each(|fault| connection.inject_fault(respond::connection_fault(fault)));
        response.framed_for(&method)
    }
}
