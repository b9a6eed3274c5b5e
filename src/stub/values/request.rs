//! A request as stubs, templates and the journal see it.

use std::{borrow::Cow, net::IpAddr, time::SystemTime};

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, Version, header, request::Parts};
use indexmap::IndexMap;
use serde_json::{Value, json};

use super::fields::{self, Fields, Parsed};
use crate::{
    Error, ErrorKind, Request, Result,
    message::{encoding, headers, peer::Peer},
};

pub(crate) const MAX_BODY: usize = 32 << 20;

pub(crate) type Pairs<'a> = Vec<(Cow<'a, str>, Cow<'a, str>)>;

/// It owns small copies, so that the journal does not pin connections' buffers.
#[derive(Clone)]
pub(crate) struct ReceivedRequest {
    pub(crate) method: Method,
    /// The path and query, as sent.
    pub(crate) url: String,
    pub(crate) headers: Lines,
    pub(crate) body: Bytes,
    pub(crate) client: Option<IpAddr>,
    pub(crate) is_https: bool,
    version: Version,
    pub(crate) time: SystemTime,
}

/// Headers as one `name: value` line each.
#[derive(Clone, Default)]
pub(crate) struct Lines(String);

impl Lines {
    pub(crate) fn new(headers: &HeaderMap) -> Self {
        let mut lines =
            String::with_capacity(headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 3).sum());
        headers.iter().for_each(|(name, value)| {
            lines.extend([name.as_str(), ": ", &String::from_utf8_lossy(value.as_bytes()), "\n"])
        });
        Self(lines)
    }

    pub(crate) fn parse(text: &str) -> Self {
        Self(
            text.lines()
                .filter_map(|line| line.split_once(':'))
                .map(|(name, value)| format!("{}: {}\n", name.to_lowercase(), value.trim()))
                .collect(),
        )
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.split_terminator('\n').filter_map(|line| line.split_once(": "))
    }

    pub(crate) fn all(&self, name: &str) -> Vec<&str> {
        self.iter().filter(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value).collect()
    }

    pub(crate) fn first(&self, name: &str) -> Option<&str> {
        self.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub(crate) fn size(&self) -> usize {
        self.0.len()
    }

    /// Names are shown as most clients write them, since their case on the wire is gone.
    pub(crate) fn to_json(&self) -> Value {
        one_or_list(self.iter().map(|(name, value)| (title_case(name), value)))
    }
}

impl ReceivedRequest {
    pub(crate) fn new(head: &Parts, body: &Bytes, client: Option<IpAddr>, is_https: bool) -> Self {
        let mut headers = Lines::new(&head.headers);
        if let Some((sent, known)) = headers.first("content-type").and_then(|sent| Some((sent, as_jetty_spells(sent)?)))
        {
            headers.0 = headers.0.replacen(&format!("content-type: {sent}\n"), &format!("content-type: {known}\n"), 1);
        }
        if let Some(authority) = head.uri.authority().filter(|_| !head.headers.contains_key(header::HOST)) {
            headers.0.push_str(&format!("host: {authority}\n"));
        }
        let codings: Vec<_> = headers::tokens(&head.headers, header::CONTENT_ENCODING).map(String::from).collect();
        let body = Bytes::copy_from_slice(&encoding::decode(body.clone(), &codings, MAX_BODY).unwrap_or(body.clone()));
        let url = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let url = if head.uri.query() == Some("") { head.uri.path() } else { url }.into();
        Self {
            method: head.method.clone(),
            url,
            headers,
            body,
            client,
            is_https,
            version: head.version,
            time: SystemTime::now(),
        }
    }

    /// From the JSON that the journal shows.
    pub(crate) fn from_json(value: &Value) -> Parsed<Self> {
        let fields = Fields::of(value)?;
        let lines = fields.map("headers", fields::texts)?;
        let lines: String = lines
            .iter()
            .flat_map(|(name, values)| values.iter().map(move |value| format!("{name}:{value}\n")))
            .collect();
        Ok(Self {
            method: fields.text("method")?.and_then(|method| method.parse().ok()).unwrap_or_default(),
            url: fields.required("url", fields::text)?,
            headers: Lines::parse(&lines),
            body: fields
                .read("bodyAsBase64", fields::base64)?
                .or(fields.text("body")?.map(String::into_bytes))
                .unwrap_or_default()
                .into(),
            client: None,
            is_https: false,
            version: Version::HTTP_11,
            time: SystemTime::now(),
        })
    }

    pub(crate) fn redirected_to(&self, url: String) -> Self {
        Self { url, ..self.clone() }
    }

    pub(crate) fn path(&self) -> &str {
        self.url.split_once('?').map_or(&self.url, |(path, _)| path)
    }

    pub(crate) fn query(&self) -> Pairs<'_> {
        let decode = |pair| {
            let (name, value) = form_urlencoded::parse(str::as_bytes(pair)).next()?;
            // The `+` of a time zone's offset is not a space.
            let written = pair.split_once('=').map_or("", |(_, written)| written);
            Some((
                name,
                if written.contains('+') && written.parse::<jiff::Timestamp>().is_ok() {
                    written.into()
                } else {
                    value
                },
            ))
        };
        self.url.split_once('?').map_or("", |(_, query)| query).split('&').filter_map(decode).collect()
    }

    pub(crate) fn form(&self) -> Pairs<'_> {
        let is_form = self.headers.first("content-type").is_some_and(|kind| kind.contains("x-www-form-urlencoded"));
        form_urlencoded::parse(if is_form { &self.body } else { &[] }).collect()
    }

    pub(crate) fn cookies(&self) -> Pairs<'_> {
        parameters(self.headers.all("cookie").into_iter().flat_map(|line| line.split(';'))).collect()
    }

    /// The parameters of an `Authorization: OAuth ...` header.
    pub(crate) fn oauth(&self) -> Pairs<'_> {
        let list =
            self.headers.first("authorization").and_then(|line| line.split_once(' ')).map_or("", |(_, list)| list);
        let decode = |value: &str| percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned().into();
        parameters(list.split(',')).map(|(name, value)| (name, decode(&value))).collect()
    }

    pub(crate) fn text(&self) -> Cow<'_, str> {
        let charset = self.headers.first("content-type").and_then(|kind| parameter(kind, "charset"));
        let encoding = charset.and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes()));
        encoding.unwrap_or(encoding_rs::UTF_8).decode_without_bom_handling(&self.body).0
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }

    pub(crate) fn host_and_port(&self) -> (&str, u16) {
        let host = self.headers.first("host").unwrap_or("localhost");
        let with_port = host.rsplit_once(':').and_then(|(name, port)| Some((name, port.parse().ok()?)));
        with_port.unwrap_or((host, if self.is_https { 443 } else { 80 }))
    }

    pub(crate) fn base_url(&self) -> String {
        format!("{}://{}", self.scheme(), self.headers.first("host").unwrap_or("localhost"))
    }

    pub(crate) fn to_json(&self) -> Value {
        let keyed = |pairs: Pairs<'_>| {
            grouped(pairs)
                .into_iter()
                .map(|(key, values)| (key.clone(), json!({ "key": key, "values": values })))
                .collect::<Value>()
        };
        let time = jiff::Timestamp::try_from(self.time).unwrap_or_default();
        json!({
            "url": self.url,
            "absoluteUrl": self.base_url() + &self.url,
            "method": self.method.as_str(),
            "clientIp": self.client,
            "headers": self.headers.to_json(),
            "cookies": one_or_list(self.cookies()),
            "browserProxyRequest": false,
            "loggedDate": time.as_millisecond(),
            "bodyAsBase64": fields::encode_base64(&self.body),
            "body": self.text(),
            "protocol": format!("{:?}", self.version),
            "scheme": self.scheme(),
            "host": self.host_and_port().0,
            "port": self.host_and_port().1,
            "loggedDateString": format!("{time:.3}"),
            "queryParams": keyed(self.query()),
            "formParams": keyed(self.form()),
        })
    }
}

/// WireMock's server swaps the commonest media types for its own spelling, and stubs are written to match that.
fn as_jetty_spells(content_type: &str) -> Option<String> {
    const KNOWN: [&str; 6] =
        ["application/json", "application/x-www-form-urlencoded", "text/html", "text/json", "text/plain", "text/xml"];

    let lower = content_type.to_ascii_lowercase();
    let (kind, rest) = lower.split_at(lower.find(';').unwrap_or(lower.len()));
    let spelt = matches!(rest, "" | ";charset=utf-8" | "; charset=utf-8").then(|| lower.replace("utf-8", "UTF-8"))?;
    (KNOWN.contains(&kind) && spelt != content_type).then_some(spelt)
}

fn parameters<'a>(pairs: impl Iterator<Item = &'a str>) -> impl Iterator<Item = (Cow<'a, str>, Cow<'a, str>)> {
    pairs
        .filter_map(|pair| pair.split_once('='))
        .map(|(name, value)| (name.trim().into(), value.trim().trim_matches('"').into()))
}

/// A parameter of a header such as `Content-Type`.
pub(crate) fn parameter<'a>(line: &'a str, name: &str) -> Option<Cow<'a, str>> {
    parameters(line.split(';')).find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

pub(crate) fn grouped(
    pairs: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
) -> IndexMap<String, Vec<String>> {
    let mut groups = IndexMap::<String, Vec<String>>::new();
    pairs.into_iter().for_each(|(name, value)| groups.entry(name.into()).or_default().push(value.into()));
    groups
}

pub(crate) fn one_or_list(pairs: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>) -> Value {
    grouped(pairs)
        .into_iter()
        .map(|(name, values)| (name, if let [one] = &values[..] { json!(one) } else { json!(values) }))
        .collect()
}

pub(crate) fn title_case(name: &str) -> String {
    let mut starts_word = true;
    name.chars()
        .map(|char| if std::mem::replace(&mut starts_word, char == '-') { char.to_ascii_uppercase() } else { char })
        .collect()
}

/// Reads the body, and gives the request back beside what the stubs see of it.
pub(crate) async fn receive(request: Request, peer: &Peer) -> Result<(ReceivedRequest, Request)> {
    let (head, body) = request.into_parts();
    let body = body.read(MAX_BODY).await.map_err(|error| match error.kind() {
        ErrorKind::TooLarge => Error::refuse(StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than 32 MiB"),
        _ => error,
    })?;
    Ok((ReceivedRequest::new(&head, &body, peer.ip(), peer.is_tls), Request::from_parts(head, body.into())))
}
