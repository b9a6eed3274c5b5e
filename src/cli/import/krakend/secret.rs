//! A validator's or a signer's shared key, which KrakenD reads from a key set and Tom from a variable.
//!
//! The comments that name the key set also keep two sets from sharing one variable.

use std::path::Path;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::Value;

use super::remarks::Remarks;
use crate::{
    cli::import::toml::Table,
    data::{charset, redact},
};

/// `id` names the one key that is meant.
pub(super) fn from_file(folder: &Path, path: &str, id: Option<&str>, auth: &mut Table, remarks: &mut Remarks) {
    let keys = shared_keys(&folder.join(path), id).unwrap_or_default();
    if keys.len() > 1 {
        remarks.lose(format!("all but one of the shared keys in {path}; give each other an [auth] table of its own"));
    }
    if keys.iter().all(|key| is_text(key)) {
        return as_text(path, auth);
    }
    auth.comments.push(format!("The secret is the key `k` in {path}, as it is written there."));
    auth.set_with_variables("secret", "${SECRET}");
    auth.set("secret_is_base64", true);
}

pub(super) fn as_text(place: &str, auth: &mut Table) {
    auth.comments.push(format!("The secret is the key `k` in {}, decoded from base64.", redact::url(place)));
    auth.comments.push("If that is not text, give `k` as it is, and add `secret_is_base64 = true`.".into());
    auth.set_with_variables("secret", "${SECRET}");
}

fn shared_keys(path: &Path, id: Option<&str>) -> Option<Vec<Vec<u8>>> {
    // A device or a pipe may never end.
    if !path.is_file() {
        return None;
    }
    let set: Value = serde_json::from_str(&charset::read_text(path).ok()?).ok()?;
    let meant = set["keys"].as_array()?.iter().filter(|key| id.is_none_or(|id| key["kid"] == id));
    let written = meant.filter_map(|key| key["k"].as_str());
    Some(written.filter_map(|key| BASE64_URL_SAFE_NO_PAD.decode(key.trim_end_matches('=')).ok()).collect())
}

/// Whether a variable can hold it as it is.
fn is_text(key: &[u8]) -> bool {
    std::str::from_utf8(key).is_ok_and(|text| !text.contains(char::is_control) && text == text.trim())
}
