//! Request and response bodies.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http_body::{Body as HttpBody, Frame, SizeHint};
use http_body_util::{BodyExt, StreamBody};
use parking_lot::Mutex;

use crate::{Error, Json, Result, error::BoxError};

/// What polling a body gives.
pub(crate) type Polled = Poll<Option<Result<Frame<Bytes>>>>;

/// A body, either in memory or streamed. It is an [`http_body::Body`].
pub struct Body(Kind);

enum Kind {
    Whole(Bytes),
    /// Whole, and known to be valid JSON until it is taken.
    Json(Bytes),
    /// Slices of upstream buffers, which go out in one vectored write with no copy.
    Pieces(VecDeque<Bytes>),
    /// The mutex is never contended: it makes the body `Sync` without asking that of the stream.
    Streamed(Mutex<Pin<Box<dyn HttpBody<Data = Bytes, Error = Error> + Send>>>),
}

impl Body {
    /// A body that is sent chunk by chunk. An error breaks the message off.
    pub fn stream<B: Into<Bytes>>(chunks: impl Stream<Item = Result<B>> + Send + 'static) -> Self {
        Self::boxed(StreamBody::new(chunks.map_ok(|chunk| Frame::data(chunk.into()))))
    }

    /// The content, unless it is streamed.
    pub fn to_bytes(&self) -> Option<Bytes> {
        match &self.0 {
            Kind::Whole(bytes) | Kind::Json(bytes) => Some(bytes.clone()),
            Kind::Pieces(pieces) => Some(pieces.iter().map(|piece| &piece[..]).collect::<Vec<_>>().concat().into()),
            Kind::Streamed(_) => None,
        }
    }

    /// Reads the whole body. Past `limit` bytes it fails as [`TooLarge`](crate::ErrorKind::TooLarge).
    pub async fn read(self, limit: usize) -> Result<Bytes> {
        let mut body = self;
        match gather(&mut body, limit).await? {
            Gathered::Whole(bytes) => Ok(bytes),
            Gathered::PastLimit(_) => Err(Error::past_max_response(limit)),
        }
    }

    pub(crate) fn wrap<B>(body: B) -> Self
    where
        B: HttpBody<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        if body.is_end_stream() {
            return Self::default();
        }
        Self::boxed(body.map_err(|error| Error::from(error.into())))
    }

    pub(crate) fn boxed(body: impl HttpBody<Data = Bytes, Error = Error> + Send + 'static) -> Self {
        Self(Kind::Streamed(Mutex::new(Box::pin(body))))
    }

    pub(crate) fn of_json(json: Json) -> Self {
        Self(Kind::Json(json.into_bytes()))
    }

    /// The content, if it was made from JSON and so needs no validating.
    pub(crate) fn known_json(&self) -> Option<Json> {
        match &self.0 {
            Kind::Json(bytes) if !bytes.is_empty() => Some(Json::already_valid(bytes.clone())),
            _ => None,
        }
    }

    pub(crate) fn pieces(pieces: Vec<Bytes>) -> Self {
        Self(Kind::Pieces(pieces.into()))
    }

    /// This body, with the `start` that was read off it put back.
    pub(crate) fn after(self, start: Bytes) -> Self {
        Self::boxed(Resumed { start, rest: self })
    }

    /// The same content in slices, so that a writer which copies each frame does not copy it all at once.
    pub(crate) fn sliced(mut bytes: Bytes) -> Self {
        const MAX_SLICE: usize = 64 << 10;

        if bytes.len() <= MAX_SLICE {
            return bytes.into();
        }
        let mut slices = Vec::new();
        while !bytes.is_empty() {
            slices.push(bytes.split_to(bytes.len().min(MAX_SLICE)));
        }
        Self::pieces(slices)
    }

    /// Takes the content out, if it is in one buffer and no larger than `limit`.
    pub(crate) fn take_whole(&mut self, limit: usize) -> Option<Bytes> {
        match &mut self.0 {
            Kind::Whole(bytes) | Kind::Json(bytes) if bytes.len() <= limit => Some(std::mem::take(bytes)),
            _ => None,
        }
    }

    /// The size of the content, or 0 if it is streamed.
    pub(crate) fn size_in_memory(&self) -> usize {
        match &self.0 {
            Kind::Whole(bytes) | Kind::Json(bytes) => bytes.len(),
            Kind::Pieces(pieces) => pieces.iter().map(Bytes::len).sum(),
            Kind::Streamed(_) => 0,
        }
    }

    pub(crate) fn is_in_one_buffer(&self) -> bool {
        matches!(self.0, Kind::Whole(_) | Kind::Json(_))
    }

    pub(crate) fn is_streamed(&self) -> bool {
        matches!(self.0, Kind::Streamed(_))
    }

    /// Shows each poll's result to `watcher`, which lives as long as the body does.
    pub(crate) fn watched(self, watcher: impl FnMut(&Polled) + Send + Unpin + 'static) -> Self {
        Self::boxed(Watched { body: self, watcher })
    }

    /// Keeps `guard` until a streamed body has been sent or dropped.
    pub(crate) fn holding(self, guard: impl Send + Unpin + 'static) -> Self {
        if self.is_streamed() { self.with_guard(guard) } else { self }
    }

    /// Keeps `guard` for as long as the body lives.
    pub(crate) fn with_guard(self, guard: impl Send + Unpin + 'static) -> Self {
        self.watched(move |_| {
            let _kept = &guard;
        })
    }
}

/// How much of a body was read.
pub(crate) enum Gathered {
    Whole(Bytes),
    /// What had arrived when the limit was passed; the rest is still in the body.
    PastLimit(Bytes),
}

/// Reads up to `limit` bytes, outside `max_buffered`. A body that arrives in one chunk is not copied.
pub(crate) async fn gather(body: &mut Body, limit: usize) -> Result<Gathered> {
    /// A declared length is believed only so far before any of it has arrived.
    const MAX_RESERVED: usize = 1 << 20;

    let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if declared > limit {
        return Ok(Gathered::PastLimit(Bytes::new()));
    }
    let mut first = Bytes::new();
    let mut joined = Vec::new();
    while first.len().max(joined.len()) <= limit
        && let Some(frame) = body.frame().await
    {
        let Ok(chunk) = frame?.into_data() else { continue };
        if first.is_empty() && joined.is_empty() {
            first = chunk;
            continue;
        }
        if joined.is_empty() {
            joined.reserve(declared.min(MAX_RESERVED));
            joined.extend_from_slice(&std::mem::take(&mut first));
        }
        joined.extend_from_slice(&chunk);
    }
    let bytes = if joined.is_empty() { first } else { joined.into() };
    Ok(if bytes.len() > limit { Gathered::PastLimit(bytes) } else { Gathered::Whole(bytes) })
}

impl HttpBody for Body {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let chunk = match &mut self.get_mut().0 {
            Kind::Whole(bytes) | Kind::Json(bytes) if bytes.is_empty() => None,
            Kind::Whole(bytes) | Kind::Json(bytes) => Some(std::mem::take(bytes)),
            Kind::Pieces(pieces) => pieces.pop_front(),
            Kind::Streamed(body) => return body.get_mut().as_mut().poll_frame(cx),
        };
        Poll::Ready(chunk.map(|chunk| Ok(Frame::data(chunk))))
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Kind::Whole(bytes) | Kind::Json(bytes) => bytes.is_empty(),
            Kind::Pieces(pieces) => pieces.is_empty(),
            Kind::Streamed(body) => body.lock().is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Kind::Whole(bytes) | Kind::Json(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Kind::Pieces(pieces) => SizeHint::with_exact(pieces.iter().map(|piece| piece.len() as u64).sum()),
            Kind::Streamed(body) => body.lock().size_hint(),
        }
    }
}

struct Resumed {
    start: Bytes,
    rest: Body,
}

impl HttpBody for Resumed {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if self.start.is_empty() {
            return Pin::new(&mut self.rest).poll_frame(cx);
        }
        Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.start)))))
    }

    fn is_end_stream(&self) -> bool {
        self.start.is_empty() && self.rest.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let whole = self.rest.size_hint().exact().map(|rest| rest + self.start.len() as u64);
        whole.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

struct Watched<F> {
    body: Body,
    watcher: F,
}

impl<F: FnMut(&Polled) + Unpin> HttpBody for Watched<F> {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        (self.watcher)(&polled);
        // hyper stops polling a body that says it is over, so the watcher would never see the end.
        if matches!(polled, Poll::Ready(Some(Ok(_)))) && self.body.is_end_stream() {
            (self.watcher)(&Poll::Ready(None));
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Default for Body {
    fn default() -> Self {
        Bytes::new().into()
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self(Kind::Whole(bytes))
    }
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Bytes::from(bytes).into()
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Bytes::from(text).into()
    }
}

impl From<&'static str> for Body {
    fn from(text: &'static str) -> Self {
        Bytes::from(text).into()
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.to_bytes() {
            Some(bytes) => bytes.fmt(f),
            None => f.write_str("Body(streamed)"),
        }
    }
}
