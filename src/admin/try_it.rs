//! Sends a request through this gateway, and answers with the reply and its record.

use std::{sync::Arc, time::Duration};

use http::header;
use http_body_util::BodyExt;
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::history;
use crate::{
    Body, Error, Request, Response, Result,
    message::{headers::REQUEST_ID, peer::Peer},
    observe::{Dashboard, Trial},
    pipeline::{self, plan::Plan},
};

const MAX_BODY: usize = 1 << 20;
const MAX_SHOWN: usize = 256 << 10;
/// For a reply that streams on, and then for shadows that run on.
const MAX_WAIT: Duration = Duration::from_secs(3);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TryRequest {
    method: Option<String>,
    path: String,
    #[serde(default)]
    headers: IndexMap<String, String>,
    #[serde(default)]
    body: String,
}

pub(super) async fn send(plan: &Arc<Plan>, dashboard: &Dashboard, wanted: Request, peer: &Peer) -> Result<Response> {
    let wanted =
        wanted.into_body().read(MAX_BODY).await.map_err(|_| Error::bad_request("the body must be at most 1 MiB"))?;
    let wanted: TryRequest = serde_json::from_slice(&wanted).map_err(|error| Error::bad_request(error.to_string()))?;
    let mut request = http::Request::builder().method(wanted.method.as_deref().unwrap_or("GET")).uri(&wanted.path);
    request = wanted.headers.iter().fold(request, |request, (name, value)| request.header(name, value));
    let mut request = request
        .body(Body::from(wanted.body))
        .map_err(|error| Error::bad_request(format!("this is no request: {error}")))?;
    request
        .headers_mut()
        .entry(header::HOST)
        .or_insert(crate::message::headers::value(plan.server.listen.0.to_string()));

    let trial = Trial(fastrand::u64(..));
    request.extensions_mut().insert(trial);
    let (head, mut body) = Box::pin(pipeline::handle(plan.clone(), request, peer)).await.0.into_parts();
    let mut shown = Vec::new();
    let read = async {
        while let Some(frame) = body.frame().await {
            shown.extend_from_slice(&frame.ok()?.into_data().unwrap_or_default());
            (shown.len() <= MAX_SHOWN).then_some(())?;
        }
        Some(())
    };
    let is_whole = timeout(MAX_WAIT, read).await == Ok(Some(()));
    drop(body);
    let record = async {
        // What is answered before routing has no id, and no record.
        head.headers.get(REQUEST_ID)?;
        loop {
            match dashboard.records().into_iter().find(|(_, record)| record.trial == Some(trial)) {
                Some((serial, record)) => return Some(history::detail(dashboard, serial, &record)),
                None => sleep(Duration::from_millis(10)).await,
            }
        }
    };
    let headers = head.headers.iter().map(|(name, value)| {
        let value = String::from_utf8_lossy(value.as_bytes());
        (name.as_str(), plan.secrets().header(name.as_str(), &value).into_owned())
    });
    Response::json(&json!({
        "status": head.status.as_u16(),
        "headers": headers.collect::<Vec<_>>(),
        "body": String::from_utf8_lossy(&shown[..shown.len().min(MAX_SHOWN)]),
        "truncated": !is_whole,
        "request": timeout(MAX_WAIT, record).await.ok().flatten(),
    }))
}
