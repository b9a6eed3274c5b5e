//! An issuer's published keys, fetched when first needed and again as they rotate.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use jsonwebtoken::{
    AlgorithmFamily, DecodingKey, Header,
    jwk::{Jwk, PublicKeyUse},
};
use serde::Deserialize;
use tokio::{sync::Mutex, time::Instant};

use crate::{Body, Error, ErrorKind, Result};

const REFRESH_AFTER: Duration = Duration::from_secs(300);
/// How long keys are still believed while the issuer cannot be reached.
const EXPIRE_AFTER: Duration = Duration::from_secs(3600);
/// Made-up key ids must not turn into a flood of fetches.
const BETWEEN_FETCHES: Duration = Duration::from_secs(1);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DOCUMENT: usize = 1 << 20;

pub(crate) struct Jwks {
    url: reqwest::Url,
    client: reqwest::Client,
    current: ArcSwapOption<KeySet>,
    next_fetch: Arc<Mutex<Instant>>,
}

struct KeySet {
    keys: Vec<(Option<String>, DecodingKey)>,
    fetched: Instant,
}

impl Jwks {
    pub(crate) fn new(url: reqwest::Url, client: reqwest::Client) -> Self {
        Self { url, client, current: ArcSwapOption::empty(), next_fetch: Arc::new(Mutex::new(Instant::now())) }
    }

    /// The keys that may have signed a token with this head.
    pub(super) async fn keys_for(self: &Arc<Self>, head: &Header) -> Result<Vec<DecodingKey>> {
        let usable = || self.current.load_full().filter(|set| set.fetched.elapsed() < EXPIRE_AFTER);
        let named = |set: &KeySet| -> Vec<_> {
            set.keys
                .iter()
                .filter(|(id, _)| head.kid.is_none() || id.is_none() || *id == head.kid)
                .map(|(_, key)| key.clone())
                .collect()
        };
        if let Some((set, keys)) = usable().map(|set| (set.clone(), named(&set))).filter(|(_, keys)| !keys.is_empty()) {
            if set.fetched.elapsed() > REFRESH_AFTER
                && let Ok(mut next_fetch) = self.next_fetch.clone().try_lock_owned()
            {
                let this = self.clone();
                tokio::spawn(async move { this.refresh(&mut next_fetch).await });
            }
            return Ok(keys);
        }
        self.catch_up().await;
        let unavailable = || Error::new(ErrorKind::Unavailable, "the keys to check the token with cannot be fetched");
        usable().map(|set| named(&set)).ok_or_else(unavailable)
    }

    /// Fetches the keys again, unless that was just done.
    pub(super) async fn catch_up(&self) {
        self.refresh(&mut *self.next_fetch.lock().await).await;
    }

    async fn refresh(&self, next_fetch: &mut Instant) {
        if Instant::now() < *next_fetch {
            return;
        }
        let fetched = self.fetch().await;
        // The very first fetch must not delay noticing a rotation.
        if fetched.is_err() || self.current.load().is_some() {
            *next_fetch = Instant::now() + BETWEEN_FETCHES;
        }
        match fetched {
            Ok(set) => self.current.store(Some(Arc::new(set))),
            Err(error) => tracing::warn!("cannot fetch the JWKS: {error}"),
        }
    }

    async fn fetch(&self) -> Result<KeySet> {
        #[derive(Deserialize)]
        struct Document {
            keys: Vec<serde_json::Value>,
        }

        let response = self.client.get(self.url.clone()).timeout(FETCH_TIMEOUT).send().await?.error_for_status()?;
        let document: Document =
            serde_json::from_slice(&Body::wrap(reqwest::Body::from(response)).read(MAX_DOCUMENT).await?)?;
        // One key of an unknown kind must not spoil the set, and a published secret is no secret.
        let keys = document.keys.into_iter().filter_map(|key| {
            let jwk: Jwk = serde_json::from_value(key).ok()?;
            let key = DecodingKey::from_jwk(&jwk).ok().filter(|key| key.family() != AlgorithmFamily::Hmac)?;
            (jwk.common.public_key_use != Some(PublicKeyUse::Encryption)).then_some((jwk.common.key_id, key))
        });
        Ok(KeySet { keys: keys.collect(), fetched: Instant::now() })
    }
}
