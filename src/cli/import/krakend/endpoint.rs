//! One endpoint as a merger, with an adapter for each backend.

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::{
    api_keys::ApiKeys,
    file::{File, duration_text, namespaces, text, texts},
    guard, jq,
    path::{EndpointPath, Unfit},
    remarks::{Closed, Remarks, judge_other, may_be_guard},
    request::{self, Martian},
    shaping,
    shared::Named,
    signer, upstream,
};
use crate::{
    Result,
    cli::import::toml::{Names, Table, key},
    data::template::RESERVED_NAMES,
};

const OF_ENDPOINT: [&str; 7] = [
    "proxy",
    "auth/api-keys",
    "auth/signer",
    "security/bot-detector",
    "auth/validator",
    "qos/ratelimit/router",
    "validation/json-schema",
];
const OF_BACKEND: [&str; 9] = [
    "proxy",
    "backend/http",
    "backend/http/client",
    "backend/graphql",
    "modifier/martian",
    "auth/client-credentials",
    "qos/circuit-breaker",
    "qos/http-cache",
    "qos/ratelimit/proxy",
];

#[derive(Default)]
pub(super) struct Shared {
    pub(super) auths: Named,
    pub(super) signers: Named,
    pub(super) upstreams: Named,
    /// By its path, the internal merger that holds each rate limit of one among several backends.
    pub(super) limits: IndexMap<String, Table>,
    /// The variable for each secret that a backend is sent.
    pub(super) variables: IndexMap<String, String>,
    variable_names: Names,
}

pub(super) struct Endpoint<'f> {
    file: &'f File,
    keys: &'f Value,
    backends: &'f [Value],
    pub(super) method: String,
    pub(super) path: EndpointPath,
    output: String,
    timeout: Option<u64>,
    cache_ttl: Option<u64>,
}

fn is_shadow(backend: &Value) -> bool {
    backend["extra_config"]["proxy"]["shadow"] == true
}

/// The key under which the backend's failure is put into the reply.
fn report_key(backend: &Value) -> Option<String> {
    text(&backend["extra_config"]["backend/http"]["return_error_details"]).map(|name| format!("error_{name}"))
}

impl<'f> Endpoint<'f> {
    /// Fails on what KrakenD would refuse.
    pub(super) fn new(file: &'f File, index: usize) -> Result<Self> {
        let pointer = format!("/endpoints/{index}");
        let root = &file.root;
        let keys = &root["endpoints"][index];
        let written = keys["endpoint"]
            .as_str()
            .ok_or_else(|| file.mistake(&pointer, "an endpoint needs its path in `endpoint`"))?;
        let backends = keys["backend"].as_array().filter(|all| !all.is_empty());
        let endpoint = Self {
            backends: backends
                .ok_or_else(|| file.mistake(&pointer, &format!("the endpoint {written} has no `backend`")))?,
            method: text(&keys["method"]).unwrap_or("GET").to_uppercase(),
            path: EndpointPath::new(written),
            output: text(&keys["output_encoding"]).or(text(&root["output_encoding"])).unwrap_or("json").into(),
            timeout: file
                .duration(&format!("{pointer}/timeout"))?
                .filter(|own| Some(*own) != file.duration("/timeout").unwrap_or_default().or(Some(2000))),
            cache_ttl: file.duration(&format!("{pointer}/cache_ttl"))?.or(file.duration("/cache_ttl")?),
            file,
            keys,
        };
        if endpoint.is_pass_through() && endpoint.answering().count() > 1 {
            return Err(file.mistake(
                &format!("{pointer}/backend"),
                &format!("the no-op endpoint {written} may have only one backend"),
            ));
        }
        for (index, backend) in endpoint.backends.iter().enumerate() {
            let mistake = |key: &str, why: String| file.mistake(&format!("{pointer}/backend/{index}{key}"), &why);
            if let Err(Unfit::Undefined(name)) =
                endpoint.path.fill(backend["url_pattern"].as_str().unwrap_or_default(), &[])
            {
                return Err(mistake("/url_pattern", format!("`{{{name}}}` is no parameter of the endpoint {written}")));
            }
            let is_foreign = namespaces(backend).any(|(name, _)| !OF_BACKEND.contains(&name));
            if endpoint.hosts(backend).is_empty() && !is_foreign {
                return Err(mistake("", format!("a backend of {written} has no `host`, and the file has none either")));
            }
        }
        Ok(endpoint)
    }

    fn is_pass_through(&self) -> bool {
        self.output == "no-op"
    }

    fn answering(&self) -> impl Iterator<Item = &Value> {
        self.backends.iter().filter(|backend| !is_shadow(backend))
    }

    fn hosts(&self, backend: &'f Value) -> Vec<&'f str> {
        Some(texts(&backend["host"])).filter(|own| !own.is_empty()).unwrap_or_else(|| texts(&self.file.root["host"]))
    }

    fn extra(&self, namespace: &str) -> &'f Value {
        &self.keys["extra_config"][namespace]
    }

    fn claims(&self) -> &'f Value {
        &self.extra("auth/validator")[if self.file.is_old { "propagate-claims" } else { "propagate_claims" }]
    }

    /// A failure's body may hold a stack trace, and KrakenD shows it only on request.
    fn relay_of_failures(&self) -> Value {
        if self.file.root["extra_config"]["router"]["return_error_msg"] == true {
            return json!({ "5xx": "relay" });
        }
        [500, 501, 503, 504].map(|status| (status.to_string(), json!({ "fail": status }))).into_iter().collect()
    }

    pub(super) fn fill(&self, merger: &mut Table, shared: &mut Shared, remarks: &mut Remarks) -> Result<(), Closed> {
        self.judge_namespaces(remarks)?;
        let names = self.adapter_names();
        let may_all_fail = self.choose_kind(&names, merger, remarks)?;
        merger.set("timeout", self.timeout.map(duration_text));
        self.add_guards(merger, shared, remarks)?;
        let is_signed = self.add_signer(merger, shared, remarks)?;
        let is_cached = self.method == "GET" && !self.is_pass_through() && !is_signed;
        let ttl = if is_cached { self.cache_ttl } else { None };
        let lifetime = ttl.map(|ttl| format!("public, max-age={}", ttl / 1000));
        merger.set("headers.Cache-Control", lifetime);
        let is_sequential = self.extra("proxy")["sequential"] == true;
        for (index, backend) in self.backends.iter().enumerate() {
            let earlier = &names[..if is_sequential { index } else { 0 }];
            let mut adapter = self.adapter(backend, earlier, merger, shared, remarks)?;
            let reads =
                |name: &&String| adapter.entries.get("path").is_some_and(|path| path.contains(&format!("{{{name}.")));
            let previous = earlier.iter().zip(self.backends).rfind(|(_, backend)| !is_shadow(backend));
            let mut needs = Vec::from_iter(previous.map(|(name, _)| name).filter(|name| !reads(name)).cloned());
            if let Some(mut limit) = self.backend_limit(backend, shared, remarks) {
                // A backend that the sequence never reaches uses none of its allowance.
                limit.set("needs", previous.map(|(name, _)| name.as_str()));
                // No other adapter's name has a hyphen.
                needs.push(format!("{}-limit", names[index]));
                merger.inner.insert(format!("adapters.{}-limit", names[index]), limit);
            }
            adapter.set("needs", guard::one_or_list(needs.into_iter().map(Value::from).collect()));
            // A failure that is reported as data still ends the sequence.
            let reported =
                previous.and_then(|(name, backend)| Some(jq::field(name) + &jq::field(&report_key(backend)?)));
            adapter.set("when", reported.map(|place| format!("{place} == null")));
            // KrakenD answers with what it has, unless the first call of a sequence fails.
            let is_optional = may_all_fail || (self.answering().count() > 1 && (index > 0 || !is_sequential));
            if is_shadow(backend) && !self.is_pass_through() {
                remarks.note("the reply waits for the shadow backend, though it does not use it");
                adapter.set("hidden", true);
            }
            adapter.set("shadow", (is_shadow(backend) && self.is_pass_through()).then_some(true));
            adapter.set("optional", ((is_optional || is_shadow(backend)) && !self.is_pass_through()).then_some(true));
            merger.inner.insert(format!("adapters.{}", names[index]), adapter);
        }
        if self.keys["concurrent_calls"].as_u64().is_some_and(|count| count > 1) {
            remarks.note("`concurrent_calls`: Tom makes one call; `hedge` makes a second if the first is slow");
        }
        Ok(())
    }

    fn judge_namespaces(&self, remarks: &mut Remarks) -> Result<(), Closed> {
        let of_backends = self.backends.iter().flat_map(namespaces).filter(|(name, _)| !OF_BACKEND.contains(name));
        let mut others = namespaces(self.keys).filter(|(name, _)| !OF_ENDPOINT.contains(name)).chain(of_backends);
        others.try_for_each(|(name, _)| judge_other(name, remarks))?;
        // A guard that stands outside `extra_config`, or inside a misspelt one, was still meant.
        let members = self
            .keys
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(key, _)| *key != "extra_config" && !key.starts_with(['@', '$', '_', '#']));
        let inner = members.clone().filter_map(|(_, value)| value.as_object()).flatten();
        let astray =
            members.chain(inner).find(|(key, value)| key.contains('/') && value.is_object() && may_be_guard(key));
        astray.map_or(Ok(()), |(key, _)| Err(Closed(format!("`{key}`, which stands outside `extra_config`"))))?;
        if !self.file.is_old && ["headers_to_pass", "querystring_params"].iter().any(|key| self.keys.get(key).is_some())
        {
            remarks.note("version 3 ignores `headers_to_pass` and `querystring_params`, so they are left out");
        }
        Ok(())
    }

    fn adapter_names(&self) -> Vec<String> {
        let mut names = Names::default();
        names.forbid(RESERVED_NAMES.into_iter().chain(["responses"]).chain(self.path.captures()));
        let name = |backend: &Value| {
            let path = backend["url_pattern"].as_str().unwrap_or_default().split('?').next().unwrap_or_default();
            let last =
                path.rsplit('/').find(|segment| segment.starts_with(char::is_alphabetic) && !segment.contains('{'));
            names.take(text(&backend["group"]).or(last).unwrap_or_default(), "backend")
        };
        self.backends.iter().map(name).collect()
    }

    /// Says whether there is a reply even if every backend fails.
    fn choose_kind(&self, names: &[String], merger: &mut Table, remarks: &mut Remarks) -> Result<bool, Closed> {
        let proxy = self.extra("proxy");
        let is_several = self.answering().count() > 1;
        let mut steps = if is_several { jq::flatmap(&proxy["flatmap_filter"])? } else { Vec::new() };
        steps.extend(jq::with_static(&proxy["static"]));
        let may_all_fail = proxy["static"]["data"].is_object()
            && !matches!(text(&proxy["static"]["strategy"]), Some("success" | "complete"));
        if matches!(&*self.output, "xml" | "yaml" | "negotiate") {
            remarks.lose(format!("the output encoding `{}`, so replies are JSON", self.output));
        }
        match &*self.output {
            "no-op" => merger.set("kind", "only"),
            "string" => {
                let mut sources = names.iter().zip(self.backends).filter(|(_, backend)| !is_shadow(backend));
                let source = sources.rfind(|(_, backend)| backend["encoding"] == "string" || !is_several);
                merger.set("kind", "static");
                merger.set("body", source.map_or(String::new(), |(name, _)| format!("{{{name}.content:-}}")));
                merger.set("headers.Content-Type", "text/plain; charset=utf-8");
            }
            output if output == "json-collection" || !steps.is_empty() => {
                steps.extend((output == "json-collection").then(|| ".collection // []".into()));
                let failed = if steps.iter().any(|step| step.starts_with("if $failed")) {
                    "any(.[]; . == null) as $failed | "
                } else {
                    ""
                };
                let merged =
                    if is_several && !may_all_fail { "add // error(\"every backend failed\")" } else { "add // {}" };
                merger.set("kind", "jq");
                merger.set("jq", format!("{failed}{merged} | {}", steps.join(" | ")));
                return Ok(may_all_fail);
            }
            _ => {
                merger.set("kind", "merge");
                merger.set("deep", is_several.then_some(false));
                let has_data = self.answering().any(|backend| backend["encoding"] != "no-op");
                merger.set("at_least", (is_several && has_data && proxy["sequential"] != true).then_some(1));
            }
        }
        Ok(false)
    }

    fn api_keys(&self) -> Option<ApiKeys<'f>> {
        let of_endpoint = self.keys["extra_config"].get("auth/api-keys")?;
        Some(ApiKeys { of_service: &self.file.root["extra_config"]["auth/api-keys"], of_endpoint })
    }

    fn add_guards(&self, merger: &mut Table, shared: &mut Shared, remarks: &mut Remarks) -> Result<(), Closed> {
        let mut rules = Vec::new();
        for table in [&self.file.root, self.keys] {
            if let Some(keys) = table["extra_config"].get("security/bot-detector") {
                rules.push(guard::bot_rule(keys, self.file)?);
            }
        }
        let header = |name: &str| request::header_placeholder(name, self.claims());
        let mut limits =
            guard::rate_limits(self.extra("qos/ratelimit/router"), |name| self.path.capture(name), header, remarks);
        match (self.keys["extra_config"].get("auth/validator"), self.api_keys()) {
            (Some(_), Some(_)) => return Err(Closed("both a token and an API key, since Tom takes either".into())),
            (Some(keys), None) => {
                merger.set("auth", "");
                let auth = guard::validator(keys, &self.file.folder, merger, &mut rules, remarks)?;
                merger.set("auth", shared.auths.add("jwt", auth, "", "SECRET"));
            }
            (None, Some(api_keys)) => {
                merger.set("auth", shared.auths.add("api_keys", api_keys.auth()?, "", ""));
                merger.set("roles", Some(api_keys.roles()).filter(|roles| !roles.is_empty()));
                let of_each_key = json!({ "client_max_rate": api_keys.of_endpoint["client_max_rate"] });
                for mut limit in guard::rate_limits(&of_each_key, |_| None, header, remarks) {
                    limit["by"] = "{jwt.sub}".into();
                    limits.push(limit);
                }
            }
            (None, None) => {}
        }
        if let [backend] = self.backends {
            limits.extend(guard::rate_limits(
                &backend["extra_config"]["qos/ratelimit/proxy"],
                |_| None,
                header,
                remarks,
            ));
        }
        merger.set("require", guard::one_or_list(rules));
        merger.set("rate_limit", guard::one_or_list(limits));
        merger.set("schema", self.keys["extra_config"].get("validation/json-schema").map(guard::schema).transpose()?);
        Ok(())
    }

    /// For a rate limit on one of several backends, an adapter that fails once the limit is reached.
    fn backend_limit(&self, backend: &Value, shared: &mut Shared, remarks: &mut Remarks) -> Option<Table> {
        if self.backends.len() == 1 {
            return None;
        }
        // A backend has no limit for each client.
        let limits =
            guard::rate_limits(&backend["extra_config"]["qos/ratelimit/proxy"], |_| None, str::to_owned, remarks);
        let limit = limits.into_iter().find(|limit| limit["by"] == "everyone")?;
        let path = format!("/__limits/{}", shared.limits.len() + 1);
        let mut merger = Table::default();
        merger.set("endpoint", format!("GET {path}"));
        merger.set("internal", true);
        merger.set("kind", "static");
        merger.set("rate_limit", limit);
        let mut adapter = Table::default();
        adapter.set("kind", "route");
        adapter.set("path", &*path);
        adapter.set("hidden", true);
        adapter.set("optional", true);
        shared.limits.insert(path, merger);
        Some(adapter)
    }

    /// Says whether the reply has tokens in it.
    fn add_signer(&self, merger: &mut Table, shared: &mut Shared, remarks: &mut Remarks) -> Result<bool, Closed> {
        let Some(keys) = self.keys["extra_config"].get("auth/signer") else { return Ok(false) };
        if matches!(&*self.output, "no-op" | "string" | "json-collection") {
            return Err(Closed(format!("a signer on an endpoint whose output encoding is `{}`", self.output)));
        }
        let sign = signer::sign(keys, &self.file.folder, &mut shared.signers, remarks)?;
        let is_signed = sign.is_some();
        merger.set("sign", sign);
        Ok(is_signed)
    }

    fn adapter(
        &self,
        backend: &'f Value,
        earlier: &[String],
        merger: &mut Table,
        shared: &mut Shared,
        remarks: &mut Remarks,
    ) -> Result<Table, Closed> {
        let extra = &backend["extra_config"];
        let is_old = self.file.is_old;
        let mut adapter = Table::default();
        let (name, table, secret) = upstream::of_backend(&self.file.root, backend, &self.hosts(backend), remarks)?;
        adapter.set("upstream", shared.upstreams.add(&name, table, &secret, "CLIENT_SECRET"));
        adapter.set("path", "");
        let pattern = backend["url_pattern"].as_str().unwrap_or_default();
        let path = self.path.fill(&format!("/{}", pattern.strip_prefix('/').unwrap_or(pattern)), earlier);
        let mut path = path.map_err(|(Unfit::Unsupported(why) | Unfit::Undefined(why))| Closed(why))?;
        for name in pattern.split("{input_headers.").skip(1).filter_map(|rest| rest.split('}').next()) {
            let placeholder = request::header_placeholder(name, self.claims());
            path = path.replace(&format!("{{header.{name}}}"), &format!("{{{placeholder}}}"));
        }
        match extra.get("backend/graphql") {
            Some(keys) => {
                let fill = |text: &str| self.path.fill(text, earlier).ok();
                request::graphql(keys, &self.file.folder, fill, &mut adapter, remarks)?;
            }
            None => adapter
                .set("method", text(&backend["method"]).map(str::to_uppercase).filter(|method| *method != self.method)),
        }
        let lists = |name: &str, old_name: &str| {
            if is_old { (&self.keys[old_name], &Value::Null) } else { (&self.keys[name], &backend[name]) }
        };
        let (headers, own_headers) = lists("input_headers", "headers_to_pass");
        let (query, own_query) = lists("input_query_strings", "querystring_params");
        let claims = self.claims();
        let is_passed = self.is_pass_through() && extra.get("backend/graphql").is_none() && !is_shadow(backend);
        let listed = request::passed(headers, own_headers, str::eq_ignore_ascii_case);
        request::headers(&listed, claims, is_passed, &mut adapter, remarks);
        if let Some(api_keys) = self.api_keys() {
            let name = api_keys.header();
            // Tom holds the key back, unless it is set.
            if request::is_among(name, &listed) {
                adapter.set(&format!("headers.{}", key(name)), format!("{{header.{name}}}"));
            }
            if let Some(name) = api_keys.role_header() {
                adapter.set(&format!("headers.{}", key(name)), "{jwt.role}");
            }
        }

        let mut variable = |name: &str, secret: &str| {
            let take = || format!("${{{}}}", shared.variable_names.take(name, "secret").to_uppercase());
            shared.variables.entry(secret.into()).or_insert_with(take).clone()
        };
        let mut martian = Martian {
            adapter: &mut adapter,
            merger: is_passed.then_some(merger),
            claims,
            query: Vec::new(),
            variable: &mut variable,
        };
        martian.apply(&extra["modifier/martian"], remarks);
        let added: String = martian
            .query
            .iter()
            .enumerate()
            .map(|(index, pair)| format!("{}{pair}", if index > 0 || path.contains('?') { '&' } else { '?' }))
            .collect();
        adapter.set_with_variables("path", &(path.replace("${", "%24{") + &added));
        adapter.set(
            "forward_query",
            request::passed(query, own_query, |one, other| one == other)
                .map_or(Some(json!(true)), |names| (!names.is_empty()).then(|| json!(names))),
        );
        adapter.set("cache", extra.get("qos/http-cache").map(|_| true));
        if !self.is_pass_through() && !is_shadow(backend) {
            shaping::apply(backend, is_old, &mut adapter, remarks)?;
            let details = report_key(backend).map(|key| json!({ "report": key }));
            let relay = (extra["backend/http"]["return_error_code"] == true && self.answering().count() == 1)
                .then(|| self.relay_of_failures());
            adapter.set("on_status", details.map(|action| json!({ "4xx": action, "5xx": action })).or(relay));
        }
        Ok(adapter)
    }
}
