//! `files`: the files of a folder.

mod accept;
mod conditions;
mod disk;
mod media_types;
mod names;
mod reply;
mod root;

use std::{borrow::Cow, sync::Arc};

use serde::Deserialize;

use self::root::{Entry, Root};
use crate::{
    Mode, Options,
    http::{HeaderValue, Method, StatusCode, Uri, header},
    prelude::*,
};

const INDEX: &str = "index.html";

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Keys {
    /// For "files": the folder to serve.
    root: Option<String>,
    /// For "files": the file in `root` that answers when a browser asks for a page that is missing.
    fallback: Option<String>,
}

#[derive(Deserialize)]
struct Endpoints {
    endpoint: Option<OneOrMany>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum OneOrMany {
    One(String),
    Many(Vec<String>),
}

pub(crate) struct Files {
    root: Arc<Root>,
    fallback: Option<String>,
    /// The captures that may hold the file's path.
    rest_names: Vec<String>,
}

impl Files {
    pub(crate) fn new(options: &mut Options<'_>) -> crate::Result<Self> {
        let keys: Keys = options.parse()?;
        let written = match keys.root {
            Some(written) if !written.is_empty() => written,
            _ => return Err(options.mistake("root", "`root` is required: the folder to serve, such as \"dist\"")),
        };
        // Links are left as they are, so that one can be swapped while the gateway runs.
        let folder = std::path::absolute(options.path("root", written.as_ref()))?;
        if !folder.is_dir() {
            return Err(options.mistake("root", format!("there is no folder at {}", folder.display())));
        }
        if folder.join("gateway.toml").exists() {
            options.warn("root", "this folder holds a gateway.toml, which would be served too");
        }
        let fallback = keys.fallback.map(|name| name.trim_start_matches("./").trim_start_matches('/').to_owned());
        if let Some(name) = &fallback
            && !(names::is_public(name) && disk::is_file_in(&folder, name))
        {
            let why = format!("there is no file `{name}` to serve in {}", folder.display());
            return Err(options.mistake("fallback", why));
        }
        let root = options.keep(&format!("{folder:?}"), || Root::new(folder.clone()));
        Ok(Self { root, fallback, rest_names: rest_names(options)? })
    }

    /// The path inside `root` that the request names, unless no file may be served by that name.
    fn name_for<'a>(&self, env: &'a Env) -> Option<Cow<'a, str>> {
        let path = env.uri().path();
        if !names::has_one_reading(path) {
            return None;
        }
        let mut name = match self.rest_names.iter().find_map(|name| env.capture(name)) {
            Some(rest) => rest,
            None => percent_encoding::percent_decode_str(&path[1..]).decode_utf8().ok()?,
        };
        if name.starts_with('/') {
            name.to_mut().remove(0);
        }
        if path.ends_with('/') {
            if !name.is_empty() && !name.ends_with('/') {
                name.to_mut().push('/');
            }
            name.to_mut().push_str(INDEX);
        }
        if name.is_empty() || names::is_public(&name) { Some(name) } else { None }
    }

    /// `None` if there is no such file.
    async fn serve(&self, env: &Env, name: &str) -> crate::Result<Option<Response>> {
        let plain = match self.root.find(name).await? {
            Entry::File(file) => file,
            Entry::Folder if !env.uri().path().ends_with('/') => return with_slash(env.uri()).map(Some),
            Entry::Folder | Entry::Missing => return Ok(None),
        };
        let media_type = media_types::of(name);
        for coding in accept::codings(env.headers()).into_iter().flatten() {
            if let Ok(Entry::File(twin)) = self.root.find(&[name, coding.extension()].concat()).await {
                return reply::reply(env, &twin, media_type, Some(coding)).map(Some);
            }
        }
        reply::reply(env, &plain, media_type, None).map(Some)
    }
}

#[async_trait]
impl Merger for Files {
    async fn merge(&self, env: &Env, responses: Responses) -> crate::Result<Response> {
        responses.check()?;
        if !matches!(*env.method(), Method::GET | Method::HEAD) {
            let refusal = Error::refuse(StatusCode::METHOD_NOT_ALLOWED, "files can only be read");
            return Err(refusal.with_header(header::ALLOW, HeaderValue::from_static("GET, HEAD")));
        }
        let name = self.name_for(env).ok_or_else(not_found)?;
        if let Some(reply) = self.serve(env, &name).await? {
            return Ok(reply);
        }
        let Some(fallback) = &self.fallback else { return Err(not_found()) };
        if !accept::names_html(env.headers()) {
            return Err(not_found());
        }
        let mut page = self.serve(env, fallback).await?.ok_or_else(not_found)?;
        page.headers_mut().insert(header::VARY, HeaderValue::from_static("accept, accept-encoding"));
        Ok(page)
    }

    fn mode(&self) -> Mode {
        Mode::Own
    }
}

/// The name in each endpoint's `{*name}`. A regex's group has to be called `rest`.
fn rest_names(options: &Options<'_>) -> crate::Result<Vec<String>> {
    let endpoints = match options.peek::<Endpoints>()?.endpoint {
        Some(OneOrMany::One(endpoint)) => vec![endpoint],
        Some(OneOrMany::Many(endpoints)) => endpoints,
        None => return Ok(vec!["rest".into()]),
    };
    let mut names = Vec::new();
    for endpoint in &endpoints {
        if let Some((_, after)) = endpoint.split_once("{*")
            && let Some((name, _)) = after.split_once('}')
        {
            names.push(name.to_owned());
        }
    }
    Ok(names)
}

/// The links in a folder's page are relative to the folder only if its URL ends with a slash.
fn with_slash(uri: &Uri) -> crate::Result<Response> {
    let place = match uri.query() {
        Some(query) => format!("{}/?{query}", uri.path()),
        None => format!("{}/", uri.path()),
    };
    let place = HeaderValue::try_from(place).map_err(Error::other)?;
    Ok(Response::default().with_status(StatusCode::PERMANENT_REDIRECT).with_header(header::LOCATION, place))
}

fn not_found() -> Error {
    Error::refuse(StatusCode::NOT_FOUND, "there is no such file")
}
