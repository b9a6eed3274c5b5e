//! The trait for things that make the reply.

use async_trait::async_trait;

use crate::{Env, Mode, Response, Responses, Result};

/// Makes the client's reply from the adapters' responses. Exactly one merger answers a request.
///
/// An error becomes a problem document, and a panic a 500.
///
/// A closure that takes an [`Env`] and [`Responses`] and returns a future is a merger too:
///
/// ```
/// use tom::prelude::*;
///
/// let builder = Gateway::builder().merger("count", "^/", |_env: Env, responses: Responses| async move {
///     Response::json(&responses.iter().count())
/// });
/// ```
#[async_trait]
pub trait Merger: Send + Sync + 'static {
    /// Makes the reply.
    async fn merge(&self, env: &Env, responses: Responses) -> Result<Response>;

    /// Which responses this merger takes, and when. It is asked once, as the gateway is built.
    fn mode(&self) -> Mode {
        Mode::All
    }

    /// Whether its reply is a stream whose pieces must reach the client as they come, and so cannot be stored.
    fn streams(&self) -> bool {
        false
    }

    /// Whether `merge` fails whenever a required adapter has, as it does if it takes [`Responses::values`].
    /// If so, one adapter's failure stops the reads that the others' `for_each` has not begun.
    fn needs_every_adapter(&self) -> bool {
        false
    }

    /// Whether it may look at the headers of the adapters' responses. If it takes only their data, saying so
    /// spares the work of keeping most headers of a 2xx.
    fn reads_headers(&self) -> bool {
        true
    }
}

#[async_trait]
impl<F, Reply> Merger for F
where
    F: Fn(Env, Responses) -> Reply + Send + Sync + 'static,
    Reply: Future<Output = Result<Response>> + Send,
{
    async fn merge(&self, env: &Env, responses: Responses) -> Result<Response> {
        self(env.clone(), responses).await
    }
}
