//! How an adapter comes to one answer by several reads.

use std::time::Duration;

use super::program::Program;
use crate::data::json::Path;

/// Under `for_each`, it is done for each element.
pub(crate) enum Rereading {
    Pages(Pages),
    Poll(Poll),
}

pub(crate) struct Pages {
    /// Where each page has its list.
    pub(crate) items: Path,
    pub(crate) turn: Turn,
    pub(crate) max_pages: usize,
    /// The pages past `max_pages` are left out, and are no failure.
    pub(crate) truncates: bool,
}

/// How one page leads to the next.
pub(crate) enum Turn {
    /// By the `Link` header.
    Link,
    /// By a URL in the body.
    Url(Path),
    Cursor {
        cursor: Path,
        parameter: String,
    },
    Number {
        parameter: String,
        start: u64,
    },
    Offset {
        parameter: String,
        start: u64,
    },
}

impl Turn {
    /// The query parameter that says which page is wanted.
    pub(crate) fn parameter(&self) -> Option<&str> {
        match self {
            Self::Link | Self::Url(_) => None,
            Self::Cursor { parameter, .. } | Self::Number { parameter, .. } | Self::Offset { parameter, .. } => {
                Some(parameter)
            }
        }
    }
}

pub(crate) struct Poll {
    pub(crate) until: Program,
    pub(crate) every: Duration,
}
