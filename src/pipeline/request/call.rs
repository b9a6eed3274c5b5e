//! What belongs to one call of an adapter, and not to the adapter as a whole.

use std::sync::OnceLock;

use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;

use super::{Item, Page};
use crate::{
    Json, Response, Result,
    pipeline::{
        fate::{Attempts, Ending},
        journal::{Destination, PreparedCall},
    },
};

/// A plain read has none.
#[derive(Default)]
pub(crate) struct CallState {
    /// What `body_jq` gave.
    pub(crate) body: Option<Json>,
    pub(crate) attempts: Attempts,
    /// What `fail_when` made of the answer, unless it let it pass.
    pub(crate) judged: Mutex<Option<Ending<'static>>>,
    /// What is to be done if `fail_when` lets the answer pass.
    pub(crate) once_accepted: Mutex<Vec<Box<dyn FnOnce() + Send>>>,
    /// The answer to a write that was made, though its adapter fails.
    pub(crate) noted_answer: Mutex<Option<Response>>,
    /// No adapter has fired yet, and this one is only asked whether the request suits it.
    pub(crate) is_validation: bool,
    /// Set if this call is an undo.
    pub(crate) undoes: Option<Undone>,
    /// It is made after the reply, by the request or by whoever has taken it up.
    pub(crate) is_background: bool,
    /// Set while a background call is prepared. The request is kept here, and is not sent.
    pub(crate) kept_request: Option<OnceLock<PreparedCall>>,
    /// Set under `paginate`.
    pub(crate) page: Option<Page>,
    /// For a job, where it was bound when it was prepared.
    pub(crate) destination: Option<Destination>,
    /// For a write to an upstream that picks its hosts by a value, the URL of the one that took it.
    pub(crate) host: Mutex<Option<String>>,
}

/// The write that an undo takes back, as its templates and its adapter's code see it.
#[derive(Clone, Default)]
pub(crate) struct Undone {
    pub(crate) item: Option<Item>,
    /// `None` if the outcome is unknown.
    pub(crate) answer: Option<(ResponseHead, Result<Json>)>,
}

#[derive(Clone)]
pub(crate) struct ResponseHead {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
}

impl ResponseHead {
    pub(crate) fn of(response: &Response) -> Self {
        Self { status: response.status(), headers: response.headers().clone() }
    }

    pub(super) fn status_as_json(&self) -> Json {
        Json::from_value(&self.status.as_u16()).unwrap_or(Json::NULL)
    }
}
