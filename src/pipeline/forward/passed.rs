//! Which of the client's headers go up with a call.

use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderName, HeaderValue, header};

use super::fields::Fields;
use crate::{
    Env,
    message::headers::{self, TRACEPARENT},
    pipeline::plan::{Passed, Rewrite, Role},
};

/// What a call is for, which decides how far the client may shape it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// A read whose answer a rule judges. It is whole and plain, whatever the client sent.
    Lookup,
    Read,
    Write,
    Undo,
}

/// One call, as far as the choice of its headers depends on it.
pub(super) struct Passage<'a> {
    pub(super) env: &'a Env,
    pub(super) rewrite: &'a Rewrite,
    pub(super) purpose: Purpose,
    /// The client's body goes up as it is.
    pub(super) keeps_body: bool,
}

impl<'a> Passage<'a> {
    pub(super) fn add_headers(&self, headers: &mut Fields<'a>) {
        let exchange = &self.env.exchange;
        let holds_some_back = exchange.route.merger.guard.is_some()
            || !self.rewrite.removed_headers.is_empty()
            || !self.rewrite.headers.is_empty();
        for (name, value) in self.env.headers() {
            if self.passes(name) && !(holds_some_back && self.is_held_back(name)) {
                headers.pass(name, value);
            }
        }
        if let Some(accept) = self.own_accept() {
            headers.insert(header::ACCEPT, accept);
        }
        if let Some(identity) = &exchange.identity
            && identity.is_by_session
            && self.passes(&header::AUTHORIZATION)
            && !self.is_held_back(&header::AUTHORIZATION)
        {
            match identity.authorization() {
                Some(token) => headers.insert(header::AUTHORIZATION, token),
                None => headers.remove(&header::AUTHORIZATION),
            }
        }
        if self.rewrite.forward_credentials == Some(true)
            && headers.iter().any(|(name, _)| headers::is_credential(name))
        {
            exchange.reply.is_personal.store(true, Relaxed);
        }
        if self.is_relayed() {
            if let Some(upgrade) = &exchange.inbound.upgrade {
                for (name, value) in upgrade.headers() {
                    headers.insert(name, value);
                }
            }
            if exchange.inbound.takes_trailers {
                headers.insert(header::TE, const { HeaderValue::from_static("trailers") });
            }
        }
        if let Some(trace) = exchange.inbound.trace
            && let Some(slot) = self.env.slot
        {
            headers.insert(TRACEPARENT, trace.header_for(slot));
        }
    }

    /// Whether the client, and not the gateway, says what form the answer takes.
    fn is_relayed(&self) -> bool {
        self.env.is_pass_through() && self.purpose != Purpose::Lookup
    }

    /// An `Accept` for the format that the gateway is going to read.
    fn own_accept(&self) -> Option<HeaderValue> {
        let member = self.env.member()?;
        let is_composed = member.role == Role::Composed && !self.rewrite.names_header(&header::ACCEPT);
        if is_composed || self.purpose == Purpose::Lookup { Some(member.adapter.reading.accept()) } else { None }
    }

    fn passes(&self, name: &HeaderName) -> bool {
        match name.as_str() {
            "host" | "content-length" | "expect" => false,
            "via" | "x-forwarded-for" | "x-forwarded-host" | "x-forwarded-proto" | "x-request-id" => true,
            "traceparent" | "tracestate" => true,
            "authorization" | "cookie" => match self.rewrite.forward_credentials {
                Some(forward) => forward,
                None => self.env.is_pass_through() && self.is_listed(name),
            },
            "content-type" | "content-encoding" => self.keeps_body,
            "trailer" => self.keeps_body && self.env.exchange.payload.upload.is_some(),
            "content-md5" | "content-digest" | "content-range" | "digest" if !self.keeps_body => false,
            "accept-encoding" => self.is_relayed() && self.env.exchange.route.streams_reply && self.is_listed(name),
            text if text == "range" || text.starts_with("if-") => self.takes_conditions() && self.is_listed(name),
            text if text.starts_with("sec-websocket-") => self.is_relayed(),
            text if self.purpose == Purpose::Lookup && steers_answer(text) => false,
            text if overrides_method(text) && !self.takes_method_override() => false,
            _ => self.is_listed(name),
        }
    }

    /// Whether the config keeps this header back, or sets one that a server could take it for.
    fn is_held_back(&self, name: &HeaderName) -> bool {
        let guard = self.env.exchange.route.merger.guard.as_ref();
        let removed = &self.rewrite.removed_headers;
        guard.is_some_and(|guard| guard.has_key_in(name))
            || removed.contains(name)
            || self.rewrite.header_names().chain(removed).any(|own| headers::are_twins(own, name))
    }

    fn is_listed(&self, name: &HeaderName) -> bool {
        match &self.rewrite.forward_headers {
            Passed::All => true,
            Passed::Only(listed) => listed.contains(name),
        }
    }

    fn takes_conditions(&self) -> bool {
        match self.purpose {
            Purpose::Write => true,
            Purpose::Read => self.env.is_pass_through(),
            Purpose::Lookup | Purpose::Undo => false,
        }
    }

    fn takes_method_override(&self) -> bool {
        let is_clients_own = self.purpose == Purpose::Write || self.env.is_pass_through();
        is_clients_own && !has_fixed_method(self.env, self.purpose)
    }
}

/// Whether the client must not turn this call into one of another method.
pub(super) fn has_fixed_method(env: &Env, purpose: Purpose) -> bool {
    let Some(member) = env.member() else { return false };
    let route = &env.exchange.route;
    let is_method_judged = || route.merger.rules.iter().any(|rule| rule.condition.text().contains(".method"));
    match purpose {
        Purpose::Lookup | Purpose::Undo => true,
        // A read starts before the rules that need other adapters have passed.
        Purpose::Read => member.adapter.states_its_effect() || route.graph.has_late_rules || is_method_judged(),
        Purpose::Write => member.precedes_rules || is_method_judged(),
    }
}

fn overrides_method(name: &str) -> bool {
    name.starts_with('x') && is_among(name, &["x-http-method-override", "x-http-method", "x-method-override"])
}

/// Whether the header asks for a part of a resource, an old or abridged form of it, or another one altogether.
fn steers_answer(name: &str) -> bool {
    const PARTS: [&str; 6] = ["range", "x-range", "request-range", "range-unit", "x-fields", "prefer"];
    const FORMS: [&str; 6] = ["a-im", "accept-charset", "accept-datetime", "accept-profile", "cache-control", "pragma"];
    const PLACES: [&str; 3] = ["x-original-url", "x-original-uri", "x-rewrite-url"];
    let is_condition = name.starts_with("if_") || name.starts_with("if.");
    is_condition || is_among(name, &PARTS) || is_among(name, &FORMS) || is_among(name, &PLACES)
}

/// CGI-style servers read any punctuation in a name as a hyphen.
fn is_among(name: &str, known: &[&str]) -> bool {
    let hyphenated = || name.bytes().map(|byte| if byte.is_ascii_alphanumeric() { byte } else { b'-' });
    known.iter().any(|one| one.len() == name.len() && hyphenated().eq(one.bytes()))
}
