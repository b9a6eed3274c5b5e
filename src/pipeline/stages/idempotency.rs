//! `idempotency`: claims the request's key, or answers with what became of the request that has it.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use http::{HeaderName, HeaderValue, StatusCode, header};

use crate::{
    Env, Error, Identity, Response, Result, Stage,
    pipeline::journal::{Claim, Journal, KeyTerms, Run, crash_error, reply_after_crash},
};

const MAX_KEY: usize = 255;
const REPLAYED: HeaderName = HeaderName::from_static("idempotent-replayed");

pub(crate) struct Idempotency {
    pub(crate) header: HeaderName,
    pub(crate) is_required: bool,
    pub(crate) ttl: Duration,
}

#[async_trait]
impl Stage for Idempotency {
    async fn on_request(&self, env: &mut Env) -> Result<Option<Response>> {
        if !applies(env) {
            return Ok(None);
        }
        let Some(key) = self.key(env)? else { return Ok(None) };
        // One test must not get the reply of another.
        if env.plan().simulation.is_some() {
            return Ok(None);
        }
        let vault = env.plan().store.vault.clone();
        let caller = env.exchange.identity.as_ref().and_then(caller);
        let owner = [&*env.exchange.route.merger.name, caller.as_deref().unwrap_or_default()];
        let name = vault.key(&[b"key", owner[0].as_bytes(), owner[1].as_bytes(), key]).await?;
        let fingerprint = vault.key(&compared_parts(env, caller.as_deref())).await?;
        let mut run = env.exchange.new_run();
        run.key = Some(KeyTerms { fingerprint: fingerprint.clone(), ttl_millis: self.ttl.as_millis() as u64 });
        match Journal::claim(vault, name, run).await? {
            Claim::Won(journal) => {
                let exchange = env.exchange_mut()?;
                exchange.route.streams_reply = false;
                exchange.journal = Arc::new(journal).into();
                Ok(None)
            }
            Claim::Taken(other) => {
                let reply = replay(env, &other, &fingerprint)?;
                env.exchange.reply.replay_of.get_or_init(|| other.request_id.as_str().into());
                // The reply was stored as the stages had left it.
                env.exchange.reply.skip_stages();
                Ok(Some(reply))
            }
        }
    }

    fn reads_body(&self, env: &Env) -> bool {
        applies(env) && env.headers().contains_key(&self.header)
    }
}

impl Idempotency {
    fn key<'e>(&self, env: &'e Env) -> Result<Option<&'e [u8]>> {
        let name = &self.header;
        let mut lines = env.headers().get_all(name).iter();
        let Some(line) = lines.next() else {
            return match self.is_required {
                true => Err(Error::bad_request(format!("this request needs the header {name}"))),
                false => Ok(None),
            };
        };
        let key = match line.as_bytes() {
            [b'"', inside @ .., b'"'] => inside,
            key => key,
        };
        if lines.next().is_some() || key.is_empty() || key.len() > MAX_KEY {
            return Err(Error::bad_request(format!(
                "the header {name} must hold one key of 1 to {MAX_KEY} characters"
            )));
        }
        Ok(Some(key))
    }
}

fn applies(env: &Env) -> bool {
    let exchange = &env.exchange;
    let writes = || exchange.route.graph.members.iter().any(|member| member.adapter.writes(env.method()));
    exchange.is_write() && exchange.inbound.upgrade.is_none() && (!env.method().is_safe() || writes())
}

/// What stays the same when a caller's token is renewed.
fn caller(identity: &Identity) -> Option<String> {
    let claim = |name: &str| identity.claims()?.member(name).filter(|value| !value.is_null());
    let table = identity.table.as_deref().unwrap_or_default();
    match (claim("sub"), claim("iss"), &identity.name) {
        (Some(sub), Some(issuer), _) => Some(format!("issuer {issuer} {sub}")),
        (Some(sub), None, _) => Some(format!("table {table} {sub}")),
        (None, _, Some(name)) => Some(format!("name {table} {name}")),
        (None, _, None) => None,
    }
}

/// All that must be the same in a repeat.
fn compared_parts<'e>(env: &'e Env, caller: Option<&str>) -> Vec<&'e [u8]> {
    let query = env.uri().query().unwrap_or_default();
    let mut parts = vec![env.method().as_str().as_bytes(), env.uri().path().as_bytes(), query.as_bytes(), env.body()];
    // So that nobody is given the reply to another's request.
    if caller.is_none() {
        for name in [header::AUTHORIZATION, header::COOKIE] {
            parts.push(b"\n");
            parts.extend(env.headers().get_all(name).iter().map(HeaderValue::as_bytes));
        }
        parts.extend(env.claims().map(|claims| claims.as_bytes()));
    }
    parts
}

fn replay(env: &Env, other: &Run, fingerprint: &str) -> Result<Response> {
    if other.key.as_ref().is_none_or(|key| key.fingerprint != fingerprint) {
        let why = "this idempotency key came with another method, path, query or body";
        return Err(Error::refuse(StatusCode::UNPROCESSABLE_ENTITY, why));
    }
    let Some(reply) = other.final_reply() else {
        let refusal = Error::refuse(StatusCode::CONFLICT, "the request with this idempotency key has not ended yet");
        return Err(refusal.with_header(header::RETRY_AFTER, HeaderValue::from_static("1")));
    };
    let is_of_crash = reply.is_error() && *reply == reply_after_crash();
    let response = if is_of_crash { env.exchange.error_response(&crash_error()) } else { reply.to_response()? };
    Ok(response.with_header(REPLAYED, HeaderValue::from_static("true")))
}
