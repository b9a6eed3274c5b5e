//! What templates and jq programs read from a request.

use std::{borrow::Cow, sync::atomic::Ordering::Relaxed};

use bytes::Bytes;
use http::{HeaderName, StatusCode, header};
use percent_encoding::percent_decode_str;

use super::{Env, item::Lookup, payload::ParsedBody};
use crate::{
    Error, ErrorKind, Json, Result,
    data::{
        charset,
        json::{Lone, Path},
        template::{Source, Value, Values},
    },
    message::{cookies, encoding, headers},
};

impl Values for Env {
    fn look_up(&self, source: &Source) -> Result<Option<Value<'_>>> {
        let once = |find: &dyn Fn() -> Result<Option<Json>>| {
            self.remembered(Lookup::Placeholder(std::ptr::from_ref(source).addr()), find)
        };
        let data = match source {
            Source::Capture(name) => return Ok(self.captures().get(self.uri().path(), name).map(Value::Capture)),
            Source::Run => return Ok(Some(Value::Text(self.exchange.run_id().into()))),
            Source::Query(name) => return self.parameter(name),
            Source::Header(name) => return self.header(name),
            Source::Cookie(name) => return Ok(self.cookie(name).map(Value::Text)),
            Source::Form(name) => match once(&|| Ok(self.form()?.member(name)))? {
                // As text it fills in a number, as a query's parameter does.
                Some(one) if one.is_string() => return Ok(Some(Value::Text(one.to_text().into_owned().into()))),
                several => several,
            },
            Source::Body(_) if self.body().is_empty() => None,
            Source::Body(path) => once(&|| Ok(path.select(&self.parsed_body()?)))?,
            Source::Jwt(path) => once(&|| Ok(self.claims().and_then(|claims| path.select(claims))))?,
            Source::Response(name, header) => return Ok(self.of_response(name, header.as_ref())),
            Source::Item(_) if self.item.as_ref().is_some_and(|item| item.is_batch) => self.item().cloned(),
            Source::Item(path) => self.item().and_then(|item| self.spelt_for_item(path).select(item)),
            Source::Adapter(name, path) => {
                once(&|| Ok(self.data_if_any(name)?.and_then(|data| self.spelt(name, path).select(&data))))?
            }
        };
        Ok(data.map(Value::Data))
    }

    fn is_pending(&self, source: &Source) -> bool {
        let is_known = || source.is_request() || (matches!(source, Source::Item(_)) && self.item.is_some());
        self.call.as_ref().is_some_and(|call| call.is_validation) && !is_known()
    }
}

impl Env {
    /// A path into the data of `adapter`, with the other names of its keys.
    pub(crate) fn spelt<'p>(&self, adapter: &str, path: &'p Path) -> Cow<'p, Path> {
        let slot = self.exchange.route.graph.position(adapter);
        slot.map_or(Cow::Borrowed(path), |slot| self.exchange.adapter(slot).spelt(path))
    }

    /// What one value means in that adapter's data, where a list is wanted.
    pub(crate) fn lone_in(&self, adapter: &str) -> Lone {
        let slot = self.exchange.route.graph.position(adapter);
        slot.map_or(Lone::NoList, |slot| self.exchange.adapter(slot).reading.shape.lone)
    }

    fn spelt_for_item<'p>(&self, path: &'p Path) -> Cow<'p, Path> {
        match self.member().and_then(|member| member.adapter.repeat.each()).map(|each| &each.list) {
            Some(Source::Adapter(name, _)) => self.spelt(name, path),
            _ => Cow::Borrowed(path),
        }
    }

    fn of_response(&self, adapter: &str, header: Option<&HeaderName>) -> Option<Value<'_>> {
        let head = self.response_head(self.exchange.route.graph.position(adapter)?)?;
        let Some(name) = header else { return Some(Value::Data(head.status_as_json())) };
        let lines: Vec<_> =
            head.headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
        (!lines.is_empty()).then(|| Value::Text(lines.join(", ").into()))
    }

    fn parameter(&self, name: &str) -> Result<Option<Value<'_>>> {
        let mut values = Vec::new();
        for pair in self.uri().query().unwrap_or_default().split('&') {
            let Some((_, value)) = form_urlencoded::parse(pair.as_bytes()).next().filter(|(key, _)| key == name) else {
                continue;
            };
            percent_decode_str(pair)
                .decode_utf8()
                .map_err(|_| Error::bad_request(format!("{{query.{name}}} is not UTF-8")))?;
            values.push(value);
        }
        if values.len() > 1 {
            return Ok(Some(Value::Data(Json::array(values.iter().map(|value| Json::string(value))))));
        }
        Ok(values.pop().map(Value::Text))
    }

    fn header(&self, name: &HeaderName) -> Result<Option<Value<'_>>> {
        let lines = self.headers().get_all(name).iter().map(|line| std::str::from_utf8(line.as_bytes()));
        let lines: Vec<_> = lines
            .collect::<Result<_, _>>()
            .map_err(|_| Error::bad_request(format!("{{header.{name}}} is not UTF-8")))?;
        Ok(match lines[..] {
            [] => None,
            [line] => Some(Value::Text(line.into())),
            _ => Some(Value::Text(Cow::Owned(lines.join(", ")))),
        })
    }

    fn cookie(&self, name: &str) -> Option<Cow<'_, str>> {
        self.exchange.reply.has_read_cookie.store(true, Relaxed);
        cookies::first(self.headers(), name)
    }

    /// The body as JSON, or a form as an object.
    pub(crate) fn parsed_body(&self) -> Result<Json> {
        self.parsed().clone().map(|parsed| parsed.data)
    }

    /// Whether the body is read as a form.
    pub(crate) fn has_form_fields(&self) -> bool {
        self.parsed().as_ref().is_ok_and(|parsed| parsed.is_form)
    }

    fn parsed(&self) -> &Result<ParsedBody> {
        self.exchange.payload.parsed.get_or_init(|| self.parse_body().map_err(as_refusal))
    }

    /// The body in UTF-8, without its `Content-Encoding`.
    pub(super) fn decoded_body(&self) -> Result<Bytes> {
        let limit = self.exchange.route.max_body(&self.exchange.inbound);
        let codings: Vec<_> = headers::tokens(self.headers(), header::CONTENT_ENCODING).map(String::from).collect();
        let body = encoding::decode(self.body().clone(), &codings, limit).map_err(as_refusal)?;
        charset::to_utf8(body, self.headers()).map_err(as_refusal)
    }

    fn parse_body(&self) -> Result<ParsedBody> {
        let body = self.decoded_body()?;
        // curl labels whatever it sends as a form, JSON too.
        let is_form = self.content_type().starts_with("application/x-www-form-urlencoded")
            && !matches!(body.trim_ascii_start(), [b'{' | b'[', ..]);
        let data = if is_form { Json::grouped(form_urlencoded::parse(&body)) } else { Json::from_body(body)? };
        Ok(ParsedBody { data: self.room().keep_json(data)?, is_form })
    }

    pub(crate) fn content_type(&self) -> String {
        self.headers()
            .get(header::CONTENT_TYPE)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
            .to_ascii_lowercase()
    }
}

/// What is wrong with a request's body is its client's fault.
fn as_refusal(error: Error) -> Error {
    match error.kind() {
        ErrorKind::TooLarge => Error::refuse(StatusCode::PAYLOAD_TOO_LARGE, "the decoded body is larger than max_body"),
        ErrorKind::Refused | ErrorKind::Unavailable => error,
        _ => Error::bad_request(error.message().to_owned()),
    }
}
