//! Reads the head of an answer, and decides from it where the answer ends (RFC 9112, section 6.3).

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version, header};
use hyper::ext::ReasonPhrase;

use super::framing::{Framing, MAX_FIELDS, Malformed};
use crate::{Response, message::headers, upstream::outgoing::AnswerHeaders};

/// Of an answer's head, together with the interim ones before it.
const MAX_HEAD: usize = 128 << 10;
/// Room for the headers that the gateway adds to a reply.
const SPARE_FIELDS: usize = 2;

pub(super) struct Head {
    /// It has no body yet.
    pub(super) response: Response,
    pub(super) framing: Framing,
    /// The upstream means to keep the connection, and left no doubt where this answer ends.
    pub(super) allows_reuse: bool,
    /// The bytes that it was read from.
    pub(super) text: Bytes,
}

pub(super) struct HeadReader<'a> {
    method: &'a Method,
    wanted: AnswerHeaders,
    interim_bytes: usize,
}

impl<'a> HeadReader<'a> {
    pub(super) fn new(method: &'a Method, wanted: AnswerHeaders) -> Self {
        Self { method, wanted, interim_bytes: 0 }
    }

    /// Takes the final head off `unread`, with any interim ones before it. `None` means that more must be read.
    pub(super) fn read(&mut self, unread: &mut Bytes) -> Result<Option<Head>, Malformed> {
        loop {
            let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
            let mut parsed = httparse::Response::new(&mut []);
            let status = parser().parse_response_with_uninit_headers(&mut parsed, unread, &mut fields)?;
            let length = if let httparse::Status::Complete(length) = status { length } else { unread.len() };
            if self.interim_bytes + length > MAX_HEAD {
                return Err(Malformed("its head is larger than 128 KiB"));
            }
            if status.is_partial() {
                return Ok(None);
            }
            let status = StatusCode::from_u16(parsed.code.unwrap_or_default());
            let status = status.map_err(|_| Malformed("its status is below 100"))?;
            if status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS {
                self.interim_bytes += length;
                unread.advance(length);
                continue;
            }
            let head = self.head_of(&parsed, status, unread.slice(..length))?;
            unread.advance(length);
            return Ok(Some(head));
        }
    }

    fn head_of(&self, parsed: &httparse::Response<'_, '_>, status: StatusCode, text: Bytes) -> Result<Head, Malformed> {
        let version = if parsed.version == Some(1) { Version::HTTP_11 } else { Version::HTTP_10 };
        let mut response = Response::default().with_status(status);
        *response.0.version_mut() = version;
        let keeps_all = self.wanted == AnswerHeaders::All || !status.is_success();
        let kept = response.headers_mut();
        if keeps_all {
            *kept = HeaderMap::with_capacity(parsed.headers.len() + SPARE_FIELDS);
        }
        let mut said = Said::default();
        for field in parsed.headers.iter() {
            // The tunnel that a 101 opens reads its `Connection`, and drops what that names.
            let is_only_for_this_hop = said.note(field) && status != StatusCode::SWITCHING_PROTOCOLS;
            let is_wanted = keeps_all || AnswerHeaders::bears_on_data(field.name, field.value);
            if is_wanted && !is_only_for_this_hop {
                add_field(kept, field, &text)?;
            }
        }
        if status != StatusCode::SWITCHING_PROTOCOLS && !kept.is_empty() {
            said.tidy(kept);
        }
        if let Some(reason) = parsed.reason
            && Some(reason) != status.canonical_reason()
            && let Ok(reason) = ReasonPhrase::try_from(reason.as_bytes())
        {
            response.0.extensions_mut().insert(reason);
        }
        let opens_tunnel = *self.method == Method::CONNECT && status.is_success();
        let has_body = !(matches!(status.as_u16(), 101 | 204 | 304) || *self.method == Method::HEAD || opens_tunnel);
        let framing = if has_body { said.framing(version)? } else { Framing::Length(0) };
        let is_kept_alive = !said.closes && (version == Version::HTTP_11 || said.keeps_alive);
        let may_have_sent_body = status == StatusCode::NO_CONTENT && (said.chunked > 0 || said.length > Some(0));
        let is_in_doubt = said.is_in_doubt() || may_have_sent_body || opens_tunnel;
        Ok(Head { response, framing, allows_reuse: is_kept_alive && !is_in_doubt, text })
    }
}

/// A proxy must mend folded lines and spaces before a colon, or refuse them (RFC 9112, sections 5.1 and 5.2).
fn parser() -> httparse::ParserConfig {
    let mut parser = httparse::ParserConfig::default();
    parser.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
    parser
}

/// The name of each field of a head that has been read, as it is spelt there.
pub(super) fn names_in(head: &[u8]) -> Vec<String> {
    let mut fields = vec![httparse::EMPTY_HEADER; MAX_FIELDS];
    let mut parsed = httparse::Response::new(&mut fields);
    match parser().parse_response(&mut parsed, head) {
        Ok(_) => parsed.headers.iter().map(|field| field.name.to_owned()).collect(),
        Err(_) => Vec::new(),
    }
}

fn add_field(headers: &mut HeaderMap, field: &httparse::Header<'_>, text: &Bytes) -> Result<(), Malformed> {
    let name = HeaderName::from_bytes(field.name.as_bytes()).map_err(|_| Malformed("a header's name is not valid"))?;
    let value = HeaderValue::from_maybe_shared(text.slice_ref(field.value)).or_else(|_| unfolded(field.value))?;
    headers.append(name, value);
    Ok(())
}

fn unfolded(value: &[u8]) -> Result<HeaderValue, Malformed> {
    let lines: Vec<_> = value.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).collect();
    HeaderValue::from_bytes(&lines.join(&b' ')).map_err(|_| Malformed("a header's value is not valid"))
}

/// What a head's fields say of the body's length and of the connection.
#[derive(Default)]
struct Said {
    length: Option<u64>,
    /// How many lengths there are, counting each in a list.
    lengths: usize,
    has_bad_length: bool,
    /// How often each transfer coding is named.
    chunked: usize,
    identity: usize,
    other_codings: usize,
    ends_in_chunked: bool,
    closes: bool,
    keeps_alive: bool,
    /// The headers that `Connection` names, which go no further.
    named: Vec<HeaderName>,
}

impl Said {
    /// Says whether the field is one that need not even be looked at again.
    fn note(&mut self, field: &httparse::Header<'_>) -> bool {
        let name = field.name;
        if name.eq_ignore_ascii_case("content-length") {
            for element in elements(field.value) {
                self.note_length(element);
            }
            return false;
        }
        if name.eq_ignore_ascii_case("connection") {
            for element in elements(field.value) {
                self.note_option(element);
            }
            return true;
        }
        if name.eq_ignore_ascii_case("transfer-encoding") {
            for element in elements(field.value) {
                self.note_coding(element);
            }
            return true;
        }
        false
    }

    fn note_length(&mut self, digits: &[u8]) {
        let length = decimal(digits);
        self.has_bad_length |= length.is_none() || (self.lengths > 0 && length != self.length);
        self.length = length;
        self.lengths += 1;
    }

    fn note_option(&mut self, option: &[u8]) {
        if option.eq_ignore_ascii_case(b"keep-alive") {
            self.keeps_alive = true;
        } else if option.eq_ignore_ascii_case(b"close") {
            self.closes = true;
        } else if let Ok(name) = HeaderName::from_bytes(option) {
            self.named.push(name);
        }
    }

    fn note_coding(&mut self, coding: &[u8]) {
        self.ends_in_chunked = coding.eq_ignore_ascii_case(b"chunked");
        if self.ends_in_chunked {
            self.chunked += 1;
        } else if coding.is_empty() || coding.eq_ignore_ascii_case(b"identity") {
            self.identity += 1;
        } else {
            self.other_codings += 1;
        }
    }

    fn codings(&self) -> usize {
        self.chunked + self.identity + self.other_codings
    }

    fn framing(&self, version: Version) -> Result<Framing, Malformed> {
        if self.codings() == 0 {
            if self.has_bad_length {
                return Err(Malformed("its Content-Length is not one number"));
            }
            return Ok(self.length.map_or(Framing::UntilClose, Framing::Length));
        }
        if version == Version::HTTP_10 {
            return Err(Malformed("HTTP/1.0 has no Transfer-Encoding"));
        }
        if self.ends_in_chunked && self.other_codings == 0 {
            return Ok(Framing::chunked());
        }
        if self.codings() == self.identity {
            return Ok(Framing::UntilClose);
        }
        Err(Malformed("it has a Transfer-Encoding other than chunked"))
    }

    /// Whether another reader might take the answer to end elsewhere.
    fn is_in_doubt(&self) -> bool {
        self.has_bad_length || self.codings() + self.lengths > 1 || self.codings() > self.chunked
    }

    /// Leaves only the headers that may go on, with at most one length.
    fn tidy(&self, kept: &mut HeaderMap) {
        headers::remove_where(kept, |name| headers::is_hop_by_hop(name) || self.named.contains(name));
        if self.lengths == 0 {
            return;
        }
        if self.has_bad_length || self.codings() > 0 {
            kept.remove(header::CONTENT_LENGTH);
        } else if self.lengths > 1
            && let Some(length) = self.length
        {
            kept.insert(header::CONTENT_LENGTH, length.into());
        }
    }
}

fn elements(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

/// Nineteen digits cannot overflow, and leave out the lengths that hyper's server keeps for itself.
fn decimal(digits: &[u8]) -> Option<u64> {
    if !(1..=19).contains(&digits.len()) {
        return None;
    }
    let mut number = 0;
    for digit in digits {
        number = number * 10 + u64::from(char::from(*digit).to_digit(10)?);
    }
    Some(number)
}
