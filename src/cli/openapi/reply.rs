//! What a route answers: its merger's reply, and the gateway's own errors.

use http::StatusCode;
use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use super::Route;
use crate::{
    Json, Result, Template,
    cli::{
        contract::literal,
        schema::{self, Schemas, any, either, list_of, of_type},
        spec::Converter,
    },
    config,
    data::template::Scope,
    message::headers,
    pipeline::plan::{By, Member, StatusAction, Target},
};

const JSON: &str = "application/json";

/// Gives the `content` of a problem document.
pub(super) fn define_problem(schemas: &Schemas) -> Value {
    let name = schemas.reserve("Problem");
    let text = |name: &str, is_required| (name.to_owned(), of_type("string"), is_required);
    let errors = ("errors".into(), list_of(schema::object([text("pointer", true), text("detail", true)])), false);
    let status = ("status".into(), of_type("integer"), true);
    schemas.define(
        &name,
        schema::object([
            text("type", true),
            text("title", true),
            status,
            text("detail", true),
            text("adapter", false),
            text("login", false),
            errors,
        ]),
    );
    json!({ "application/problem+json": { "schema": schema::reference(&name) } })
}

fn response(status: &str, content: Option<Value>) -> Value {
    let reason = status.parse().ok().and_then(|status: StatusCode| status.canonical_reason());
    let mut response =
        json!({ "description": reason.unwrap_or(if status == "2XX" { "Success" } else { "Any other status" }) });
    if let Some(content) = content
        && !matches!(status, "204" | "205" | "304")
    {
        response["content"] = content;
    }
    response
}

fn content(kind: &str, schema: Value) -> Value {
    json!({ kind: { "schema": schema } })
}

/// Whether some `choose` on the way has no `*`.
fn may_lead_nowhere(target: &Target) -> bool {
    match target.choice() {
        Some(By::Choose(_, choices)) if choices.otherwise().is_none() => true,
        Some(by) => by.options().any(may_lead_nowhere),
        None => false,
    }
}

impl Route<'_> {
    pub(super) fn responses(&self, problem: &Value) -> Result<Value> {
        let written = if self.merger.status.is_some() { self.section.json("status")? } else { None };
        let status = written.map(|written| {
            Some(written.to_text().into_owned()).filter(|text| !text.contains('{')).unwrap_or("2XX".into())
        });
        let mut all = self.passed_responses(status.as_deref());
        let own_status = status.clone();
        if !all.keys().any(|status| status.starts_with('2')) {
            // `only` keeps the upstream's status, which for a write is often not 200.
            let usual = if self.merger.kind == "only" && !headers::is_read(self.method) { "2XX" } else { "200" };
            let status = status.unwrap_or(usual.into());
            all.insert(status.clone(), response(&status, self.content()?));
        }
        if let Some(written) = &self.merger.interface.response_schema {
            let schema = Converter::convert_alone(written.value.clone(), &written.place, &self.contracts.schemas);
            for (status, described) in all.iter_mut().filter(|(status, _)| status.starts_with('2')) {
                *described = response(status, Some(content(JSON, schema.clone())));
            }
        }
        if self.merger.stages.has("etag") && !self.graph.is_pass_through && headers::is_read(self.method) {
            all.insert("304".into(), response("304", None));
        }
        if self.merger.kind == "files" {
            all.insert("206".into(), response("206", self.content()?));
            all.insert("304".into(), response("304", None));
            all.insert("308".into(), response("308", None));
        }
        let own_headers = self.own_headers()?;
        for (status, response) in &mut all {
            if !own_headers.is_empty() && (status.starts_with('2') || own_status.as_ref() == Some(status)) {
                response["headers"] = own_headers.clone().into();
            }
        }
        for status in self.error_statuses().map(|status| status.to_string()).chain(["default".into()]) {
            let entry = all.entry(&status).or_insert_with(|| response(&status, None));
            for (kind, media) in problem.as_object().into_iter().flatten() {
                entry["content"][kind] = media.clone();
            }
        }
        let relays = self.graph.is_pass_through || self.merger.errors.upstream == config::UpstreamErrors::Relay;
        if relays && !self.graph.members.is_empty() {
            // An upstream's refusal is relayed as it is.
            all["default"]["content"]["*/*"] = json!({});
        }
        for (statuses, action) in self.graph.members.iter().flat_map(|member| &member.adapter.on_status.0) {
            if matches!(action, StatusAction::Relay) {
                let first = statuses.start();
                let status = if statuses.len() == 1 { first.to_string() } else { format!("{}XX", first / 100) };
                all.entry(&status).or_insert_with(|| response(&status, None))["content"]["*/*"] = json!({});
            }
        }
        all.sort_keys();
        Ok(all.into())
    }

    /// The `content` of an error, if `errors` gives it a format. What jq makes is not known.
    pub(super) fn own_error_content(&self) -> Option<Value> {
        let format = self.merger.errors.format.as_ref()?;
        let media_type = format.content_type.to_str().ok()?.split(';').next()?;
        Some(content(media_type.trim(), any()))
    }

    /// Those that the merger's table sets or relays.
    fn own_headers(&self) -> Result<Map<String, Value>> {
        let written = self.section.json("headers")?.unwrap_or(Json::NULL);
        let mut names: Vec<String> =
            written.members().into_iter().flatten().map(|(name, _)| name.into_owned()).collect();
        names.extend(self.merger.relay_headers.iter().map(|name| name.to_string()));
        let has_etag = self.section.json("etag")?.is_some_and(|etag| etag.as_bytes() == b"true");
        if has_etag && headers::is_read(self.method) {
            names.push("ETag".into());
        }
        let mut described = Map::new();
        for name in names {
            // OpenAPI has the media type elsewhere.
            let is_type = name.eq_ignore_ascii_case("content-type");
            if !is_type && !described.keys().any(|earlier| earlier.eq_ignore_ascii_case(&name)) {
                described.insert(name, json!({ "schema": of_type("string") }));
            }
        }
        Ok(described)
    }

    fn passed_responses(&self, own_status: Option<&str>) -> Map<String, Value> {
        let has_actions = self.visible().any(|member| !member.adapter.on_status.0.is_empty());
        if has_actions || own_status.is_some() || self.merger.stages.has("sign") {
            return Map::new();
        }
        let Some(operation) = &self.passed else { return Map::new() };
        let is_status = |status: &str| match status.as_bytes() {
            [b'2'..=b'5', rest @ ..] => rest == b"XX" || (rest.len() == 2 && rest.iter().all(u8::is_ascii_digit)),
            other => other == b"default",
        };
        let responses = operation.contents(is_status, &self.contracts.schemas).into_iter();
        responses.map(|(status, content)| (status.into(), response(status, content))).collect()
    }

    fn error_statuses(&self) -> impl Iterator<Item = u16> {
        let merger = self.merger;
        let members = &self.graph.members;
        let reads_request = members
            .iter()
            .map(|member| &member.adapter.reads)
            .chain([&merger.reads])
            .any(|reads| !reads.of_request.is_empty());
        let calls_out = members.iter().any(|member| !member.adapter.optional && member.is_foreground());
        let mut lists = members.iter().filter_map(|member| member.adapter.repeat.each());
        let mut targets = members.iter().filter_map(|member| member.adapter.target.as_ref());
        let takes_key = merger.key_header.is_some() && !headers::is_read(self.method);
        let usual = [
            (400, merger.stages.has("schema") || reads_request || lists.any(|each| each.list.is_request())),
            (400, merger.stages.has("params")),
            (401, merger.guard.is_some()),
            (403, merger.guard.is_some() || merger.stages.has("allow_ips") || merger.stages.has("deny_ips")),
            (404, merger.kind == "files" || targets.any(may_lead_nowhere)),
            (409, takes_key),
            (422, takes_key),
            (429, merger.stages.has("rate_limit")),
            (502, calls_out),
            (504, calls_out),
        ];
        let given =
            members.iter().flat_map(|member| &member.adapter.on_status.0).filter_map(|(_, action)| match action {
                StatusAction::Fail(status) => Some(*status),
                _ => None,
            });
        let named = given.chain(merger.rules.iter().map(|rule| rule.status)).map(|status| status.as_u16());
        usual
            .into_iter()
            .filter_map(|(status, applies)| applies.then_some(status))
            .chain(named)
            .chain(self.nested_error_statuses())
    }

    fn visible(&self) -> impl Iterator<Item = &Member> {
        self.graph.members.iter().filter(|member| !member.hidden)
    }

    /// The adapter's data, or its fallback. `null` stands in for an optional one with none, if `has_null`.
    fn value(&self, member: &Member, has_null: bool) -> Value {
        let adapter = &member.adapter;
        let fallback =
            adapter.fallback.as_ref().map(literal).or_else(|| (adapter.optional && has_null).then(|| of_type("null")));
        either(std::iter::once(self.data[&*adapter.name].1.clone()).chain(fallback))
    }

    fn content(&self) -> Result<Option<Value>> {
        let schemas = &self.contracts.schemas;
        let schema = match &*self.merger.kind {
            "keyed" => schema::object(
                self.visible()
                    .map(|member| (member.adapter.name.to_string(), self.value(member, true), !member.is_conditional)),
            ),
            "merge" => {
                let is_deep = self.section.json("deep")?.is_none_or(|deep| deep.as_bytes() != b"false");
                schemas.merge(
                    is_deep,
                    self.visible().map(|member| {
                        let is_certain =
                            !member.is_conditional && (!member.adapter.optional || member.adapter.fallback.is_some());
                        (self.value(member, false), is_certain)
                    }),
                )
            }
            "concat" => {
                list_of(either(self.visible().map(|member| schemas.elements_or_self(&self.value(member, false)))))
            }
            "first" | "quorum" => either(self.visible().map(|member| self.data[&*member.adapter.name].1.clone())),
            "only" => {
                let skipped = self.visible().any(|member| member.is_conditional).then(|| of_type("null"));
                either(self.visible().map(|member| self.value(member, true)).chain(skipped))
            }
            "stream" => return Ok(Some(json!({ "application/x-ndjson": {}, "text/event-stream": {} }))),
            "static" if !self.merger.stages.has("sign") => return self.static_content(),
            _ => any(),
        };
        if self.merger.stages.has("sign") {
            return Ok(Some(content(JSON, self.signed(schema)?)));
        }
        let is_unknown = schema == any()
            && (self.graph.is_pass_through || !matches!(&*self.merger.kind, "jq" | "only" | "first" | "quorum"));
        Ok(Some(content(if is_unknown { "*/*" } else { JSON }, schema)))
    }

    /// The reply's schema, with a string for each field that `sign` lists.
    fn signed(&self, mut reply: Value) -> Result<Value> {
        let sign: config::Sign = self.section.child("sign")?.parse()?;
        for field in &sign.fields.0 {
            let mut token = of_type("string");
            for key in field.rsplit('.') {
                token = schema::object([(key.to_owned(), token, true)]);
            }
            reply = self.contracts.schemas.merge(true, [(reply, true), (token, true)].into_iter());
        }
        Ok(reply)
    }

    fn static_content(&self) -> Result<Option<Value>> {
        let Some(body) = self.section.json("body")? else { return Ok(None) };
        let headers: IndexMap<String, config::List<String>> =
            self.section.json("headers")?.as_ref().map(Json::parse).transpose()?.unwrap_or_default();
        let declared = crate::compile::declared_type(&headers);
        let adapters = self.data.keys().map(|name| name.to_string()).collect();
        let mut scope = Scope { captures: self.matcher.capture_names(), adapters, has_jwt: true, ..Scope::default() };
        let guessed = Template::body(&body, declared, &mut scope).ok().map(|template| template.content_type());
        let kind = declared.or(guessed.as_ref().and_then(|kind| kind.to_str().ok())).unwrap_or("*/*");
        let kind = kind.split(';').next().filter(|kind| !kind.contains('{')).unwrap_or("*/*");
        let reads = || scope.reads.of_adapters.iter().chain(&scope.reads.of_request);
        let of_text = |text: &str| {
            let is_there = !reads().any(|one| one.is_optional && text.contains(&format!("{{{}", one.written())));
            match reads().find(|one| {
                [format!("{{{}}}", one.written()), format!("{{{}?}}", one.written())].iter().any(|sole| sole == text)
            }) {
                Some(sole) => (self.contracts.read_by(&sole.source, &self.data).unwrap_or_else(|_| any()), is_there),
                None if text.starts_with('{') && text.ends_with('}') || body.is_string() => (any(), is_there),
                None => (of_type("string"), is_there),
            }
        };
        Ok(Some(content(
            kind,
            if kind.contains("json") { schema::of_value(&body.parse()?, &of_text) } else { of_type("string") },
        )))
    }
}
