//! A KrakenD file as KrakenD reads it: leniently, with keys in any letter case and namespaces old and new.

use std::{
    path::{Path, PathBuf},
    sync::LazyLock,
};

use regex::Regex;
use serde_json::Value;

use super::loose;
use crate::{
    Error, Result,
    data::{charset, document::Document},
};

/// The end of each old namespace that starts with `github.com`, with the name that it has in version 3.
const OLD_NAMESPACES: [(&str, &str); 12] = [
    ("krakend-jose/validator", "auth/validator"),
    ("krakend-jose/signer", "auth/signer"),
    ("krakend-oauth2-clientcredentials", "auth/client-credentials"),
    ("krakend-ratelimit/juju/router", "qos/ratelimit/router"),
    ("krakend-ratelimit/juju/proxy", "qos/ratelimit/proxy"),
    ("krakend-circuitbreaker/gobreaker", "qos/circuit-breaker"),
    ("krakend-httpcache", "qos/http-cache"),
    ("krakend-martian", "modifier/martian"),
    ("krakend-jsonschema", "validation/json-schema"),
    ("krakend/proxy", "proxy"),
    ("krakend/http", "backend/http"),
    ("krakend/transport/http/client/graphql", "backend/graphql"),
];
/// The same for those of the whole service, which start with `github_com`.
const OLD_SERVICE_NAMESPACES: [(&str, &str); 8] = [
    ("-botdetector", "security/bot-detector"),
    ("-cors", "security/cors"),
    ("-httpsecure", "security/http"),
    ("-metrics", "telemetry/metrics"),
    ("-opencensus", "telemetry/opencensus"),
    ("bloomfilter", "auth/revoker"),
    ("server/handler", "plugin/http-server"),
    ("router/gin", "router"),
];

/// The namespaces whose keys KrakenD takes in any letter case.
const IN_ANY_CASE: [&str; 4] = ["auth/validator", "auth/signer", "security/bot-detector", "router"];

static TEMPLATE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"\{\{-?\s*(env|marshal|include|template|range|if|with|define)\b|\{\{-?\s+[.$]")
        .expect("the regex is valid")
});
static DURATION_PART: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"([0-9]*\.?[0-9]+)(ns|us|µs|ms|s|m|h)").expect("the regex is valid"));

pub(super) struct File {
    name: String,
    pub(super) folder: PathBuf,
    text: String,
    /// TOML has none.
    document: Option<Document>,
    pub(super) root: Value,
    pub(super) is_old: bool,
}

impl File {
    pub(super) fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let text = charset::read_text(path)?;
        let at =
            |offset: usize| format!("{name}:{}", text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1);
        let template = |offset| {
            let how = "render it first, with `FC_ENABLE=1 FC_OUT=out.json krakend check -c FILE`, and import out.json";
            Error::config(format!("{}: this is a template of KrakenD's flexible configuration; {how}", at(offset)))
        };
        // These belong to a backend's own template, which is filled in for each request.
        let is_of_request = |rest: &str| ["req_", "resp_"].iter().any(|start| rest.starts_with(start));
        let found = TEMPLATE.find_iter(&text).find(|found| !is_of_request(&text[found.end()..]));
        found.map_or(Ok(()), |found| Err(template(found.start())))?;
        let or_template = |error| text.find("{{").map_or(error, template);
        let (document, mut root) = if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml")) {
            let wrong = |error: toml::de::Error| {
                Error::config(format!("{}: {}", at(error.span().unwrap_or_default().start), error.message()))
            };
            (None, toml::from_str(&text).map_err(wrong).map_err(or_template)?)
        } else {
            let document = Document::guess(&name, &text).map_err(or_template)?;
            let root = serde_json::from_slice(document.json.as_bytes())
                .map_err(|error| Error::config(format!("{name}: {error}")))?;
            (Some(document), root)
        };
        loose::tighten(&mut root);
        rename_namespaces(&mut root, &["endpoints", "backend"]);
        let folder = path.parent().unwrap_or(path).into();
        let file = Self { is_old: root["version"] == 2, name, folder, text, document, root };
        if !file.is_old && file.root["version"] != 3 {
            return Err(file.mistake("/version", "a KrakenD config has the `version` 2 or 3"));
        }
        if !matches!(file.root["endpoints"], Value::Array(_) | Value::Null) {
            return Err(file.mistake("/endpoints", "`endpoints` must be a list"));
        }
        Ok(file)
    }

    /// `pointer` is a JSON pointer.
    pub(super) fn mistake(&self, pointer: &str, why: &str) -> Error {
        let in_toml = || {
            let number = pointer.split('/').nth(2).and_then(|number| number.parse().ok());
            let mut starts = self.text.lines().enumerate().filter(|(_, line)| line.trim() == "[[endpoints]]");
            format!("{}:{}", self.name, number.and_then(|number| starts.nth(number)).map_or(1, |(index, _)| index + 1))
        };
        Error::config(format!(
            "{}: {why}",
            self.document.as_ref().map_or_else(in_toml, |document| document.place(pointer))
        ))
    }

    /// The duration at `pointer` in milliseconds, unless it is absent or zero.
    pub(super) fn duration(&self, pointer: &str) -> Result<Option<u64>> {
        match self.root.pointer(pointer) {
            None | Some(Value::Null | Value::String(_)) => Ok(self.root.pointer(pointer).and_then(millis)),
            Some(_) => Err(self.mistake(pointer, "a bare number counts nanoseconds; write the unit, as in \"3s\"")),
        }
    }
}

/// `levels` are the keys that lead on to further tables of settings.
fn rename_namespaces(table: &mut Value, levels: &[&str]) {
    if let Some(Value::Object(extra)) = table.get_mut("extra_config") {
        *extra = std::mem::take(extra).into_iter().map(|(name, value)| (namespace(name), value)).collect();
        for (name, keys) in extra {
            if IN_ANY_CASE.contains(&name.as_str()) {
                loose::lower_keys(keys);
            }
        }
    }
    let Some((key, deeper)) = levels.split_first() else { return };
    for inner in table.get_mut(*key).and_then(Value::as_array_mut).into_iter().flatten() {
        rename_namespaces(inner, deeper);
    }
}

fn namespace(written: String) -> String {
    let known: &[_] = match written.split('/').next() {
        Some("github.com") => &OLD_NAMESPACES,
        Some("github_com") => &OLD_SERVICE_NAMESPACES,
        _ => &[],
    };
    known.iter().find(|(end, _)| written.ends_with(end)).map_or(written.clone(), |(_, name)| name.to_string())
}

/// A duration as Go writes it. KrakenD takes one that it cannot read for none.
pub(super) fn millis(written: &Value) -> Option<u64> {
    let text = written.as_str().filter(|text| DURATION_PART.replace_all(text, "").is_empty())?;
    let unit = |name: &str| {
        [("ns", 1e-6), ("ms", 1.0), ("s", 1e3), ("m", 6e4), ("h", 3.6e6)]
            .iter()
            .find(|unit| unit.0 == name)
            .map_or(1e-3, |unit| unit.1)
    };
    let total: f64 =
        DURATION_PART.captures_iter(text).map(|part| part[1].parse().unwrap_or(0.0) * unit(&part[2])).sum();
    (total > 0.0).then(|| total.ceil().min(3e11) as u64)
}

pub(super) fn duration_text(millis: u64) -> String {
    let (size, unit) = [(3_600_000, "h"), (60_000, "m"), (1000, "s")]
        .into_iter()
        .find(|(size, _)| millis.is_multiple_of(*size))
        .unwrap_or((1, "ms"));
    format!("{}{unit}", millis / size)
}

/// A string that is not empty.
pub(super) fn text(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

/// A list of strings, or one in its place.
pub(super) fn texts(value: &Value) -> Vec<&str> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().filter_map(text).collect()
}

/// The namespaces of a table's `extra_config`, less those that are comments.
pub(super) fn namespaces(table: &Value) -> impl Iterator<Item = (&str, &Value)> {
    let all = table["extra_config"].as_object().into_iter().flatten();
    all.map(|(name, keys)| (name.as_str(), keys)).filter(|(name, _)| !name.starts_with(['@', '$', '_', '#']))
}

/// A setting under either of its names.
pub(super) fn either<'a>(keys: &'a Value, name: &str, old_name: &str) -> &'a Value {
    keys.get(name).unwrap_or(&keys[old_name])
}
