//! Gives the same mutated answers to this client and to hyper's. Ours may refuse more, and must otherwise agree.

use std::{
    collections::VecDeque,
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};
use http_body::Frame;
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{connection::Connection, head::HeadReader, request::start_of, round_trip::RoundTrip};
use crate::{
    Body, Request,
    data::fuzz,
    message::headers,
    upstream::{Address, AnswerHeaders, Outgoing, pool::Pooled},
};

const SAMPLES: [&[u8]; 14] = [
    b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\nVary: a\r\n\r\nhello",
    b"HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\ncontent-length: 2\r\n\r\nhiHTTP/1.1 200 OK\r\n\r\n",
    b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
    b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5;a=\"b\"\r\nhello\r\nA \r\n0123456789\r\n0\r\nSum: 1\r\n\r\n",
    b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
    b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\nTransfer-Encoding: identity\r\n\r\n0\r\n\r\n",
    b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 201 \r\nContent-Length: 1\r\n\r\na",
    b"HTTP/1.1 204 No Content\r\nContent-Length: 0\r\n\r\n",
    b"HTTP/1.1 304 Not Modified\r\nContent-Length: 10\r\nConnection: keep-alive, X-Hop\r\nX-Hop: 1\r\n\r\n",
    b"HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nContent-Length: 1\r\n\r\na",
    b"HTTP/1.0 404 Not Found\nServer: old\n\nuntil the close",
    b"HTTP/1.1 500 Oh\r\nX-Folded: a\r\n b\r\n\tc\r\nContent-Length : 1\r\nConnection: close\r\n\r\na",
    b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\r\nframes",
    b"HTTP/1.1 200 OK\r\nContent-Length:\r\n 4\r\nKeep-Alive: timeout=5\r\n\r\nbody",
];

/// An upstream that waits for a request, and then sends these pieces.
struct Script {
    pieces: VecDeque<Vec<u8>>,
    ending: Ending,
    was_asked: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Closes,
    StaysOpen,
}

impl AsyncRead for Script {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if !self.was_asked || (self.pieces.is_empty() && self.ending == Ending::StaysOpen) {
            return Poll::Pending;
        }
        if let Some(mut piece) = self.pieces.pop_front() {
            let rest = piece.split_off(piece.len().min(buffer.remaining()));
            buffer.put_slice(&piece);
            if !rest.is_empty() {
                self.pieces.push_front(rest);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Script {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.was_asked = true;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[derive(Debug, Default, PartialEq)]
struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    content: Vec<u8>,
    trailers: HeaderMap,
}

impl Answer {
    fn new(status: StatusCode, mut headers: HeaderMap) -> Self {
        headers::strip_hop_by_hop(&mut headers);
        // Ours leaves at most one, and the content shows whether both read it alike.
        headers.remove(header::CONTENT_LENGTH);
        for value in headers.values_mut() {
            *value = http::HeaderValue::from_bytes(value.as_bytes().trim_ascii()).unwrap();
        }
        if status == StatusCode::SWITCHING_PROTOCOLS {
            headers.clear();
        }
        Self { status, headers, ..Self::default() }
    }

    fn add(&mut self, frame: Frame<Bytes>) {
        match frame.into_data() {
            Ok(content) => self.content.extend_from_slice(&content),
            Err(frame) => self.trailers = frame.into_trailers().unwrap(),
        }
    }
}

/// A whole answer, and whether the connection would be used again.
type Outcome = Option<(Answer, bool)>;

/// Nothing here waits for the outside, so work that has not ended after enough polls never will.
fn settle<T>(work: impl Future<Output = Option<T>>, polls: usize) -> Option<T> {
    let mut work = pin!(work);
    for _ in 0..polls {
        if let Poll::Ready(outcome) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return outcome;
        }
    }
    None
}

fn request(method: &Method) -> Request {
    http::Request::builder().method(method).uri("/").body(Body::default()).unwrap()
}

async fn ours(script: Script, method: &Method) -> Outcome {
    let request = Outgoing::new(request(method));
    let start = start_of(&request, &Address::parse("upstream").unwrap());
    let mut trip = RoundTrip::begin(Connection::new(Box::new(script)), start, &request);
    let mut reader = HeadReader::new(method, AnswerHeaders::All);
    let response = poll_fn(|cx| trip.poll_head(&mut reader, cx)).await.ok()?.response;
    let mut answer = Answer::new(response.status(), response.headers().clone());
    if let Some(whole) = trip.framing.take_whole(&mut trip.unread) {
        answer.content = whole.into();
    }
    while let Some(frame) = poll_fn(|cx| trip.poll_body(cx)).await {
        answer.add(frame.ok()?);
    }
    let is_switched = answer.status == StatusCode::SWITCHING_PROTOCOLS;
    Some((answer, !is_switched && trip.leaves_clean_connection() && trip.connection.is_ready()))
}

async fn hypers(script: Script, method: &Method) -> Outcome {
    let mut builder = hyper::client::conn::http1::Builder::new();
    builder.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
    let (mut sender, connection) = builder.max_headers(1001).handshake(TokioIo::new(script)).await.ok()?;
    let mut connection = pin!(futures::future::maybe_done(connection));
    let mut reading = pin!(async {
        let (head, mut body) = sender.send_request(request(method)).await.ok()?.into_parts();
        let mut answer = Answer::new(head.status, head.headers);
        while let Some(frame) = body.frame().await {
            answer.add(frame.ok()?);
        }
        // It takes a few more polls to notice what follows the answer.
        for _ in 0..3 {
            let mut has_waited = false;
            poll_fn(|_| if std::mem::replace(&mut has_waited, true) { Poll::Ready(()) } else { Poll::Pending }).await;
        }
        Some((answer, sender.is_ready() && !sender.is_closed()))
    });
    poll_fn(|cx| {
        _ = connection.as_mut().poll(cx);
        reading.as_mut().poll(cx)
    })
    .await
}

#[test]
fn fuzzed_answers_are_framed_as_hyper_frames_them_or_refused() {
    let mut rng = fastrand::Rng::with_seed(28);
    fuzz::bytes(&SAMPLES, move |input| {
        let method = if rng.u8(..8) == 0 { Method::HEAD } else { Method::GET };
        let ending = if rng.bool() { Ending::Closes } else { Ending::StaysOpen };
        let piece_size = rng.choice([1, 7, 40, usize::MAX]).unwrap();
        let script =
            |size| Script { pieces: input.chunks(size).map(<[u8]>::to_vec).collect(), ending, was_asked: false };
        let polls = input.len() + 20;
        let Some((answer, reuses)) = settle(ours(script(piece_size), &method), 1) else { return false };
        let (expected, may_reuse) = settle(hypers(script(usize::MAX), &method), polls).expect("hyper takes it");
        assert_eq!(answer, expected);
        assert!(may_reuse || !reuses, "hyper would not use the connection again");
        true
    });
}
