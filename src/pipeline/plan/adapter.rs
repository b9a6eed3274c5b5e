//! One adapter's config, compiled.

use std::{
    borrow::Cow,
    ops::RangeInclusive,
    sync::{Arc, OnceLock},
    time::Duration,
};

use http::{HeaderName, HeaderValue, Method, StatusCode};

use super::{
    choice::{self, By},
    program::Program,
    rereading::Rereading,
};
use crate::{
    Adapter, Error, Json, Result, Template,
    config::Format,
    data::{
        json::{Path, Shape},
        rendezvous,
        template::{HeaderLines, Placeholder, Reads, Source, UrlTemplate, Values},
    },
    message::headers,
    upstream::{Recorder, Upstream},
};

pub(crate) struct AdapterPlan {
    pub(crate) name: Arc<str>,
    /// For people. What the kind does is in `calls`.
    pub(crate) kind: String,
    pub(crate) handler: Arc<dyn Adapter>,
    pub(crate) rewrite: Rewrite,
    pub(crate) target: Option<Target>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) optional: bool,
    pub(crate) fallback: Option<Json>,
    pub(crate) hidden: bool,
    pub(crate) reading: Reading,
    /// Every adapter that it waits for, whether it reads their data or not.
    pub(crate) needs: Vec<Arc<str>>,
    pub(crate) when: Option<Program>,
    pub(crate) repeat: Repeat,
    pub(crate) rereading: Option<Box<Rereading>>,
    pub(crate) on_status: OnStatus,
    /// Its calls change nothing, whatever their method.
    pub(crate) is_read: bool,
    pub(crate) is_meant_as_shadow: bool,
    pub(crate) is_background: bool,
    pub(crate) calls: Calls,
    /// It makes its data of other adapters', with no call.
    pub(crate) is_computed: bool,
    /// For one that calls a route: that route's rank among the mergers, if the config shows which it is.
    pub(crate) reaches: OnceLock<usize>,
    pub(crate) has_other_names: bool,
    pub(crate) undo: Option<Undo>,
    pub(crate) fail_when: Option<FailWhen>,
    pub(crate) tags: TagTemplates,
    pub(crate) reads: Reads,
}

#[derive(Default)]
pub(crate) struct TagTemplates {
    #[cfg_attr(not(feature = "cache"), allow(dead_code))]
    pub(crate) cached: Vec<Template>,
    pub(crate) invalidated: Vec<Template>,
    /// One of those that are invalidated reads the write's own answer.
    pub(crate) reads_answer: bool,
}

/// How an adapter's kind makes its calls, and so how much the gateway knows of them.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Calls {
    /// It forwards the request that its config describes, and does nothing else.
    Forwarded,
    /// It builds its own requests and reads their answers, and sends them through the gateway.
    Translated,
    /// It asks one of the gateway's own routes.
    Route,
    /// It may do anything, by any means.
    Own,
}

impl AdapterPlan {
    /// Whether code other than the gateway's shapes its requests and responses.
    pub(crate) fn has_code(&self) -> bool {
        self.calls != Calls::Forwarded
    }

    /// Whether its call is a write, in a request with the `client`'s method.
    pub(crate) fn writes(&self, client: &Method) -> bool {
        let is_undone = self.undo.is_some() && self.rewrite.method.is_some();
        !self.is_read && (is_undone || !headers::is_read(self.rewrite.method.as_ref().unwrap_or(client)))
    }

    /// A path into its data, which also takes the other names that its kind gives the keys.
    pub(crate) fn spelt<'p>(&self, path: &'p Path) -> Cow<'p, Path> {
        match self.has_other_names {
            true => Cow::Owned(path.with_other_names(|key| self.handler.other_names(key))),
            false => Cow::Borrowed(path),
        }
    }

    /// Its own condition or its undo's, if one is this very text.
    pub(crate) fn fail_when_written_as(&self, text: &str) -> Option<&FailWhen> {
        let of_undo = self.undo.iter().flat_map(|undo| &undo.fail_when);
        of_undo.chain(&self.fail_when).find(|fail_when| fail_when.condition.text() == text)
    }

    /// Whether more must be kept of each of its calls than the answer.
    pub(crate) fn needs_call_state(&self) -> bool {
        matches!(self.rewrite.body, OutgoingBody::Program(_))
            || self.fail_when.is_some()
            || self.rereading.is_some()
            || !self.tags.invalidated.is_empty()
    }

    /// Whether its calls need the caller's own token.
    pub(crate) fn trades_token(&self) -> bool {
        self.target.as_ref().is_some_and(|target| target.any(&|one| one.upstream.trades_token()))
    }

    /// What the upstream that is chosen for this call changes in it.
    pub(crate) fn overrides(&self, values: &impl Values) -> Option<&Overrides> {
        self.target.as_ref()?.chosen(values).ok()?.overrides.as_deref()
    }

    pub(crate) fn timeout_for(&self, values: &impl Values) -> Option<Duration> {
        self.overrides(values).map_or(self.timeout, |overrides| overrides.timeout)
    }

    /// The hash by which this call picks among the hosts of `chosen`, if it does.
    pub(crate) fn affinity(&self, chosen: &Target, values: &impl Values) -> Result<Option<u64>> {
        let Some(by) = &chosen.by else { return Ok(None) };
        match by.value(values)? {
            Some(value) => Ok(Some(rendezvous::hash(&value))),
            // The host of a write that may be undone must be known before it is sent.
            None if self.undo.is_some() => choice::draw(values).map(Some),
            None => Ok(None),
        }
    }

    /// Whether it may leave a call to be made after its request has gone.
    pub(crate) fn leaves_jobs(&self) -> bool {
        self.undo.is_some() || self.is_background
    }

    /// Whether its config says what it sends, so that it cannot inherit a write from the client.
    pub(crate) fn states_its_effect(&self) -> bool {
        self.is_read || self.rewrite.method.is_some()
    }
}

pub(crate) struct Undo {
    pub(crate) rewrite: Rewrite,
    /// It reads the answer to the call that it takes back.
    pub(crate) needs_answer: bool,
    /// What it reads of a `for_each`'s element.
    pub(crate) of_item: Vec<Placeholder>,
    pub(crate) fail_when: Option<FailWhen>,
}

/// A condition under which a 2xx answer is a failure.
pub(crate) struct FailWhen {
    pub(crate) condition: Program,
    pub(crate) written: String,
    pub(crate) status: StatusCode,
    pub(crate) detail: String,
}

impl FailWhen {
    pub(crate) fn new(condition: Program, written: &str) -> Self {
        let detail = "the upstream reported a failure".into();
        Self { condition, written: written.into(), status: StatusCode::BAD_GATEWAY, detail }
    }
}

/// Each with the statuses that it is for. Single statuses come before classes.
#[derive(Default)]
pub(crate) struct OnStatus(pub(crate) Vec<(RangeInclusive<u16>, StatusAction)>);

pub(crate) enum StatusAction {
    Data(Json),
    Body,
    Relay,
    /// The data is an account of the response, under this key.
    Report(String),
    Fail(StatusCode),
}

impl OnStatus {
    pub(crate) fn action(&self, status: StatusCode) -> Option<&StatusAction> {
        self.0.iter().find(|(statuses, _)| statuses.contains(&status.as_u16())).map(|(_, action)| action)
    }
}

/// How often an adapter calls in one request.
pub(crate) enum Repeat {
    Once,
    /// Once for each element of a list.
    ForEach(ForEach),
    /// Once for each so many elements.
    Batch(ForEach, Box<Batch>),
}

impl Repeat {
    pub(crate) fn is_once(&self) -> bool {
        matches!(self, Self::Once)
    }

    /// The list that it goes through, one by one or in batches.
    pub(crate) fn each(&self) -> Option<&ForEach> {
        match self {
            Self::Once => None,
            Self::ForEach(each) | Self::Batch(each, _) => Some(each),
        }
    }

    pub(crate) fn batch(&self) -> Option<&Batch> {
        match self {
            Self::Batch(_, batch) => Some(batch),
            Self::Once | Self::ForEach(_) => None,
        }
    }

    /// The adapter whose data the results go into, the list there, and the key.
    pub(crate) fn join(&self) -> Option<(&Arc<str>, &Path, &str)> {
        let each = self.each()?;
        let Source::Adapter(name, list) = &each.list else { return None };
        Some((name, list, each.into.as_ref()?))
    }
}

pub(crate) struct Batch {
    /// The adapter's one `{item}` placeholder.
    pub(crate) value: Placeholder,
    pub(crate) key: Option<Path>,
    pub(crate) size: usize,
    pub(crate) many: bool,
    /// All of the adapter's shaping but `select`, which is done to the whole answer.
    pub(crate) of_match: Reading,
}

pub(crate) struct ForEach {
    /// As a placeholder, for messages.
    pub(crate) written: String,
    pub(crate) list: Source,
    pub(crate) into: Option<String>,
    pub(crate) concurrency: usize,
    pub(crate) max_items: usize,
}

pub(crate) struct Rewrite {
    pub(crate) method: Option<Method>,
    pub(crate) path: Option<UrlTemplate>,
    /// The parameters that `path` sets, which the client cannot set again.
    pub(crate) own_parameters: Vec<String>,
    pub(crate) headers: Vec<(HeaderName, HeaderLines)>,
    /// For an undo, those that it sets itself and does not take from its adapter.
    pub(crate) own_headers: Vec<HeaderName>,
    pub(crate) body: OutgoingBody,
    pub(crate) removed_headers: Vec<HeaderName>,
    pub(crate) forward_headers: Passed<HeaderName>,
    pub(crate) forward_query: Passed<String>,
    /// Unless it is set, credentials go up only in a pass-through.
    pub(crate) forward_credentials: Option<bool>,
}

pub(crate) enum OutgoingBody {
    Clients,
    Empty,
    Template(Template),
    Program(Program),
}

pub(crate) enum Passed<T> {
    All,
    Only(Vec<T>),
}

/// Where an adapter's calls go, and how hard they are tried.
pub(crate) struct Target {
    /// It has no hosts if `by` leads to other targets, so a call goes to the [`chosen`](Self::chosen) one.
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) retries: u32,
    pub(crate) hedge: Option<Duration>,
    #[cfg(feature = "cache")]
    pub(crate) cache: Option<Cache>,
    pub(crate) recorder: Option<Arc<dyn Recorder>>,
    pub(crate) by: Option<Box<By<Self>>>,
    /// Set if another target leads to this one.
    pub(crate) overrides: Option<Box<Overrides>>,
}

/// An adapter's keys, with the defaults of an upstream that was chosen for it.
pub(crate) struct Overrides {
    pub(crate) timeout: Option<Duration>,
    /// Set if the headers differ from the adapter's. Nothing else of it is used.
    pub(crate) call: Option<Rewrite>,
    pub(crate) undo: Option<Rewrite>,
}

impl Target {
    /// How it chooses among other targets, if it does.
    pub(crate) fn choice(&self) -> Option<&By<Self>> {
        self.by.as_deref().filter(|by| !matches!(by, By::Host(_)))
    }

    /// The target with hosts that a call with these values goes to.
    pub(crate) fn chosen(&self, values: &impl Values) -> Result<&Self> {
        let mut target = self;
        while let Some(by) = target.choice() {
            target = by.option_for(values)?.ok_or_else(no_choice)?;
        }
        Ok(target)
    }

    /// As far as the request alone decides it.
    pub(crate) fn chosen_so_far(&self, values: &impl Values) -> Result<&Self> {
        let mut target = self;
        while let Some(by) = target.choice()
            && by.reads_only_request()
        {
            target = by.option_for(values)?.ok_or_else(no_choice)?;
        }
        Ok(target)
    }

    /// Whether this holds for any target with hosts that a call may go to.
    pub(crate) fn any(&self, holds: &dyn Fn(&Self) -> bool) -> bool {
        match self.choice() {
            Some(by) => by.options().any(|option| option.any(holds)),
            None => holds(self),
        }
    }

    pub(crate) fn has_cache(&self) -> bool {
        #[cfg(feature = "cache")]
        if self.cache.is_some() {
            return true;
        }
        false
    }

    /// Whether a request's body is needed again after it has been sent.
    pub(crate) fn keeps_request(&self) -> bool {
        self.any(&|one| one.repeats() || one.recorder.is_some() || one.upstream.wants_whole_body())
    }

    pub(crate) fn has_connection_limit(&self) -> bool {
        self.any(&|one| one.upstream.members.iter().any(|member| member.host.has_connection_limit()))
    }

    pub(crate) fn repeats(&self) -> bool {
        self.retries > 0 || self.hedge.is_some()
    }
}

fn no_choice() -> Error {
    Error::refuse(StatusCode::NOT_FOUND, "no upstream is chosen for this request")
}

#[cfg(feature = "cache")]
pub(crate) struct Cache {
    pub(crate) answers: Arc<crate::upstream::cache::Answers>,
    /// Tells this upstream's answers from another's.
    pub(crate) upstream: String,
    /// `None` leaves it to each answer's `max-age`.
    pub(crate) fresh_for: Option<Duration>,
    pub(crate) stale_for: Duration,
}

pub(crate) struct Reading {
    pub(crate) format: Format,
    /// The XML elements that are always a list.
    pub(crate) arrays: Arc<[Path]>,
    pub(crate) shape: Arc<Shape>,
    pub(crate) jq: Option<Program>,
    /// The keys under which the data is put, from the outside in.
    pub(crate) wrap: Vec<String>,
}

impl Reading {
    /// Whether the data is just the body.
    pub(crate) fn is_plain(&self) -> bool {
        self.format == Format::Json && self.shape.is_identity() && self.jq.is_none() && self.wrap.is_empty()
    }

    /// Wide enough for `application/hal+json` and the like. Rails takes any list with `*/*` for a browser's.
    pub(crate) fn accept(&self) -> HeaderValue {
        match self.format {
            Format::Json => const { HeaderValue::from_static("application/json, application/*;q=0.5, text/*;q=0.1") },
            Format::Xml => const { HeaderValue::from_static("application/xml, text/xml, application/*;q=0.5") },
            Format::Text => const { HeaderValue::from_static("text/plain, text/*;q=0.5, application/*;q=0.1") },
        }
    }
}
