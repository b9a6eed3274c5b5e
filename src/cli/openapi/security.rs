//! The `[auth]` tables as security schemes.

use serde_json::{Map, Value, json};

use super::Route;
use crate::{Result, config::Section};

pub(super) fn schemes(root: &Section<'_>) -> Result<Map<String, Value>> {
    let mut schemes = Map::new();
    for (name, auth) in root.children("auth")? {
        let text = |key| Ok::<_, crate::Error>(auth.json(key)?.map(|value| value.to_text().into_owned()));
        let key_in = |place: &str, name: String| json!({ "type": "apiKey", "in": place, "name": name });
        if text("kind")?.as_deref() == Some("api_key") {
            schemes.insert(scheme_name(name, ""), key_in("header", text("header")?.unwrap_or("X-Api-Key".into())));
            continue;
        }
        schemes.insert(scheme_name(name, ""), json!({ "type": "http", "scheme": "bearer", "bearerFormat": "JWT" }));
        for place in ["cookie", "query"] {
            schemes.extend(text(place)?.map(|written| (scheme_name(name, place), key_in(place, written))));
        }
    }
    Ok(schemes)
}

fn scheme_name(auth: &str, place: &str) -> String {
    let plain = auth.replace(|char: char| !char.is_ascii_alphanumeric() && !"_-".contains(char), "_");
    if place.is_empty() { plain } else { format!("{plain}.{place}") }
}

impl Route<'_> {
    pub(super) fn security(&self) -> Result<Option<Value>> {
        let Some((guard, written)) = self.merger.guard.as_ref().zip(self.section.json("auth")?) else {
            return Ok(None);
        };
        let names = written.elements().map_or_else(|| vec![written.clone()], Iterator::collect);
        let mut choices = Vec::new();
        for (name, auth) in names.iter().zip(&guard.auths) {
            let places = [Some(""), auth.token_cookie().map(|_| "cookie"), auth.token_parameter().map(|_| "query")];
            choices.extend(
                places.into_iter().flatten().map(|place| json!({ scheme_name(&name.to_text(), place): guard.scopes })),
            );
        }
        choices.extend(guard.is_optional.then(|| json!({})));
        Ok(Some(choices.into()))
    }
}
