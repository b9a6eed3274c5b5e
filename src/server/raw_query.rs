//! Escapes raw `"`, `<` and `>` in an HTTP/1 request's query, which curl and many scripts send and hyper refuses.
//!
//! It sees only bytes that are read while no request is under way, and stops at the end of the first line.
//! So it never touches a body, and never changes where a message ends.

/// How far into a request line the bytes so far have led.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum RequestLine {
    #[default]
    Start,
    Method,
    Path,
    Query,
    Past,
}

impl RequestLine {
    /// Follows `bytes`, and gives what should stand in their place if that differs.
    pub(super) fn escape(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        if *self == Self::Start && begins_with_plain_line(bytes) {
            *self = Self::Past;
            return None;
        }
        let mut escaped = Vec::new();
        let mut copied = 0;
        for (at, byte) in bytes.iter().enumerate() {
            *self = match (*self, byte) {
                (Self::Past, _) => break,
                (Self::Start, b'\r' | b'\n') => Self::Start,
                (Self::Start | Self::Method, b'A'..=b'Z') => Self::Method,
                (Self::Method, b' ') => Self::Path,
                (Self::Path, b'?') => Self::Query,
                (Self::Query, b'"' | b'<' | b'>') => {
                    escaped.extend(&bytes[copied..at]);
                    escaped.extend(percent_encoding::percent_encode_byte(*byte).as_bytes());
                    copied = at + 1;
                    Self::Query
                }
                (Self::Path | Self::Query, b'!'..) => *self,
                _ => Self::Past,
            };
        }
        if copied == 0 {
            return None;
        }
        escaped.extend(&bytes[copied..]);
        Some(escaped)
    }
}

fn begins_with_plain_line(bytes: &[u8]) -> bool {
    let Some(end) = memchr::memchr(b'\n', bytes) else { return false };
    bytes[0].is_ascii_uppercase() && memchr::memchr3(b'"', b'<', b'>', &bytes[..end]).is_none()
}

#[cfg(test)]
mod tests {
    use super::RequestLine;

    #[test]
    fn only_the_query_is_escaped_wherever_the_reads_divide_it() {
        let request = b"\r\nPOST /?a=\"<>\" HTTP/1.1\r\nX: GET /?\"\r\n\r\nGET /?<";
        for cut in 0..request.len() {
            let mut line = RequestLine::default();
            let (first, second) = request.split_at(cut);
            let read = [first, second].map(|bytes| line.escape(bytes).unwrap_or(bytes.into())).concat();
            assert_eq!(read, b"\r\nPOST /?a=%22%3C%3E%22 HTTP/1.1\r\nX: GET /?\"\r\n\r\nGET /?<");
        }
    }
}
