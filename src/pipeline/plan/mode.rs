//! Which responses a merger takes.

/// Which responses a [`Merger`](crate::Merger) takes, and when.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// Every matching adapter fires, and `merge` is called when all have finished.
    All,
    /// Like `All`, but only the adapters in the merger's own table fire.
    Own,
    /// `merge` is called at once, and takes each response from [`Responses::next`](crate::Responses::next) as it finishes.
    /// It may reply early, or move the responses into a streamed body.
    AsTheyFinish,
    /// `merge` gets the response of the named adapter, or of the sole one, and those it needs.
    /// Unless that adapter shapes its data, the response is untouched and streamed.
    /// The other adapters are shadows: they run detached and never delay the reply.
    Only(Option<String>),
}
