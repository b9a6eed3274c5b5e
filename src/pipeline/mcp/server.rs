//! The protocol's methods.

use std::sync::Arc;

use async_trait::async_trait;
use http::{HeaderValue, StatusCode, header};
use indexmap::IndexMap;

use super::{
    message::{Fault, Message, Revision},
    tool::Tool,
};
use crate::{
    Env, Error, Json, Merger, Response, Responses, Result,
    data::{charset, json::write_string},
    message::{headers, problem, response::JSON_TYPE},
    pipeline::nested,
};

/// For how long a client may keep the list of tools, which a reload can change.
const TTL_MILLIS: &[u8] = b"60000";

pub(crate) struct Server {
    info: Json,
    instructions: Option<Json>,
    tools: IndexMap<String, Arc<Tool>>,
}

#[async_trait]
impl Merger for Server {
    async fn merge(&self, env: &Env, _: Responses) -> Result<Response> {
        let message = match Message::parse(env.body().clone()) {
            Ok(message) => message,
            Err(fault) => return Ok(fault.into_response(Json::NULL)),
        };
        match self.answer(env, &message).await {
            Ok(reply) => Ok(reply),
            Err(fault) => Ok(fault.into_response(message.id())),
        }
    }
}

impl Server {
    pub(crate) fn new(name: &str, instructions: Option<&str>, tools: IndexMap<String, Arc<Tool>>) -> Self {
        let info = Json::object([("name", Json::string(name)), ("version", Json::string(env!("CARGO_PKG_VERSION")))]);
        Self { info, instructions: instructions.map(Json::string), tools }
    }

    async fn answer(&self, env: &Env, message: &Message) -> Result<Response, Fault> {
        let revision = message.check(env.headers())?;
        if message.is_notification() {
            return Ok(Response::default().with_status(StatusCode::ACCEPTED));
        }
        let mut result = ResultWriter::new(&message.id());
        let has_handshake = revision != Revision::July2026;
        let mut caching = headers::NO_STORE;
        match &*message.method() {
            "tools/call" => self.call(env, message, revision, &mut result).await?,
            "tools/list" if message.cursor.is_some() => {
                return Err(Fault::invalid_params("the list has only one page"));
            }
            "tools/list" => {
                result.member("tools", Box::pin(self.list(env)).await.as_bytes());
                let scope = self.scope_of_list(env);
                caching = HeaderValue::from_static(scope);
                if !has_handshake {
                    result.may_be_kept(scope);
                }
            }
            "initialize" if has_handshake => {
                let wants_oldest =
                    message.wanted_revision.as_ref().is_some_and(|name| name.to_text() == Revision::June2025.name());
                let agreed = if wants_oldest { Revision::June2025 } else { Revision::November2025 };
                result.text("protocolVersion", agreed.name());
                result.member("serverInfo", self.info.as_bytes());
                self.introduce(&mut result);
            }
            "server/discover" if !has_handshake => {
                result.member("supportedVersions", Revision::all_names().as_bytes());
                self.introduce(&mut result);
                result.may_be_kept(if env.exchange.identity.is_some() { "private" } else { "public" });
            }
            "ping" => {}
            _ => return Err(Fault::unknown_method(revision)),
        }
        if !has_handshake {
            result.text("resultType", "complete");
            result.pieces("_meta", [br#"{"io.modelcontextprotocol/serverInfo":"#, self.info.as_bytes(), b"}"]);
        }
        Ok(result.finish().with_header(header::CACHE_CONTROL, caching))
    }

    fn introduce(&self, result: &mut ResultWriter) {
        result.member("capabilities", br#"{"tools":{"listChanged":false}}"#);
        if let Some(instructions) = &self.instructions {
            result.member("instructions", instructions.as_bytes());
        }
    }

    async fn list(&self, env: &Env) -> Json {
        let mut listed = Vec::new();
        for tool in self.tools.values() {
            if let Some(guard) = tool.permissions()
                && !guard.would_admit(env).await
            {
                continue;
            }
            listed.push(tool.listing.clone());
        }
        Json::array(listed)
    }

    fn scope_of_list(&self, env: &Env) -> &'static str {
        let depends_on_caller = self.tools.values().any(|tool| tool.permissions().is_some());
        if depends_on_caller || env.exchange.identity.is_some() { "private" } else { "public" }
    }

    async fn call(
        &self,
        env: &Env,
        message: &Message,
        revision: Revision,
        result: &mut ResultWriter,
    ) -> Result<(), Fault> {
        let Some(name) = message.name.as_ref().filter(|name| name.is_string()).map(Json::to_text) else {
            return Err(Fault::invalid_params("params.name must name a tool"));
        };
        let Some(tool) = self.tools.get(&*name) else {
            return Err(Fault::invalid_params(format!(
                "there is no tool `{}`",
                &name[..name.floor_char_boundary(128)]
            )));
        };
        if message.arguments.as_ref().is_some_and(|arguments| !arguments.is_object()) {
            return Err(Fault::invalid_params("params.arguments must be an object"));
        }
        let called = match tool.request(message.arguments.as_ref()) {
            Ok(request) => nested::tool::call(env, request).await,
            Err(misfit) => Err(misfit),
        };
        let written = match called {
            Ok(reply) => write_reply(env, tool, reply, result).await,
            // Later revisions tell the model instead, which can then try again.
            Err(misfit) if revision == Revision::June2025 && misfit.status().is_client_error() => {
                return Err(Fault::invalid_params(misfit.message().to_owned()));
            }
            Err(error) => Err(error),
        };
        if let Err(error) = written {
            let problem = problem::response(&error).body().to_bytes().unwrap_or_default();
            result.content(&String::from_utf8_lossy(&problem));
            result.member("isError", b"true");
        }
        Ok(())
    }
}

/// Writes nothing if it fails.
async fn write_reply(env: &Env, tool: &Tool, mut reply: Response, result: &mut ResultWriter) -> Result<()> {
    let mut intake = env.intake();
    // A write's result is never refused for want of room, since that would hide that it was made.
    if !headers::is_read(&tool.method) {
        intake.room = intake.room.assuring(usize::MAX);
    }
    let known = reply.body().known_json();
    let body = charset::to_utf8(intake.read_whole(reply.body_mut()).await?, reply.headers())?;
    if !reply.status().is_success() {
        let text = if body.is_empty() { reply.status().to_string().into() } else { String::from_utf8_lossy(&body) };
        result.content(&text);
        result.member("isError", b"true");
        return Ok(());
    }
    // The result holds the reply twice, once of them escaped.
    intake.room.keep_reply(body.len() * 3)?;
    let data = known.or_else(|| Json::from_body(body.clone()).ok());
    let text = simdutf8::basic::from_utf8(data.as_ref().map_or(&body[..], Json::as_bytes));
    result.content(text.map_err(|_| Error::protocol("the route has succeeded, but its reply is not text"))?);
    match &data {
        Some(data) if data.is_object() => result.member("structuredContent", data.as_bytes()),
        Some(data) => result.pieces("structuredContent", [br#"{"result":"#, data.as_bytes(), b"}"]),
        None => {}
    }
    Ok(())
}

/// A JSON-RPC response, written straight into the buffer that is sent.
struct ResultWriter(Vec<u8>);

impl ResultWriter {
    /// Enough for all but a tool's reply.
    const SPARE: usize = 256;

    fn new(id: &Json) -> Self {
        let mut out = Vec::with_capacity(Self::SPARE);
        out.extend_from_slice(br#"{"jsonrpc":"2.0","id":"#);
        out.extend_from_slice(id.as_bytes());
        out.extend_from_slice(br#","result":{"#);
        Self(out)
    }

    fn key(&mut self, key: &str) {
        if !self.0.ends_with(b"{") {
            self.0.push(b',');
        }
        write_string(&mut self.0, key);
        self.0.push(b':');
    }

    fn member(&mut self, key: &str, json: &[u8]) {
        self.pieces(key, [json]);
    }

    /// A member whose JSON is these pieces together.
    fn pieces<const COUNT: usize>(&mut self, key: &str, pieces: [&[u8]; COUNT]) {
        self.key(key);
        for piece in pieces {
            self.0.extend_from_slice(piece);
        }
    }

    fn text(&mut self, key: &str, text: &str) {
        self.key(key);
        write_string(&mut self.0, text);
    }

    fn may_be_kept(&mut self, scope: &str) {
        self.text("cacheScope", scope);
        self.member("ttlMs", TTL_MILLIS);
    }

    fn content(&mut self, text: &str) {
        self.0.reserve(text.len() * 5 / 2 + Self::SPARE);
        self.member("content", br#"[{"type":"text""#);
        self.text("text", text);
        self.0.extend_from_slice(b"}]");
    }

    fn finish(mut self) -> Response {
        self.0.extend_from_slice(b"}}");
        Response::new(self.0).with_header(header::CONTENT_TYPE, JSON_TYPE)
    }
}
