//! A merger's `auth`, `roles` and `scopes`.

use async_trait::async_trait;
use http::{StatusCode, request::Parts};
use indexmap::IndexSet;

use super::{cross_site, cut_off};
use crate::{
    Credential, Env, Error, Identity, Json, Response, Result, Stage,
    message::credential::unauthorized,
    pipeline::{
        identity::check_scopes,
        plan::{Auth, Guard},
        request::Exchange,
    },
};

#[async_trait]
impl Stage for Guard {
    async fn on_request(&self, env: &mut Env) -> Result<Option<Response>> {
        let identity = self.identify(env).await?;
        if identity.is_none() && !self.is_optional {
            return self.challenge(env).map(Some);
        }
        let exchange = env.exchange_mut()?;
        exchange.identity = identity;
        self.strip_query(&mut exchange.inbound.head)?;
        Ok(None)
    }

    async fn on_reply(&self, env: &Env, reply: Result<Response>) -> Result<Response> {
        let mut reply = reply?;
        // The write has been made, so its caller must learn how it went.
        if env.exchange.is_write() && reply.headers().contains_key(http::header::CONTENT_LENGTH) {
            return Ok(reply);
        }
        if reply.body().is_streamed()
            && let Some(end) = env.exchange.identity.as_ref().and_then(|identity| identity.end.clone())
        {
            let body = std::mem::take(reply.body_mut());
            *reply.body_mut() = cut_off::when(end, body);
        }
        Ok(reply)
    }
}

impl Guard {
    /// `None` for a caller who has no credential.
    async fn identify(&self, env: &Env) -> Result<Option<Identity>> {
        let simulated = env.plan().simulation.as_ref().and_then(|simulation| simulation.claims());
        let mut refusal: Option<Error> = None;
        for auth in &self.auths {
            match self.admit(env, auth, simulated.as_ref()).await {
                Ok(Some(identity)) => return Ok(Some(identity)),
                Ok(None) => {}
                // That a credential is not valid says less than any other refusal.
                Err(error) if refusal.is_some() && error.status() == StatusCode::UNAUTHORIZED => {}
                Err(error) => refusal = Some(error),
            }
        }
        match refusal {
            Some(error) => Err(error),
            None => Ok(None),
        }
    }

    /// Whether the caller is known, and has the roles and scopes.
    #[cfg(feature = "mcp")]
    pub(crate) async fn would_admit(&self, env: &Env) -> bool {
        matches!(self.identify(env).await, Ok(Some(_)))
    }

    fn challenge(&self, env: &Env) -> Result<Response> {
        let mut refusal = self.demand();
        for auth in &self.auths {
            match auth.handler.challenge(env, refusal) {
                Ok(response) => return Ok(response),
                Err(error) => refusal = error,
            }
        }
        Err(refusal)
    }

    async fn admit(&self, env: &Env, auth: &Auth, simulated: Option<&Json>) -> Result<Option<Identity>> {
        let found = match simulated {
            Some(claims) if auth.handler.has_claims() => Some(auth.handler.identify(claims.clone())?),
            _ if let Some(known) = env.exchange.identity_by(&auth.name) => Some(known.clone()),
            _ => auth.handler.authenticate(env).await?,
        };
        let Some(mut identity) = found else { return Ok(None) };
        identity.table = Some(auth.name.clone());
        // A nested request only reads, but the client's may write with what it has read.
        let of_client = env.exchange.root();
        if identity.is_by_cookie && would_act(of_client) {
            cross_site::check(&of_client.inbound.head.headers, &env.plan().reply_layers.named_origins)?;
        }
        if let Err(refusal) = self.authorise(auth, &identity) {
            env.exchange.note_refused_caller(&identity);
            return Err(refusal);
        }
        Ok(Some(identity))
    }

    /// Why a caller whose token has these claims would be refused by every table.
    #[cfg(feature = "cli")]
    pub(crate) fn refusal_of(&self, claims: &Json) -> Option<Error> {
        let mut refusal = None;
        for auth in self.auths.iter().filter(|auth| auth.handler.has_claims()) {
            match auth.handler.identify(claims.clone()).and_then(|identity| self.authorise(auth, &identity)) {
                Ok(()) => return None,
                Err(error) => refusal = Some(error),
            }
        }
        refusal
    }

    fn authorise(&self, auth: &Auth, identity: &Identity) -> Result<()> {
        if self.roles.is_empty() && self.scopes.is_empty() {
            return Ok(());
        }
        let Some(claims) = identity.claims() else {
            return Err(Error::refuse(StatusCode::FORBIDDEN, "an API key has no roles and no scopes"));
        };
        let has_role = || auth.roles_claim.roles_in(claims).iter().any(|role| self.roles.contains(role));
        if !self.roles.is_empty() && !has_role() {
            return Err(Error::refuse(StatusCode::FORBIDDEN, "the token has none of the roles that this route takes"));
        }
        check_scopes(claims, &self.scopes)
    }

    /// The refusal of a request that has a credential for none of the tables.
    fn demand(&self) -> Error {
        let mut wants = IndexSet::new();
        let mut challenge = "ApiKey";
        for auth in &self.auths {
            wants.insert(match auth.credentials.first() {
                Some(Credential::Header(name)) => format!("the header {name} must hold an API key"),
                Some(Credential::Query(name)) => format!("the request needs the parameter {name}"),
                Some(Credential::Cookie(name)) => format!("the request needs the cookie {name}"),
                Some(Credential::OwnCookie(_)) => {
                    if challenge == "ApiKey" {
                        challenge = "Cookie";
                    }
                    "the request needs a session".into()
                }
                Some(Credential::Bearer) => {
                    challenge = "Bearer";
                    "the request needs one bearer token".into()
                }
                None => "the request needs a credential".into(),
            });
        }
        unauthorized(Vec::from_iter(wants).join(", or "), challenge)
    }

    /// Takes any token out of the query, so that no adapter can send it up.
    pub(crate) fn strip_query(&self, head: &mut Parts) -> Result<()> {
        let names = || self.auths.iter().flat_map(|auth| auth.token_parameters());
        let Some(query) = head.uri.query() else { return Ok(()) };
        if names().next().is_none() {
            return Ok(());
        }
        let is_token =
            |pair: &str| form_urlencoded::parse(pair.as_bytes()).any(|(key, _)| names().any(|name| *name == key));
        let kept = query.split('&').filter(|pair| !is_token(pair)).collect::<Vec<_>>().join("&");
        let target = [head.uri.path(), if kept.is_empty() { "" } else { "?" }, &kept].concat();
        head.uri = target.parse().map_err(http::Error::from)?;
        Ok(())
    }
}

/// Whether the request would write, or open a tunnel.
fn would_act(exchange: &Exchange) -> bool {
    exchange.is_write()
        || exchange.inbound.upgrade.is_some()
        || exchange.route.graph.members.iter().any(|member| member.adapter.writes(&exchange.inbound.head.method))
}
