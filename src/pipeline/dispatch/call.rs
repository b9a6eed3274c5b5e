//! One call of an adapter: held to its timeout, kept from panicking, and read.

use std::{panic::AssertUnwindSafe, pin::pin, time::Duration};

use futures::FutureExt;
use http::header;

use crate::{
    Env, Error, Json, Response, Result,
    message::{body, encoding, headers},
    pipeline::plan::Member,
};

pub(super) struct Answer {
    pub(super) response: Result<Response>,
    /// `None` for a response that is passed through unread.
    pub(super) data: Option<Result<Json>>,
}

impl Answer {
    pub(super) fn failure(error: Error) -> Self {
        Self { response: Err(error.clone()), data: Some(Err(error)) }
    }
}

/// One call of the adapter, held to its timeout.
pub(super) async fn answer(env: &Env, member: &Member) -> Answer {
    let work = pin!(guarded(async { Ok(read(env, member, member.adapter.handler.handle(env).await?).await) }));
    env.within(Duration::ZERO, work).await.unwrap_or_else(Answer::failure)
}

pub(super) async fn read(env: &Env, member: &Member, mut response: Response) -> Answer {
    if member.streams {
        if member.adapter.kind != "http" && response.status() != http::StatusCode::SWITCHING_PROTOCOLS {
            headers::strip_hop_by_hop(response.headers_mut());
        }
        return Answer { response: Ok(response), data: None };
    }
    let is_raw = response.body().is_streamed() || response.headers().contains_key(header::CONTENT_ENCODING);
    if is_raw && let Err(error) = Box::pin(buffer(env, &mut response)).await {
        return Answer::failure(error);
    }
    let data = member.adapter.reading.data(env, &response).await;
    if let Some(slot) = env.slot.filter(|_| response.status().is_success()) {
        env.exchange.note_reply_headers(slot, &response);
    }
    Answer { response: Ok(response), data: Some(data) }
}

/// For a response that an adapter made or fetched by its own means.
async fn buffer(env: &Env, response: &mut Response) -> Result<()> {
    let limit = env.plan().server.max_response.0;
    *response.body_mut() = body::read_whole(response.body_mut(), limit).await?.into();
    encoding::decode_response(response, limit).await
}

/// Turns a panic in a user's code into an error.
pub(super) fn guarded<T>(work: impl Future<Output = Result<T>>) -> impl Future<Output = Result<T>> {
    AssertUnwindSafe(work).catch_unwind().map(|result| result.unwrap_or_else(|payload| Err(Error::panic(&*payload))))
}
