//! Runs a jq program for a request.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use http::{HeaderMap, Uri};
use indexmap::IndexMap;

use super::{Env, GRACE, Inbound};
use crate::{Jq, Json, Result, data::jq::Job, message::cookies, runtime::cpu};

impl Jq {
    /// Runs the program, within the deadline and `max_response`.
    /// One output is the result; none gives `null`, and several an array.
    pub async fn run(&self, env: &Env, input: Json) -> Result<Json> {
        self.run_on(env, input, self.request_for(env)?).await
    }

    /// As much of `$request` as the program reads.
    pub(crate) fn request_for(&self, env: &Env) -> Result<Json> {
        if !self.reads_request {
            return Ok(Json::NULL);
        }
        let body = if self.reads_body { env.body_for_jq()? } else { Json::NULL };
        let request = env.describe(body);
        let mut named = Vec::new();
        if self.reads_run {
            named.push(("run", Json::string(env.exchange.run_id())));
        }
        if self.reads_cookies {
            named.push(("cookies", env.describe_cookies()));
        }
        if self.reads_form {
            named.push(("form", env.form()?));
        }
        if named.is_empty() {
            return Ok(request);
        }
        Ok(Json::merge([&request, &Json::object(named)]))
    }

    /// Runs a short program with no waiting, for a request of which only the head may be known.
    pub(crate) fn run_on_head(&self, inbound: &Inbound, input: Json) -> Result<Json> {
        const MAX_OUTPUT: usize = 1 << 20;
        const TIMEOUT: Duration = Duration::from_secs(1);

        let head = &inbound.head;
        let mut request = Json::NULL;
        if self.reads_request {
            request = Json::object([
                ("method", Json::string(head.method.as_str())),
                ("path", Json::string(head.uri.path())),
                ("query", describe_query(&head.uri)),
                ("headers", describe_headers(&head.headers)),
            ]);
        }
        self.evaluate_in_place(&Job {
            input,
            variables: [request, Json::NULL, Json::NULL],
            max_output: MAX_OUTPUT,
            max_body: 0,
            deadline: Instant::now() + TIMEOUT,
        })
    }

    pub(crate) async fn run_on(&self, env: &Env, input: Json, request: Json) -> Result<Json> {
        // Which headers it reads is not known, so `Vary` cannot name them.
        env.exchange.reply.is_personal.fetch_or(self.reads_headers, Relaxed);
        // A merger runs when the adapters have ended, which may be at the deadline itself.
        let deadline = env.deadline() + GRACE;
        let max_output = env.plan().server.max_response.0;
        let max_body = env.exchange.route.max_body(&env.exchange.inbound);
        let responses = if self.reads_responses { env.describe_responses() } else { Json::NULL };
        let job = Job {
            input,
            variables: [request, responses, env.item().cloned().unwrap_or(Json::NULL)],
            max_output,
            max_body,
            deadline,
        };
        // Most programs end sooner than a hand-over to the pool would. One that does not starts again there.
        if let Some(result) = self.evaluate_briefly(&job) {
            return result;
        }
        let jq = self.clone();
        Box::pin(cpu::run(move || jq.evaluate(&job))).await?
    }
}

impl Env {
    /// A body that does not claim to be JSON, and is not, is a string.
    pub(crate) fn body_for_jq(&self) -> Result<Json> {
        match self.parsed_body() {
            Err(error) if error.is_lack_of_room() => Err(error),
            Err(_) if !self.content_type().contains("json") => Ok(Json::string(&String::from_utf8_lossy(self.body()))),
            parsed => parsed,
        }
    }

    /// jq's `$request`.
    fn describe(&self, body: Json) -> Json {
        let capture = |name: String| {
            let value = self.capture(&name).map_or(Json::NULL, |value| Json::string(&value));
            (name, value)
        };
        Json::object([
            ("method", Json::string(self.method().as_str())),
            ("path", Json::string(self.uri().path())),
            ("captures", Json::object(self.captures().names().map(capture))),
            ("query", describe_query(self.uri())),
            ("headers", describe_headers(self.headers())),
            ("body", body),
            ("jwt", self.claims().cloned().unwrap_or(Json::NULL)),
        ])
    }

    /// jq's `$request.cookies`.
    fn describe_cookies(&self) -> Json {
        self.exchange.reply.has_read_cookie.store(true, Relaxed);
        let mut firsts = IndexMap::new();
        for (name, value) in cookies::all(self.headers()) {
            firsts.entry(name).or_insert_with(|| Json::string(&value));
        }
        Json::object(firsts)
    }

    /// jq's `$responses`.
    fn describe_responses(&self) -> Json {
        let describe = |slot: usize| {
            let head = self.response_head(slot)?;
            let members = [("status", head.status_as_json()), ("headers", describe_headers(&head.headers))];
            Some((&self.exchange.adapter(slot).name, Json::object(members)))
        };
        Json::object((0..self.exchange.route.graph.members.len()).filter_map(describe))
    }
}

fn describe_query(uri: &Uri) -> Json {
    Json::grouped(form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()))
}

fn describe_headers(headers: &HeaderMap) -> Json {
    Json::grouped(headers.iter().map(|(name, value)| (name, String::from_utf8_lossy(value.as_bytes()))))
}
