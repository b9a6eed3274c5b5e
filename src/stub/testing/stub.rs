//! A fluent way to write a stub.

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

use crate::{
    Json, Result,
    stub::{mapping::with_member, matching::Pattern, values::fields::encode_base64},
};

/// What a request must be like, and what it then gets. Methods named `with_` describe the request.
///
/// Anything that WireMock's JSON can say and this cannot goes through
/// [`StubServer::add_text`](super::StubServer::add_text).
#[derive(Clone, Debug)]
#[must_use]
pub struct Stub {
    tree: Value,
    /// Kept as text, so that its numbers keep their digits.
    json_body: Option<Json>,
    error: Option<crate::Error>,
}

/// A way to break the connection in place of answering.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[non_exhaustive]
pub enum Fault {
    /// A TCP reset.
    ConnectionResetByPeer,
    /// A close with nothing sent.
    EmptyResponse,
    /// A 200 whose body is garbage.
    MalformedResponseChunk,
    /// Garbage in place of a response.
    RandomDataThenClose,
}

impl Stub {
    /// Takes this method, or any for `"ANY"`, on this path. With a `?` in it, the query must be the same too.
    pub fn request(method: &str, path: &str) -> Self {
        let form = if path.contains('?') {
            "url"
        } else if path.contains('{') {
            "urlPathTemplate"
        } else {
            "urlPath"
        };
        Self {
            tree: json!({ "request": { "method": method.to_ascii_uppercase(), form: path }, "response": {} }),
            json_body: None,
            error: None,
        }
    }

    /// A GET. A path such as `/users/{id}` takes any one segment in place of `{id}`.
    pub fn get(path: &str) -> Self {
        Self::request("GET", path)
    }

    /// A POST.
    pub fn post(path: &str) -> Self {
        Self::request("POST", path)
    }

    /// The request must have this query parameter.
    pub fn with_query(self, name: &str, value: &str) -> Self {
        self.set(&["request", "queryParameters", name], json!({ "equalTo": value }))
    }

    /// The request must have this header.
    pub fn with_header(self, name: &str, value: &str) -> Self {
        self.set(&["request", "headers", name], json!({ "equalTo": value }))
    }

    /// The request's body must be this text.
    pub fn with_body(self, text: &str) -> Self {
        self.set(&["request", "bodyPatterns"], json!([{ "equalTo": text }]))
    }

    /// The request's body must be equal to this as JSON.
    pub fn with_json(mut self, value: &impl Serialize) -> Self {
        let text = self.serialize(value).to_string();
        self.set(&["request", "bodyPatterns"], json!([{ "equalToJson": text }]))
    }

    /// Answers only while `scenario` is in `state`. Every scenario begins in `Started`.
    pub fn when_state(self, scenario: &str, state: &str) -> Self {
        self.set(&["metadata", "tom", "states", scenario], json!(state))
    }

    /// InFlight moves `scenario` to `state`.
    pub fn then_state(self, scenario: &str, state: &str) -> Self {
        self.set(&["metadata", "tom", "setStates", scenario], json!(state))
    }

    /// Must be requested once, after the expected stubs that were added before it.
    pub fn expected(self) -> Self {
        self.set(&["metadata", "tom", "expected"], json!(true))
    }

    /// A lower priority is tried first. The default is 5.
    pub fn priority(self, priority: i32) -> Self {
        self.set(&["priority"], json!(priority))
    }

    /// The response's status. The default is 200.
    pub fn status(self, status: u16) -> Self {
        self.set(&["response", "status"], json!(status))
    }

    /// Adds a header to the response.
    pub fn header(self, name: &str, value: &str) -> Self {
        let earlier = self.tree["response"]["headers"][name].as_array().cloned().unwrap_or_default();
        self.set(&["response", "headers", name], earlier.into_iter().chain([json!(value)]).collect())
    }

    /// The response's body.
    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        match std::str::from_utf8(body.as_ref()) {
            Ok(text) => self.set(&["response", "body"], json!(text)),
            Err(_) => self.set(&["response", "base64Body"], json!(encode_base64(body))),
        }
    }

    /// The response's body as JSON, with its Content-Type.
    pub fn json(mut self, value: &impl Serialize) -> Self {
        self.json_body = Some(self.serialize(value));
        self.set(&["response", "headers", "Content-Type"], json!("application/json"))
    }

    /// Makes the response's body and headers Handlebars templates.
    pub fn templated(self) -> Self {
        self.set(&["response", "transformers"], json!(["response-template"]))
    }

    /// Waits this long before answering.
    pub fn delay(self, delay: Duration) -> Self {
        self.set(&["response", "fixedDelayMilliseconds"], json!(delay.as_millis() as u64))
    }

    /// Breaks the connection in place of answering.
    pub fn fault(self, fault: Fault) -> Self {
        self.set(&["response", "fault"], json!(fault))
    }

    fn set(mut self, path: &[&str], value: Value) -> Self {
        *path.iter().fold(&mut self.tree, |tree, key| &mut tree[key]) = value;
        self
    }

    /// A failure is reported when the stub is used.
    fn serialize(&mut self, value: &impl Serialize) -> Json {
        Json::from_value(value).map_err(|error| self.error = Some(error)).unwrap_or(Json::NULL)
    }

    pub(super) fn into_json(self) -> Result<Json> {
        let stub = self.error.map_or_else(|| Json::from_value(&self.tree), Err)?;
        Ok(self
            .json_body
            .map_or(stub.clone(), |body| with_member(&stub, "response", Json::object([("jsonBody", body)]))))
    }

    pub(super) fn into_pattern(self) -> Result<Pattern> {
        self.error.map_or_else(|| Ok(Pattern::parse(&self.tree["request"])?), Err)
    }
}
