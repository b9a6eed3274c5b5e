//! The trait for things that make the reply.

use async_trait::async_trait;

use crate::{Env, Response, Responses, Result};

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
}

/// Which responses a [`Merger`] takes, and when.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// Every matching adapter fires, and `merge` is called when all have finished.
    All,
    /// Like `All`, but only the adapters in the merger's own table fire.
    Own,
    /// `merge` is called at once, and takes each response from [`Responses::next`] as it finishes.
    /// It may reply early, or move the responses into a streamed body.
    AsTheyFinish,
    /// `merge` gets the response of the named adapter, or of the sole one, and those it needs.
    /// Unless that adapter shapes its data, the response is untouched and streamed.
    /// The other adapters are shadows: they run detached and never delay the reply.
    Only(Option<String>),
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
