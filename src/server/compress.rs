//! Compressing a reply. All but small pieces are packed on the CPU pool.

use std::{
    io::{self, Write},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use http::{HeaderMap, HeaderValue, header};
use http_body::{Body as HttpBody, Frame};

use crate::{
    Body, Error, Response, Result,
    message::{body::Polled, headers},
    runtime::cpu,
};

const MIN_SIZE: u64 = 32;
const INLINE_UP_TO: usize = 16 << 10;
/// A job on the pool is no larger, so that a large reply takes turns with others.
const MAX_JOB: usize = 256 << 10;
/// In order of preference.
const CODINGS: [&str; 3] = ["zstd", "br", "gzip"];

/// A client that accepts no coding at all gets the reply as it is. A 406 would hide that its write was made.
pub(crate) fn compress(asked: &HeaderMap, mut response: Response) -> Response {
    if !is_worth_compressing(&response) {
        return response;
    }
    headers::add_vary(response.headers_mut(), ["accept-encoding"]);
    let Some((coding, Ok(encoder))) = choose(asked).map(|coding| (coding, Encoder::new(coding))) else {
        return response;
    };
    let reply = response.headers_mut();
    reply.remove(header::CONTENT_LENGTH);
    reply.remove(header::ACCEPT_RANGES);
    reply.insert(header::CONTENT_ENCODING, HeaderValue::from_static(coding));
    if let Some(tag) = reply.get_mut(header::ETAG).filter(|tag| tag.as_bytes().starts_with(b"\"")) {
        *tag = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat()).unwrap_or(tag.clone());
    }
    Response(response.0.map(|plain| {
        let (unread, has_unflushed) = (Bytes::new(), false);
        Body::boxed(Compressed { plain, unread, has_unflushed, encoder: Some(encoder), job: None, trailers: None })
    }))
}

fn is_worth_compressing(response: &Response) -> bool {
    let (reply, status) = (response.headers(), response.status());
    let kind = reply.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default();
    (status.is_success() || status.as_u16() >= 400)
        && response.body().size_hint().exact().is_none_or(|size| size >= MIN_SIZE)
        && !reply.contains_key(header::CONTENT_ENCODING)
        && !reply.contains_key(header::CONTENT_RANGE)
        && !headers::has_token(reply, header::CACHE_CONTROL, "no-transform")
        && is_compressible(&kind.split(';').next().unwrap_or_default().trim().to_ascii_lowercase())
}

/// Only what is known to shrink. Streams of events are left out, since proxies on the way hold packed ones back.
fn is_compressible(media_type: &str) -> bool {
    const TEXTUAL: [&str; 12] = [
        "json",
        "xml",
        "javascript",
        "ecmascript",
        "yaml",
        "toml",
        "csv",
        "sql",
        "graphql",
        "urlencoded",
        "rtf",
        "wasm",
    ];
    const LOOSE_BINARY: [&str; 8] = ["protobuf", "msgpack", "cbor", "tar", "ttf", "otf", "bmp", "icon"];
    match media_type.split_once('/') {
        Some((_, "event-stream" | "x-ndjson" | "stream+json")) => false,
        Some((_, subtype)) if subtype.starts_with("grpc") || subtype.ends_with("zip") => false,
        None | Some(("text", _)) => true,
        Some((_, subtype)) => {
            subtype.split(['+', '-', '.']).any(|word| TEXTUAL.contains(&word) || LOOSE_BINARY.contains(&word))
        }
    }
}

fn choose(asked: &HeaderMap) -> Option<&'static str> {
    let weight_of = |wanted: &str| {
        headers::tokens(asked, header::ACCEPT_ENCODING).find_map(|offer| {
            let (name, parameter) = offer.split_once(';').unwrap_or((offer, "q=1"));
            let weight = parameter.split_once('=').and_then(|(_, weight)| weight.trim().parse::<f32>().ok());
            name.trim().trim_start_matches("x-").eq_ignore_ascii_case(wanted).then_some((weight? * 1000.0) as u32)
        })
    };
    let weighed =
        CODINGS.into_iter().rev().map(|coding| (weight_of(coding).or_else(|| weight_of("*")).unwrap_or(0), coding));
    let (weight, coding) = weighed.max_by_key(|(weight, _)| *weight)?;
    (weight > 0 && weight >= weight_of("identity").unwrap_or(0)).then_some(coding)
}

enum Encoder {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
}

/// What to do after a piece has been written.
#[derive(Clone, Copy, PartialEq)]
enum Then {
    Continue,
    Flush,
    Finish,
}

/// The encoder, unless it has finished, and what it has put out.
type Packed = Result<(Option<Encoder>, Vec<u8>)>;

impl Encoder {
    fn new(coding: &str) -> io::Result<Self> {
        Ok(match coding {
            "gzip" => Self::Gzip(flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default())),
            "br" => Self::Brotli(Box::new(brotli::CompressorWriter::new(Vec::new(), 8 << 10, 4, 20))),
            _ => Self::Zstd(zstd::Encoder::new(Vec::new(), 3)?),
        })
    }

    fn pack(mut self, piece: &[u8], then: Then) -> Packed {
        let writer: &mut dyn Write = match &mut self {
            Self::Gzip(encoder) => encoder,
            Self::Brotli(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
        };
        writer.write_all(piece)?;
        if then == Then::Flush {
            writer.flush()?;
        }
        let out = match self {
            Self::Gzip(encoder) if then == Then::Finish => return Ok((None, encoder.finish()?)),
            Self::Brotli(encoder) if then == Then::Finish => return Ok((None, encoder.into_inner())),
            Self::Zstd(encoder) if then == Then::Finish => return Ok((None, encoder.finish()?)),
            Self::Gzip(ref mut encoder) => std::mem::take(encoder.get_mut()),
            Self::Brotli(ref mut encoder) => std::mem::take(encoder.get_mut()),
            Self::Zstd(ref mut encoder) => std::mem::take(encoder.get_mut()),
        };
        Ok((Some(self), out))
    }
}

struct Compressed {
    plain: Body,
    unread: Bytes,
    has_unflushed: bool,
    /// `None` while a job has it, and at the end.
    encoder: Option<Encoder>,
    job: Option<BoxFuture<'static, Packed>>,
    trailers: Option<Frame<Bytes>>,
}

impl Compressed {
    fn next_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Bytes, Then)>> {
        while self.unread.is_empty() {
            match Pin::new(&mut self.plain).poll_frame(cx)? {
                // What has come so far must not wait for an upstream that pauses.
                Poll::Pending if std::mem::take(&mut self.has_unflushed) => {
                    return Poll::Ready(Ok((Bytes::new(), Then::Flush)));
                }
                Poll::Pending => return Poll::Pending,
                Poll::Ready(frame) => match frame.map(Frame::into_data) {
                    Some(Ok(chunk)) => self.unread = chunk,
                    end => {
                        self.trailers = end.and_then(Result::err);
                        return Poll::Ready(Ok((Bytes::new(), Then::Finish)));
                    }
                },
            }
        }
        self.has_unflushed = true;
        let piece = self.unread.split_to(self.unread.len().min(MAX_JOB));
        let is_last = self.unread.is_empty() && self.plain.is_end_stream();
        Poll::Ready(Ok((piece, if is_last { Then::Finish } else { Then::Continue })))
    }
}

impl HttpBody for Compressed {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        loop {
            if let Some(job) = &mut this.job {
                let packed = ready!(job.poll_unpin(cx));
                this.job = None;
                let (encoder, out) = packed?;
                this.encoder = encoder;
                if !out.is_empty() {
                    return Poll::Ready(Some(Ok(Frame::data(out.into()))));
                }
            }
            if this.encoder.is_none() {
                return Poll::Ready(this.trailers.take().map(Ok));
            }
            let (piece, then) = ready!(this.next_piece(cx))?;
            this.job = this.encoder.take().map(|encoder| match piece.len() {
                ..=INLINE_UP_TO => std::future::ready(encoder.pack(&piece, then)).boxed(),
                _ => cpu::run_unshed(move || encoder.pack(&piece, then)).map(Result::flatten).boxed(),
            });
        }
    }
}
