//! From the client's request to the one that an adapter sends up.

use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header, uri::PathAndQuery};

use crate::{
    Body, Env, Error, Json, Request, Result,
    message::{
        headers::{self, TRACEPARENT},
        response::JSON_TYPE,
    },
    pipeline::plan::{OutgoingBody, Passed, Rewrite, Role},
};

/// Whether the adapter has `read = true`.
pub(super) fn is_read(env: &Env) -> bool {
    env.member().is_some_and(|member| member.adapter.is_read || member.adapter.handler.is_read())
}

impl Rewrite {
    pub(crate) fn apply(&self, env: &Env) -> Result<Request> {
        let method = self.method_for(env);
        let keeps_body =
            matches!(self.body, OutgoingBody::Clients) && !matches!(self.method, Some(Method::GET | Method::HEAD));
        let mut headers = self.passed_headers(env, &method, keeps_body);
        let body = match (&self.body, &env.exchange.payload.upload) {
            (OutgoingBody::Program(_), _) => {
                headers.insert(header::CONTENT_TYPE, JSON_TYPE);
                env.call.as_ref().and_then(|call| call.body.clone()).unwrap_or(Json::NULL).into_bytes().into()
            }
            (OutgoingBody::Template(template), _) => {
                headers.insert(header::CONTENT_TYPE, template.content_type());
                template.render(env)?.into()
            }
            _ if !keeps_body => Body::default(),
            (_, Some(upload)) => upload.body.lock().take().unwrap_or_default(),
            (_, None) => env.body().clone().into(),
        };
        for (name, template) in &self.headers {
            match template.render_header(env)? {
                Some(value) => headers.insert(name, value),
                None => headers.remove(name),
            };
        }
        let mut request = Request::new(body);
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method, self.target(env)?, headers);
        if env.plan().server.preserve_header_case {
            *request.extensions_mut() = env.extensions().clone();
        }
        Ok(request)
    }

    pub(crate) fn method_for(&self, env: &Env) -> Method {
        match self.method.as_ref().unwrap_or(env.method()) {
            &Method::HEAD if self.method.is_none() && !env.is_pass_through() => Method::GET,
            // Whatever says that it only reads must not pass on a client's DELETE.
            method if self.method.is_none() && is_read(env) && !headers::is_read(method) => Method::POST,
            method => method.clone(),
        }
    }

    /// The path and query, with the placeholders that cannot be filled in yet left as they are written.
    pub(crate) fn sketch(&self, env: &Env) -> String {
        let mut target = self.path.as_ref().map_or_else(|| env.uri().path().into(), |path| path.sketch(env));
        self.append_query(env, &mut target);
        target
    }

    pub(crate) fn header_names(&self) -> impl Iterator<Item = &HeaderName> {
        self.headers.iter().map(|(name, _)| name)
    }

    /// Whether the config sets this header, or lists it in `forward_headers`.
    pub(crate) fn names_header(&self, name: &HeaderName) -> bool {
        self.header_names().any(|own| own == name)
            || matches!(&self.forward_headers, Passed::Only(listed) if listed.contains(name))
    }

    fn target(&self, env: &Env) -> Result<Uri> {
        let mut target = match (&self.path, &self.forward_query) {
            (None, Passed::All) => return Ok(env.uri().clone()),
            (None, _) => env.uri().path().to_owned(),
            (Some(path), _) => path.render(env)?,
        };
        self.append_query(env, &mut target);
        let too_long = |_| Error::refuse(StatusCode::URI_TOO_LONG, "the upstream's URL would be longer than 64 KiB");
        Ok(PathAndQuery::try_from(target).map_err(too_long)?.into())
    }

    fn append_query(&self, env: &Env, target: &mut String) {
        let Some(query) = env.uri().query() else { return };
        let mut delimiter = if target.contains('?') { '&' } else { '?' };
        for pair in query.split('&').filter(|pair| self.passes_parameter(pair)) {
            target.push(std::mem::replace(&mut delimiter, '&'));
            target.push_str(pair);
        }
    }

    fn passes_parameter(&self, pair: &str) -> bool {
        let names =
            || pair.split(';').filter_map(|part| form_urlencoded::parse(part.as_bytes()).next()).map(|(name, _)| name);
        // To some servers `Owner`, `owner[]` and `x=1;owner` are all `owner`.
        let is_own = |name: &str| {
            let stem = name.split('[').next().unwrap_or(name).trim();
            self.own_parameters.iter().any(|own| own == name || own.eq_ignore_ascii_case(stem))
        };
        let is_listed =
            |name: &str| !matches!(&self.forward_query, Passed::Only(listed) if !listed.iter().any(|one| one == name));
        names().next().is_some_and(|name| is_listed(&name)) && !names().any(|name| is_own(&name))
    }

    fn passed_headers(&self, env: &Env, method: &Method, keeps_body: bool) -> HeaderMap {
        let (exchange, is_pass_through) = (&env.exchange, env.is_pass_through());
        let guard = exchange.route.merger.guard.as_ref();
        let is_listed =
            |name: &HeaderName| !matches!(&self.forward_headers, Passed::Only(listed) if !listed.contains(name));
        let passes = |name: &HeaderName| match name.as_str() {
            _ if guard.is_some_and(|guard| guard.has_key_in(name)) => false,
            _ if self.removed_headers.contains(name) => false,
            _ if self.header_names().chain(&self.removed_headers).any(|own| headers::are_twins(own, name)) => false,
            "host" | "content-length" | "expect" => false,
            "via" | "x-forwarded-for" | "x-forwarded-host" | "x-forwarded-proto" | "x-request-id" => true,
            "traceparent" | "tracestate" => true,
            "authorization" | "cookie" => self.forward_credentials.unwrap_or(is_pass_through && is_listed(name)),
            "content-type" | "content-encoding" => keeps_body,
            "trailer" => keeps_body && exchange.payload.upload.is_some(),
            "content-md5" | "content-digest" | "content-range" | "digest" if !keeps_body => false,
            "accept-encoding" => is_pass_through && is_listed(name),
            text if text == "range" || text.starts_with("if-") => {
                let is_write = !headers::is_read(method) && !is_read(env);
                (is_pass_through || is_write) && env.undoes().is_none() && is_listed(name)
            }
            text if text.starts_with("sec-websocket-") => is_pass_through,
            _ => is_listed(name),
        };
        let mut headers = env.headers().clone();
        headers::remove_where(&mut headers, |name| !passes(name));
        let composed =
            env.member().filter(|member| member.role == Role::Composed && !self.names_header(&header::ACCEPT));
        if let Some(member) = composed {
            headers.insert(header::ACCEPT, member.adapter.reading.accept());
        }
        if self.forward_credentials == Some(true) && headers.keys().any(headers::is_credential) {
            exchange.reply.is_personal.store(true, Relaxed);
        }
        if let Some(upgrade) = exchange.inbound.upgrade.as_ref().filter(|_| is_pass_through) {
            upgrade.ask(&mut headers);
        }
        if is_pass_through && exchange.inbound.takes_trailers {
            headers.insert(header::TE, const { HeaderValue::from_static("trailers") });
        }
        if let Some((trace, slot)) = exchange.inbound.trace.zip(env.slot) {
            headers.insert(TRACEPARENT, trace.header_for(slot));
        }
        headers
    }
}
