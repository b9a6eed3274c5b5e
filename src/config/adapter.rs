//! `[adapters.NAME]` and `[mergers.NAME.adapters.NAME]`.

use std::num::NonZeroUsize;

use indexmap::IndexMap;
use serde::Deserialize;

use super::{AnyValue, Header, List, Requirement, Switch, Time, Verb};

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub(crate) struct Adapter {
    /// "http" (the default), "graphql", "grpc", "dedupe", "workers", "value", "route", or a kind registered in code.
    pub(crate) kind: Option<String>,
    /// For a free-standing adapter: the regexes of the paths that fire it.
    pub(crate) route: Option<List<String>>,
    /// For a free-standing adapter: the methods that fire it. Default: all.
    pub(crate) methods: Option<List<Verb>>,
    /// Where to call, as a URL or `name:port`.
    pub(crate) host: Option<List<String>>,
    /// The name of an `[upstreams]` table, in place of `host`.
    pub(crate) upstream: Option<String>,
    /// A template for the path and query. Default: the client's.
    pub(crate) path: Option<String>,
    /// Default: the client's.
    pub(crate) method: Option<Verb>,
    /// Templates for headers, which win over the client's. A list gives a line for each.
    pub(crate) headers: IndexMap<String, List<String>>,
    /// A template. A table is sent as JSON. Default: the client's.
    pub(crate) body: Option<AnyValue>,
    /// The client's headers to pass on. Default: all.
    pub(crate) forward_headers: Option<Switch<List<Header>>>,
    /// The client's parameters to pass on. Default: all, but none once `path` is set.
    pub(crate) forward_query: Option<Switch<List<String>>>,
    /// Sends `Authorization` and `Cookie` up in composed replies too.
    pub(crate) forward_credentials: Option<bool>,
    /// Within the request's deadline.
    pub(crate) timeout: Option<Time>,
    /// A failure gives the fallback, or null, and the reply is still 200.
    pub(crate) optional: Option<bool>,
    /// The data to use on a failure. Implies `optional`.
    pub(crate) fallback: Option<AnyValue>,
    /// Runs, but is left out of the reply.
    pub(crate) hidden: bool,
    /// How to read the body. Default "json".
    pub(crate) format: Format,
    /// The dotted path of the part to keep.
    pub(crate) select: Option<String>,
    /// The dotted paths to keep.
    pub(crate) allow: Option<List<String>>,
    /// The dotted paths to drop.
    pub(crate) deny: List<String>,
    /// Dotted paths, each with the new name of its last key.
    pub(crate) rename: Option<AnyValue>,
    /// A jq program, run on the shaped data.
    pub(crate) jq: Option<String>,
    /// Adapters that must succeed first.
    pub(crate) needs: List<String>,
    /// A jq condition on the results of `needs`. If it is false the adapter is skipped.
    pub(crate) when: Option<String>,
    /// A list, such as "cart.lines", with one call for each element.
    pub(crate) for_each: Option<String>,
    /// The key under which each result goes into its element.
    pub(crate) into: Option<String>,
    /// Per-item calls at once. Default 16.
    pub(crate) concurrency: Option<NonZeroUsize>,
    /// The longest list that `for_each` takes. Default 1000.
    pub(crate) max_items: Option<NonZeroUsize>,
    /// Further tries of an idempotent call, after a failure or a 5xx.
    pub(crate) retries: u32,
    /// Sends an idempotent call a second time if it has taken this long.
    pub(crate) hedge: Option<Time>,
    /// How long to reuse an answer, or true for as long as its `max-age` says.
    pub(crate) cache: Option<Switch<Time>>,
    /// How long past that an answer may stand in for a failure.
    pub(crate) stale_if_error: Option<Time>,
}

/// The keys that a kind registered in code may claim for itself.
#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub(crate) struct AdapterExtras {
    /// For a status, or a class such as `4xx`: "null", "body", "relay", { data = ... }, { report = "key" } or { fail = 502 }.
    pub(crate) on_status: IndexMap<String, AnyValue>,
    /// A jq program that builds the JSON body from `$request`, `$item` and the data of `needs`.
    pub(crate) body_jq: Option<String>,
    /// Templates for fields, which are sent as a form.
    pub(crate) form: Option<AnyValue>,
    /// The key, or keys from the outside in, under which the shaped data is put.
    pub(crate) wrap: List<String>,
    /// The client's headers that do not go up.
    pub(crate) remove_headers: List<Header>,
    /// The call changes nothing, so it may be retried, hedged, cached and cancelled, whatever its method.
    pub(crate) read: bool,
    /// Under `for_each`, makes one call for many elements.
    pub(crate) batch: Option<Batch>,
    /// The call that takes this one back when the request fails.
    pub(crate) undo: Option<Undo>,
    /// Says that this adapter of an "only" merger is meant as a shadow.
    pub(crate) shadow: bool,
    /// Templates that name what a cached answer is about.
    pub(crate) cache_tags: List<String>,
    /// Templates for the tags whose cached answers this write ends.
    pub(crate) invalidates: List<String>,
    /// Makes the call only if the request succeeds, and after the reply.
    pub(crate) background: bool,
    /// A jq condition on a 2xx answer's body. If it holds, the adapter fails and its write counts as not made.
    pub(crate) fail_when: Option<Switch<Requirement>>,
    /// The dotted paths of XML elements that are always a list, of one or none too.
    pub(crate) arrays: List<String>,
    /// Reads a list page by page, and joins the pages' items.
    pub(crate) paginate: Option<Switch<Paginate>>,
    /// Repeats a read until a condition holds on its body.
    pub(crate) poll: Option<Switch<Poll>>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table such as { items = \"data\", link = true }")]
pub(crate) struct Paginate {
    /// The dotted path of the list in each page. Default: the page is the list.
    pub(crate) items: Option<String>,
    /// The `Link` header names the next page.
    #[serde(default)]
    pub(crate) link: bool,
    /// The dotted path of the next page's URL.
    pub(crate) next: Option<String>,
    /// The dotted path of the next page's cursor, which is sent in `param`.
    pub(crate) cursor: Option<String>,
    /// The query parameter that takes the cursor.
    pub(crate) param: Option<String>,
    /// The query parameter that takes the page's number.
    pub(crate) page: Option<String>,
    /// The query parameter that takes the count of items so far.
    pub(crate) offset: Option<String>,
    /// The first value of `page` or `offset`. Default: 1 for `page`, and 0 for `offset`.
    pub(crate) start: Option<u32>,
    /// The most pages to read. Default 20.
    pub(crate) max_pages: Option<NonZeroUsize>,
    /// Stops at `max_pages`, and does not fail.
    #[serde(default)]
    pub(crate) truncate: bool,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `until`")]
pub(crate) struct Poll {
    /// A jq condition on the answer's body, before shaping.
    pub(crate) until: String,
    /// The pause between one answer and the next call. Default "500ms".
    pub(crate) every: Option<Time>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table such as { key = \"id\" }")]
pub(crate) struct Batch {
    /// The dotted path of the value in each element of the answer. Default: the answer is an object keyed by value.
    pub(crate) key: Option<String>,
    /// The most values in one call. Default 100.
    pub(crate) size: Option<NonZeroUsize>,
    /// Gives each element the list of all its matches, and not the first.
    #[serde(default)]
    pub(crate) many: bool,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `method` and `path`")]
pub(crate) struct Undo {
    /// Such as "DELETE".
    pub(crate) method: Verb,
    /// A template for the path and query. Default: the adapter's.
    pub(crate) path: Option<String>,
    /// A template. A table is sent as JSON. Default: none.
    pub(crate) body: Option<AnyValue>,
    /// Templates for headers, which win over the adapter's.
    #[serde(default)]
    pub(crate) headers: IndexMap<String, List<String>>,
    /// A jq condition on a 2xx answer's body. If it holds, the undo has failed.
    pub(crate) fail_when: Option<Switch<Requirement>>,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq, serde::Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    #[default]
    Json,
    Text,
    Xml,
}
