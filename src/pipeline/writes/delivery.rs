//! One try of a job's call, and what its answer means.

use std::{pin::pin, time::Duration};

use http::StatusCode;

use crate::{
    Env, Error, Response, Result,
    data::{JqLibrary, template::Reads},
    message::headers::IDEMPOTENCY_KEY,
    pipeline::{
        guarded::guarded,
        journal::{Job, JobKind, PreparedCall},
        plan::{FailWhen, Program},
        reading,
    },
};

pub(super) enum Delivery {
    Done,
    /// The undo found nothing, but its write may yet arrive.
    TooEarly,
    /// Another try may work.
    Failed(Error),
    /// Another try would end the same way.
    Refused(Error),
}

pub(super) async fn deliver(env: &Env, job: &Job, call: &PreparedCall) -> Delivery {
    let work = pin!(guarded(async {
        let response = send(env, job, call).await?;
        if response.status().is_success() {
            judge_success(env, job, &response).await
        } else {
            Ok(judge(job, call, &response))
        }
    }));
    env.within(Duration::ZERO, work).await.unwrap_or_else(Delivery::Failed)
}

async fn send(env: &Env, job: &Job, call: &PreparedCall) -> Result<Response> {
    let request = call.to_request()?;
    match job.kind {
        JobKind::Undo => env.own_member()?.adapter.handler.undo(env, request).await,
        JobKind::Background => env.forward_request(request).await,
    }
}

#[cfg_attr(not(feature = "jq"), allow(unused, reason = "no program can be compiled"))]
async fn judge_success(env: &Env, job: &Job, response: &Response) -> Result<Delivery> {
    let adapter = &env.own_member()?.adapter;
    if adapter.handler.reports_failure(response) {
        return Ok(Delivery::Refused(Error::protocol("the upstream reported a failure")));
    }
    let Some(written) = &job.fail_when else { return Ok(Delivery::Done) };
    let compiled;
    let fail_when = match adapter.fail_when_written_as(written) {
        Some(known) => known,
        None => {
            compiled = FailWhen::new(Program::new(written, &JqLibrary::default(), &mut Reads::default())?, written);
            &compiled
        }
    };
    Ok(match (fail_when.reported(env, job.format, response).await?, job.kind) {
        (None, _) => Delivery::Done,
        (Some(failure), JobKind::Undo) => Delivery::Failed(failure),
        (Some(failure), JobKind::Background) => Delivery::Refused(failure),
    })
}

fn judge(job: &Job, call: &PreparedCall, response: &Response) -> Delivery {
    let is_undo = job.kind == JobKind::Undo;
    // Nothing is there to delete if the write never happened, or if an earlier try got through.
    let may_be_gone = job.may_be_gone || (job.tries > 0 && call.method == "DELETE");
    // An upstream says so while it is still at work on an earlier try with the same key.
    let may_be_busy = !is_undo || (call.has_header(&IDEMPOTENCY_KEY) && (job.tries > 0 || job.may_be_gone));
    let error = reading::status_error(response);
    match response.status() {
        StatusCode::NOT_FOUND if is_undo && job.is_write_in_doubt => Delivery::TooEarly,
        StatusCode::NOT_FOUND | StatusCode::GONE if is_undo && (may_be_gone || job.is_write_in_doubt) => Delivery::Done,
        StatusCode::SEE_OTHER => Delivery::Done,
        StatusCode::CONFLICT if may_be_busy => Delivery::Failed(error),
        StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => Delivery::Failed(error),
        status if status.is_server_error() => Delivery::Failed(error),
        _ => Delivery::Refused(error),
    }
}
