//! Rate limits, by the generic cell rate algorithm: a burst of `requests`, refilled evenly over `per`.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use async_trait::async_trait;
use http::{StatusCode, header::RETRY_AFTER};

use crate::{
    Env, Error, Response, Result, Stage, Template,
    data::template::{Source, Value, Values},
    message::cookies,
};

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

/// Written here because a request that one limit refuses is given back to the others, which limiter crates cannot do.
pub(crate) struct Limiter {
    requests: NonZeroU32,
    per: Duration,
    epoch: Instant,
    hasher: RandomState,
    /// When each caller's allowance will be full again, in nanoseconds from `epoch`.
    callers: quick_cache::sync::Cache<u64, Arc<AtomicU64>>,
}

/// The limits that go by the caller's address, which are counted before anything else is done.
pub(crate) struct AddressLimits(pub(crate) Vec<Arc<RateLimit>>);

/// The limits whose `by` is a template, which may read the claims or the body.
pub(crate) struct TemplateLimits(pub(crate) Vec<Arc<RateLimit>>);

/// The limits that have counted one request so far, each with the caller.
#[derive(Clone, Default)]
pub(crate) struct Spent(Vec<(Arc<RateLimit>, Vec<u8>)>);

#[async_trait]
impl Stage for AddressLimits {
    async fn on_request(&self, env: &mut Env) -> Result<Option<Response>> {
        let caller: Vec<u8> = match env.client_ip() {
            Some(IpAddr::V4(address)) => address.octets().into(),
            // One subscriber has a whole /64 to pick addresses from.
            Some(IpAddr::V6(address)) => address.octets()[..8].into(),
            None => Vec::new(),
        };
        let mut spent = Spent::default();
        for limit in &self.0 {
            spent.count(limit, caller.clone()).await?;
        }
        env.exchange_mut()?.inbound.head.extensions.insert(spent);
        Ok(None)
    }
}

#[async_trait]
impl Stage for TemplateLimits {
    async fn on_request(&self, env: &mut Env) -> Result<Option<Response>> {
        let mut spent: Spent = env.exchange_mut()?.inbound.head.extensions.remove().unwrap_or_default();
        let mut callers = Vec::with_capacity(self.0.len());
        for by in self.0.iter().filter_map(|limit| limit.by.as_ref()) {
            refuse_repeats(env, by)?;
            callers.push(env.render(by)?);
        }
        for (limit, caller) in self.0.iter().zip(callers) {
            spent.count(limit, caller.into_bytes()).await?;
        }
        // The wait for Redis is not the adapters' time.
        env.exchange_mut()?.payload.received = tokio::time::Instant::now();
        Ok(None)
    }
}

/// With `user=1&user=al`, a caller would have a new allowance for each number, and still be `al` to the upstream.
fn refuse_repeats(env: &Env, by: &Template) -> Result<()> {
    let is_list = |source: &Source| match env.look_up(source) {
        Ok(Some(Value::Data(data))) => data.elements().is_some(),
        _ => false,
    };
    for placeholder in by.placeholders() {
        let source = &placeholder.source;
        let is_repeated = match source {
            Source::Cookie(wanted) => {
                cookies::refuse_differing(env.headers(), |name| name == &**wanted)?;
                false
            }
            Source::Query(_) | Source::Form(_) => is_list(source),
            Source::Body(_) => is_list(source) && env.has_form_fields(),
            Source::Header(name) => env.headers().get_all(name).iter().count() > 1,
            _ => false,
        };
        if is_repeated {
            return Err(Error::bad_request(format!("{{{}}} is given more than once", placeholder.written())));
        }
    }
    Ok(())
}

impl Spent {
    /// A caller who is past their own limit must not use up one that all callers share.
    async fn count(&mut self, limit: &Arc<RateLimit>, caller: Vec<u8>) -> Result<()> {
        let Some(wait) = limit.spend(&caller, 1).await else {
            self.0.push((limit.clone(), caller));
            return Ok(());
        };
        for (earlier, caller) in std::mem::take(&mut self.0) {
            earlier.spend(&caller, -1).await;
        }
        let requests = limit.limiter.requests;
        let per = humantime::format_duration(limit.limiter.per);
        let refusal =
            Error::refuse(StatusCode::TOO_MANY_REQUESTS, format!("the rate_limit is {requests} requests per {per}"));
        Err(refusal.with_header(RETRY_AFTER, (wait.as_secs_f64().ceil().max(1.0) as u64).into()))
    }
}

impl RateLimit {
    /// Counts a request, or with -1 gives one back. If it is refused, says how long until one would be allowed.
    async fn spend(&self, caller: &[u8], count: i64) -> Option<Duration> {
        // The local count is kept up even while Redis decides, so that an outage grants no new burst.
        let wait = self.limiter.spend(caller, count);
        #[cfg(feature = "redis")]
        let wait = self.spend_shared(caller, count).await.unwrap_or(wait);
        wait
    }

    /// `None` if there is no Redis to ask.
    #[cfg(feature = "redis")]
    async fn spend_shared(&self, caller: &[u8], count: i64) -> Option<Option<Duration>> {
        /// The key holds when the caller's allowance will be full again, in microseconds of Redis's clock.
        const SCRIPT: &str = "
            local time = redis.call('TIME')
            local now, cost, burst = time[1] * 1e6 + time[2], tonumber(ARGV[1]), tonumber(ARGV[2])
            local full = math.max(tonumber(redis.call('GET', KEYS[1])) or 0, now) + cost * tonumber(ARGV[3])
            full = math.max(full, now)
            if full - now > cost * burst then return {math.ceil(full - now - cost * burst)} end
            redis.call('SET', KEYS[1], string.format('%.0f', full), 'PX', string.format('%.0f', (full - now) / 1000 + 1))
            return {0}";

        let (redis, name, max_wait) = self.shared.as_ref()?;
        // A caller may be told apart by an API key, which must not be stored.
        let digest = siphasher::sip128::SipHasher13::new().hash(caller).as_u128();
        let cost = self.limiter.cost().as_micros().max(1);
        let burst = self.limiter.requests;
        let arguments = [cost.to_string(), burst.to_string(), count.to_string()];
        let keys = [format!("tom:v1:limit:{name}:{digest:032x}")];
        let answer = tokio::time::timeout(*max_wait, redis.eval(SCRIPT, &keys, &arguments)).await;
        let micros = *answer.ok()?.ok()?.first()?;
        Some((micros > 0).then(|| Duration::from_micros(micros.unsigned_abs())))
    }
}

impl Limiter {
    pub(crate) fn new(requests: NonZeroU32, per: Duration) -> Self {
        let callers = quick_cache::sync::Cache::new(MAX_CALLERS);
        Self { requests, per, epoch: Instant::now(), hasher: RandomState::new(), callers }
    }

    /// How long one request takes to refill.
    fn cost(&self) -> Duration {
        (self.per / self.requests.get()).max(Duration::from_nanos(1))
    }

    fn spend(&self, caller: &[u8], count: i64) -> Option<Duration> {
        let new = || Ok::<_, std::convert::Infallible>(Arc::default());
        let Ok(full) = self.callers.get_or_insert_with(&self.hasher.hash_one(caller), new);
        let now = self.epoch.elapsed().as_nanos() as u64;
        let cost = self.cost().as_nanos() as u64;
        let latest = now + cost * u64::from(self.requests.get());
        let after = |full: u64| full.max(now).saturating_add_signed(cost as i64 * count);
        let spent = full.fetch_update(Relaxed, Relaxed, |full| Some(after(full)).filter(|full| *full <= latest));
        spent.err().map(|full| Duration::from_nanos(after(full) - latest))
    }
}
