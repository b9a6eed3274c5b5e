//! An upstream's `by`, `split` and `choose`, as far as they can be checked without an adapter.

use indexmap::{IndexMap, IndexSet};

use crate::{
    Result,
    config::{self, Section},
};

/// The keys that only an upstream with hosts of its own can use.
const KEYS_FOR_HOSTS: [&str; 15] = [
    "host",
    "stubs",
    "health",
    "eject",
    "breaker",
    "ca",
    "cert",
    "key",
    "server_name",
    "oauth2",
    "token",
    "http2",
    "connect_timeout",
    "max_connections",
    "max_requests",
];

/// `by` is still text, since each adapter's route gives it its meaning.
pub(super) enum Choice {
    Host { by: String },
    Split { by: Option<String>, weights: IndexMap<String, f64> },
    Choose { by: String, names: IndexMap<String, String> },
}

impl Choice {
    pub(super) fn read(config: &config::Upstream, section: &Section<'_>) -> Result<Option<Self>> {
        if config.by.as_ref().is_some_and(|by| !by.contains('{')) {
            let why = "this must have a placeholder, such as {jwt.sub}, or it is the same for every request";
            return Err(section.mistake("by", why));
        }
        let choice = match (config.by.clone(), &config.split, &config.choose) {
            (None, None, None) => return Ok(None),
            (Some(by), None, None) => return Ok(Some(Self::Host { by })),
            (_, Some(_), Some(_)) => return Err(section.mistake("choose", "set either `split` or `choose`, not both")),
            (None, None, Some(_)) => {
                section.check_spelling_of("by")?;
                return Err(section.mistake("choose", "`choose` needs `by`, the template whose value it looks up"));
            }
            (by, Some(weights), None) => {
                check_weights(weights, section)?;
                Self::Split { by, weights: weights.clone() }
            }
            (Some(_), None, Some(names)) if names.is_empty() => {
                return Err(section.mistake("choose", "the table is empty"));
            }
            (Some(by), None, Some(names)) => Self::Choose { by, names: names.clone() },
        };
        if let Some(key) = KEYS_FOR_HOSTS.into_iter().find(|key| section.has(key)) {
            let why = format!("`{}` only leads to other upstreams, so `{key}` belongs in their tables", choice.key());
            return Err(section.mistake(key, why));
        }
        Ok(Some(choice))
    }

    pub(super) fn key(&self) -> &'static str {
        match self {
            Self::Host { .. } => "by",
            Self::Split { .. } => "split",
            Self::Choose { .. } => "choose",
        }
    }

    /// The other upstreams that it names, each once.
    pub(super) fn upstreams(&self) -> IndexSet<&str> {
        match self {
            Self::Host { .. } => IndexSet::new(),
            Self::Split { weights, .. } => weights.keys().map(String::as_str).collect(),
            Self::Choose { names, .. } => names.values().map(String::as_str).collect(),
        }
    }
}

fn check_weights(weights: &IndexMap<String, f64>, section: &Section<'_>) -> Result<()> {
    for (name, weight) in weights {
        if !(0.0..=1e9).contains(weight) {
            return Err(section.mistake("split", format!("the weight of `{name}` must be from 0 to a billion")));
        }
    }
    if !weights.values().any(|weight| *weight > 0.0) {
        return Err(section.mistake("split", "some upstream must have a weight above 0"));
    }
    Ok(())
}
