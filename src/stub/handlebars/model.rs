//! What a template can read: `request`, `parameters` and `fixtures`.

use percent_encoding::percent_decode_str;

use super::Value;
use crate::stub::{
    matching::{Url, multipart},
    values::{
        fields::encode_base64,
        request::{Lines, Pairs, ReceivedRequest, grouped, title_case},
    },
};

pub(crate) fn model(received: &ReceivedRequest, id: &str, url: &Url, parameters: &Value, fixtures: &Value) -> Value {
    Value::map([
        ("request", request(received, id, url)),
        ("parameters", parameters.clone()),
        ("fixtures", fixtures.clone()),
    ])
}

pub(crate) fn webhook_model(received: &ReceivedRequest, id: &str, url: &Url, parameters: &Value) -> Value {
    Value::map([("originalRequest", request(received, id, url)), ("parameters", parameters.clone())])
}

fn request(received: &ReceivedRequest, id: &str, url: &Url) -> Value {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let segments = received.path().trim_end_matches('/').split('/').skip(1).map(|segment| Value::from(decode(segment)));
    let segments = Value::list(segments).shown_as(decode(received.path()));
    let path = match url.parameters(received) {
        named if named.is_empty() => segments.clone(),
        named => {
            let numbered = segments
                .elements()
                .iter()
                .enumerate()
                .map(|(index, segment)| (index.to_string().into(), segment.clone()));
            Value::map(named.into_iter().map(|(name, value)| (name, value.into())).chain(numbered))
                .shown_as(received.path())
        }
    };
    let line = [
        // In WireMock it is an object, and so never `eq` to a string.
        ("method", Value::from(received.method.as_str()).shown_as(received.method.as_str())),
        ("scheme", received.scheme().into()),
        ("host", received.host_and_port().0.into()),
        ("port", Value::number(received.host_and_port().1)),
        ("baseUrl", received.base_url().into()),
        ("url", received.url.as_str().into()),
        ("path", path),
        ("pathSegments", segments),
        ("query", repeatable(received.query())),
        ("clientIp", received.client.map(|client| client.to_string()).unwrap_or_default().into()),
    ];
    let parts = multipart::parts(received);
    let described = parts.iter().enumerate().map(|(index, part)| {
        let name = part.disposition("name").map_or_else(|| format!("part-{index}"), String::from);
        let is_binary = Value::Bool(std::str::from_utf8(part.body).is_err());
        let fields = [("name", name.as_str().into()), ("headers", headers(&part.headers)), ("binary", is_binary)];
        (name, Value::map(fields.into_iter().chain(body(part.body, &String::from_utf8_lossy(part.body)))))
    });
    let rest = [
        ("id", id.into()),
        ("headers", headers(&received.headers)),
        ("cookies", repeatable(received.cookies())),
        ("multipart", Value::Bool(!parts.is_empty())),
        ("parts", Value::map(described)),
        ("requestLine", Value::map(line.clone())),
    ];
    Value::map(line.into_iter().chain(rest).chain(body(&received.body, &received.text())))
}

fn body(bytes: &[u8], text: &str) -> [(&'static str, Value); 2] {
    [("body", text.into()), ("bodyAsBase64", encode_base64(bytes).into())]
}

fn headers(lines: &Lines) -> Value {
    let map = repeatable(lines.iter().map(|(name, value)| (title_case(name).into(), value.into())).collect());
    map.clone().shown_as(map.to_string())
}

pub(super) fn repeatable(pairs: Pairs<'_>) -> Value {
    Value::map(
        grouped(pairs).into_iter().map(|(name, values)| (name, Value::several(values.into_iter().map(Value::from)))),
    )
}
