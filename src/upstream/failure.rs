//! A call that failed, and whether it may be made again.

use crate::Error;

/// How far a failed call got.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Unreachable,
    /// None of the request was written, or the upstream has said that it did nothing with it.
    Unsent,
    ClosedWhilePooled,
    Sent,
    /// Another try would fail the same way.
    Final,
}

#[derive(Clone)]
pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) stage: Stage,
}

impl Stage {
    pub(super) fn fail(self, error: Error) -> Failure {
        Failure { error, stage: self }
    }

    /// The failure of a connection that broke, or spoke nonsense, at this stage.
    pub(super) fn broke(self, cause: impl Into<crate::error::BoxError>) -> Failure {
        let message = match self {
            Self::Final => "the upstream's answer is not valid HTTP",
            Self::Unreachable | Self::Unsent => "the upstream closed the connection",
            Self::ClosedWhilePooled | Self::Sent => "the upstream closed the connection without answering",
        };
        self.fail(Error::protocol(message).because(cause))
    }
}

pub(super) fn broken_body(cause: impl Into<crate::error::BoxError>) -> Error {
    Error::protocol("the upstream's answer broke off").because(cause)
}
