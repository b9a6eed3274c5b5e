//! From the client's request to the one that an adapter sends up.

use std::borrow::Cow;

use http::{Extensions, HeaderName, Method, StatusCode, Uri, Version, header, uri::PathAndQuery};

use super::{
    fields::Fields,
    passed::{Passage, Purpose, has_fixed_method},
    write_key,
};
use crate::{
    Body, Env, Error, Json, Request, Result,
    message::{headers, response::JSON_TYPE},
    pipeline::plan::{OutgoingBody, Passed, Rewrite},
    upstream::{Head, Outgoing, OutgoingHeaders, Upstream},
};

/// The parameter by which several web frameworks let a client override a request's method.
const METHOD_PARAMETER: &str = "_method";

/// Whether the adapter has `read = true`.
pub(super) fn is_read(env: &Env) -> bool {
    env.member().is_some_and(|member| member.adapter.is_read || member.adapter.handler.is_read())
}

fn precedes_rules(env: &Env) -> bool {
    env.member().is_some_and(|member| member.precedes_rules)
}

fn purpose(env: &Env, method: &Method) -> Purpose {
    if env.undoes().is_some() {
        Purpose::Undo
    } else if !headers::is_read(method) && !is_read(env) {
        Purpose::Write
    } else if precedes_rules(env) {
        Purpose::Lookup
    } else {
        Purpose::Read
    }
}

impl Rewrite {
    pub(crate) fn apply(&self, env: &Env) -> Result<Request> {
        let method = self.method_for(env);
        let mut headers = Fields::default();
        let mut request = Request::new(self.fill(env, &method, &mut headers)?);
        *request.headers_mut() = headers.to_map();
        let head = self.head(env, method)?;
        *request.method_mut() = head.method;
        *request.uri_mut() = head.uri;
        *request.extensions_mut() = head.extensions;
        Ok(request)
    }

    /// The same request, for a call that no code will change.
    pub(super) fn outgoing(&self, env: &Env, upstream: &Upstream) -> Result<Outgoing> {
        let method = self.method_for(env);
        let mut fields = Fields::default();
        let body = self.fill(env, &method, &mut fields)?;
        let lines = if upstream.sends_lines() { OutgoingHeaders::as_lines(fields.iter()) } else { None };
        let headers = lines.unwrap_or_else(|| OutgoingHeaders::Map(fields.to_map()));
        Ok(Outgoing::of(self.head(env, method)?, headers, body))
    }

    #[inline]
    fn head(&self, env: &Env, method: Method) -> Result<Head> {
        let uri = match env.page() {
            Some(page) => page.place.target(&self.first_target(env)?)?,
            None => self.target(env, purpose(env, &method))?,
        };
        let keeps_case = env.plan().server.preserve_header_case;
        let extensions = if keeps_case { env.extensions().clone() } else { Extensions::new() };
        Ok(Head { method, uri, version: Version::HTTP_11, extensions })
    }

    /// Puts the call's headers into `headers`, and gives its body.
    fn fill<'a>(&'a self, env: &'a Env, method: &Method, headers: &mut Fields<'a>) -> Result<Body> {
        let purpose = purpose(env, method);
        let keeps_body = self.keeps_body(method, purpose);
        let of_headers = self.for_chosen_upstream(env);
        Passage { env, rewrite: of_headers, purpose, keeps_body }.add_headers(headers);
        let body = match &self.body {
            OutgoingBody::Program(_) => {
                headers.insert(header::CONTENT_TYPE, JSON_TYPE);
                let built = env.call.as_ref().and_then(|call| call.body.clone());
                built.unwrap_or(Json::NULL).into_bytes().into()
            }
            OutgoingBody::Template(template) => {
                headers.insert(header::CONTENT_TYPE, template.content_type());
                template.render(env)?.into()
            }
            OutgoingBody::Clients if keeps_body => clients_body(env, purpose)?,
            OutgoingBody::Clients | OutgoingBody::Empty => Body::default(),
        };
        for (name, lines) in &of_headers.headers {
            headers.remove(name);
            lines.render(env, |line| headers.append(name.clone(), line))?;
        }
        if !headers::is_read(method) || purpose == Purpose::Undo {
            write_key::set(env, of_headers, purpose, headers);
        }
        Ok(body)
    }

    /// What decides the headers, to which an upstream that `split` or `choose` leads to adds its defaults.
    pub(super) fn for_chosen_upstream<'a>(&'a self, env: &'a Env) -> &'a Self {
        let Some(adapter) = env.member().map(|member| &member.adapter) else { return self };
        let Some(overrides) = adapter.overrides(env) else { return self };
        let own = if std::ptr::eq(self, &adapter.rewrite) { &overrides.call } else { &overrides.undo };
        own.as_ref().unwrap_or(self)
    }

    /// The path and query that the config gives, whichever page is being read.
    pub(crate) fn first_target(&self, env: &Env) -> Result<String> {
        let target = self.target(env, purpose(env, &self.method_for(env)))?;
        Ok(target.path_and_query().map_or("/", PathAndQuery::as_str).into())
    }

    pub(crate) fn method_for(&self, env: &Env) -> Method {
        if let Some(method) = &self.method {
            return method.clone();
        }
        match *env.method() {
            // Neither would give a rule anything to judge.
            Method::HEAD | Method::OPTIONS if precedes_rules(env) => Method::GET,
            Method::HEAD if !env.is_pass_through() => Method::GET,
            // Whatever says that it only reads must not pass on a client's DELETE.
            ref method if is_read(env) && !headers::is_read(method) => Method::POST,
            ref method => method.clone(),
        }
    }

    fn keeps_body(&self, method: &Method, purpose: Purpose) -> bool {
        let is_plain_read = self.method.is_some() || purpose == Purpose::Lookup;
        let is_bodiless = is_plain_read && matches!(*method, Method::GET | Method::HEAD);
        matches!(self.body, OutgoingBody::Clients) && !is_bodiless
    }

    /// The path and query, with the placeholders that cannot be filled in yet left as they are written.
    pub(crate) fn sketch(&self, env: &Env) -> String {
        let mut target = match &self.path {
            Some(path) => path.sketch(env),
            None => env.uri().path().into(),
        };
        self.append_query(env, purpose(env, &self.method_for(env)), &mut target);
        target
    }

    pub(crate) fn header_names(&self) -> impl Iterator<Item = &HeaderName> {
        self.headers.iter().map(|(name, _)| name)
    }

    #[cfg(feature = "cache")]
    pub(super) fn names_any_header(&self) -> bool {
        !self.headers.is_empty() || matches!(self.forward_headers, Passed::Only(_))
    }

    /// Whether the config sets this header, or lists it in `forward_headers`.
    pub(crate) fn names_header(&self, name: &HeaderName) -> bool {
        self.header_names().any(|own| own == name)
            || matches!(&self.forward_headers, Passed::Only(listed) if listed.contains(name))
    }

    fn target(&self, env: &Env, purpose: Purpose) -> Result<Uri> {
        let mut target = match (&self.path, &self.forward_query) {
            (None, Passed::All) if env.uri().query().is_none() || !has_fixed_method(env, purpose) => {
                return Ok(env.uri().clone());
            }
            (None, _) => env.uri().path().to_owned(),
            (Some(path), _) => path.render(env)?,
        };
        self.append_query(env, purpose, &mut target);
        let too_long = |_| Error::refuse(StatusCode::URI_TOO_LONG, "the upstream's URL would be longer than 64 KiB");
        Ok(PathAndQuery::try_from(target).map_err(too_long)?.into())
    }

    fn append_query(&self, env: &Env, purpose: Purpose, target: &mut String) {
        let Some(query) = env.uri().query() else { return };
        let mut delimiter = if target.contains('?') { '&' } else { '?' };
        for pair in query.split('&') {
            let is_held_back = has_fixed_method(env, purpose) && overrides_method(pair);
            if self.passes_parameter(pair) && !is_held_back {
                target.push(delimiter);
                target.push_str(pair);
                delimiter = '&';
            }
        }
    }

    fn passes_parameter(&self, pair: &str) -> bool {
        let Some(first) = names_in(pair).next() else { return false };
        let is_listed = match &self.forward_query {
            Passed::All => true,
            Passed::Only(listed) => listed.iter().any(|one| *one == first),
        };
        is_listed && !names_in(pair).any(|name| self.own_parameters.iter().any(|own| is_read_as(&name, own)))
    }
}

fn clients_body(env: &Env, purpose: Purpose) -> Result<Body> {
    if let Some(upload) = &env.exchange.payload.upload {
        return Ok(upload.body.lock().take().unwrap_or_default());
    }
    let is_under_rules = !env.exchange.route.merger.rules.is_empty() && !env.body().is_empty();
    if is_under_rules && has_fixed_method(env, purpose) && body_overrides_method(env) {
        return Err(Error::bad_request("the field `_method` cannot be used on this route"));
    }
    Ok(env.body().clone().into())
}

/// The frameworks look in a form, in a multipart body and at the top of a JSON object.
fn body_overrides_method(env: &Env) -> bool {
    match env.parsed_body() {
        Ok(fields) => fields.members().into_iter().flatten().any(|(name, _)| is_read_as(&name, METHOD_PARAMETER)),
        Err(_) => memchr::memmem::find(env.body(), METHOD_PARAMETER.as_bytes()).is_some(),
    }
}

fn overrides_method(pair: &str) -> bool {
    names_in(pair).any(|name| is_read_as(&name, METHOD_PARAMETER))
}

/// To some servers `;` parts parameters as `&` does.
pub(crate) fn names_in(pair: &str) -> impl Iterator<Item = Cow<'_, str>> {
    pair.split(';').filter_map(|part| form_urlencoded::parse(part.as_bytes()).next()).map(|(name, _)| name)
}

/// To some servers `Owner` and `owner[]` are both `owner`.
pub(crate) fn is_read_as(name: &str, known: &str) -> bool {
    let stem = name.split('[').next().unwrap_or(name).trim();
    known == name || known.eq_ignore_ascii_case(stem)
}
