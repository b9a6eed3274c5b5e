//! A request's body, buffered or on its way up.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::FutureExt;
use http::{StatusCode, header};
use http_body::Body as _;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Inbound, RouteMatch};
use crate::{
    Body, Error, ErrorKind, Json, Result,
    message::{
        body::Gathered,
        memory::{Intake, Sender},
    },
};

const SMALL: usize = 16 << 10;

pub(crate) struct Payload {
    pub(crate) bytes: Bytes,
    pub(super) parsed: OnceLock<Result<ParsedBody>>,
    pub(super) form: OnceLock<Result<Json>>,
    pub(crate) upload: Option<Upload>,
    /// When the request had arrived whole.
    pub(crate) received: Instant,
}

#[derive(Clone)]
pub(super) struct ParsedBody {
    pub(super) data: Json,
    pub(super) is_form: bool,
}

impl Payload {
    pub(super) fn empty(received: Instant) -> Self {
        Self { bytes: Bytes::new(), parsed: OnceLock::new(), form: OnceLock::new(), upload: None, received }
    }

    /// Buffers the body, unless the graph lets it go up as it arrives.
    pub(crate) async fn receive(inbound: &Inbound, route: &RouteMatch, mut body: Body) -> Result<Self> {
        let RouteMatch { merger, graph, .. } = route;
        let limit = merger.max_body.unwrap_or(inbound.plan.server.max_body.0);
        if merger.max_body.is_some() {
            body = capped(body, limit)?;
        }
        // A gRPC client may wait for an answer before it sends more, and trailers are not buffered.
        let must_stream = || inbound.is_grpc() || inbound.head.headers.contains_key(header::TRAILER);
        let gathered = if route.streams_request && (!graph.reuses_request || must_stream()) && !body.is_end_stream() {
            // An adapter in code is promised a stream, however soon the body comes.
            let may_be_whole = !must_stream() && graph.members.iter().all(|member| !member.adapter.has_code());
            if may_be_whole { arrived(&mut body, limit)? } else { Gathered::PastLimit(Bytes::new()) }
        } else {
            let intake = Intake { room: inbound.room(), limit };
            match intake.gather(&mut body, Sender::Client).await {
                Err(error) if !error.is_lack_of_room() => return Err(as_clients_fault(error)),
                Err(_) if route.streams_request => Gathered::PastLimit(Bytes::new()),
                gathered => gathered?,
            }
        };
        let empty = Self::empty(Instant::now());
        match gathered {
            Gathered::Whole(bytes) => Ok(Self { bytes, ..empty }),
            Gathered::PastLimit(start) if route.streams_request => {
                Ok(Self { upload: Some(Upload::new(body.after(start))), ..empty })
            }
            Gathered::PastLimit(_) => Err(too_large(limit)),
        }
    }

    /// The end of the request, from which timeouts count. An upload that is moving pushes it on.
    pub(crate) fn end(&self) -> Instant {
        self.upload.as_ref().map_or(self.received, |upload| upload.moved.lock().unwrap_or_else(Instant::now))
    }
}

/// A small body has mostly come with its head, and then costs less whole than streamed.
fn arrived(body: &mut Body, limit: usize) -> Result<Gathered> {
    let is_small = body.size_hint().exact().is_some_and(|size| size <= SMALL.min(limit) as u64);
    let mut first = Bytes::new();
    if is_small && let Some(Some(frame)) = body.frame().now_or_never() {
        first = frame.map_err(as_clients_fault)?.into_data().unwrap_or_default();
    }
    Ok(if body.is_end_stream() { Gathered::Whole(first) } else { Gathered::PastLimit(first) })
}

fn too_large(limit: usize) -> Error {
    Error::refuse(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is larger than max_body ({limit} bytes)"))
}

/// A body that states its length is refused at once, and any other breaks off at the limit.
fn capped(body: Body, limit: usize) -> Result<Body> {
    match body.size_hint().exact() {
        Some(size) if size > limit as u64 => Err(too_large(limit)),
        Some(_) => Ok(body),
        None => Ok(Body::boxed(
            Limited::new(body, limit)
                .map_err(move |error| if error.is::<LengthLimitError>() { too_large(limit) } else { error.into() }),
        )),
    }
}

fn as_clients_fault(error: Error) -> Error {
    if error.kind() == ErrorKind::Refused {
        error
    } else {
        Error::bad_request("the request's body broke off").because(error)
    }
}

/// A request body that goes up as it arrives.
pub(crate) struct Upload {
    pub(crate) body: Mutex<Option<Body>>,
    /// When it last moved, or `None` while the client is being waited for.
    moved: Arc<Mutex<Option<Instant>>>,
}

impl Upload {
    pub(crate) fn new(body: Body) -> Self {
        let moved = Arc::new(Mutex::new(Some(Instant::now())));
        let noted = moved.clone();
        let body = body.watched(move |polled| *noted.lock() = polled.is_ready().then(Instant::now));
        Self { body: Mutex::new(Some(body)), moved }
    }
}
