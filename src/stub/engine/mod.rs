//! The stub server's state, and the changes that can be made to it.

pub(crate) mod answer;
mod drafts;
pub(crate) mod near_miss;
pub(crate) mod proxy;
pub(crate) mod respond;
pub(crate) mod session;
pub(crate) mod storage;
mod unanswered;
mod webhooks;

use std::{
    sync::{Arc, OnceLock, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use http::StatusCode;
use parking_lot::{Mutex, RwLock};
use serde_json::Value;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use self::{session::Session, storage::Stamps};
use super::{
    mapping::{Mapping, States, fixtures::Fixtures, reply::Delay},
    recording::FileRecorder,
    state::{
        expectations::Expectations,
        index::Index,
        journal::{self, Journal},
        scenarios::Scenarios,
    },
    values::{fields::Parsed, root::Root},
};
use crate::{Error, Json, Result};

/// Stubs that can be held at once.
const MAX_STUBS: usize = 1_000_000;

pub(crate) struct Options {
    pub(crate) is_standalone: bool,
    /// Unless this is set, each stub says whether it is a template.
    pub(crate) is_templated: Option<bool>,
    pub(crate) allows_cors: bool,
    pub(crate) compresses: bool,
    pub(crate) proxy_timeout: Duration,
    pub(crate) proxy_encodings: Option<http::HeaderValue>,
    pub(crate) max_logged_body: usize,
    pub(crate) max_journal_entries: usize,
    pub(crate) preserve_host: bool,
    pub(crate) proxy_via: Option<String>,
    /// Saves what is proxied, matching on these headers.
    pub(crate) record: Option<Vec<String>>,
    pub(crate) is_verbose: bool,
    /// What scenarios start in, and are reset to.
    pub(crate) states: States,
    /// Stubs that are there beside those in the files.
    pub(crate) stubs: Vec<Json>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            is_standalone: false,
            is_templated: None,
            allows_cors: false,
            compresses: false,
            proxy_timeout: Duration::from_secs(300),
            proxy_encodings: None,
            max_logged_body: usize::MAX,
            max_journal_entries: journal::DEFAULT_ENTRIES,
            preserve_host: false,
            proxy_via: None,
            record: None,
            is_verbose: false,
            states: Vec::new(),
            stubs: Vec::new(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Engine {
    pub(crate) options: Options,
    pub(crate) root: Root,
    pub(crate) index: RwLock<Index>,
    pub(crate) stamps: Mutex<Stamps>,
    pub(crate) fixtures: ArcSwap<Fixtures>,
    pub(crate) states: ArcSwap<Scenarios>,
    pub(crate) journal: Mutex<Journal>,
    pub(crate) expectations: Mutex<Expectations>,
    /// The settings as they were sent, and the delay in them.
    pub(crate) settings: RwLock<(Value, Delay)>,
    pub(crate) session: Mutex<Session>,
    pub(crate) recorder: Option<FileRecorder>,
    /// Told of every request that has been answered.
    pub(crate) answered: Notify,
    pub(crate) stop: CancellationToken,
    pub(crate) began: OnceLock<Instant>,
    client: OnceLock<Result<reqwest::Client>>,
    /// The webhooks that are waiting or being sent.
    webhooks: tokio_util::task::TaskTracker,
}

impl Engine {
    /// Loads the files, and follows changes to them from then on.
    pub(crate) fn open(root: Root, options: Options) -> Result<Arc<Self>> {
        let recorder = options.record.as_ref().map(|_| root.folder("mappings").map(FileRecorder::new)).transpose()?;
        let engine = Arc::new(Self { root, options, recorder, began: Instant::now().into(), ..Self::default() });
        engine.load()?;
        engine.reset_scenarios();
        // While recording, new files must not start to answer in the upstream's place.
        if matches!(engine.root, Root::Folder(_)) && engine.recorder.is_none() {
            let watched = Arc::downgrade(&engine);
            std::thread::Builder::new().name("tom-stub-files".into()).spawn(|| Self::watch(watched))?;
        }
        Ok(engine)
    }

    pub(crate) fn stub_count(&self) -> usize {
        self.index.read().len()
    }

    pub(crate) fn compile(&self, stub: &Json) -> Parsed<Mapping> {
        Mapping::compile(stub, &self.fixtures.load(), self.options.is_templated)
    }

    /// Adds a stub, or replaces the one with its id, which gives it its place and its file.
    pub(crate) fn put(&self, mapping: Mapping) -> Result<Arc<Mapping>> {
        let mut mapping = self.placed(mapping)?;
        if mapping.is_persistent && matches!(self.root, Root::Folder(_)) {
            mapping = self.save(mapping)?;
        }
        Ok(self.insert(mapping))
    }

    /// Like `put`, but no file changes until the stubs are saved, even for a `persistent` one.
    pub(crate) fn put_draft(&self, mapping: Mapping) -> Result<Arc<Mapping>> {
        Ok(self.insert(self.placed(mapping)?))
    }

    fn placed(&self, mut mapping: Mapping) -> Result<Mapping> {
        let old = self.index.read().get(&mapping.id).cloned();
        if let Some(old) = old {
            mapping.rank.1 = old.rank.1;
            mapping.file = old.file.clone();
            mapping.is_edited = true;
        } else if self.stub_count() >= MAX_STUBS {
            let message = format!("there are {MAX_STUBS} stubs already");
            return Err(Error::refuse(StatusCode::UNPROCESSABLE_ENTITY, message));
        }
        for warning in mapping.warnings() {
            tracing::warn!("{}: {warning}", mapping.describe());
        }
        Ok(mapping)
    }

    fn insert(&self, mapping: Mapping) -> Arc<Mapping> {
        let mapping = Arc::new(mapping);
        self.index.write().insert(mapping.clone());
        mapping
    }

    /// A stub leaves its file too only if it is marked `persistent`.
    pub(crate) fn remove(&self, mapping: &Mapping) -> Result<()> {
        if let Some(file) = &mapping.file
            && mapping.is_persistent
        {
            self.rewrite(file, &mapping.id, None)?;
        }
        self.index.write().remove(&mapping.id);
        Ok(())
    }

    /// Back to the stubs in the files, with no requests seen.
    pub(crate) fn reset(&self) -> Result<()> {
        self.load()?;
        self.reset_scenarios();
        self.reset_requests();
        Ok(())
    }

    pub(crate) fn reset_scenarios(&self) {
        self.states.store(Arc::new(Scenarios::default().with(&self.options.states)));
    }

    pub(crate) fn reset_requests(&self) {
        *self.journal.lock() = Journal::default();
        *self.expectations.lock() = Expectations::default();
        for mapping in self.index.read().iter() {
            mapping.hits.store(0, Relaxed);
        }
    }

    pub(crate) fn set_states(&self, changes: &[(String, String)]) {
        self.states.rcu(|states| states.with(changes));
    }

    /// What is wrong with the requests so far, by the ordered expectations.
    pub(crate) fn faults(&self) -> Vec<String> {
        let index = self.index.read();
        self.expectations.lock().report(&index.expected)
    }

    /// Waits until `count` gives at least `wanted`. The error is what it gave when `patience` ran out.
    pub(crate) async fn wait(&self, wanted: u64, max_wait: Duration, count: impl Fn() -> u64) -> Result<u64, u64> {
        let reached = async {
            loop {
                let answered = self.answered.notified();
                match count() {
                    enough if enough >= wanted => return enough,
                    _ => answered.await,
                }
            }
        };
        tokio::time::timeout(max_wait, reached).await.map_err(|_| count())
    }

    pub(crate) fn client(&self) -> Result<&reqwest::Client> {
        let build = || {
            let via = self.options.proxy_via.as_ref().map(reqwest::Proxy::all).transpose()?;
            let builder = crate::runtime::tls::side_client().http1_only().http1_title_case_headers();
            let builder = builder.read_timeout(self.options.proxy_timeout);
            Ok(via.into_iter().fold(builder, reqwest::ClientBuilder::proxy).build()?)
        };
        self.client.get_or_init(build).as_ref().map_err(Error::clone)
    }
}
