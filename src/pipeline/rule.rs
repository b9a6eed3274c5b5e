//! Deciding one of a merger's `require` rules. One that cannot be decided refuses.

use std::{pin::pin, sync::atomic::Ordering::Relaxed, time::Duration};

use super::plan::Rule;
use crate::{Env, Error, ErrorKind, Json, Result, message::cookies, observe::RuleRecord};

impl Rule {
    pub(super) async fn test(&self, env: &Env, input: Json) -> Result<()> {
        if env.plan().observers.is_empty() {
            return self.decide(env, input).await;
        }
        let start = env.exchange.inbound.started.elapsed();
        let verdict = self.decide(env, input).await;
        env.exchange.reply.rules.lock().push(self.record(env, start, verdict.as_ref().err()));
        verdict
    }

    /// The refusal of a rule that lacks the data of one of its needs.
    pub(super) fn refuse_untested(&self, env: &Env, cause: Error) -> Error {
        let refusal = self.refusal(env).because(cause);
        if !env.plan().observers.is_empty() {
            let record = self.record(env, env.exchange.inbound.started.elapsed(), Some(&refusal));
            env.exchange.reply.rules.lock().push(record);
        }
        refusal
    }

    pub(super) fn note_failed_need(&self, env: &Env, failure: &Error) {
        if !env.plan().observers.is_empty() {
            let record = self.record(env, env.exchange.inbound.started.elapsed(), Some(failure));
            env.exchange.reply.rules.lock().push(RuleRecord { undecided: true, ..record });
        }
    }

    fn record(&self, env: &Env, start: Duration, error: Option<&Error>) -> RuleRecord {
        RuleRecord {
            that: self.written.clone(),
            passed: error.is_none(),
            error: error.map(|error| env.plan().shown_error(error)),
            undecided: false,
            start,
            end: env.exchange.inbound.started.elapsed(),
        }
    }

    async fn decide(&self, env: &Env, input: Json) -> Result<()> {
        // Two missing values would be equal.
        if let Some(path) = self.condition.required_claims().find(|path| !has_claim(env, path)) {
            return Err(self.refusal(env).because(format!("the caller lacks the claim `{}`", path.join("."))));
        }
        if self.reads_form {
            // The client is told what is wrong with its form.
            env.form()?;
        }
        let request = self.condition.request_for(env).map_err(|cause| self.undecided(env, cause))?;
        let others = single_valued(env, &request);
        let value = match self.evaluate(env, input.clone(), request).await {
            Ok(value) => value,
            Err(cause) => return Err(self.undecided(env, cause)),
        };
        match value.as_bytes() {
            b"true" => {}
            b"false" => return Err(self.refusal(env).because(format!("`{}` is false", self.written))),
            _ => return Err(self.refusal(env).because(format!("`{}` gives neither true nor false", self.written))),
        }
        for request in others {
            // A rule that is written for a list fails on one value, and has then judged them all already.
            let is_refused = match Box::pin(self.evaluate(env, input.clone(), request)).await {
                Ok(value) => value.as_bytes() == b"false",
                Err(error) => error.kind() != ErrorKind::Other,
            };
            if is_refused {
                return Err(self.refusal(env).because(format!("`{}` is false of a repeated value", self.written)));
            }
        }
        Ok(())
    }

    async fn evaluate(&self, env: &Env, input: Json, request: Json) -> Result<Json> {
        env.within(Duration::ZERO, pin!(self.condition.run_on(env, input, request))).await
    }

    fn undecided(&self, env: &Env, cause: Error) -> Error {
        if cause.status() == http::StatusCode::SERVICE_UNAVAILABLE { cause } else { self.refusal(env).because(cause) }
    }

    pub(super) fn refusal(&self, env: &Env) -> Error {
        let filled = self.detail_template.as_ref().and_then(|template| env.render(template).ok());
        Error::refuse(self.status, filled.unwrap_or_else(|| self.detail.clone()))
    }
}

fn has_claim(env: &Env, path: &[String]) -> bool {
    let Some(claims) = env.claims() else { return false };
    let found = path.iter().try_fold(claims.clone(), |claims, key| claims.member(key));
    found.is_some_and(|value| !value.is_null())
}

/// `$request` as a server sees it that takes the first value of a repeated name, and as one that takes the last.
/// There are none if no name is repeated.
fn single_valued(env: &Env, request: &Json) -> Vec<Json> {
    let headers = env.headers();
    let is_form = !env.body().is_empty() && env.content_type().contains("urlencoded") && env.has_form_fields();
    let may_repeat = is_form
        || env.has_read_form()
        || headers.len() != headers.keys_len()
        || env.uri().query().is_some_and(|query| query.contains('&'))
        || env.exchange.reply.has_read_cookie.load(Relaxed);
    if !may_repeat {
        return Vec::new();
    }
    let Some(parts) = request.members() else { return Vec::new() };
    let parts: Vec<_> = parts.collect();
    let has_lists = |name: &str| matches!(name, "query" | "headers" | "form") || (is_form && name == "body");
    let mut readings = Vec::new();
    for pick in [<[Json]>::first, <[Json]>::last] {
        let reading = Json::object(parts.iter().map(|(name, part)| match &**name {
            "cookies" => (name, with_one_value(&Json::grouped(cookies::all(headers)), pick)),
            _ if has_lists(name) => (name, with_one_value(part, pick)),
            _ => (name, part.clone()),
        }));
        if reading.as_bytes() != request.as_bytes() {
            readings.push(reading);
        }
    }
    readings
}

fn with_one_value(fields: &Json, pick: fn(&[Json]) -> Option<&Json>) -> Json {
    let Some(members) = fields.members() else { return fields.clone() };
    Json::object(members.map(|(name, value)| {
        let values: Vec<Json> = value.elements().into_iter().flatten().collect();
        (name, pick(&values).cloned().unwrap_or(value))
    }))
}
