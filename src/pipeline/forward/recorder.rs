//! Shows a call and its answer to a recorder.

use std::{sync::Arc, task::Poll};

use crate::{
    Env, Request, Response,
    upstream::{Outgoing, Recorder},
};

/// A streamed body is copied as it passes, and recorded if it ends within `max_response`.
pub(super) fn record(env: &Env, recorder: &Arc<dyn Recorder>, sent: &Outgoing, response: Response) -> Response {
    if sent.is_upgrade() {
        return response;
    }
    let Some(sent_body) = sent.buffered_body() else { return response };
    let request = Request::from_parts(sent.to_parts(), sent_body.clone().into());
    let templated: Vec<_> =
        env.member().iter().flat_map(|member| member.adapter.rewrite.header_names()).cloned().collect();
    if !response.body().is_streamed() {
        recorder.record(request, &templated, &response);
        return response;
    }
    let (head, body) = response.0.into_parts();
    let recorder = recorder.clone();
    let limit = env.plan().server.max_response.0;
    let mut copy = Some((request, head.clone(), Vec::new()));
    let body = body.watched(move |polled| match polled {
        Poll::Ready(Some(Ok(frame))) => {
            copy.iter_mut().zip(frame.data_ref()).for_each(|((.., bytes), chunk)| bytes.extend_from_slice(chunk));
            copy.take_if(|(.., bytes)| bytes.len() > limit);
        }
        Poll::Ready(Some(Err(_))) => copy = None,
        Poll::Ready(None) => {
            if let Some((request, head, bytes)) = copy.take() {
                recorder.record(request, &templated, &http::Response::from_parts(head, bytes).into());
            }
        }
        Poll::Pending => {}
    });
    http::Response::from_parts(head, body).into()
}
