//! Rate limits, by the generic cell rate algorithm: a burst of `requests`, refilled evenly over `per`.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    num::NonZeroU32,
    sync::Arc,
    time::Duration,
};

use governor::{DefaultDirectRateLimiter, Quota, clock::Clock};
use http::{StatusCode, header::RETRY_AFTER};

use crate::{Error, Result, Template, data::template::Values};

/// Callers remembered by one limit. Past it, those least often seen are forgotten.
const MAX_CALLERS: usize = 100_000;

pub(crate) struct RateLimit {
    /// What tells callers apart. With none, their addresses do.
    pub(crate) by: Option<Template>,
    pub(crate) limiter: Arc<Limiter>,
    /// The server, this limit's name in it, and how long to wait for it.
    #[cfg(feature = "redis")]
    pub(crate) shared: Option<(Arc<crate::Redis>, String, Duration)>,
}

pub(crate) struct Limiter {
    quota: Quota,
    per: Duration,
    hasher: RandomState,
    callers: quick_cache::sync::Cache<u64, Arc<DefaultDirectRateLimiter>>,
}

impl RateLimit {
    pub(crate) async fn check_address(&self, client: Option<IpAddr>) -> Result<()> {
        match client {
            _ if self.by.is_some() => Ok(()),
            Some(IpAddr::V4(address)) => self.check(&address.octets()).await,
            // One subscriber has a whole /64 to pick addresses from.
            Some(IpAddr::V6(address)) => self.check(&address.octets()[..8]).await,
            None => self.check(&[]).await,
        }
    }

    pub(crate) async fn check_template(&self, values: &impl Values) -> Result<()> {
        match &self.by {
            Some(template) => self.check(template.render(values)?.as_bytes()).await,
            None => Ok(()),
        }
    }

    async fn check(&self, caller: &[u8]) -> Result<()> {
        // The local count is kept up even while Redis decides, so that an outage grants no new burst.
        let wait = self.limiter.wait(caller);
        #[cfg(feature = "redis")]
        let wait = self.shared_wait(caller).await.unwrap_or(wait);
        let Some(wait) = wait else { return Ok(()) };
        let (requests, per) = (self.limiter.quota.burst_size(), humantime::format_duration(self.limiter.per));
        let refusal =
            Error::refuse(StatusCode::TOO_MANY_REQUESTS, format!("the rate_limit is {requests} requests per {per}"));
        Err(refusal.with_header(RETRY_AFTER, (wait.as_secs_f64().ceil().max(1.0) as u64).into()))
    }

    /// `None` if there is no Redis to ask.
    #[cfg(feature = "redis")]
    async fn shared_wait(&self, caller: &[u8]) -> Option<Option<Duration>> {
        /// The key holds when the caller's allowance will be full again, in microseconds of Redis's clock.
        const SCRIPT: &str = "
            local time = redis.call('TIME')
            local now, cost, burst = time[1] * 1e6 + time[2], tonumber(ARGV[1]), tonumber(ARGV[2])
            local full = math.max(tonumber(redis.call('GET', KEYS[1])) or 0, now) + cost
            if full - now > cost * burst then return {math.ceil(full - now - cost * burst)} end
            redis.call('SET', KEYS[1], string.format('%.0f', full), 'PX', string.format('%.0f', (full - now) / 1000 + 1))
            return {0}";

        let (redis, name, max_wait) = self.shared.as_ref()?;
        // A caller may be told apart by an API key, which must not be stored.
        let digest = siphasher::sip128::SipHasher13::new().hash(caller).as_u128();
        let quota = self.limiter.quota;
        let arguments = [quota.replenish_interval().as_micros().max(1).to_string(), quota.burst_size().to_string()];
        let keys = [format!("tom:v1:limit:{name}:{digest:032x}")];
        let answer = tokio::time::timeout(*max_wait, redis.eval_repeatable(SCRIPT, &keys, &arguments)).await;
        let micros = *answer.ok()?.ok()?.first()?;
        Some((micros > 0).then(|| Duration::from_micros(micros.unsigned_abs())))
    }
}

impl Limiter {
    pub(crate) fn new(requests: NonZeroU32, per: Duration) -> Self {
        let quota = Quota::with_period(per / requests.get())
            .unwrap_or(Quota::per_second(NonZeroU32::MAX))
            .allow_burst(requests);
        Self { quota, per, hasher: RandomState::new(), callers: quick_cache::sync::Cache::new(MAX_CALLERS) }
    }

    /// Counts a request, or says how long until one would be allowed.
    fn wait(&self, caller: &[u8]) -> Option<Duration> {
        let new = || Ok::<_, std::convert::Infallible>(Arc::new(DefaultDirectRateLimiter::direct(self.quota)));
        let Ok(limiter) = self.callers.get_or_insert_with(&self.hasher.hash_one(caller), new);
        limiter.check().err().map(|refused| refused.wait_time_from(limiter.clock().now()))
    }
}
