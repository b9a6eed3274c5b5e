//! `grpc`: makes a message of JSON, calls a method, and makes JSON of its answer.

mod canonical;
mod json;
mod reflection;
mod schema;
mod types;
mod wire;

use std::{collections::HashSet, time::Instant};

use parking_lot::Mutex;
use prost::Message;
use prost_reflect::{MessageDescriptor, MethodDescriptor, prost_types::method_options::IdempotencyLevel};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::OnceCell;

use crate::{
    ErrorKind, Options, Request, Result, Template,
    http::{Method, StatusCode},
    prelude::*,
};

/// A larger answer is decoded off the I/O thread.
const INLINE_UP_TO: usize = 64 << 10;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Keys {
    /// For "grpc": the method, such as "shop.Teams/Get".
    rpc: Option<String>,
    /// For "grpc": a template for the request, in protobuf's JSON mapping.
    message: Option<Value>,
}

pub(crate) struct Grpc {
    service: String,
    name: String,
    /// Known at load from `proto`, or else at the first call from reflection.
    method: OnceCell<Rpc>,
    message: Option<Template>,
    max_response: usize,
    /// The keys that shaping paths have, which were spelt before reflection could tell their other names.
    early_keys: Mutex<HashSet<String>>,
}

#[derive(Clone)]
struct Rpc {
    descriptor: MethodDescriptor,
    takes_maps: bool,
    gives_maps: bool,
    /// The fields of its answer that set their own `json_name`, each with that name.
    renamed: Vec<(String, String)>,
}

impl Grpc {
    pub(crate) fn new(options: &mut Options<'_>) -> Result<Self> {
        let keys: Keys = options.parse()?;
        let rpc = keys.rpc.as_deref().and_then(|rpc| rpc.trim_start_matches('/').split_once('/'));
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|char| char.is_ascii_alphanumeric() || "._".contains(char))
        };
        let rpc = rpc.filter(|(service, name)| is_name(service) && is_name(name));
        let (service, name) =
            rpc.ok_or_else(|| options.mistake("rpc", "`rpc` is required, written as \"package.Service/Method\""))?;
        let (files, folders) = (options.upstream_files("proto"), options.upstream_files("proto_path"));
        let mut method = None;
        if !files.is_empty() {
            let load = || types::load(&files, &folders).map_err(|why| options.mistake("upstream", why));
            let pool = options.once(&format!("{files:?} {folders:?}"), load)?;
            let found = types::method(&pool, service, name).map_err(|why| options.mistake("rpc", why))?;
            let checked = keys.message.as_ref().map(|written| json::check_template(written, &found.input()));
            checked.transpose().map_err(|why| options.mistake("message", why))?;
            method = Some(Rpc::new(found));
        }
        options.translates(Method::POST, &format!("/{service}/{name}"));
        let (message, max_response) = (options.body("message")?, options.max_response());
        Ok(Self {
            service: service.into(),
            name: name.into(),
            method: OnceCell::new_with(method),
            message,
            max_response,
            early_keys: Mutex::default(),
        })
    }

    async fn rpc(&self, env: &Env) -> Result<&Rpc> {
        let reflect = async || {
            let pool = reflection::ask(env, &self.service).await?;
            types::method(&pool, &self.service, &self.name)
                .map(Rpc::new)
                .and_then(|rpc| self.check_early_keys(&rpc).map(|()| rpc))
                .map_err(|why| reflection::failure().because(why))
        };
        self.method.get_or_try_init(|| Box::pin(reflect())).await
    }

    /// A `deny` that misses its field would let it through.
    fn check_early_keys(&self, rpc: &Rpc) -> Result<(), String> {
        let keys = self.early_keys.lock();
        let missed = rpc.renamed.iter().find(|(name, json_name)| keys.contains(name) && !keys.contains(json_name));
        missed.map_or(Ok(()), |(name, json_name)| Err(format!("with no `proto`, write `{name}` as `{json_name}`")))
    }

    fn encode(&self, env: &Env, rpc: &Rpc) -> Result<Vec<u8>> {
        let Some(template) = &self.message else { return Ok(Vec::new()) };
        let message = json::to_message(&env.render(template)?, rpc.descriptor.input());
        let encode = if rpc.takes_maps { canonical::encode } else { Message::encode_to_vec };
        message.map(|message| encode(&message)).map_err(|why| match template.reads_request() {
            true => Error::refuse(StatusCode::BAD_REQUEST, why),
            false => Error::new(ErrorKind::Protocol, why),
        })
    }
}

impl Rpc {
    fn new(descriptor: MethodDescriptor) -> Self {
        let messages = types::reachable(descriptor.output());
        let fields = messages.iter().flat_map(|message| message.fields());
        let renamed = fields.filter(|field| field.json_name() != types::json_name(field.name()));
        let renamed = renamed.map(|field| (field.name().into(), field.json_name().into())).collect();
        let has_maps = |messages: &[MessageDescriptor]| messages.iter().any(MessageDescriptor::is_map_entry);
        let (takes_maps, gives_maps) = (has_maps(&types::reachable(descriptor.input())), has_maps(&messages));
        Self { takes_maps, gives_maps, renamed, descriptor }
    }

    fn decode(&self, body: bytes::Bytes, limit: usize) -> Result<Vec<u8>> {
        let (is_stream, mut out, mut count) = (self.descriptor.is_server_streaming(), json::Output::new(limit), 0);
        out.push(if is_stream { "[" } else { "" });
        for message in wire::messages(body) {
            out.push(if count > 0 { "," } else { "" });
            out.write_message(message?, self.descriptor.output(), self.gives_maps)?;
            count += 1;
        }
        out.push(if is_stream { "]" } else { "" });
        if !is_stream && count != 1 {
            return Err(Error::new(ErrorKind::Protocol, format!("the answer has {count} messages where one is due")));
        }
        Ok(out.into_bytes())
    }
}

#[async_trait]
impl Adapter for Grpc {
    async fn handle(&self, env: &Env) -> Result<Response> {
        let rpc = self.rpc(env).await?;
        let left = env.deadline().saturating_duration_since(Instant::now());
        let response =
            env.forward_request(wire::request(env.try_rewrite_request()?, &self.encode(env, rpc)?, left)).await?;
        if !response.status().is_success() {
            return wire::failure_as_json(response);
        }
        let (body, limit) = (wire::body_of(&response)?, self.max_response);
        let text = if body.len() <= INLINE_UP_TO {
            rpc.decode(body, limit)?
        } else {
            let rpc = rpc.clone();
            env.compute(move || rpc.decode(body, limit)).await??
        };
        Ok(wire::with_json(response, text))
    }

    /// The undo's path names a method, and its body is that method's message.
    async fn undo(&self, env: &Env, request: Request) -> Result<Response> {
        let unfit = |why: String| Error::new(ErrorKind::Other, why);
        let (service, name) = request.uri().path()[1..].split_once('/').unwrap_or_default();
        let own = self.rpc(env).await?.descriptor.parent_pool();
        let is_known = own.get_service_by_name(service).is_some();
        let pool = if is_known { own.clone() } else { reflection::ask(env, service).await? };
        let input = types::method(&pool, service, name).map_err(unfit)?.input();
        let body = request.body().to_bytes().filter(|body| !body.is_empty()).unwrap_or("{}".into());
        let message = json::to_message(&String::from_utf8_lossy(&body), input).map_err(unfit)?.encode_to_vec();
        let left = env.deadline().saturating_duration_since(Instant::now());
        let response = env.forward_request(wire::request(request, &message, left)).await?;
        if response.status().is_success() { wire::body_of(&response).map(|_| response) } else { Ok(response) }
    }

    fn is_read(&self) -> bool {
        let options = self.method.get().and_then(|rpc| rpc.descriptor.method_descriptor_proto().options.as_ref());
        options.is_some_and(|options| options.idempotency_level() == IdempotencyLevel::NoSideEffects)
    }

    fn validate(&self, env: &Env) -> Result<()> {
        self.method.get().map_or(Ok(()), |rpc| self.encode(env, rpc).map(drop))
    }

    fn other_names(&self, key: &str) -> Option<Vec<String>> {
        if !self.method.initialized() {
            self.early_keys.lock().insert(key.into());
        }
        let renamed = self.method.get().into_iter().flat_map(|rpc| &rpc.renamed).filter(|(name, _)| name == key);
        Some(std::iter::once(types::json_name(key)).chain(renamed.map(|(_, json_name)| json_name.clone())).collect())
    }

    fn data_schema(&self) -> Option<Json> {
        Json::from_value(&schema::of_answer(&self.method.get()?.descriptor)).ok()
    }
}
