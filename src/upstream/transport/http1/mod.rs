//! An HTTP/1.1 client. Each call has a connection to itself, which goes back to the pool if no doubt is left on it.
//!
//! `request` writes the head and `upload` the rest. `head` reads the answer's head, and `framing` its body.
//! `round_trip` drives all four on a `connection`.

mod connection;
mod framing;
#[cfg(test)]
mod fuzzed;
mod head;
mod request;
mod round_trip;
mod upload;

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::StatusCode;
use http_body::{Body as HttpBody, SizeHint};
use tokio_util::task::TaskTracker;

use self::{connection::Connection, framing::Framing, head::HeadReader, round_trip::RoundTrip};
use super::{Connector, Protocol, Reuse, Sending, Transport, switched::Switched};
use crate::{
    Body, Error, Response,
    message::{body::Polled, letter_case},
    upstream::{Outgoing, failure::Failure, pool::Pool},
};

pub(super) struct Http1 {
    connector: Arc<Connector>,
    home: Arc<Home>,
}

/// Where a connection goes after its call.
struct Home {
    pool: Pool<Connection>,
    uploads: TaskTracker,
}

impl Http1 {
    pub(super) fn new(connector: Arc<Connector>) -> Self {
        let origin = &connector.origin;
        let home = Home { pool: Pool::new(origin.sharing, origin.max_age()), uploads: origin.uploads.clone() };
        Self { connector, home: Arc::new(home) }
    }

    async fn call(&self, request: &Outgoing, reuse: Reuse) -> Result<Response, Failure> {
        let origin = &self.connector.origin;
        let mut start = request::start_of(request, &origin.address);
        if origin.dialer.preserve_case {
            Box::pin(request::respell(&mut start.bytes, request)).await;
        }
        let pooled = match reuse {
            Reuse::Pooled => self.home.pool.take(),
            Reuse::NewOnly => None,
        };
        let connection = match pooled {
            Some(connection) => connection,
            None => Connection::new(Box::pin(self.connector.dial(Protocol::Http1)).await?),
        };
        let mut trip = RoundTrip::begin(connection, start, request);
        let mut reader = HeadReader::new(&request.head.method, request.answer_headers);
        let head = poll_fn(|cx| trip.poll_head(&mut reader, cx)).await?;
        let mut response = head.response;
        if origin.dialer.preserve_case {
            let spelling = Box::pin(letter_case::extensions_for(&head::names_in(&head.text))).await;
            response.0.extensions_mut().extend(spelling);
        }
        let status = response.status();
        if status == StatusCode::SWITCHING_PROTOCOLS {
            response.0.extensions_mut().insert(Switched::new(trip.connection.socket, trip.unread));
        } else if let Some(body) = trip.framing.take_whole(&mut trip.unread) {
            *response.body_mut() = body.into();
            self.home.take_back(trip, status);
        } else {
            *response.body_mut() = Body::boxed(AnswerBody { trip: Some(trip), status, home: self.home.clone() });
        }
        Ok(response)
    }
}

impl Transport for Http1 {
    fn send<'a>(&'a self, request: &'a Outgoing, reuse: Reuse) -> Sending<'a> {
        Box::pin(self.call(request, reuse))
    }

    fn sweep(&self) {
        self.home.pool.sweep();
    }

    fn close_idle(&self) {
        self.home.pool.clear();
    }
}

impl Home {
    /// The answer, which had `status`, is whole.
    fn take_back(&self, mut trip: RoundTrip, status: StatusCode) {
        if trip.leaves_clean_connection() {
            trip.connection.reset();
            self.pool.put(trip.connection);
        } else if let Some(upload) = trip.upload
            // An upstream that has refused a request has no use for the rest of it.
            && status.as_u16() < 400
        {
            self.uploads.spawn(upload.finish(trip.connection));
        }
    }
}

struct AnswerBody {
    /// Until the body has ended.
    trip: Option<RoundTrip>,
    status: StatusCode,
    home: Arc<Home>,
}

impl HttpBody for AnswerBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let Some(trip) = &mut this.trip else { return Poll::Ready(None) };
        let frame = ready!(trip.poll_body(cx));
        if let Some(trip) = this.trip.take_if(|trip| trip.framing.has_ended()) {
            this.home.take_back(trip, this.status);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.trip.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match self.trip.as_ref().map(|trip| trip.framing) {
            Some(Framing::Length(left)) => SizeHint::with_exact(left),
            Some(Framing::Chunked(_) | Framing::UntilClose) => SizeHint::default(),
            None => SizeHint::with_exact(0),
        }
    }
}
