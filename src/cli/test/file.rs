//! A file of tests, as it is written.

use std::path::Path;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use indexmap::IndexMap;
use serde::Deserialize;

use crate::{
    Json, Result,
    config::{self, Section, Verb},
    data::spelling,
    message::response::JSON_TYPE,
};

pub(super) struct Test {
    pub(super) name: String,
    /// The file and line.
    pub(super) place: String,
    pub(super) request: http::Request<Bytes>,
    pub(super) claims: Option<Json>,
    pub(super) given: IndexMap<String, Vec<Given>>,
    pub(super) expect: Pattern,
    pub(super) calls: IndexMap<String, Vec<Pattern>>,
}

#[derive(Clone)]
pub(super) enum Content {
    Json(Json),
    Text(String),
}

#[derive(Clone)]
pub(super) struct Given {
    /// The calls that it answers.
    pub(super) method: Option<Method>,
    pub(super) path: Option<String>,
    pub(super) fail: Option<Failure>,
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) content: Option<Content>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Failure {
    Timeout,
    Connect,
    Reset,
}

/// What is expected of a reply or a call. Only what is set is compared.
#[derive(Default)]
pub(super) struct Pattern {
    pub(super) method: Option<Method>,
    pub(super) path: Option<String>,
    pub(super) status: Option<StatusCode>,
    /// Each with its lines. One that has none must be absent.
    pub(super) headers: Vec<(HeaderName, Vec<HeaderValue>)>,
    pub(super) content: Option<Content>,
    /// JSON whose objects may lack keys that the body has.
    pub(super) includes: Option<Json>,
}

#[derive(Deserialize)]
struct Target {
    method: Option<Verb>,
    path: Option<String>,
}

/// `adapters` are the names that the config has.
pub(super) fn read(path: &Path, adapters: &[&str]) -> Result<Vec<Test>> {
    config::read_standalone(path, |root| {
        let tables = root.list("test")?;
        root.finish()?;
        let read = |table: &Section<'_>| test(table, adapters).map_err(|mistake| table.report(mistake)).ok();
        Ok(tables.iter().filter_map(read).collect())
    })
}

fn test(table: &Section<'_>, adapters: &[&str]) -> Result<Test> {
    let name = table.json("name")?.filter(Json::is_string);
    let request = table.child("request")?;
    let given = table.child("given")?;
    let expect = table.child("expect")?;
    table.finish()?;
    let calls = expect.child("calls")?;
    for (section, name) in
        [&given, &calls].into_iter().flat_map(|section| section.keys().map(move |name| (section, name)))
    {
        if !adapters.contains(&name) {
            return Err(section.mistake(name, spelling::unknown("adapter", name, adapters.iter().copied())));
        }
    }
    let answers = |name: &str| Ok((name.into(), given.list(name)?.iter().map(answer).collect::<Result<_>>()?));
    let of_adapter = |name: &str| {
        let in_words = |text: &str| {
            let (method, path) = text.trim().split_once(' ').unwrap_or_default();
            let method = method
                .to_ascii_uppercase()
                .parse()
                .map_err(|_| calls.mistake(name, "write a call as \"GET /path\""))?;
            Ok(Pattern { method: Some(method), path: Some(path.trim().into()), ..Pattern::default() })
        };
        Ok((name.into(), calls.mixed_list(name, call, in_words)?))
    };
    let test = Test {
        name: name.ok_or_else(|| table.mistake("name", "`name` is required: what the test shows"))?.to_text().into(),
        place: table.place(),
        claims: request.json("jwt")?,
        request: client_request(&request)?,
        given: given.keys().map(answers).collect::<Result<_>>()?,
        calls: calls.keys().map(of_adapter).collect::<Result<_>>()?,
        expect: Pattern {
            status: status(&expect)?,
            headers: headers(&expect)?,
            content: content(&expect)?,
            includes: expect.json("json_includes")?,
            ..Pattern::default()
        },
    };
    expect.finish()?;
    if test.claims.as_ref().is_some_and(|claims| !claims.is_object()) {
        return Err(request.mistake("jwt", "this must be a table of claims, such as { sub = \"ada\" }"));
    }
    let Pattern { status, headers, content, includes, .. } = &test.expect;
    if status.is_none() && headers.is_empty() && content.is_none() && includes.is_none() && test.calls.is_empty() {
        return Err(table.mistake(
            "expect",
            "a test must expect something: `status`, `json`, `json_includes`, `body`, `headers` or `calls`",
        ));
    }
    Ok(test)
}

fn client_request(table: &Section<'_>) -> Result<http::Request<Bytes>> {
    let (target, headers, content): (Target, _, _) = (table.parse()?, headers(table)?, content(table)?);
    table.finish()?;
    let path = target.path.filter(|path| path.starts_with('/'));
    let path = path.ok_or_else(|| table.mistake("path", "`request.path` is required, and starts with `/`"))?;
    let mut request = http::Request::new(content.as_ref().map(Content::bytes).unwrap_or_default());
    let escaped = percent_encoding::utf8_percent_encode(&path, ESCAPED).to_string();
    *request.uri_mut() = escaped.parse().map_err(|why| table.mistake("path", format!("this is no path: {why}")))?;
    *request.method_mut() = target.method.map_or(Method::GET, |method| method.0);
    *request.headers_mut() = sent_headers(headers, content.as_ref());
    request.headers_mut().entry(header::HOST).or_insert(HeaderValue::from_static("localhost"));
    Ok(request)
}

const ESCAPED: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

fn answer(table: &Section<'_>) -> Result<Given> {
    #[derive(Deserialize)]
    struct Keys {
        fail: Option<Failure>,
    }

    let (target, Keys { fail }, status, content): (Target, _, _, _) =
        (table.parse()?, table.parse()?, status(table)?, content(table)?);
    let headers = sent_headers(headers(table)?, content.as_ref());
    table.finish()?;
    if fail.is_some() && (status.is_some() || content.is_some()) {
        return Err(table.mistake("fail", "a call that fails has no answer, so it has no status and no body"));
    }
    let method = target.method.map(|method| method.0);
    Ok(Given { method, path: target.path, fail, status: status.unwrap_or_default(), headers, content })
}

fn call(table: &Section<'_>) -> Result<Pattern> {
    let Target { method, path } = table.parse()?;
    let headers = headers(table)?;
    let content = content(table)?;
    let includes = table.json("json_includes")?;
    table.finish()?;
    Ok(Pattern { method: method.map(|method| method.0), path, status: None, headers, content, includes })
}

fn status(table: &Section<'_>) -> Result<Option<StatusCode>> {
    let parse = |written: Json| {
        written.to_text().parse().ok().filter(|status: &StatusCode| (200..600).contains(&status.as_u16()))
    };
    let wrong = || table.mistake("status", "the status must be from 200 to 599");
    table.json("status")?.map(|written| parse(written).ok_or_else(wrong)).transpose()
}

fn headers(table: &Section<'_>) -> Result<Vec<(HeaderName, Vec<HeaderValue>)>> {
    let table = table.child("headers")?;
    let mut headers = Vec::new();
    for name in table.keys() {
        let wrong = || table.mistake(name, "this is not a header's name and value");
        let Some(written) = table.json(name)? else { continue };
        let values: Vec<Json> = match written.elements() {
            Some(elements) => elements.collect(),
            None if written.as_bytes() == b"false" => Vec::new(),
            None => vec![written.clone()],
        };
        let lines = values.iter().map(|value| HeaderValue::from_bytes(value.to_text().as_bytes()).ok());
        let lines = lines.collect::<Option<Vec<_>>>().ok_or_else(wrong)?;
        headers.push((name.parse::<HeaderName>().ok().ok_or_else(wrong)?, lines));
    }
    Ok(headers)
}

fn sent_headers(written: Vec<(HeaderName, Vec<HeaderValue>)>, content: Option<&Content>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if matches!(content, Some(Content::Json(_))) {
        headers.insert(header::CONTENT_TYPE, JSON_TYPE);
    }
    for (name, lines) in written.into_iter().take(1000) {
        headers.remove(&name);
        for line in lines.into_iter().take(1000) {
            headers.append(&name, line);
        }
    }
    headers
}

fn content(table: &Section<'_>) -> Result<Option<Content>> {
    let text = |key| {
        table
            .json(key)?
            .map(|text| text.parse::<String>().map_err(|_| table.mistake(key, "this must be a string")))
            .transpose()
    };
    match (table.json("json")?, text("json_text")?, text("body")?) {
        (json, None, None) => Ok(json.map(Content::Json)),
        (None, Some(text), None) => Json::new(text)
            .map(|json| Some(Content::Json(json)))
            .map_err(|error| table.mistake("json_text", error.message())),
        (None, None, Some(text)) => Ok(Some(Content::Text(text))),
        _ => Err(table.mistake("", "set only one of `json`, `json_text` and `body`")),
    }
}

impl Content {
    pub(super) fn bytes(&self) -> Bytes {
        match self {
            Self::Json(json) => json.clone().into_bytes(),
            Self::Text(text) => text.clone().into(),
        }
    }
}
