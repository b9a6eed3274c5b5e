//! What a kind is given to make an adapter or merger from.

use std::{any::Any, path::PathBuf, sync::Arc};

use http::Method;
use indexmap::IndexMap;
use serde::de::DeserializeOwned;

use super::{Context, Kind};
use crate::{
    Error, ErrorKind, Result, Template,
    config::{self, Section},
    data::{charset, spelling, template::Scope},
    pipeline::plan::Calls,
};

/// One table of the config, as its kind sees it: an adapter's, a merger's, a stage's or a login's.
///
/// A key that neither the gateway nor the kind asks for is reported as a mistake.
pub struct Options<'a> {
    pub(super) name: &'a str,
    pub(super) section: &'a Section<'a>,
    pub(super) scope: &'a mut Scope,
    pub(super) declared_type: Option<&'a str>,
    pub(super) context: &'a Context<'a>,
    pub(super) upstream: Option<&'a str>,
    pub(super) calls: Calls,
    pub(super) knows_effect: bool,
    pub(super) is_computed: bool,
    /// What [`translates`](Self::translates) was told.
    pub(super) translation: Option<(Method, String)>,
    /// For a kind of `[auth]`: the default of `split_roles`.
    pub(crate) splits_roles: bool,
}

impl std::fmt::Debug for Options<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Options").field("table", &self.section.path()).finish_non_exhaustive()
    }
}

impl<'a> Options<'a> {
    pub(super) fn new(context: &'a Context<'a>, name: &'a str, section: &'a Section<'a>, scope: &'a mut Scope) -> Self {
        Self {
            name,
            section,
            scope,
            context,
            declared_type: None,
            upstream: None,
            calls: Calls::Own,
            knows_effect: false,
            is_computed: false,
            translation: None,
            splits_roles: false,
        }
    }
}

impl Options<'_> {
    /// The table's name. For a stage, its merger's.
    pub fn name(&self) -> &str {
        self.name
    }

    /// Reads the kind's own keys into a struct. A mistake names the file, line and key.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        self.section.parse()
    }

    /// Like [`parse`](Self::parse), for keys such as `undo` that stay the gateway's to act on.
    pub fn peek<T: DeserializeOwned>(&self) -> Result<T> {
        self.section.peek()
    }

    /// The template under `key`, whose values are filled in as they are.
    /// An adapter waits for every adapter that its templates read.
    pub fn template(&mut self, key: &str) -> Result<Option<Template>> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        Template::text(&text, self.scope).map(Some).map_err(|why| self.mistake(key, why))
    }

    /// The template under `key`, as a body. A table or list is JSON. In a string, values are
    /// escaped for the JSON, XML or form that it is.
    pub fn body(&mut self, key: &str) -> Result<Option<Template>> {
        let Some(written) = self.section.json(key)? else { return Ok(None) };
        Template::body(&written, self.declared_type, self.scope).map(Some).map_err(|why| self.mistake(key, why))
    }

    /// The jq program under `key`.
    #[cfg(feature = "jq")]
    pub fn jq(&mut self, key: &str) -> Result<Option<crate::Jq>> {
        self.text(key)?.map(|text| super::program::program(&text, key, self.scope, self.section)).transpose()
    }

    /// An error that points at `key` in this table.
    pub fn mistake(&self, key: &str, message: impl AsRef<str>) -> Error {
        self.section.mistake(key, message)
    }

    /// Has `tom check` say that `key` is legal, but surely not what was meant.
    pub fn warn(&self, key: &str, message: impl AsRef<str>) {
        self.section.warn(key, message);
    }

    /// Says that this adapter does nothing but forward [`Env::rewrite_request`](crate::Env::rewrite_request).
    ///
    /// The gateway then knows from the config alone whether it writes, and can check its calls against a contract.
    pub fn forwards(&mut self) {
        self.calls = Calls::Forwarded;
    }

    /// Says that this adapter makes calls of its own, and data of their answers, so that it is never a pass-through.
    ///
    /// Unless the table says otherwise, [`Env::rewrite_request`](crate::Env::rewrite_request) then has this
    /// method and path, and no body. Under `for_each`, elements whose placeholders are equal share one call.
    pub fn translates(&mut self, method: Method, path: &str) {
        self.calls = Calls::Translated;
        self.translation = Some((method, path.into()));
    }

    /// Says that this adapter gives its request to [`Env::call_route`](crate::Env::call_route).
    ///
    /// It then has a `path` and no host, and the route that it reaches is checked at load.
    pub fn calls_route(&mut self) {
        self.calls = Calls::Route;
    }

    /// Says that [`Adapter::is_read`](crate::Adapter::is_read) tells reads from writes, so that a default of
    /// `read = true` does not apply to this adapter.
    pub fn knows_its_writes(&mut self) {
        self.knows_effect = true;
    }

    /// Says that this adapter makes no call, and answers with [`Env::needed_data`](crate::Env::needed_data) for its
    /// `jq` to work on. A key that describes a call or its answer is then a mistake, and such a default is passed over.
    pub fn computes(&mut self) -> Result<()> {
        const OF_ANY_ADAPTER: [&str; 15] = [
            "kind",
            "route",
            "methods",
            "timeout",
            "optional",
            "fallback",
            "hidden",
            "jq",
            "wrap",
            "needs",
            "when",
            "for_each",
            "into",
            "concurrency",
            "max_items",
        ];
        let why = "this adapter makes no call, and its data is what its `jq` gives";
        self.section.do_without::<config::Adapter>(&OF_ANY_ADAPTER, why)?;
        self.section.do_without::<config::AdapterExtras>(&OF_ANY_ADAPTER, why)?;
        if !self.section.has("jq") {
            return Err(self.mistake("jq", "`jq` is required: the program whose input is the data of `needs`"));
        }
        self.is_computed = true;
        Ok(())
    }

    /// The text of the file that `key` names. `--watch` looks at it too.
    pub fn file(&self, key: &str) -> Result<Option<String>> {
        let read = |name: String| charset::read_text(&self.context.file(self.section, key, name.as_ref()));
        self.text(key)?.map(read).transpose().map_err(|error| self.mistake(key, error.to_string()))
    }

    /// The text of a file that the one under `key` leads to. `path` starts where that key's own would.
    pub fn read_file(&self, key: &str, path: &std::path::Path) -> Result<String> {
        charset::read_text(&self.context.file(self.section, key, path))
    }

    /// Where a path that is written under `key` leads. A relative one starts at the config file that has the key.
    pub fn path(&self, key: &str, written: &std::path::Path) -> PathBuf {
        self.section.resolve(key, written)
    }

    /// The paths that this adapter's upstream lists under `proto`, `proto_path` or `openapi`.
    pub fn upstream_files(&self, key: &str) -> Vec<PathBuf> {
        self.upstream.map(|name| self.context.upstreams.borrow().files(name, key)).unwrap_or_default()
    }

    /// What takes long to make, and is the same for many tables. It is made once for each `key` and each load.
    pub fn once<T: Any + Send + Sync>(&self, key: &str, make: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        self.context.made.get_or_try(key, make).inspect(|made| self.context.held.borrow_mut().push(made.clone()))
    }

    /// The adapters that may fire with this one, or for this merger.
    pub fn adapters(&self) -> &[String] {
        &self.scope.adapters
    }

    /// `server.max_response`, in bytes.
    pub fn max_response(&self) -> usize {
        self.context.server.max_response.0
    }

    /// State that outlives a reload: the `T` made under `key` before, if anything still holds it, or a new one.
    pub fn keep<T: Any + Send + Sync>(&self, key: &str, make: impl FnOnce() -> T) -> Arc<T> {
        self.context.shared.registry.get_or(key, make)
    }

    /// The server of the `[redis]` table, if there is one.
    #[cfg(feature = "redis")]
    pub fn redis(&self) -> Option<Arc<crate::Redis>> {
        self.context.redis.clone()
    }

    /// Whether the table has this key itself, and not from a default.
    #[cfg_attr(not(feature = "jwt"), allow(dead_code))]
    pub(crate) fn has(&self, key: &str) -> bool {
        self.section.has(key)
    }

    /// For a kind that has read all its keys. A misspelt key says more than the absence of the one that was meant.
    pub(crate) fn refuse_unknown_keys(&self) -> Result<()> {
        self.section.finish()
    }

    #[allow(dead_code, reason = "unused when every feature is on")]
    pub(crate) fn lacks_feature(&self, key: &str, feature: &str) -> Error {
        self.section.lacks_feature(key, feature)
    }

    /// Under `tom test`, nothing may use the network.
    #[cfg_attr(not(feature = "jwt"), allow(dead_code))]
    pub(crate) fn is_simulated(&self) -> bool {
        self.context.definition.simulation.is_some()
    }

    #[cfg(any(feature = "jwt", feature = "oauth2"))]
    pub(crate) fn client(&self) -> &reqwest::Client {
        self.context.shared.client()
    }

    #[cfg(any(feature = "jwt", feature = "oauth2"))]
    pub(crate) fn http_url(&self, key: &str, written: &str) -> Result<reqwest::Url> {
        super::server::http_url(written, self.section, key)
    }

    /// A client like [`client`](Self::client) that trusts the CA which `key` names, if the table has that key.
    #[cfg(feature = "oidc")]
    pub(crate) fn client_trusting(&self, key: &str) -> Result<reqwest::Client> {
        use crate::runtime::tls;

        let Some(written) = self.text(key)? else { return Ok(self.client().clone()) };
        let ca = self.context.file(self.section, key, written.as_ref());
        let config = tls::client(Some(&ca), None).map_err(|why| self.mistake(key, why))?;
        Ok(tls::side_client().tls_backend_preconfigured(config).build()?)
    }

    #[cfg(feature = "oidc")]
    pub(crate) fn store(&self) -> &crate::pipeline::plan::StorePlan {
        &self.context.store
    }

    /// The tasks that a drain waits for, and that do not count for `max_requests`.
    #[cfg(feature = "oidc")]
    pub(crate) fn open_writes(&self) -> tokio_util::task::TaskTracker {
        self.context.shared.open_writes.clone()
    }

    fn text(&self, key: &str) -> Result<Option<String>> {
        let text = self.section.json(key)?.map(|written| written.parse());
        text.transpose().map_err(|_| self.mistake(key, "this must be a string"))
    }

    /// Makes the handler of `kind`, unless code has registered one under this name.
    pub(super) fn make<T: ?Sized>(
        &mut self,
        in_code: Option<&Arc<T>>,
        kinds: &IndexMap<String, Kind<T>>,
        kind: &str,
    ) -> Result<Arc<T>> {
        match (in_code, kinds.get(kind)) {
            (Some(_), _) if self.section.has("kind") => {
                Err(self.mistake("kind", format!("`{}` is registered in code, so it has no kind", self.name)))
            }
            (Some(handler), _) => Ok(handler.clone()),
            (None, Some(make)) => make(self).map_err(|error| match error.kind() {
                ErrorKind::Config if error.message().contains(self.section.path()) => error,
                _ => self.mistake("", error.to_string()),
            }),
            (None, None) => {
                Err(self.mistake("kind", spelling::unknown("kind", kind, kinds.keys().map(String::as_str))))
            }
        }
    }
}
