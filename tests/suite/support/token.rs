//! An issuer of tokens.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::{
    hmac,
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair},
};
use serde_json::{Value, json};

pub(crate) const SECRET: &str = "0123456789abcdef0123456789abcdef";

pub(crate) enum Signer {
    Secret(String),
    P256(Box<rcgen::KeyPair>),
}

impl Signer {
    pub(crate) fn secret() -> Self {
        Self::Secret(SECRET.into())
    }

    pub(crate) fn elliptic() -> Self {
        Self::P256(Box::new(rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()))
    }

    pub(crate) fn pair(&self) -> &rcgen::KeyPair {
        let Self::P256(pair) = self else { panic!("a secret has no public key") };
        pair
    }

    pub(crate) fn jwk(&self, id: Option<&str>) -> Value {
        let (x, y) = self.pair().public_key_raw()[1..].split_at(32);
        json!({ "kty": "EC", "crv": "P-256", "kid": id, "x": URL_SAFE_NO_PAD.encode(x), "y": URL_SAFE_NO_PAD.encode(y) })
    }

    /// A good token, with these claims changed. A `null` removes one.
    pub(crate) fn token(&self, id: Option<&str>, changes: Value) -> String {
        let mut claims = json!({ "sub": "a/b", "aud": "shop", "iss": "us", "scope": "read write", "exp": 4e9 });
        changes.as_object().unwrap().iter().for_each(|(name, value)| claims[name] = value.clone());
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        let head = json!({ "alg": if matches!(self, Self::Secret(_)) { "HS256" } else { "ES256" }, "kid": id });
        let text = [head, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let signature = match self {
            Self::Secret(secret) => URL_SAFE_NO_PAD
                .encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), text.as_bytes())),
            Self::P256(pair) => {
                let random = SystemRandom::new();
                let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pair.serialized_der(), &random);
                URL_SAFE_NO_PAD.encode(key.unwrap().sign(&random, text.as_bytes()).unwrap())
            }
        };
        format!("{text}.{signature}")
    }

    pub(crate) fn bearer(&self, id: Option<&str>, changes: Value) -> String {
        format!("Authorization: Bearer {}", self.token(id, changes))
    }
}
