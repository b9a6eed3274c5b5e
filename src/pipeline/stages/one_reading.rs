//! Makes sure that a body or a cookie which a guard reads can be read in only one way.

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;
use encoding_rs::Encoding;
use http::{HeaderMap, HeaderValue, header};

use crate::{
    Env, Error, Json, Response, Result, Stage,
    data::{charset, template::Source},
    message::{cookies, headers, response::JSON_TYPE},
};

/// Bodies larger than this are searched on the CPU pool.
const INLINE_UP_TO: usize = 64 << 10;

pub(crate) struct OneReading {
    /// A rule or a limit reads the body itself. If not, the lookup for a rule still may.
    is_read_by_guard: bool,
    /// The words in the rules, in lower case.
    words: Arc<HashSet<String>>,
}

#[derive(PartialEq)]
pub(crate) enum Reader {
    Guard,
    LookupAtMost,
}

impl OneReading {
    pub(crate) fn new<'r>(reader: Reader, rules: impl Iterator<Item = &'r str>) -> Self {
        let words = rules.flat_map(|rule| rule.split(|char: char| !char.is_alphanumeric() && !"_-".contains(char)));
        Self { is_read_by_guard: reader == Reader::Guard, words: Arc::new(words.map(str::to_lowercase).collect()) }
    }

    async fn check_keys(&self, env: &Env, body: Json) -> Result<()> {
        let mut in_lookups = String::new();
        for member in env.exchange.route.graph.members.iter().filter(|member| member.precedes_rules) {
            for placeholder in &member.adapter.reads.of_request {
                in_lookups.extend([&placeholder.written().to_lowercase(), "."]);
            }
        }
        let words = self.words.clone();
        let is_small = body.as_bytes().len() <= INLINE_UP_TO;
        let is_named = move |key: &str| words.contains(key) || in_lookups.split('.').any(|step| step == key);
        let search = move || body.repeated_key(&is_named);
        let repeated = if is_small { search() } else { env.compute(search).await? };
        let Some(key) = repeated else { return Ok(()) };
        Err(Error::bad_request(format!("the key `{}` stands twice in the body", &key[..key.floor_char_boundary(100)])))
    }
}

#[async_trait]
impl Stage for OneReading {
    async fn on_request(&self, env: &mut Env) -> Result<Option<Response>> {
        if env.exchange.route.graph.has_late_rules {
            check_cookies_of_lookups(env)?;
        }
        if !self.reads_body(env) || env.body().is_empty() {
            return Ok(None);
        }
        if env.headers().get_all(header::CONTENT_TYPE).iter().count() > 1 {
            return Err(Error::bad_request("the request has more than one Content-Type"));
        }
        let body = match env.parsed_body() {
            Ok(body) => body,
            // What cannot be parsed has no fields for a guard to be wrong about.
            Err(error) if error.status() == http::StatusCode::BAD_REQUEST => return Ok(None),
            Err(error) => return Err(error),
        };
        if env.has_form_fields() {
            return check_form(env).map(|()| None);
        }
        self.check_keys(env, body.clone()).await?;
        let exchange = env.exchange_mut()?;
        let headers = &mut exchange.inbound.head.headers;
        if names_other_charset(headers) {
            exchange.payload.bytes = body.into_bytes();
            headers.remove(header::CONTENT_ENCODING);
            headers.insert(header::CONTENT_TYPE, without_parameters(headers));
        }
        // With no label at all, some servers read a form.
        if headers.get(header::CONTENT_TYPE).is_none_or(headers::may_name_form) {
            headers.insert(header::CONTENT_TYPE, JSON_TYPE);
        }
        Ok(None)
    }

    fn reads_body(&self, env: &Env) -> bool {
        let members = &env.exchange.route.graph.members;
        self.is_read_by_guard || members.iter().any(|member| member.precedes_rules && member.adapter.reads.body)
    }
}

fn check_cookies_of_lookups(env: &Env) -> Result<()> {
    for member in env.exchange.route.graph.members.iter().filter(|member| member.precedes_rules) {
        let reads = &member.adapter.reads;
        for placeholder in &reads.of_request {
            if let Source::Cookie(wanted) = &placeholder.source {
                cookies::refuse_differing(env.headers(), |name| name == &**wanted)?;
            }
        }
        for program in &reads.cookie_programs {
            cookies::refuse_differing(env.headers(), |name| program.contains(name))?;
        }
    }
    Ok(())
}

/// A form goes up as it came, so its fields must be those that its raw bytes spell.
fn check_form(env: &Env) -> Result<()> {
    let body = env.body();
    let is_wide = charset::declared(env.headers()).is_some_and(|declared| !declared.is_ascii_compatible());
    if is_wide || Encoding::for_bom(body).is_some() || env.headers().contains_key(header::CONTENT_ENCODING) {
        return Err(Error::bad_request("a form must be sent as plain ASCII, with no Content-Encoding"));
    }
    // Some servers would read it as JSON, whatever its label, and skip what stands before the first brace.
    if body.contains(&b'{') && body.contains(&b'"') {
        return Err(Error::bad_request("a form must escape its braces and quotes"));
    }
    Ok(())
}

fn names_other_charset(headers: &HeaderMap) -> bool {
    let Some(line) = headers.get(header::CONTENT_TYPE) else { return false };
    let line = String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase();
    let is_utf8 = |rest: &str| rest.trim_start_matches([' ', '=', '"']).starts_with("utf-8");
    !line.split("charset").skip(1).all(is_utf8)
}

fn without_parameters(headers: &HeaderMap) -> HeaderValue {
    let line = headers.get(header::CONTENT_TYPE).and_then(|line| line.to_str().ok());
    let essence = line.and_then(|line| line.split(';').next()?.parse().ok());
    essence.unwrap_or(JSON_TYPE)
}
