//! Takes in an adapter's response: its body whole, and judged by `fail_when`.

use crate::{
    Env, Response, Result,
    message::encoding,
    pipeline::{
        fate::Ending,
        plan::{FailWhen, Member},
    },
};

pub(super) async fn check_fail_when(
    env: &Env,
    member: &Member,
    fail_when: &FailWhen,
    response: &mut Response,
) -> Result<()> {
    let note = |ending: Option<Ending<'static>>| {
        if let Some(call) = &env.call {
            *call.judged.lock() = ending;
        }
    };
    // It stays so if the call times out meanwhile.
    note(Some(Ending::Undecided));
    buffer(env, response).await?;
    match fail_when.reported(env, member.adapter.reading.format, response).await? {
        Some(failure) => {
            note(Some(Ending::ReportedFailure));
            Err(failure)
        }
        None => {
            note(None);
            let deferred = env.call.as_ref().map(|call| std::mem::take(&mut *call.once_accepted.lock()));
            for step in deferred.into_iter().flatten() {
                step();
            }
            Ok(())
        }
    }
}

/// For a response that an adapter made or fetched by its own means.
pub(super) async fn buffer(env: &Env, response: &mut Response) -> Result<()> {
    *response.body_mut() = env.intake().read_whole(response.body_mut()).await?.into();
    encoding::decode_response(response, env.intake()).await
}

/// One of the several reads that make an answer. `env` is that read's own.
pub(super) async fn read_once(env: &Env, member: &Member) -> Result<Response> {
    let mut response = member.adapter.handler.handle(env).await?;
    buffer(env, &mut response).await?;
    if let Some(fail_when) = &member.adapter.fail_when
        && response.status().is_success()
    {
        check_fail_when(env, member, fail_when, &mut response).await?;
    }
    Ok(response)
}
