//! From a tool's arguments to a request for its route.

use std::{borrow::Cow, sync::Arc};

use http::{HeaderValue, Method, uri::PathAndQuery};
use percent_encoding::percent_decode_str;

use crate::{
    Error, Json, Result,
    data::spelling,
    pipeline::{
        nested::tool::ToolRequest,
        plan::{Guard, MergerPlan},
        routing::Matcher,
    },
};

pub(crate) struct Tool {
    pub(crate) merger: Arc<MergerPlan>,
    pub(crate) matcher: Matcher,
    pub(crate) method: Method,
    /// The captures come first, in the endpoint's order.
    pub(crate) arguments: Vec<Argument>,
    /// Its entry in `tools/list`.
    pub(crate) listing: Json,
}

pub(crate) struct Argument {
    pub(crate) name: String,
    pub(crate) place: Place,
    pub(crate) is_required: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Place {
    Path,
    Query,
    /// In the query, once for each element if it is a list.
    QueryList,
    Body,
    /// In the header that the merger's `idempotency` reads.
    IdempotencyKey,
}

impl Tool {
    /// Its guard, if that asks for roles or scopes.
    pub(super) fn permissions(&self) -> Option<&Guard> {
        self.merger.guard.as_deref().filter(|guard| !guard.roles.is_empty() || !guard.scopes.is_empty())
    }

    pub(super) fn request(&self, given: Option<&Json>) -> Result<ToolRequest<'_>> {
        let values = self.values_in(given)?;
        let mut captures = Vec::new();
        let mut query = Vec::new();
        let mut body = None;
        let mut idempotency_key = None;
        for (argument, value) in self.arguments.iter().zip(&values) {
            match (argument.place, value) {
                (_, None) if argument.is_required => return Err(argument.misfit("is required")),
                (Place::Path, None) => captures.push("".into()),
                (_, None) => {}
                (Place::Path, Some(value)) => captures.push(argument.text_of(value)?),
                (Place::Body, Some(value)) => body = Some(value.clone().into_bytes()),
                (Place::IdempotencyKey, Some(value)) => {
                    let key = HeaderValue::from_str(&argument.text_of(value)?);
                    idempotency_key = Some(key.map_err(|_| argument.misfit("cannot hold control characters"))?);
                }
                (Place::QueryList, Some(value)) if let Some(elements) = value.elements() => {
                    for element in elements {
                        query.push(pair(&argument.name, &argument.text_of(&element)?));
                    }
                }
                (Place::Query | Place::QueryList, Some(value)) => {
                    query.push(pair(&argument.name, &argument.text_of(value)?));
                }
            }
        }
        let mut target = self.path_with(&captures)?;
        if !query.is_empty() {
            target.push('?');
            target.push_str(&query.join("&"));
        }
        let target =
            PathAndQuery::try_from(target).map_err(|_| Error::bad_request("the arguments are too long for a URL"))?;
        Ok(ToolRequest {
            matcher: &self.matcher,
            merger: &self.merger,
            method: self.method.clone(),
            uri: target.into(),
            body,
            idempotency_key,
        })
    }

    /// One for each argument. A `null` counts as none.
    fn values_in(&self, given: Option<&Json>) -> Result<Vec<Option<Json>>> {
        let mut values = vec![None; self.arguments.len()];
        for (name, value) in given.and_then(Json::members).into_iter().flatten() {
            let Some(index) = self.arguments.iter().position(|argument| argument.name == name) else {
                let known = self.arguments.iter().map(|argument| argument.name.as_str());
                let name = &name[..name.floor_char_boundary(100)];
                return Err(Error::bad_request(spelling::unknown("argument", name, known)));
            };
            if values[index].is_some() {
                return Err(self.arguments[index].misfit("is given twice"));
            }
            if !value.is_null() {
                values[index] = Some(value);
            }
        }
        Ok(values)
    }

    /// Fails unless the route would read these very values back, as `{a}-{b}` might not.
    fn path_with(&self, values: &[Cow<'_, str>]) -> Result<String> {
        let endpoint = self.matcher.endpoint().ok_or_else(|| Error::other("a tool has no endpoint"))?;
        let path = endpoint.path_with(values.iter().map(|value| &**value));
        if values.is_empty() {
            return Ok(path);
        }
        let captures = self.matcher.captures(&path).unwrap_or_default();
        for (argument, value) in self.arguments.iter().zip(values) {
            let read = captures.get(&path, &argument.name);
            if !read.is_some_and(|read| percent_decode_str(read).eq(value.bytes())) {
                return Err(argument.misfit("cannot stand in this route's path"));
            }
        }
        Ok(path)
    }
}

impl Argument {
    fn text_of<'v>(&self, value: &'v Json) -> Result<Cow<'v, str>> {
        match value.as_bytes() {
            [b'{' | b'[' | b'n', ..] => Err(self.misfit("must be text, a number or a boolean")),
            // To JSON Schema, 5.0 is an integer.
            [whole @ .., b'.', b'0'] => Ok(String::from_utf8_lossy(whole)),
            _ => Ok(value.to_text()),
        }
    }

    fn misfit(&self, why: &str) -> Error {
        Error::bad_request(format!("the argument `{}` {why}", self.name))
    }
}

fn pair(name: &str, value: &str) -> String {
    form_urlencoded::Serializer::new(String::new()).append_pair(name, value).finish()
}
