//! How an upstream picks a host or another upstream, by a value of the request.

use std::collections::HashMap;

use crate::{
    Result, Template,
    data::{
        rendezvous,
        template::{Source, Value, Values},
    },
};

/// `T` is what a choice leads to.
pub(crate) enum By<T> {
    /// One of the upstream's own hosts.
    Host(Template),
    Split(Option<Template>, Vec<Share<T>>),
    Choose(Template, Choices<T>),
}

pub(crate) struct Share<T> {
    seed: u64,
    pub(crate) weight: f64,
    pub(crate) target: T,
}

pub(crate) struct Choices<T> {
    pub(crate) targets: Vec<T>,
    /// Each value's place among the targets.
    pub(crate) by_value: HashMap<String, usize>,
}

impl<T> Share<T> {
    /// `depth` keeps a split within a split from repeating the outer one's draw.
    pub(crate) fn new(upstream: &str, depth: usize, weight: f64, target: T) -> Self {
        Self { seed: rendezvous::hash(&format!("{depth} {upstream}")), weight, target }
    }
}

impl<T> Choices<T> {
    /// What `*` leads to.
    pub(crate) fn otherwise(&self) -> Option<&T> {
        self.of("*")
    }

    fn of(&self, value: &str) -> Option<&T> {
        self.targets.get(*self.by_value.get(value)?)
    }
}

impl<T> By<T> {
    fn template(&self) -> Option<&Template> {
        match self {
            Self::Host(by) | Self::Choose(by, _) => Some(by),
            Self::Split(by, _) => by.as_ref(),
        }
    }

    /// Whether the choice can be made before any adapter has fired.
    pub(crate) fn reads_only_request(&self) -> bool {
        self.template().into_iter().flat_map(Template::placeholders).all(|one| one.source.is_request())
    }

    pub(crate) fn value(&self, values: &impl Values) -> Result<Option<String>> {
        match self.template() {
            Some(by) => by.render_if_present(values),
            None => Ok(None),
        }
    }

    /// All that it may lead to.
    pub(crate) fn options(&self) -> impl Iterator<Item = &T> {
        let mut shares: &[Share<T>] = &[];
        let mut targets: &[T] = &[];
        match self {
            Self::Host(_) => {}
            Self::Split(_, all) => shares = all,
            Self::Choose(_, choices) => targets = &choices.targets,
        }
        shares.iter().map(|share| &share.target).chain(targets)
    }

    /// `None` if it leads nowhere. It is the same each time that one call asks, so an undo goes where its write went.
    pub(crate) fn option_for(&self, values: &impl Values) -> Result<Option<&T>> {
        let value = self.value(values)?;
        match self {
            Self::Host(_) => Ok(None),
            Self::Split(_, shares) => {
                let key = match value {
                    Some(value) => rendezvous::hash(&value),
                    None => draw(values)?,
                };
                let score = |share: &Share<T>| rendezvous::weighted_score(key, share.seed, share.weight);
                Ok(shares.iter().max_by(|one, other| score(one).total_cmp(&score(other))).map(|share| &share.target))
            }
            Self::Choose(_, choices) => Ok(value.and_then(|value| choices.of(&value)).or(choices.otherwise())),
        }
    }
}

/// A random number that is the same throughout one request.
pub(super) fn draw(values: &impl Values) -> Result<u64> {
    match values.look_up(&Source::Run)? {
        Some(Value::Text(run)) => Ok(rendezvous::hash(&run)),
        _ => Ok(0),
    }
}
