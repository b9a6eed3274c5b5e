//! `[mergers.NAME]`.

use indexmap::IndexMap;
use serde::{Deserialize, Deserializer, de};

use super::{AnyValue, Errors, Header, List, Network, RateLimit, Sign, Size, Switch, Time, Verb};

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub(crate) struct Merger {
    /// "keyed" (the default), "merge", "concat", "only", "static", "jq", "first", "quorum", "stream", "files",
    /// or a kind registered in code.
    pub(crate) kind: Option<String>,
    /// The regexes of the paths that it answers.
    pub(crate) route: Option<List<String>>,
    /// Default: all, but only GET if one of its own adapters sets `path`.
    pub(crate) methods: Option<List<Verb>>,
    /// A higher priority is tried first. Default 0.
    pub(crate) priority: Option<i64>,
    /// In place of `server.timeout`.
    pub(crate) timeout: Option<Time>,
    /// Templates for headers of the reply. A list gives a line for each.
    pub(crate) headers: IndexMap<String, List<String>>,
    /// Upstream headers to pass on.
    pub(crate) relay_headers: List<Header>,
    /// The names of `[auth]` tables, of which any one will do, or false for none.
    pub(crate) auth: Option<Switch<List<String>>>,
    /// One limit or several, which refuse callers that ask too often, or false for none.
    pub(crate) rate_limit: Option<Switch<List<RateLimit>>>,
}

/// It is read before the merger's kind is made, which needs the captures.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Endpoints {
    /// Such as "GET /users/{id}", in place of `route` and `methods`.
    pub(crate) endpoint: Option<List<String>>,
}

/// The keys that a kind registered in code may claim for itself.
#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub(crate) struct MergerExtras {
    /// The `host`, `header`, `query` and `cookie` values that the request must have.
    pub(crate) r#match: Option<AnyValue>,
    /// With false, it answers 404 and keeps its requests from other mergers. Default true.
    pub(crate) enabled: Option<bool>,
    /// Only `route` adapters reach it. To clients it does not exist.
    pub(crate) internal: bool,
    /// Admits a caller who has no credential. A bad one is still refused.
    pub(crate) auth_optional: bool,
    /// The token must have one of these roles.
    pub(crate) roles: Option<List<String>>,
    /// The token must have all of these scopes.
    pub(crate) scopes: List<String>,
    /// The only networks whose clients are admitted, or false for all.
    pub(crate) allow_ips: Option<Switch<List<Network>>>,
    /// Networks whose clients are refused, or false for none.
    pub(crate) deny_ips: Option<Switch<List<Network>>>,
    /// Replaces objects in the reply with tokens that have them as their claims.
    pub(crate) sign: Option<Switch<Sign>>,
    /// A JSON Schema for the body of a write, as a table or the name of a file.
    pub(crate) schema: Option<AnyValue>,
    /// What the route does, for `tom openapi` and for tools.
    pub(crate) description: Option<String>,
    /// Offers the route as a tool of `[mcp]`, under the merger's name or this one.
    pub(crate) tool: Option<Switch<String>>,
    /// A JSON Schema for each capture or query parameter, with `required = true` if it must be there.
    pub(crate) params: Option<AnyValue>,
    /// A JSON Schema for a reply that succeeds, as a table or the name of a file.
    pub(crate) response_schema: Option<AnyValue>,
    /// In place of `server.max_body`. It holds for streamed uploads too.
    pub(crate) max_body: Option<Size>,
    /// This merger's requests in flight. Default: only `server.max_requests` limits them.
    pub(crate) max_requests: Option<std::num::NonZeroUsize>,
    /// In place of `server.idle_timeout`.
    pub(crate) idle_timeout: Option<Time>,
    /// One rule or several that must all pass, or false for none.
    pub(crate) require: Option<Switch<List<Requirement>>>,
    /// For a reply that succeeds: a number, or a template.
    pub(crate) status: Option<AnyValue>,
    /// Headers that the client does not get.
    pub(crate) remove_headers: List<Header>,
    /// Keys in place of those of `server.errors`, or false for plain problem documents.
    pub(crate) errors: Option<Switch<Errors>>,
    /// Gives a composed read an `ETag`, and answers `If-None-Match` with 304.
    pub(crate) etag: bool,
    /// Carries a write out once for each key that the client sends, and replays its reply.
    pub(crate) idempotency: Option<Switch<Idempotency>>,
}

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "true, or a table with `required`, `ttl` or `header`")]
pub(crate) struct Idempotency {
    /// Refuses a write that has no key. Default false.
    pub(crate) required: bool,
    /// How long a reply is kept. Default "24h".
    pub(crate) ttl: Option<Time>,
    /// The header that holds the key. Default "Idempotency-Key".
    pub(crate) header: Option<Header>,
}

/// A jq condition, or a table with one.
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(untagged))]
pub(crate) enum Requirement {
    Condition(String),
    Table(Rule),
}

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct Rule {
    /// A jq condition, which must give true.
    pub(crate) that: String,
    /// The adapters whose data it reads.
    #[serde(default)]
    pub(crate) needs: List<String>,
    /// The status of a refusal. Default 403.
    pub(crate) status: Option<u16>,
    /// What a refused caller is told.
    pub(crate) detail: Option<String>,
}

impl<'de> Deserialize<'de> for Requirement {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextOrTable)
    }
}

struct TextOrTable;

impl<'de> de::Visitor<'de> for TextOrTable {
    type Value = Requirement;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a jq condition, or a table with `that`")
    }

    fn visit_str<E>(self, condition: &str) -> Result<Requirement, E> {
        Ok(Requirement::Condition(condition.into()))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Requirement, A::Error> {
        Rule::deserialize(de::value::MapAccessDeserializer::new(table)).map(Requirement::Table)
    }
}
