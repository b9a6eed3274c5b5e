//! WireMock's request patterns.

pub(crate) mod multipart;
mod url;
pub(crate) mod value;

use std::borrow::Cow;

use serde::Serialize;
use serde_json::Value;

use super::values::{
    fields::{self, Fields, Parsed},
    request::{Pairs, ReceivedRequest},
};
use crate::data::redact::{self, Secrets};

pub(crate) use self::{url::Url, value::Matcher};

const FIELDS: &str = "method url urlPath urlPattern urlPathPattern urlPathTemplate scheme host port clientIp headers \
    queryParameters formParameters pathParameters cookies basicAuth basicAuthCredentials bodyPatterns multipartPatterns customMatcher";

pub(crate) struct Pattern {
    pub(crate) method: Option<String>,
    pub(crate) url: Url,
    conditions: Vec<(Place, Matcher)>,
    parts: Vec<multipart::Pattern>,
    /// A Java matcher, which no request can satisfy here.
    pub(crate) extension: Option<String>,
}

/// Where in a request a matcher looks.
enum Place {
    Scheme,
    Host,
    Port,
    Client,
    Header(String),
    Query(String),
    Form(String),
    Path(String),
    Cookie(String),
    OAuth(String),
    Body,
}

/// One way in which a request fails a pattern.
#[derive(PartialEq, Serialize)]
pub(crate) struct Difference {
    pub(crate) field: String,
    pub(crate) expected: String,
    pub(crate) actual: String,
}

impl Pattern {
    pub(crate) fn parse(value: &Value) -> Parsed<Self> {
        let fields = Fields::strict(value, FIELDS)?;
        let mut conditions = Vec::new();
        let named = [
            ("headers", Place::Header as fn(String) -> Place),
            ("queryParameters", Place::Query),
            ("formParameters", Place::Form),
            ("pathParameters", Place::Path),
            ("cookies", Place::Cookie),
        ];
        for (key, place) in named {
            conditions
                .extend(fields.map(key, Matcher::parse)?.into_iter().map(|(name, matcher)| (place(name), matcher)));
        }
        for (key, place) in [("scheme", Place::Scheme), ("port", Place::Port)] {
            conditions.extend(fields.text(key)?.map(|text| (place, Matcher::equal_to(text))));
        }
        for (key, place) in [("host", Place::Host), ("clientIp", Place::Client)] {
            conditions.extend(fields.read(key, Matcher::parse)?.map(|matcher| (place, matcher)));
        }
        for key in ["basicAuthCredentials", "basicAuth"] {
            conditions
                .extend(fields.read(key, basic_auth)?.map(|matcher| (Place::Header("Authorization".into()), matcher)));
        }
        conditions
            .extend(fields.list("bodyPatterns", Matcher::parse)?.into_iter().map(|matcher| (Place::Body, matcher)));
        Ok(Self {
            method: fields.text("method")?.filter(|method| method != "ANY"),
            url: Url::parse(fields)?,
            conditions,
            parts: fields.list("multipartPatterns", multipart::Pattern::parse)?,
            extension: fields.read("customMatcher", |value| Fields::of(value)?.required("name", fields::text))?,
        })
    }

    pub(crate) fn require_oauth(&mut self, parameters: Vec<(String, Matcher)>) {
        self.conditions.extend(parameters.into_iter().map(|(name, matcher)| (Place::OAuth(name), matcher)));
    }

    pub(crate) fn matches(&self, received: &ReceivedRequest) -> bool {
        self.takes_method(received)
            && self.extension.is_none()
            && self.url.matches(received)
            && self.conditions.iter().all(|(place, matcher)| self.holds(place, matcher, received))
            && self.parts.iter().all(|pattern| pattern.matches(received))
    }

    /// A parameter or header that must have one exact value, by which an index can tell stubs of one path apart.
    pub(crate) fn exact_values(&self) -> impl Iterator<Item = (String, &str)> {
        self.conditions.iter().filter_map(|(place, matcher)| match place {
            Place::Query(name) => Some((format!("?{name}"), matcher.exact_text()?)),
            Place::Header(name) => Some((name.to_ascii_lowercase(), matcher.exact_text()?)),
            _ => None,
        })
    }

    pub(crate) fn describe(&self) -> String {
        format!("{} {}", self.method.as_deref().unwrap_or("ANY"), self.url.written())
    }

    pub(crate) fn differences(&self, received: &ReceivedRequest) -> Vec<Difference> {
        let mut found = Vec::new();
        let mut differ =
            |field: &str, expected: &str, actual: &str| found.push(Difference::new(field, expected, actual));
        if !self.takes_method(received) {
            differ("method", self.method.as_deref().unwrap_or_default(), received.method.as_str());
        }
        if !self.url.matches(received) {
            differ("URL", self.url.written(), &received.url);
        }
        for (place, matcher) in self.conditions.iter().filter(|(place, matcher)| !self.holds(place, matcher, received))
        {
            let values = self.values(place, received);
            let actual = if values.is_empty() { "(absent)".into() } else { place.masked(&values.join(", ")) };
            differ(&place.describe(), &matcher.describe(), &actual);
        }
        if !self.parts.iter().all(|pattern| pattern.matches(received)) {
            differ("multipart body", "parts that fit multipartPatterns", &Place::Body.masked(&received.text()));
        }
        if let Some(name) = &self.extension {
            differ("customMatcher", name, "(Java extensions are not supported)");
        }
        found
    }

    fn takes_method(&self, received: &ReceivedRequest) -> bool {
        self.method.as_ref().is_none_or(|method| {
            method == received.method.as_str()
                || (method == "GET_OR_HEAD" && matches!(received.method.as_str(), "GET" | "HEAD"))
        })
    }

    fn holds(&self, place: &Place, matcher: &Matcher, received: &ReceivedRequest) -> bool {
        match place {
            Place::Body => matcher.matches_body(&received.body, &received.text()),
            _ => matcher.matches_any(&self.values(place, received)),
        }
    }

    fn values<'s>(&self, place: &Place, received: &'s ReceivedRequest) -> Vec<Cow<'s, str>> {
        let named = |pairs: Pairs<'s>, name: &str| {
            pairs.into_iter().filter(|(known, _)| known == name).map(|(_, value)| value).collect()
        };
        match place {
            Place::Scheme => vec![received.scheme().into()],
            Place::Host => vec![received.host_and_port().0.into()],
            Place::Port => vec![received.host_and_port().1.to_string().into()],
            Place::Client => received.client.iter().map(|client| client.to_string().into()).collect(),
            Place::Header(name) => received.headers.all(name).into_iter().map(Cow::from).collect(),
            Place::Query(name) => named(received.query(), name),
            Place::Form(name) => named(received.form(), name),
            Place::Path(name) => named(self.url.parameters(received), name),
            Place::Cookie(name) => named(received.cookies(), name),
            Place::OAuth(name) => named(received.oauth(), name),
            Place::Body => Vec::from_iter((!received.body.is_empty()).then(|| received.text())),
        }
    }
}

impl Place {
    /// A difference goes into logs and the console, and through a gateway to its client.
    fn masked(&self, value: &str) -> String {
        let secrets = Secrets::default();
        let value = shortened(value);
        match self {
            Self::Header(name) => secrets.header(name, value).into(),
            Self::Query(name) | Self::Form(name) | Self::OAuth(name) => secrets.parameter(name, value).into(),
            Self::Path(name) | Self::Cookie(name) => secrets.header(name, value).into(),
            Self::Body => secrets.body(value).into(),
            Self::Scheme | Self::Host | Self::Port | Self::Client => value.into(),
        }
    }

    fn describe(&self) -> String {
        match self {
            Self::Scheme => "scheme".into(),
            Self::Host => "host".into(),
            Self::Port => "port".into(),
            Self::Client => "client address".into(),
            Self::Header(name) => format!("header {name}"),
            Self::Query(name) => format!("query parameter {name}"),
            Self::Form(name) => format!("form parameter {name}"),
            Self::Path(name) => format!("path parameter {name}"),
            Self::Cookie(name) => format!("cookie {name}"),
            Self::OAuth(name) => format!("OAuth parameter {name}"),
            Self::Body => "body".into(),
        }
    }
}

impl Difference {
    /// From 0 for a match to 1. The URL counts most.
    pub(crate) fn distance(differences: &[Self]) -> f64 {
        let shorten = |text: &str| text.chars().take(200).collect::<String>();
        let cost = |difference: &Self| match &*difference.field {
            "URL" => {
                2.0 + 8.0
                    * (1.0
                        - strsim::normalized_levenshtein(&shorten(&difference.expected), &shorten(&difference.actual)))
            }
            "method" => 1.5,
            _ => 1.0,
        };
        let total = differences.iter().map(cost).fold(0.0, |total, cost| total + cost);
        total / (total + 10.0)
    }

    pub(crate) fn new(field: &str, expected: &str, actual: &str) -> Self {
        Self { field: field.into(), expected: shortened(expected).into(), actual: shortened(actual).into() }
    }

    /// Masks what is left to mask once the distance is known: the URL, and tokens in the stub itself.
    pub(crate) fn mask(&mut self) {
        self.expected = redact::message(&self.expected).into_owned();
        if self.field == "URL" {
            self.actual = redact::url(&self.actual).into_owned();
        }
    }
}

fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(2000)]
}

fn basic_auth(value: &Value) -> Parsed<Matcher> {
    let fields = Fields::of(value)?;
    let part = |key| fields.text(key).map(|text| text.unwrap_or("null".into()));
    let login = fields::encode_base64(format!("{}:{}", part("username")?, part("password")?));
    Matcher::parse(&serde_json::json!({ "matches": format!("(?i:Basic) {}", regex::escape(&login)) }))
}
