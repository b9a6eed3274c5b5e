//! The admin listener: metrics, the console and its API, and the admin APIs of stubbed upstreams.

#[cfg(feature = "console")]
mod api;
#[cfg(feature = "tls")]
mod certificates;
#[cfg(feature = "console")]
pub(crate) mod console;
#[cfg(feature = "console")]
mod history;
mod metrics;
mod pending;
#[cfg(feature = "console")]
mod try_it;

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::{HeaderValue, Method, StatusCode, header};

use crate::{
    Error, Request, Response, Result,
    message::{credential, headers, peer::Peer, problem},
    pipeline::plan::Plan,
    server::{Connection, Handler, same_origin},
};

pub(crate) struct Admin {
    plan: Arc<ArcSwap<Plan>>,
    /// It is served by the program, on an address that `admin.listen` says nothing of.
    is_mounted: bool,
}

impl Admin {
    pub(crate) fn new(plan: Arc<ArcSwap<Plan>>) -> Self {
        Self { plan, is_mounted: false }
    }

    pub(crate) fn mounted(plan: Arc<ArcSwap<Plan>>) -> Result<Self> {
        require_token(&plan.load())?;
        Ok(Self { plan, is_mounted: true })
    }

    pub(crate) async fn respond(&self, request: Request, peer: &Peer) -> Response {
        let response = self.route(request, peer).await.unwrap_or_else(|error| problem::response(&error));
        let response = response.with_header(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response.with_header(header::CACHE_CONTROL, headers::NO_STORE)
    }

    #[cfg_attr(not(feature = "console"), allow(unused_variables))]
    async fn route(&self, request: Request, peer: &Peer) -> Result<Response> {
        let plan = self.plan.load_full();
        if self.is_mounted {
            // A reload may have taken it away.
            require_token(&plan)?;
        }
        let (config, dashboard) = plan.admin.as_ref().ok_or_else(not_found)?;
        // The page itself holds no data, and has to load before it can ask for the token.
        #[cfg(feature = "console")]
        if let Some(file) = console::file(request.method(), &request.uri().path()[1.min(request.uri().path().len())..])
        {
            return Ok(file);
        }
        let hosts = if config.token.is_none() { same_origin::Hosts::Local } else { same_origin::Hosts::Any };
        same_origin::check(&request, hosts)?;
        if let Some(token) = &config.token {
            let given = credential::sole(request.headers(), &header::AUTHORIZATION).and_then(credential::bearer_token);
            if !given.is_some_and(|given| credential::is_among(given.as_bytes(), &[token.trim()])) {
                return Err(credential::unauthorized("the admin token is missing or wrong".into(), "Bearer"));
            }
        }
        let path = request.uri().path().to_owned();
        match (request.method(), &path.split('/').skip(1).collect::<Vec<_>>()[..]) {
            (&Method::GET, ["metrics"]) => metrics::render(&plan, dashboard).await,
            (&Method::GET, ["pending"]) => pending::list(&plan).await,
            (&Method::POST, ["pending", id, "retry"]) => pending::retry(plan.clone(), id.to_string()).await,
            (&Method::DELETE, ["pending", id]) => pending::dismiss(&plan, id).await,
            (_, ["stubs", name, "__admin", ..]) => stub_admin(&plan, Some(name), request).await,
            (_, ["__admin", ..]) => stub_admin(&plan, None, request).await,
            #[cfg(feature = "console")]
            (&Method::GET, ["api", rest @ ..]) => {
                api::get(&plan, dashboard, rest, request.uri().query().unwrap_or_default())
            }
            #[cfg(feature = "console")]
            (&Method::POST, ["api", "try"]) => try_it::send(&plan, dashboard, request, peer).await,
            _ => Err(not_found()),
        }
    }
}

impl Handler for Admin {
    async fn answer(&self, request: Request, connection: &Connection) -> Response {
        self.respond(request, &connection.peer).await
    }
}

fn require_token(plan: &Plan) -> Result<()> {
    match &plan.admin {
        Some((config, _)) if config.token.is_some() => Ok(()),
        _ => Err(Error::config("the admin service needs `admin.token` when it is mounted in another server")),
    }
}

/// With no name, the sole stubbed upstream is meant, so that WireMock's clients need no path prefix.
async fn stub_admin(plan: &Plan, name: Option<&str>, mut request: Request) -> Result<Response> {
    let named = plan.upstreams.iter().filter(|upstream| name.is_none_or(|name| upstream.name == name));
    let [stub] = named.filter_map(|upstream| upstream.stub.as_ref()).collect::<Vec<_>>()[..] else {
        return Err(Error::refuse(
            StatusCode::NOT_FOUND,
            "name one stubbed upstream, as in /stubs/NAME/__admin/mappings",
        ));
    };
    let target = request.uri().path_and_query().map_or("", |target| target.as_str());
    *request.uri_mut() =
        target[name.map_or(0, |name| "/stubs/".len() + name.len())..].parse().map_err(http::Error::from)?;
    Ok(stub.admin(request).await)
}

fn not_found() -> Error {
    Error::refuse(StatusCode::NOT_FOUND, "the admin listener has nothing at this method and path")
}
