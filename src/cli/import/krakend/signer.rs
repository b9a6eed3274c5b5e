//! `auth/signer`, which turns objects in the reply into tokens.

use std::path::Path;

use serde_json::{Value, json};

use super::{
    file::{either, text, texts},
    remarks::{Closed, Remarks},
    secret,
    shared::Named,
};
use crate::cli::import::toml::Table;

/// Gives the merger's `sign`, unless there is nothing to sign.
pub(super) fn sign(
    keys: &Value,
    folder: &Path,
    signers: &mut Named,
    remarks: &mut Remarks,
) -> Result<Option<Value>, Closed> {
    let closed = |why: &str| Closed(format!("a signer {why}"));
    let fields = texts(either(keys, "keys_to_sign", "keys-to-sign"));
    if fields.is_empty() {
        return Ok(None);
    }
    let Some(algorithm @ ("HS256" | "HS384" | "HS512")) = text(&keys["alg"]) else {
        return Err(closed("with no shared secret; give its private key as PEM to a [signers] table, and add `sign`"));
    };
    if keys["full"] == true {
        return Err(closed("with `full`, since Tom's tokens are compact"));
    }
    if text(&keys["secret_url"]).is_some() {
        return Err(closed("with `secret_url`"));
    }
    let id = text(&keys["kid"]);
    let mut signer = Table::default();
    match (text(&keys["jwk_local_path"]), text(either(keys, "jwk_url", "jwk-url"))) {
        (Some(path), _) => secret::from_file(folder, path, id, &mut signer, remarks),
        (None, Some(url)) => secret::as_text(url, &mut signer),
        (None, None) => return Err(closed("with no keys")),
    }
    signer.set("algorithm", algorithm);
    signer.set("kid", id);
    remarks.note("a token whose claims have no `exp` gets one, five minutes on; the signer's `ttl` changes that");
    Ok(Some(json!({ "signer": signers.add("signer", signer, "", "SECRET"), "fields": fields })))
}
