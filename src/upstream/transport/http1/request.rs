//! Writes the head of a request. Its framing is decided here from the body, whatever its headers say.

use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use crate::{
    message::{headers, letter_case},
    upstream::{Address, Outgoing, outgoing::write_line},
};

/// A body of up to this size is copied behind its head, so that the two leave in one plain write.
const MAX_JOINED: usize = 16 << 10;

/// The start of a request as it goes on the wire.
pub(super) struct Start {
    pub(super) bytes: Vec<u8>,
    /// The body is in `bytes` too, or there is none.
    pub(super) is_whole: bool,
    /// The request says `Connection: close`.
    pub(super) closes: bool,
}

pub(super) fn start_of(request: &Outgoing, address: &Address) -> Start {
    let joined = request.buffered_body().filter(|body| body.len() <= MAX_JOINED);
    let mut out = Vec::with_capacity(512 + joined.map_or(0, |body| body.len()));
    let target = request.target();
    out.extend_from_slice(request.head.method.as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(address.prefix.as_bytes());
    if address.prefix.is_empty() && target.starts_with('?') {
        out.push(b'/');
    }
    out.extend_from_slice(target.as_bytes());
    out.extend_from_slice(b" HTTP/1.1\r\n");
    let token = request.authorization.lock().clone();
    let mut closes = false;
    match request.headers.lines() {
        Some(lines) if token.is_none() => {
            write_line(&mut out, "host", address.authority.as_bytes());
            out.extend_from_slice(lines);
        }
        _ => {
            let given = request.headers.map();
            write_fields(&mut out, given, address, token.as_ref());
            closes = headers::has_token(given, header::CONNECTION, "close");
        }
    }
    let expects_body = matches!(request.head.method, Method::POST | Method::PUT | Method::PATCH);
    match request.body_length() {
        Some(0) if !expects_body => {}
        Some(length) => write_line(&mut out, "content-length", itoa::Buffer::new().format(length).as_bytes()),
        None => write_line(&mut out, "transfer-encoding", b"chunked"),
    }
    out.extend_from_slice(b"\r\n");
    if let Some(body) = joined {
        out.extend_from_slice(body);
    }
    Start { bytes: out, is_whole: joined.is_some(), closes }
}

fn write_fields(out: &mut Vec<u8>, given: &HeaderMap, address: &Address, token: Option<&HeaderValue>) {
    write_line(out, "host", given.get(header::HOST).unwrap_or(&address.authority).as_bytes());
    for (name, value) in given {
        match *name {
            header::HOST | header::CONTENT_LENGTH | header::TRANSFER_ENCODING => {}
            header::AUTHORIZATION if token.is_some() => {}
            _ => write_line(out, name.as_str(), value.as_bytes()),
        }
    }
    if given.contains_key(header::TE) {
        write_line(out, "connection", b"te");
    }
    if let Some(token) = token {
        write_line(out, "authorization", token.as_bytes());
    }
}

/// Spells the names in `start` as the client did, for `preserve_header_case`.
pub(super) async fn respell(start: &mut [u8], request: &Outgoing) {
    let mut written = HeaderMap::new();
    for name in names_in(start) {
        if let Ok(name) = HeaderName::from_bytes(name)
            && name != header::TRANSFER_ENCODING
        {
            written.append(name, HeaderValue::from_static("0"));
        }
    }
    let mut spellings = letter_case::names_in(written, request.head.extensions.clone()).await;
    spellings.push("Transfer-Encoding".into());
    for name in names_in(start) {
        if let Some(place) = spellings.iter().position(|spelt| spelt.as_bytes().eq_ignore_ascii_case(name)) {
            name.copy_from_slice(spellings.remove(place).as_bytes());
        }
    }
}

fn names_in(start: &mut [u8]) -> impl Iterator<Item = &mut [u8]> {
    let fields = start.split_mut(|byte| *byte == b'\n').skip(1).take_while(|line| *line != b"\r");
    fields.filter_map(|line| line.split_mut(|byte| *byte == b':').next())
}
