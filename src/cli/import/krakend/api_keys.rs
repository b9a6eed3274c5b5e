//! `auth/api-keys`: the service's keys, and what an endpoint asks of them.

use base64::{Engine, prelude::BASE64_STANDARD};
use indexmap::IndexMap;
use ring::digest;
use serde_json::{Value, json};

use super::{
    file::{text, texts},
    remarks::Closed,
};
use crate::{cli::import::toml::Table, store::hex};

pub(super) struct ApiKeys<'f> {
    pub(super) of_service: &'f Value,
    pub(super) of_endpoint: &'f Value,
}

impl<'f> ApiKeys<'f> {
    fn setting(&self, key: &str) -> Option<&'f str> {
        text(&self.of_endpoint[key]).or(text(&self.of_service[key]))
    }

    pub(super) fn header(&self) -> &'f str {
        self.setting("identifier").unwrap_or("Authorization")
    }

    /// The header that tells a backend the claim `role`.
    pub(super) fn role_header(&self) -> Option<&'f str> {
        text(&self.of_service["propagate_role"])
    }

    /// A key must have one of these, if there are any.
    pub(super) fn roles(&self) -> Vec<&'f str> {
        texts(&self.of_endpoint["roles"])
    }

    /// The `[auth]` table. It has the keys' digests, and no key.
    pub(super) fn auth(&self) -> Result<Table, Closed> {
        if self.setting("strategy").is_some_and(|strategy| strategy != "header") {
            return Err(Closed("API keys that are not sent in a header".into()));
        }
        let mut claims_by_digest = IndexMap::new();
        for (index, entry) in self.of_service["keys"].as_array().into_iter().flatten().enumerate() {
            let Some(key) = text(&entry["key"]) else { continue };
            for digest in self.digests(key)? {
                claims_by_digest.insert(digest, self.claims(index, entry));
            }
        }
        if claims_by_digest.is_empty() {
            return Err(Closed("`auth/api-keys`, for which the service lists no key".into()));
        }
        let keys = claims_by_digest.into_iter().map(|(digest, claims)| json!({ "sha256": digest, "claims": claims }));
        let mut auth = Table::default();
        auth.set("kind", "api_key");
        auth.set("header", self.header());
        auth.set_lines("keys", keys);
        Ok(auth)
    }

    /// One for each way in which the key may be sent. Tom takes it with and without `Bearer`.
    fn digests(&self, key: &str) -> Result<Vec<String>, Closed> {
        match (text(&self.of_service["hash"]), text(&self.of_service["salt"])) {
            (None | Some("plain"), _) if self.header().eq_ignore_ascii_case("authorization") => {
                let as_user = format!("Basic {}", BASE64_STANDARD.encode(format!("{key}:")));
                Ok(vec![sha256(key), sha256(&as_user)])
            }
            (None | Some("plain"), _) => Ok(vec![sha256(key)]),
            (Some("sha256"), None) => Ok(vec![key.to_ascii_lowercase()]),
            _ => Err(Closed("API keys that have a salt, or another hash than SHA-256".into())),
        }
    }

    fn claims(&self, index: usize, entry: &Value) -> Value {
        let own = texts(&entry["roles"]);
        let mut claims = json!({ "sub": format!("key-{}", index + 1), "roles": own });
        if self.role_header().is_some() {
            let wanted = self.roles();
            claims["role"] = own.into_iter().find(|role| wanted.contains(role)).unwrap_or("ANY").into();
        }
        claims
    }
}

fn sha256(text: &str) -> String {
    hex(digest::digest(&digest::SHA256, text.as_bytes()).as_ref())
}
