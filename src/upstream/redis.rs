//! The connection to `[redis]`: one server, or a cluster.

use std::{sync::Arc, time::Duration};

use ::redis::{
    AsyncConnectionConfig, Client, Cmd, FromRedisValue, RedisError, RedisResult, aio::MultiplexedConnection,
    cluster::ClusterClient, cluster_async::ClusterConnection,
};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, timeout, timeout_at},
};

use crate::{Error, ErrorKind, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Redis is hung if it answers nothing for this long. A command may wait longer behind others that are answered.
const MAX_SILENCE: Duration = Duration::from_secs(2);
/// After a failure, calls fail at once for this long, so that an outage adds no latency.
const BACK_OFF: Duration = Duration::from_millis(500);
/// A connection that has been quiet for longer may have been closed unnoticed.
const TRUSTED_FOR: Duration = Duration::from_millis(5);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);
const MAX_IN_FLIGHT: usize = 4096;
const MAX_REDIRECTS: u32 = 8;

/// The Redis server or cluster of the `[redis]` table. It connects again after an outage.
pub struct Redis(Arc<Inner>);

struct Inner {
    seeds: Vec<Client>,
    cluster: ClusterClient,
    state: Mutex<State>,
    in_flight: Arc<Semaphore>,
}

type Connecting = Shared<BoxFuture<'static, Result<Connection>>>;

struct State {
    connection: Option<Connecting>,
    down_until: Instant,
    last_reply: Instant,
    last_warning: Option<Instant>,
}

#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// PEM, for `rediss://`.
#[derive(Clone, Default, Hash)]
#[cfg_attr(not(feature = "tls"), allow(dead_code))]
pub(crate) struct Certificates {
    pub(crate) ca: Option<Vec<u8>>,
    pub(crate) identity: Option<(Vec<u8>, Vec<u8>)>,
}

impl Redis {
    pub(crate) fn new(urls: &[String], certificates: &Certificates) -> Result<Self, &'static str> {
        // The library's error may quote the URL, password and all.
        const MALFORMED: &str = "this is not a URL such as redis://127.0.0.1:6379 or rediss://redis.internal";
        let (seeds, cluster) = clients(urls, certificates).map_err(|_| MALFORMED)?;
        let now = Instant::now();
        let state = Mutex::new(State { connection: None, down_until: now, last_reply: now, last_warning: None });
        Ok(Self(Arc::new(Inner { seeds, cluster, state, in_flight: Arc::new(Semaphore::new(MAX_IN_FLIGHT)) })))
    }

    /// Connects in the background, so that the first request need not wait.
    pub(crate) fn start(&self) {
        _ = self.0.connection();
    }

    /// Runs a Lua script that returns a list of integers. A script that may have run is never sent again.
    /// While Redis cannot be reached, this fails as [`ErrorKind::Connect`].
    pub async fn eval(&self, script: &str, keys: &[String], arguments: &[String]) -> Result<Vec<i64>> {
        let is_quiet = self.0.state.lock().last_reply.elapsed() > TRUSTED_FOR;
        let probe = keys.first().map_or_else(|| ::redis::cmd("PING"), |key| ::redis::cmd("EXISTS").arg(key).clone());
        let command = script_command(script, keys, arguments);
        self.detached(move |redis| async move {
            if is_quiet {
                redis.run_repeatable::<::redis::Value>(&probe).await?;
            }
            redis.run(&command).await
        })
        .await
    }

    /// Like [`eval`](Self::eval), in one round trip, for a script that does little harm if it runs twice.
    #[cfg(feature = "rate-limit")]
    pub(crate) async fn eval_repeatable(
        &self,
        script: &str,
        keys: &[String],
        arguments: &[String],
    ) -> Result<Vec<i64>> {
        let command = script_command(script, keys, arguments);
        self.detached(move |redis| async move { redis.run_repeatable(&command).await }).await
    }

    /// In a task of its own, a call finds out that Redis is hung even if its request gives up first.
    async fn detached<F>(&self, call: impl FnOnce(Arc<Inner>) -> F) -> Result<Vec<i64>>
    where
        F: Future<Output = Result<Vec<i64>>> + Send + 'static,
    {
        let full = |_| Error::new(ErrorKind::Unavailable, format!("{MAX_IN_FLIGHT} commands are waiting for Redis"));
        let (permit, call) = (self.0.in_flight.clone().try_acquire_owned().map_err(full)?, call(self.0.clone()));
        tokio::spawn(async move { (call.await, permit).0 }).await.map_err(Error::other)?
    }
}

fn script_command(script: &str, keys: &[String], arguments: &[String]) -> Cmd {
    let mut command = ::redis::cmd("EVAL");
    command.arg(script).arg(keys.len()).arg(keys).arg(arguments);
    command
}

#[cfg_attr(not(feature = "tls"), allow(unused_variables, unused_mut))]
fn clients(urls: &[String], certificates: &Certificates) -> RedisResult<(Vec<Client>, ClusterClient)> {
    let mut seeds = urls.iter().map(|url| Client::open(url.as_str())).collect::<RedisResult<Vec<_>>>()?;
    // A cluster has no Unix sockets, so for such a URL this client is never used.
    let nodes = urls.iter().map(|url| if url.contains("unix:") { "redis://localhost" } else { url });
    // Its own retries would send a script again after a broken connection.
    let mut cluster = ClusterClient::builder(nodes).retries(0).connection_timeout(CONNECT_TIMEOUT);
    cluster = cluster.response_timeout(Duration::from_secs(60));
    #[cfg(feature = "tls")]
    if urls.iter().any(|url| url.starts_with("rediss")) {
        crate::runtime::tls::ensure_default_provider();
        let own = certificates
            .identity
            .clone()
            .map(|(client_cert, client_key)| ::redis::ClientTlsConfig { client_cert, client_key });
        let tls = ::redis::TlsCertificates { client_tls: own, root_cert: certificates.ca.clone() };
        seeds = urls.iter().map(|url| Client::build_with_tls(url.as_str(), tls.clone())).collect::<RedisResult<_>>()?;
        cluster = cluster.certs(tls);
    }
    Ok((seeds, cluster.build()?))
}

impl Inner {
    /// Redis may only have closed an idle connection. In an outage, the second try fails at once.
    async fn run_repeatable<T: FromRedisValue>(self: &Arc<Self>, command: &Cmd) -> Result<T> {
        match self.run(command).await {
            Err(error) if error.kind() == ErrorKind::Connect => self.run(command).await,
            result => result,
        }
    }

    async fn run<T: FromRedisValue>(self: &Arc<Self>, command: &Cmd) -> Result<T> {
        let mut redirects = 0;
        loop {
            let connecting = self.connection()?;
            match self.ask(connecting.clone().await?, command).await {
                // These say that the command did not run, while a slot moves to another node.
                Err(cause)
                    if matches!(cause.code(), Some("MOVED" | "ASK" | "TRYAGAIN")) && redirects < MAX_REDIRECTS =>
                {
                    redirects += 1;
                    sleep(Duration::from_millis(10) * redirects).await;
                }
                result => return result.map_err(|cause| self.note_failure(&connecting, cause)),
            }
        }
    }

    async fn ask<T: FromRedisValue>(&self, connection: Connection, command: &Cmd) -> RedisResult<T> {
        let mut answer = std::pin::pin!(async {
            match connection {
                Connection::Single(mut single) => command.query_async(&mut single).await,
                Connection::Cluster(mut cluster) => command.query_async(&mut cluster).await,
            }
        });
        let mut heard = Instant::now();
        loop {
            let answered = timeout_at(heard + MAX_SILENCE, &mut answer).await;
            let mut state = self.state.lock();
            match answered {
                Ok(result) => return result.inspect(|_| state.last_reply = Instant::now()),
                Err(_) if state.last_reply > heard => heard = state.last_reply,
                Err(_) => return Err(std::io::Error::new(std::io::ErrorKind::TimedOut, "it does not answer").into()),
            }
        }
    }

    fn connection(self: &Arc<Self>) -> Result<Connecting> {
        let mut state = self.state.lock();
        if state.connection.is_none() && Instant::now() < state.down_until {
            return Err(unreachable());
        }
        let connect = || {
            let redis = self.clone();
            let task = tokio::spawn(async move {
                let connected = timeout(CONNECT_TIMEOUT, redis.connect()).await;
                connected.unwrap_or_else(|late| Err(std::io::Error::from(late).into())).map_err(|cause| {
                    let mut state = redis.state.lock();
                    (state.connection, state.down_until) = (None, Instant::now() + BACK_OFF);
                    state.warn(&cause);
                    unreachable().because(cause)
                })
            });
            task.map(|joined| joined.map_err(Error::other)?).boxed().shared()
        };
        Ok(state.connection.get_or_insert_with(connect).clone())
    }

    /// Several URLs are a cluster's. So is one whose server says so.
    async fn connect(&self) -> RedisResult<Connection> {
        if let [seed] = &self.seeds[..] {
            let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
            let mut single = seed.get_multiplexed_async_connection_with_config(&config).await?;
            let info: RedisResult<String> = ::redis::cmd("INFO").arg("cluster").query_async(&mut single).await;
            if !info.is_ok_and(|info| info.contains("cluster_enabled:1")) {
                return Ok(Connection::Single(single));
            }
        }
        self.cluster.get_async_connection().await.map(Connection::Cluster)
    }

    fn note_failure(&self, used: &Connecting, cause: RedisError) -> Error {
        let mut state = self.state.lock();
        state.warn(&cause);
        // After a failover the same address may be a replica, and a new connection finds the new primary.
        if !(cause.is_io_error() || cause.is_unrecoverable_error() || cause.code() == Some("READONLY")) {
            return Error::protocol("Redis refused the command").because(cause);
        }
        // A cluster's client mends itself, and knows more nodes than the config does.
        let is_cluster = matches!(used.peek(), Some(Ok(Connection::Cluster(_))));
        if (!is_cluster || cause.is_timeout()) && state.connection.take_if(|current| current.ptr_eq(used)).is_some() {
            state.down_until = Instant::now() + if cause.is_timeout() { BACK_OFF } else { Duration::ZERO };
        }
        unreachable().because(cause)
    }
}

impl State {
    fn warn(&mut self, cause: &RedisError) {
        if self.last_warning.is_none_or(|at| at.elapsed() > BETWEEN_WARNINGS) {
            self.last_warning = Some(Instant::now());
            tracing::warn!("a call to Redis failed; rate limits are counted here until it works again: {cause}");
        }
    }
}

fn unreachable() -> Error {
    Error::new(ErrorKind::Connect, "Redis could not be reached")
}
