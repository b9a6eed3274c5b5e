//! The page that one call of a `paginate` adapter asks for.

use crate::{Error, Result, data::url_reference};

pub(crate) struct Page {
    /// From 1, whatever the upstream calls it.
    pub(crate) number: usize,
    pub(crate) place: Place,
}

pub(crate) enum Place {
    /// The URL that the adapter's config gives.
    First,
    /// That URL, with this query parameter.
    Parameter { name: String, value: String },
    /// The path and query that the page before named.
    Target(String),
}

impl Place {
    /// The path and query to call. `first` is the one that the adapter's config gives.
    pub(crate) fn target(&self, first: &str) -> Result<http::Uri> {
        let target = match self {
            Self::First => first.to_owned(),
            Self::Parameter { name, value } => url_reference::with_parameter(first, name, value),
            Self::Target(target) => target.clone(),
        };
        match http::uri::PathAndQuery::try_from(target) {
            Ok(target) => Ok(target.into()),
            Err(cause) => Err(Error::protocol("the next page has no URL that can be called").because(cause)),
        }
    }
}
