//! `oidc`: logs a browser in at an OpenID issuer, and keeps its tokens in a session.

mod claims;
mod cookies;
mod discovery;
mod issuer;
mod login;
mod logout;
mod return_to;
mod session;
mod sessions;
mod settings;
mod upkeep;
mod verify;

use std::sync::{Arc, Once};

use async_trait::async_trait;
use http::{HeaderMap, Method, StatusCode, header};
use tokio_util::task::TaskTracker;

use self::{
    issuer::Issuer,
    session::{Live, SessionId},
    sessions::Sessions,
    settings::Settings,
};
use crate::{
    Authenticator, Credential, Env, Error, Identity, Json, Merger, Options, Response, Responses, Result, Route,
    message::{
        credential::unauthorized,
        headers::{self, NO_STORE},
    },
};

pub(super) struct Oidc(Arc<Client>);

/// The gateway as one client of one issuer.
struct Client {
    settings: Settings,
    issuer: Arc<Issuer>,
    sessions: Arc<Sessions>,
    /// A drain waits for these, so that no refresh token is spent and then lost.
    tasks: TaskTracker,
    lacks_refresh_token: Once,
}

impl Oidc {
    pub(super) fn new(options: &mut Options<'_>) -> Result<Self> {
        let settings = Settings::read(options)?;
        let issuer = Issuer::of(&settings, options)?;
        let store = options.store();
        if !store.is_durable {
            options.warn("kind", "a restart logs everyone out, unless a `[store]` has `path` or `redis`");
        }
        let scope = format!("{:?}", [options.name(), settings.issuer.trim_end_matches('/'), &settings.client_id]);
        let place = format!("{scope} {:p}", Arc::as_ptr(&store.vault));
        let sessions = options.keep(&place, || Sessions::new(store.vault.clone(), scope));
        let tasks = options.open_writes();
        Ok(Self(Arc::new(Client { settings, issuer, sessions, tasks, lacks_refresh_token: Once::new() })))
    }

    fn route<Reply>(&self, method: &str, name: &str, answer: fn(Arc<Client>, Env) -> Reply) -> OwnRoute
    where
        Reply: Future<Output = Result<Response>> + Send + 'static,
    {
        let client = self.0.clone();
        let merger = move |env: Env, _: Responses| {
            let reply = answer(client.clone(), env);
            async move { Ok(reply.await?.with_header(header::CACHE_CONTROL, NO_STORE)) }
        };
        let route = Route::endpoint(format!("{method} {}/{name}", self.0.settings.prefix));
        (name.into(), route, Arc::new(merger))
    }
}

type OwnRoute = (String, Route, Arc<dyn Merger>);

#[async_trait]
impl Authenticator for Oidc {
    async fn authenticate(&self, env: &Env) -> Result<Option<Identity>> {
        let Some((id, live)) = self.0.session_of(env).await? else { return Ok(None) };
        let client = self.0.clone();
        let end = async move { Box::pin(client.ended(id)).await };
        let identity = Identity::with_claims(live.claims.clone()).with_token(live.access_token.clone());
        Ok(Some(identity.by_session().until(end)))
    }

    fn credentials(&self) -> Vec<Credential> {
        vec![Credential::OwnCookie(self.0.settings.cookies.session.clone())]
    }

    fn challenge(&self, env: &Env, refusal: Error) -> Result<Response> {
        let login = self.0.settings.login_path();
        if env.method() != Method::GET || !is_navigation(env.headers()) || env.exchange.nesting.is_some() {
            return Err(refusal.with_login(login));
        }
        let here = env.uri().path_and_query().map_or("/", |target| target.as_str());
        let query = form_urlencoded::Serializer::new(String::new()).append_pair("return_to", here).finish();
        redirect(StatusCode::FOUND, &format!("{login}?{query}"))
    }

    fn routes(&self) -> Vec<OwnRoute> {
        vec![
            self.route("GET", "login", login::begin),
            self.route("GET", "callback", login::finish),
            self.route("GET", "session", show_session),
            self.route("POST", "logout", logout::by_browser),
            self.route("POST", "backchannel-logout", logout::by_issuer),
        ]
    }

    async fn start(&self) -> Result<()> {
        self.0.issuer.start();
        Ok(())
    }
}

impl Client {
    /// The request's session, with a token that has not ended. The cookie of one that is gone is cleared.
    async fn session_of(self: &Arc<Self>, env: &Env) -> Result<Option<(SessionId, Arc<Live>)>> {
        let cookies = &self.settings.cookies;
        if let Some(id) = cookies.session_id(env) {
            if let Some(live) = self.use_session(id, env).await? {
                return Ok(Some((id, live)));
            }
            // By the time that this reply arrives, the browser's cookie is the newer session's.
            if Box::pin(self.sessions.was_replaced(id)).await? {
                return Ok(None);
            }
        }
        cookies.clear_session(env);
        Ok(None)
    }
}

async fn show_session(client: Arc<Client>, env: Env) -> Result<Response> {
    let claims = match env.plan().simulation.as_ref() {
        Some(simulation) => simulation.claims(),
        None => client.session_of(&env).await?.map(|(_, live)| live.claims.clone()),
    };
    match claims {
        Some(claims) => Ok(Json::object([("claims", claims)]).into()),
        None => Err(unauthorized("there is no session".into(), "Cookie").with_login(client.settings.login_path())),
    }
}

/// Whether the browser is going to show the reply as a page, and so can follow a redirect to another site.
fn is_navigation(headers: &HeaderMap) -> bool {
    if let Some(mode) = headers.get("sec-fetch-mode") {
        return mode == "navigate";
    }
    let mut kinds = headers::tokens(headers, header::ACCEPT).filter_map(|accepted| accepted.split(';').next());
    kinds.any(|kind| kind.trim().eq_ignore_ascii_case("text/html"))
}

fn redirect(status: StatusCode, location: &str) -> Result<Response> {
    let location = location.try_into().map_err(Error::other)?;
    let response = Response::default().with_status(status).with_header(header::LOCATION, location);
    Ok(response.with_header(header::CACHE_CONTROL, NO_STORE))
}
