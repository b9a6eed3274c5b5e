//! The `[auth]` tables as security schemes.

use serde_json::{Map, Value, json};

use super::Route;
use crate::{
    Credential,
    pipeline::plan::{Auth, Plan},
};

pub(super) fn schemes(plan: &Plan) -> Map<String, Value> {
    plan.auths.iter().flat_map(|auth| schemes_of(auth)).collect()
}

/// The first has the table's name, and each other one its place too.
fn schemes_of(auth: &Auth) -> Vec<(String, Value)> {
    let name = auth.name.replace(|char: char| !char.is_ascii_alphanumeric() && !"_-".contains(char), "_");
    let key_in = |place: &'static str, key: &str| (place, json!({ "type": "apiKey", "in": place, "name": key }));
    let mut schemes = Vec::new();
    for credential in &auth.credentials {
        let (place, scheme) = match credential {
            Credential::Bearer if auth.kind == "introspection" => {
                ("bearer", json!({ "type": "http", "scheme": "bearer" }))
            }
            Credential::Bearer => ("bearer", json!({ "type": "http", "scheme": "bearer", "bearerFormat": "JWT" })),
            Credential::Header(header) => key_in("header", &title_case(header.as_str())),
            Credential::Query(parameter) => key_in("query", parameter),
            Credential::Cookie(cookie) | Credential::OwnCookie(cookie) => key_in("cookie", cookie),
        };
        let scheme_name = if schemes.is_empty() { name.clone() } else { format!("{name}.{place}") };
        schemes.push((scheme_name, scheme));
    }
    schemes
}

fn title_case(header: &str) -> String {
    let mut text = String::new();
    for char in header.chars() {
        let starts_word = text.is_empty() || text.ends_with('-');
        text.push(if starts_word { char.to_ascii_uppercase() } else { char });
    }
    text
}

impl Route<'_> {
    pub(super) fn security(&self) -> Option<Value> {
        let guard = self.merger.guard.as_deref().or_else(|| self.nested_guard())?;
        let mut choices = Vec::new();
        for (name, _) in guard.auths.iter().flat_map(|auth| schemes_of(auth)) {
            choices.push(json!({ name: guard.scopes }));
        }
        if guard.is_optional {
            choices.push(json!({}));
        }
        Some(choices.into())
    }
}
