//! The connection to `[redis]`.

use std::time::Duration;

use ::redis::{AsyncConnectionConfig, Client, Cmd, RedisError, aio::MultiplexedConnection};
use tokio::{sync::Mutex, time::Instant};

use crate::{Error, ErrorKind, Result};

const PATIENCE: Duration = Duration::from_millis(500);
/// After a failure, calls fail at once for this long, so that an outage adds no latency.
const BACK_OFF: Duration = Duration::from_millis(500);

/// The Redis server of the `[redis]` table. It connects on first use, and again after an outage.
pub struct Redis {
    client: Client,
    state: Mutex<State>,
}

enum State {
    Up(MultiplexedConnection),
    Down { until: Instant },
}

impl Redis {
    pub(crate) fn new(url: &str) -> Result<Self, String> {
        // The library's error may quote the URL, password and all.
        let client = Client::open(url).map_err(|_| "this is not a URL such as redis://127.0.0.1:6379".to_owned())?;
        Ok(Self { client, state: Mutex::new(State::Down { until: Instant::now() }) })
    }

    /// Runs a Lua script that returns a list of integers, in one round trip.
    /// While Redis cannot be reached, this fails as [`ErrorKind::Connect`].
    pub async fn eval(&self, script: &str, keys: &[String], arguments: &[String]) -> Result<Vec<i64>> {
        let mut command = ::redis::cmd("EVAL");
        command.arg(script).arg(keys.len()).arg(keys).arg(arguments);
        match self.run(&command).await {
            // Redis may only have closed an idle connection. In an outage, the second try fails at once.
            Err(error) if error.kind() == ErrorKind::Connect => self.run(&command).await,
            result => result,
        }
    }

    async fn run(&self, command: &Cmd) -> Result<Vec<i64>> {
        match command.query_async(&mut self.connection().await?).await {
            Ok(numbers) => Ok(numbers),
            Err(cause) => Err(self.note_failure(cause).await),
        }
    }

    async fn connection(&self) -> Result<MultiplexedConnection> {
        let mut state = self.state.lock().await;
        match &*state {
            State::Up(connection) => return Ok(connection.clone()),
            State::Down { until } if Instant::now() < *until => return Err(unreachable()),
            State::Down { .. } => {}
        }
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(PATIENCE)).set_response_timeout(Some(PATIENCE));
        // Set first, in case this call is cancelled while it connects.
        *state = State::Down { until: Instant::now() + BACK_OFF };
        let connected = self.client.get_multiplexed_async_connection_with_config(&config).await;
        *state = connected
            .as_ref()
            .map_or(State::Down { until: Instant::now() + BACK_OFF }, |connection| State::Up(connection.clone()));
        connected
            .inspect_err(|cause| tracing::warn!("Redis cannot be reached: {cause}"))
            .map_err(|cause| unreachable().because(cause))
    }

    async fn note_failure(&self, cause: RedisError) -> Error {
        // After a failover the same address may be a replica, and a new connection finds the new primary.
        if cause.is_io_error() || cause.is_unrecoverable_error() || cause.code() == Some("READONLY") {
            let pause = if cause.is_timeout() { BACK_OFF } else { Duration::ZERO };
            *self.state.lock().await = State::Down { until: Instant::now() + pause };
            return unreachable().because(cause);
        }
        Error::protocol("Redis refused the command").because(cause)
    }
}

fn unreachable() -> Error {
    Error::new(ErrorKind::Connect, "Redis could not be reached")
}
