//! A request's way through the stub server.

use std::sync::Arc;

use super::{
    admin::{self, Gate},
    engine::{
        Engine,
        respond::{self},
    },
    values::seen::receive,
};
use crate::{
    Request, Response,
    message::problem,
    server::{Connection, Rules, Site},
};

/// The engine on one listener.
pub(crate) struct StubSite {
    pub(crate) engine: Arc<Engine>,
    /// With none, the admin API is not on this listener.
    pub(crate) gate: Option<Gate>,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
}

impl Site for StubSite {
    fn rules(&self) -> Rules {
        Rules { tls: self.tls.clone(), title_case: true, ..Rules::default() }
    }

    async fn answer(&self, request: Request, connection: &Connection) -> Response {
        let method = request.method().clone();
        let is_admin =
            request.uri().path().strip_prefix("/__admin").is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        if let Some(gate) = self.gate.as_ref().filter(|_| is_admin) {
            return Box::pin(admin::guarded(&self.engine, gate, request)).await;
        }
        let seen = match receive(request, &connection.peer).await {
            Ok((seen, _)) => seen,
            Err(error) => return problem::response(&error),
        };
        let choice = self.engine.choose(&seen);
        let (response, fault) = self.engine.answer(seen, choice).await;
        fault.into_iter().for_each(|fault| connection.sabotage(respond::sabotage(fault)));
        response.framed_for(&method)
    }
}
