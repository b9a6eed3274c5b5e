//! What is left of a request after its first write: a large or streamed body, sent while the answer is read.

use std::{
    collections::VecDeque,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, header};
use http_body::{Body as _, Frame};
use tokio::{io::AsyncWrite, time::timeout};

use super::connection::Connection;
use crate::{
    Body, Error, Result,
    message::headers,
    upstream::{Outgoing, outgoing::write_line},
};

/// The body is read no further ahead of the socket than this.
const MAX_QUEUED: usize = 128 << 10;
const MAX_SLICES: usize = 32;
const MAX_WRITE_STALL: Duration = Duration::from_secs(15);

pub(super) struct Upload {
    queue: VecDeque<Bytes>,
    queued: usize,
    /// Until it has ended.
    body: Option<Body>,
    /// How much of the body is still due. A chunked one does not say.
    left: Option<u64>,
    /// Those that the request's `Trailer` header announces. No other is sent.
    trailers: Vec<HeaderName>,
    pub(super) bytes_written: u64,
}

pub(super) enum Stop {
    /// The upstream takes no more. It may still have answered.
    Socket(io::Error),
    /// The request's own body has failed.
    Body(Error),
}

impl Upload {
    pub(super) fn of_bytes(unsent: Bytes) -> Self {
        let mut upload =
            Self { queue: VecDeque::new(), queued: 0, body: None, left: None, trailers: Vec::new(), bytes_written: 0 };
        upload.push(unsent);
        upload
    }

    pub(super) fn with_body(head: Bytes, request: &Outgoing) -> Self {
        let announced = headers::tokens(request.headers.map(), header::TRAILER).filter_map(|name| name.parse().ok());
        let trailers = announced.filter(may_be_trailer).collect();
        Self { body: Some(request.body()), left: request.body_length(), trailers, ..Self::of_bytes(head) }
    }

    /// Ends when the whole request has left.
    pub(super) fn poll_send(&mut self, connection: &mut Connection, cx: &mut Context<'_>) -> Poll<Result<(), Stop>> {
        loop {
            // The body is asked even while the socket is full, or a deadline would take the wait for the client's.
            self.fill_queue(cx).map_err(Stop::Body)?;
            let socket = Pin::new(&mut connection.socket);
            if self.queue.is_empty() {
                ready!(socket.poll_flush(cx)).map_err(Stop::Socket)?;
                return if self.body.is_none() { Poll::Ready(Ok(())) } else { Poll::Pending };
            }
            let mut slices = [IoSlice::new(&[]); MAX_SLICES];
            for (slice, bytes) in slices.iter_mut().zip(&self.queue) {
                *slice = IoSlice::new(bytes);
            }
            let count = self.queue.len().min(MAX_SLICES);
            match ready!(socket.poll_write_vectored(cx, &slices[..count])).map_err(Stop::Socket)? {
                0 => return Poll::Ready(Err(Stop::Socket(io::ErrorKind::WriteZero.into()))),
                written => self.advance(written),
            }
        }
    }

    /// Sends the rest after the answer, unless the upstream stops reading. A client that stalls has its own timeout.
    pub(super) async fn finish(mut self: Box<Self>, mut connection: Connection) {
        loop {
            let before = self.bytes_written;
            let sending = std::future::poll_fn(|cx| self.poll_send(&mut connection, cx));
            let has_ended = timeout(MAX_WRITE_STALL, sending).await.is_ok();
            let waits_for_client = self.queue.is_empty() && self.body.is_some();
            if has_ended || (self.bytes_written == before && !waits_for_client) {
                return;
            }
        }
    }

    fn fill_queue(&mut self, cx: &mut Context<'_>) -> Result<()> {
        while self.queued < MAX_QUEUED
            && self.queue.len() < MAX_SLICES
            && let Some(body) = &mut self.body
        {
            let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(cx) else { break };
            let is_last = body.is_end_stream();
            match frame.transpose()?.map(Frame::into_data) {
                Some(Ok(content)) => {
                    self.push_content(content)?;
                    if is_last {
                        self.end(&HeaderMap::new())?;
                    }
                }
                Some(Err(frame)) => self.end(&frame.into_trailers().unwrap_or_default())?,
                None => self.end(&HeaderMap::new())?,
            }
        }
        Ok(())
    }

    fn push_content(&mut self, content: Bytes) -> Result<()> {
        match &mut self.left {
            _ if content.is_empty() => {}
            Some(left) => {
                *left = left.checked_sub(content.len() as u64).ok_or_else(wrong_length)?;
                self.push(content);
            }
            None => {
                self.push(format!("{:x}\r\n", content.len()).into());
                self.push(content);
                self.push(Bytes::from_static(b"\r\n"));
            }
        }
        Ok(())
    }

    fn end(&mut self, trailers: &HeaderMap) -> Result<()> {
        self.body = None;
        if let Some(left) = self.left {
            return if left == 0 { Ok(()) } else { Err(wrong_length()) };
        }
        let mut last = b"0\r\n".to_vec();
        for (name, value) in trailers {
            if self.trailers.contains(name) {
                write_line(&mut last, name.as_str(), value.as_bytes());
            }
        }
        last.extend_from_slice(b"\r\n");
        self.push(last.into());
        Ok(())
    }

    fn push(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.queued += bytes.len();
            self.queue.push_back(bytes);
        }
    }

    fn advance(&mut self, mut count: usize) {
        self.queued -= count;
        self.bytes_written += count as u64;
        while let Some(first) = self.queue.front_mut() {
            if count < first.len() {
                return first.advance(count);
            }
            count -= first.len();
            self.queue.pop_front();
        }
    }
}

fn wrong_length() -> Error {
    Error::protocol("the request's body is not as long as it said")
}

/// A server that folds trailers into the head must not get these that way (RFC 9110, section 6.5.1).
fn may_be_trailer(name: &HeaderName) -> bool {
    let is_about_content = matches!(
        *name,
        header::CONTENT_ENCODING | header::CONTENT_LENGTH | header::CONTENT_RANGE | header::CONTENT_TYPE
    );
    let is_control = matches!(
        *name,
        header::HOST | header::CACHE_CONTROL | header::MAX_FORWARDS | header::SET_COOKIE | header::TRAILER
    );
    !(is_about_content || is_control || headers::is_credential(name) || headers::is_hop_by_hop(name))
}
