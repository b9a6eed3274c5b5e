//! `multipart/form-data` (RFC 7578), read in one pass from a body that is in memory.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use memchr::memmem;

use super::{Field, MAX_FIELDS, not_text, parameters::Parameterised, too_many_fields};
use crate::{Error, Result};

const MAX_BOUNDARY: usize = 200;
const MAX_HEAD: usize = 8 << 10;

/// The parts that are no files.
pub(crate) fn fields<'b>(content_type: &str, body: &'b [u8]) -> Result<Vec<Field<'b>>> {
    let mut fields = Vec::new();
    for part in parts(&boundary(content_type)?, body)? {
        fields.extend(field(part)?);
    }
    Ok(fields)
}

fn malformed(why: &str) -> Error {
    Error::bad_request(format!("the multipart body {why}"))
}

fn boundary(content_type: &str) -> Result<String> {
    if let Some(label) = Parameterised::parse(content_type)
        && !label.has_extended("boundary")
        && let Some(boundary) = label.get("boundary")
        && (1..=MAX_BOUNDARY).contains(&boundary.len())
    {
        return Ok(boundary.into());
    }
    Err(malformed("needs one valid `boundary` in its Content-Type"))
}

fn parts<'b>(boundary: &str, body: &'b [u8]) -> Result<Vec<&'b [u8]>> {
    let delimiter = format!("--{boundary}");
    let mut parts = Vec::new();
    let mut part_start = None;
    let mut is_closed = false;
    for at in memmem::find_iter(body, &delimiter) {
        let before = &body[..at];
        if !matches!(before, [] | [.., b'\r' | b'\n']) {
            continue;
        }
        let after = &body[at + delimiter.len()..];
        let padding = after.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        let line_end = &after[padding..];
        let is_last = after.starts_with(b"--");
        if !is_last && !matches!(line_end, [b'\r' | b'\n', ..]) {
            continue;
        }
        if is_closed {
            return Err(malformed("has a part after its closing boundary"));
        }
        if !(before.is_empty() || before.ends_with(b"\r\n")) || !(is_last || line_end.starts_with(b"\r\n")) {
            return Err(malformed("must have CRLF around each boundary"));
        }
        if let Some(start) = part_start {
            if parts.len() == MAX_FIELDS {
                return Err(too_many_fields());
            }
            parts.push(&body[start..at]);
        }
        is_closed = is_last;
        part_start = Some(at + delimiter.len() + padding + 2);
    }
    if is_closed { Ok(parts) } else { Err(malformed("is cut short: it has no closing boundary")) }
}

/// `part` ends with the CRLF before the next boundary. `None` if it is a file.
fn field(part: &[u8]) -> Result<Option<Field<'_>>> {
    let Some(head_length) = memmem::find(&part[..part.len().min(MAX_HEAD)], b"\r\n\r\n") else {
        return Err(malformed("has a part whose headers do not end within 8 KiB"));
    };
    let head = String::from_utf8_lossy(&part[..head_length]);
    let content = &part[head_length + 4..];
    let content = content.strip_suffix(b"\r\n").unwrap_or(content);
    let nameless = || malformed("has a part without one `Content-Disposition: form-data` that has one `name`");
    let disposition = header(&head, "content-disposition")?.and_then(Parameterised::parse).ok_or_else(nameless)?;
    if !disposition.value.eq_ignore_ascii_case("form-data") || disposition.has_extended("name") {
        return Err(nameless());
    }
    if disposition.has_single_quotes {
        return Err(malformed("has a part with single quotes in its Content-Disposition"));
    }
    let name = disposition.get("name").ok_or_else(nameless)?;
    let is_file = match disposition.get("filename") {
        // A browser sends this for a file input that is left empty. With content, servers take it as text.
        Some("") => content.is_empty(),
        Some(_) => true,
        // Some servers take this as a file, and others as text.
        None if disposition.has_extended("filename") => {
            return Err(malformed("has a part with a `filename*` and no `filename`"));
        }
        None => false,
    };
    if is_file {
        return Ok(None);
    }
    let text = decode(&head, content)?.ok_or_else(|| not_text(name))?;
    Ok(Some((name.to_owned().into(), text)))
}

/// `None` if the content is not text.
fn decode<'b>(head: &str, content: &'b [u8]) -> Result<Option<Cow<'b, str>>> {
    if let Some(coding) = header(head, "content-transfer-encoding")?
        && !["7bit", "8bit", "binary"].iter().any(|plain| plain.eq_ignore_ascii_case(coding))
    {
        return Err(malformed("has a text field with a Content-Transfer-Encoding"));
    }
    let label = header(head, "content-type")?.and_then(Parameterised::parse);
    let encoding = match label.as_ref().and_then(|label| label.get("charset")) {
        Some(charset) => Encoding::for_label(charset.as_bytes()),
        None => Some(UTF_8),
    };
    match encoding {
        Some(encoding) if encoding.is_ascii_compatible() => {
            Ok(encoding.decode_without_bom_handling_and_without_replacement(content))
        }
        _ => Ok(None),
    }
}

fn header<'h>(head: &'h str, wanted: &str) -> Result<Option<&'h str>> {
    let mut found = None;
    for line in head.split("\r\n") {
        let is_plain = !line.starts_with([' ', '\t']) && !line.contains(['\r', '\n']);
        let (name, value) = match line.split_once(':') {
            Some(header) if is_plain => header,
            _ => return Err(malformed("has a part with a malformed header")),
        };
        if name.trim_end().eq_ignore_ascii_case(wanted) {
            if found.is_some() {
                return Err(malformed(&format!("has a part with two lines of {wanted}")));
            }
            found = Some(value.trim());
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::fuzz;

    const LABEL: &str = "multipart/form-data; boundary=\"cut\"";

    fn body(parts: &[(&str, &str)]) -> String {
        let part = |(head, content): &(&str, &str)| {
            format!("--cut\r\nContent-Disposition: form-data; {head}\r\n\r\n{content}\r\n")
        };
        parts.iter().map(part).collect::<String>() + "--cut--\r\n"
    }

    fn read(body: &str) -> Result<Vec<String>> {
        Ok(fields(LABEL, body.as_bytes())?.iter().map(|(name, value)| format!("{name}={value}")).collect())
    }

    #[test]
    fn files_are_left_out() {
        let parts = [("name=a; filename=\"a;b\"", "x"), ("name=b; filename=\"\"", ""), ("name=c; filename=\"\"", "1")];
        assert_eq!(read(&body(&parts)).unwrap(), ["c=1"]);
    }

    #[test]
    fn a_file_may_have_its_name_in_both_forms() {
        assert!(read(&body(&[("name=a; filename=\"it's\"; filename*=utf-8''b", "x")])).unwrap().is_empty());
    }

    #[test]
    fn what_only_looks_like_a_boundary_is_content() {
        let content = "a--cut\r\n--cutlery\r\n";
        assert_eq!(read(&body(&[("name=a", content)])).unwrap(), [format!("a={content}")]);
    }

    #[test]
    fn a_body_that_is_cut_anywhere_before_its_end_is_refused() {
        let whole = body(&[("name=a", "1"), ("name=b", "")]);
        for length in 0..whole.trim_end().len() {
            assert!(read(&whole[..length]).is_err(), "{length}");
        }
    }

    #[test]
    fn what_servers_read_in_different_ways_is_refused() {
        for (head, content) in [
            ("name=a; name=b", "1"),
            ("name=a; filename*=utf-8''b", "1"),
            ("name=a; filename*0=b", "1"),
            ("name='a'", "1"),
            ("name=a; x=b'; filename=c; y=d'", "1"),
            ("name=a; name*=utf-8''b", "1"),
            ("name=a\r\nContent-Disposition: form-data; name=b", "1"),
            ("name=a\r\n ; name=b", "1"),
            ("name=a\r\nContent-Transfer-Encoding: quoted-printable", "=41"),
            ("name=a\r\nContent-Type: text/plain; charset=utf-16le", "ab"),
            ("name=a", "1\n--cut\nContent-Disposition: form-data; name=b\n\n2"),
            ("name=a", "1\r\n--cut--"),
        ] {
            assert!(read(&body(&[(head, content)])).is_err(), "{head} {content}");
        }
    }

    #[test]
    fn fuzzed_bodies_are_read_or_refused() {
        let sample = body(&[("name=\"a\\\"é\"", "some text\r\nin two lines"), ("name=f; filename=x", "a file")]);
        fuzz::bytes(&[sample.as_bytes()], |body| fields(LABEL, body).is_ok());
    }
}
