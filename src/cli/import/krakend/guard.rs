//! An endpoint's token validator, rate limits and request schema.

use std::path::Path;

use serde_json::{Value, json};

use super::{
    file::{File, duration_text, either, millis, text, texts},
    remarks::{Closed, Remarks},
    secret,
};
use crate::cli::import::toml::Table;

const ALGORITHMS: [&str; 12] =
    ["HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];

/// Claims that are never lists, and so need no commas.
const SINGLE_CLAIMS: [&str; 9] =
    ["sub", "iss", "jti", "exp", "email", "name", "given_name", "family_name", "preferred_username"];

/// Gives the `[auth]` table, and puts what the caller must have into `merger` and `rules`.
pub(super) fn validator(
    keys: &Value,
    folder: &Path,
    merger: &mut Table,
    rules: &mut Vec<Value>,
    remarks: &mut Remarks,
) -> Result<Table, Closed> {
    let closed = |why: &str| Closed(format!("a validator {why}"));
    let algorithm = text(&keys["alg"])
        .filter(|name| ALGORITHMS.contains(name))
        .ok_or_else(|| closed("with an `alg` that Tom lacks, or none"))?;
    if let Some(key) = ["auth_header_name", "secret_url"]
        .into_iter()
        .find(|key| text(&keys[key]).is_some_and(|value| value != "Authorization"))
    {
        return Err(closed(&format!("with `{key}`")));
    }
    let mut auth = Table::default();
    let audiences = texts(&keys["audience"]);
    auth.set("kind", "jwt");
    match (text(&keys["jwk_local_path"]), text(either(keys, "jwk_url", "jwk-url"))) {
        (None, None) => return Err(closed("with no keys")),
        (Some(path), _) if algorithm.starts_with("HS") => secret::from_file(folder, path, None, &mut auth, remarks),
        (None, Some(url)) if algorithm.starts_with("HS") => secret::as_text(url, &mut auth),
        (Some(path), _) => auth.set("jwks_file", path),
        (None, Some(url)) => auth.set("jwks_url", url),
    }
    auth.set("algorithms", algorithm);
    auth.set("issuer", text(&keys["issuer"]));
    auth.set(
        "audience",
        audiences.first().map(|first| json!(first)).or(auth.entries.contains_key("jwks_url").then(|| json!([]))),
    );
    auth.set("leeway", millis(&keys["leeway"]).map(|time| duration_text(time.min(3_600_000))));
    auth.set("cookie", text(&keys["cookie_key"]).unwrap_or("access_token"));
    if audiences.len() > 1 {
        rules.push(
            json!({ "that": format!("{} - ([$request.jwt.aud] | flatten) == []", json!(audiences)), "status": 401 }),
        );
    }
    let roles = texts(&keys["roles"]);
    if !roles.is_empty() {
        let claim = text(&keys["roles_key"]).filter(|claim| *claim != "roles");
        auth.set("roles_claim", claim.map(|claim| claim_path(claim, keys["roles_key_is_nested"] == true)));
        merger.set("roles", roles);
    }
    let scopes = texts(&keys["scopes"]);
    let needs_all = keys["scopes_matcher"] == "all";
    let scopes_key = if scopes.is_empty() { None } else { text(&keys["scopes_key"]) };
    match scopes_key {
        Some("scope") if needs_all || scopes.len() == 1 => merger.set("scopes", scopes),
        Some(claim) => {
            let (path, wanted): (String, _) = (claim.split('.').map(super::jq::field).collect(), json!(scopes));
            let lacking = format!("{wanted} - [$request.jwt{path} | .. | strings | split(\" \")[]]");
            rules.push(if needs_all { format!("{lacking} == []") } else { format!("{lacking} != {wanted}") }.into());
        }
        None if !scopes.is_empty() => remarks.note("with no `scopes_key`, KrakenD does not check `scopes`"),
        None => {}
    }
    for key in ["jwk_fingerprints", "jwk_local_ca"].into_iter().filter(|key| !texts(&keys[key]).is_empty()) {
        remarks.lose(format!("`{key}`, so the key set's server is trusted by the system's CAs"));
    }
    Ok(auth)
}

/// The rule that stands for a bot detector.
pub(super) fn bot_rule(keys: &Value, file: &File) -> Result<Value, Closed> {
    let list = |name: &str, old_names: [&str; 2]| {
        let mut listed = texts(&keys[name]);
        if file.is_old {
            listed.extend(old_names.into_iter().flat_map(|old_name| texts(&keys[old_name])));
        }
        listed
    };
    let allowed = list("allow", ["whitelist", "allowlist"]);
    let denied = list("deny", ["blacklist", "denylist"]);
    let mut signs = Vec::new();
    if !denied.is_empty() {
        signs.push(format!("IN({}[])", json!(denied)));
    }
    for pattern in texts(&keys["patterns"]) {
        if regex::Regex::new(pattern).is_err() {
            return Err(Closed(format!("a bot detector with the pattern `{pattern}`")));
        }
        signs.push(format!("test({})", json!(pattern)));
    }
    let takes_empty = keys["empty_user_agent_is_bot"] != true;
    let mut rule =
        format!(r#"[$request.headers["user-agent"]] | flatten | .[0] // "" | if . == "" then {takes_empty}"#);
    if !allowed.is_empty() {
        rule += &format!(" elif IN({}[]) then true", json!(allowed));
    }
    let otherwise = if signs.is_empty() { "true".into() } else { format!("({}) | not", signs.join(" or ")) };
    Ok(format!("{rule} else {otherwise} end").into())
}

/// A claim's name as a dotted path. A URL is one name, whatever dots it has.
pub(super) fn claim_path(name: &str, is_nested: bool) -> String {
    if is_nested && !name.starts_with("http") {
        name.split('.').map(step).collect::<Vec<_>>().join(".")
    } else {
        step(name)
    }
}

/// KrakenD joins a claim that is a list with commas.
pub(super) fn claim_filter(claim: &str) -> &'static str {
    if SINGLE_CLAIMS.contains(&claim) { "" } else { "|join" }
}

pub(super) fn step(name: &str) -> String {
    let is_plain = name.chars().all(|char| char.is_ascii_alphanumeric() || "_-".contains(char));
    if is_plain { name.into() } else { Value::from(name).to_string() }
}

pub(super) fn one_or_list(mut all: Vec<Value>) -> Option<Value> {
    if all.len() > 1 { Some(all.into()) } else { all.pop() }
}

/// `capture` and `header` give what stands for a path parameter and a header in Tom.
pub(super) fn rate_limits(
    keys: &Value,
    capture: impl Fn(&str) -> Option<String>,
    header: impl Fn(&str) -> String,
    remarks: &mut Remarks,
) -> Vec<Value> {
    let every = millis(&keys["every"]).unwrap_or(1000) as f64;
    // Tom's bucket holds as many requests as it gains in `per`.
    let limit = |rate: &Value, capacity: &Value| {
        let rate = rate.as_f64().filter(|rate| *rate > 0.0)?;
        let requests =
            capacity.as_f64().filter(|size| *size >= 1.0).unwrap_or(rate).clamp(1.0, u32::MAX.into()).floor();
        Some(
            json!({ "requests": requests as u32, "per": duration_text((requests / rate * every).clamp(1.0, 3e11).ceil() as u64) }),
        )
    };
    let mut overall = limit(either(keys, "max_rate", "maxRate"), &keys["capacity"]);
    if let Some(limit) = &mut overall {
        limit["by"] = "everyone".into();
    }
    let mut each = limit(either(keys, "client_max_rate", "clientMaxRate"), &keys["client_capacity"]);
    match (&mut each, text(&keys["strategy"]).map(str::to_lowercase).as_deref(), text(&keys["key"])) {
        (Some(limit), Some("header"), Some(name)) => limit["by"] = format!("{{{}:-none}}", header(name)).into(),
        (Some(limit), Some("param"), Some(name)) if let Some(name) = capture(name) => {
            limit["by"] = format!("{{{name}}}").into()
        }
        (Some(_), _, Some(name)) => {
            remarks.note(format!("the client's address comes from `server.trusted_proxies`, not from {name}"))
        }
        _ => {}
    }
    each.into_iter().chain(overall).collect()
}

/// TOML has no null, so a schema that needs one cannot be written in it.
pub(super) fn schema(written: &Value) -> Result<Value, Closed> {
    fn without_null(value: &Value) -> Option<Value> {
        let is_kept =
            |(key, member): &(&String, &Value)| !(member.is_null() && matches!(key.as_str(), "default" | "example"));
        match value {
            Value::Null => None,
            Value::Array(elements) => elements.iter().map(without_null).collect(),
            Value::Object(members) => {
                members.iter().filter(is_kept).map(|(key, member)| Some((key, without_null(member)?))).collect()
            }
            scalar => Some(scalar.clone()),
        }
    }
    let mut schema = without_null(written).filter(Value::is_object);
    schema
        .iter_mut()
        .filter(|schema| schema.get("$schema").is_none())
        .for_each(|schema| schema["$schema"] = "http://json-schema.org/draft-07/schema#".into());
    schema.ok_or_else(|| {
        Closed("a request schema that TOML cannot hold; save it as a file, and name that in `schema`".into())
    })
}
