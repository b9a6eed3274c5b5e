//! One JSON-RPC message, and the revision of the protocol that it is written in.

use std::borrow::Cow;

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode};

use crate::{Json, Response, message::credential::sole};

const PROTOCOL_VERSION: HeaderName = HeaderName::from_static("mcp-protocol-version");
const METHOD: HeaderName = HeaderName::from_static("mcp-method");
const NAME: HeaderName = HeaderName::from_static("mcp-name");

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
const METHOD_NOT_FOUND: i32 = -32601;
const INVALID_PARAMS: i32 = -32602;
const HEADER_MISMATCH: i32 = -32020;
const UNSUPPORTED_VERSION: i32 = -32022;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Revision {
    June2025,
    November2025,
    /// It has no handshake. Each request names its revision, and repeats its method in a header.
    July2026,
}

impl Revision {
    const ALL: [Self; 3] = [Self::July2026, Self::November2025, Self::June2025];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::June2025 => "2025-06-18",
            Self::November2025 => "2025-11-25",
            Self::July2026 => "2026-07-28",
        }
    }

    pub(super) fn all_names() -> Json {
        Json::array(Self::ALL.map(|revision| Json::string(revision.name())))
    }

    fn named(name: &str) -> Result<Self, Fault> {
        Self::ALL.into_iter().find(|revision| revision.name() == name).ok_or_else(|| Fault {
            data: Some(Json::object([("supported", Self::all_names()), ("requested", Json::string(name))])),
            ..Fault::of_message(UNSUPPORTED_VERSION, "this revision of the protocol is not served")
        })
    }
}

/// A JSON-RPC error.
pub(super) struct Fault {
    status: StatusCode,
    code: i32,
    message: Cow<'static, str>,
    data: Option<Json>,
}

impl Fault {
    fn of_message(code: i32, message: &'static str) -> Self {
        Self { status: StatusCode::BAD_REQUEST, code, message: message.into(), data: None }
    }

    /// For a sound message that asks for what cannot be done.
    pub(super) fn invalid_params(message: impl Into<Cow<'static, str>>) -> Self {
        Self { status: StatusCode::OK, code: INVALID_PARAMS, message: message.into(), data: None }
    }

    pub(super) fn unknown_method(revision: Revision) -> Self {
        // To a client of an earlier revision, a 404 says that its session has ended.
        let status = if revision == Revision::July2026 { StatusCode::NOT_FOUND } else { StatusCode::OK };
        Self { status, ..Self::of_message(METHOD_NOT_FOUND, "there is no such method; this server has only tools") }
    }

    pub(super) fn into_response(self, id: Json) -> Response {
        let code = Json::from_value(&self.code).unwrap_or(Json::NULL);
        let members = [("code", code), ("message", Json::string(&self.message))];
        let error = Json::object(members.into_iter().chain(self.data.map(|data| ("data", data))));
        let message = Json::object([("jsonrpc", Json::string("2.0")), ("id", id), ("error", error)]);
        Response::from(message).with_status(self.status)
    }
}

/// The members of a message and of its `params` that this server reads. Nothing is checked yet.
#[derive(Default)]
pub(super) struct Message {
    version: Option<Json>,
    id: Option<Json>,
    method: Option<Json>,
    has_odd_params: bool,
    meta: Option<Json>,
    pub(super) name: Option<Json>,
    pub(super) arguments: Option<Json>,
    pub(super) cursor: Option<Json>,
    pub(super) wanted_revision: Option<Json>,
}

impl Message {
    pub(super) fn parse(body: Bytes) -> Result<Self, Fault> {
        let json = Json::new(body).map_err(|_| Fault::of_message(PARSE_ERROR, "the body is not JSON"))?;
        let Some(members) = json.members() else {
            return Err(Fault::of_message(INVALID_REQUEST, "the body must be one JSON-RPC message"));
        };
        let mut message = Self::default();
        for (key, value) in members {
            match &*key {
                "jsonrpc" => message.version = Some(value),
                "id" => message.id = Some(value),
                "method" => message.method = Some(value),
                "params" => message.read_params(&value),
                _ => {}
            }
        }
        Ok(message)
    }

    fn read_params(&mut self, params: &Json) {
        self.has_odd_params = !params.is_object() && !params.is_null();
        for (key, value) in params.members().into_iter().flatten() {
            match &*key {
                _ if value.is_null() => {}
                "_meta" => self.meta = Some(value),
                "name" => self.name = Some(value),
                "arguments" => self.arguments = Some(value),
                "cursor" => self.cursor = Some(value),
                "protocolVersion" => self.wanted_revision = Some(value),
                _ => {}
            }
        }
    }

    pub(super) fn is_notification(&self) -> bool {
        self.id.is_none()
    }

    /// `null` if it has none that can be repeated.
    pub(super) fn id(&self) -> Json {
        match &self.id {
            Some(id) if matches!(id.as_bytes(), [b'"' | b'-' | b'0'..=b'9', ..]) => id.clone(),
            _ => Json::NULL,
        }
    }

    pub(super) fn method(&self) -> Cow<'_, str> {
        self.method.as_ref().map_or("".into(), Json::to_text)
    }

    /// Holds the message to JSON-RPC and to its headers, and gives its revision.
    pub(super) fn check(&self, headers: &HeaderMap) -> Result<Revision, Fault> {
        let is_sound = self.version.as_ref().is_some_and(|version| version.is_string() && version.to_text() == "2.0")
            && self.method.as_ref().is_some_and(Json::is_string)
            && (self.is_notification() || !self.id().is_null())
            && !self.has_odd_params;
        if !is_sound {
            return Err(Fault::of_message(INVALID_REQUEST, "this is no JSON-RPC 2.0 request or notification"));
        }
        let mut in_meta = None;
        let mut has_capabilities = false;
        for (key, value) in self.meta.iter().filter_map(Json::members).flatten() {
            match key.strip_prefix("io.modelcontextprotocol/") {
                Some("protocolVersion") => in_meta = Some(value),
                Some("clientCapabilities") => has_capabilities = value.is_object(),
                _ => {}
            }
        }
        let in_header = text_of(headers, &PROTOCOL_VERSION);
        if in_meta.as_ref().is_some_and(|version| Some(&*version.to_text()) != in_header) {
            return Err(Fault::of_message(
                HEADER_MISMATCH,
                "MCP-Protocol-Version must name the revision that _meta does",
            ));
        }
        // A client cannot name a revision before its handshake.
        if !headers.contains_key(PROTOCOL_VERSION) {
            return Ok(Revision::June2025);
        }
        let revision = Revision::named(in_header.unwrap_or_default())?;
        if revision == Revision::July2026 && !self.is_notification() {
            if in_meta.is_none() || !has_capabilities {
                let why = "params._meta must have the protocolVersion and the clientCapabilities";
                return Err(Fault::of_message(INVALID_PARAMS, why));
            }
            self.check_mirrors(headers)?;
        }
        Ok(revision)
    }

    /// A proxy may have judged the request by these headers, so they must say what the body does.
    fn check_mirrors(&self, headers: &HeaderMap) -> Result<(), Fault> {
        let method = self.method();
        if text_of(headers, &METHOD) != Some(&*method) {
            return Err(Fault::of_message(HEADER_MISMATCH, "Mcp-Method must name the message's method"));
        }
        if method == "tools/call"
            && let Some(name) = &self.name
            && text_of(headers, &NAME).and_then(decoded) != Some(name.to_text())
        {
            return Err(Fault::of_message(HEADER_MISMATCH, "Mcp-Name must name the message's tool"));
        }
        Ok(())
    }
}

fn text_of<'h>(headers: &'h HeaderMap, name: &HeaderName) -> Option<&'h str> {
    sole(headers, name)?.to_str().ok()
}

/// What a header cannot hold as it is comes as `=?base64?...?=`.
fn decoded(value: &str) -> Option<Cow<'_, str>> {
    match value.strip_prefix("=?base64?").and_then(|rest| rest.strip_suffix("?=")) {
        Some(encoded) => String::from_utf8(STANDARD.decode(encoded).ok()?).ok().map(Cow::Owned),
        None => Some(value.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzzed_messages_are_read_or_refused() {
        let seeds = [
            r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"a","arguments":{"b":[1]}}}"#,
            r#"{"jsonrpc":"2.0","method":"a","params":{"_meta":{"io.modelcontextprotocol/protocolVersion":"1"}}}"#,
        ];
        crate::data::fuzz::text(&seeds, |text| {
            let Ok(message) = Message::parse(text.to_owned().into()) else { return false };
            let Err(fault) = message.check(&HeaderMap::new()) else { return true };
            assert!(fault.into_response(message.id()).to_json().is_ok());
            false
        });
    }
}
