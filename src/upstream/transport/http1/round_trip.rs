//! One request and its answer on one connection, driven by the task that wants the answer.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use http_body::Frame;
use tokio::io::AsyncWrite;

use super::{
    connection::Connection,
    framing::{Framing, Malformed, Piece},
    head::{Head, HeadReader},
    request::Start,
    upload::{Stop, Upload},
};
use crate::{
    Error,
    message::body::Polled,
    upstream::{
        Outgoing,
        failure::{Failure, Reach, broken_body},
    },
};

/// A head or a line that is incomplete is copied and parsed again after each read, up to this many bytes in all.
const MAX_READ_AGAIN: usize = 32 << 20;

pub(super) struct RoundTrip {
    pub(super) connection: Connection,
    /// What has yet to be sent.
    pub(super) upload: Option<Box<Upload>>,
    pub(super) unread: Bytes,
    /// Of the answer's body, once its head has been read.
    pub(super) framing: Framing,
    read_again: usize,
    has_sent_some: bool,
    /// Nothing so far speaks against using the connection again.
    allows_reuse: bool,
}

impl RoundTrip {
    /// Most requests leave whole in the one write that this makes.
    pub(super) fn begin(mut connection: Connection, start: Start, request: &Outgoing) -> Self {
        let mut written = 0;
        let mut upload = None;
        if start.is_whole {
            // What is not done at once is tried again by the upload, with a real waker, and fails there if it must.
            let cx = &mut Context::from_waker(Waker::noop());
            let mut socket = Pin::new(&mut connection.socket);
            if let Poll::Ready(Ok(count)) = socket.as_mut().poll_write(cx, &start.bytes) {
                written = count;
            }
            if written < start.bytes.len() || !matches!(socket.poll_flush(cx), Poll::Ready(Ok(()))) {
                upload = Some(Box::new(Upload::of_bytes(Bytes::from(start.bytes).slice(written..))));
            }
        } else {
            upload = Some(Box::new(Upload::with_body(start.bytes.into(), request)));
        }
        Self {
            connection,
            upload,
            unread: Bytes::new(),
            framing: Framing::UntilClose,
            read_again: 0,
            has_sent_some: written > 0,
            allows_reuse: !start.closes,
        }
    }

    pub(super) fn poll_head(
        &mut self,
        reader: &mut HeadReader<'_>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Head, Failure>> {
        self.go_on_sending(cx).map_err(|error| Reach::Final.fail(error))?;
        loop {
            match ready!(self.poll_more(cx)) {
                Ok(0) => return Poll::Ready(Err(self.reach().broke("the connection closed before the answer's head"))),
                Ok(_) => {}
                Err(cause) => return Poll::Ready(Err(self.reach().broke(cause))),
            }
            if let Some(head) = reader.read(&mut self.unread).map_err(|cause| Reach::Final.broke(cause))? {
                self.framing = head.framing;
                self.allows_reuse &= head.allows_reuse;
                return Poll::Ready(Ok(head));
            }
        }
    }

    pub(super) fn poll_body(&mut self, cx: &mut Context<'_>) -> Polled {
        self.go_on_sending(cx)?;
        loop {
            match self.framing.take(&mut self.unread).map_err(broken_body)? {
                Piece::Content(content) => return Poll::Ready(Some(Ok(Frame::data(content)))),
                Piece::Trailers(trailers) => return Poll::Ready(Some(Ok(Frame::trailers(trailers)))),
                Piece::End => return Poll::Ready(None),
                Piece::Incomplete => {}
            }
            if ready!(self.poll_more(cx)).map_err(broken_body)? > 0 {
                continue;
            }
            if !matches!(self.framing, Framing::UntilClose) {
                return Poll::Ready(Some(Err(broken_body(Malformed("the connection closed before the body's end")))));
            }
            self.framing = Framing::Length(0);
            self.allows_reuse = false;
        }
    }

    /// Whether the request and the answer have both ended exactly, with nothing left over.
    pub(super) fn leaves_clean_connection(&self) -> bool {
        self.allows_reuse && self.upload.is_none() && self.framing.has_ended() && self.unread.is_empty()
    }

    /// Fails only if the request's own body does. An upstream may refuse an upload and close, and its answer counts.
    fn go_on_sending(&mut self, cx: &mut Context<'_>) -> Result<(), Error> {
        let Some(upload) = &mut self.upload else { return Ok(()) };
        let polled = upload.poll_send(&mut self.connection, cx);
        self.has_sent_some |= upload.bytes_written > 0;
        let Poll::Ready(ended) = polled else { return Ok(()) };
        self.upload = None;
        self.allows_reuse &= ended.is_ok();
        match ended {
            Ok(()) => Ok(()),
            Err(Stop::Body(error)) => Err(error),
            Err(Stop::Socket(cause)) => {
                tracing::debug!("an upstream took no more of a request: {cause}");
                Ok(())
            }
        }
    }

    /// Adds to `unread`, and says how much.
    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let more = ready!(self.connection.poll_read(cx))?;
        let count = more.len();
        if self.unread.is_empty() {
            self.read_again = 0;
            self.unread = more;
            return Poll::Ready(Ok(count));
        }
        self.read_again += self.unread.len();
        if self.read_again > MAX_READ_AGAIN {
            return Poll::Ready(Err(io::Error::other(Malformed("it comes in too many small pieces"))));
        }
        self.unread = [&self.unread[..], &more].concat().into();
        Poll::Ready(Ok(count))
    }

    fn reach(&self) -> Reach {
        if !self.has_sent_some {
            Reach::Unsent
        } else if self.connection.is_reused {
            Reach::ClosedWhilePooled
        } else {
            Reach::Sent
        }
    }
}
