//! One element of a `for_each`, and what all the elements share.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use crate::{Json, Result};

/// One element of a `for_each`.
#[derive(Clone)]
pub(crate) struct Item {
    pub(crate) rank: usize,
    pub(crate) value: Json,
    /// `value` is a batch's list, for which the adapter's one `{item}` placeholder stands.
    pub(crate) is_batch: bool,
    pub(crate) lookups: Arc<Lookups>,
}

/// What the elements of one `for_each` have in common. Finding it again for each would take quadratic time.
pub(crate) type Lookups = Mutex<HashMap<Lookup, Result<Option<Json>>>>;

#[derive(PartialEq, Eq, Hash)]
pub(crate) enum Lookup {
    /// A placeholder, by its address in the plan.
    Placeholder(usize),
    Data(String),
}
