//! Why an order failed, and how long to wait before the next.

use std::{fmt, time::Duration};

use crate::Error;

pub(super) enum Failure {
    /// The authority or the store gave no answer, so the try has counted against no limit.
    Unreachable(String),
    /// The authority has forgotten the stored account.
    UnknownAccount,
    /// The authority could not check a name this way, but may by another.
    Challenge(String),
    Refused(String),
}

impl Failure {
    /// Authorities allow only a few failed checks an hour. `failures` counts this one.
    pub(super) fn pause(&self, failures: u32) -> Duration {
        let earlier = failures.saturating_sub(1).min(10);
        Duration::from_secs(match self {
            Self::Unreachable(_) | Self::UnknownAccount => (2_u64 << earlier).min(300),
            Self::Challenge(_) | Self::Refused(_) => (10 * 4_u64.pow(earlier)).min(3600),
        })
    }
}

impl From<instant_acme::Error> for Failure {
    fn from(error: instant_acme::Error) -> Self {
        match error {
            instant_acme::Error::Api(problem) => match problem.r#type.as_deref() {
                Some("urn:ietf:params:acme:error:accountDoesNotExist") => Self::UnknownAccount,
                _ => Self::Refused(problem.to_string()),
            },
            instant_acme::Error::Other(cause) => Self::Unreachable(cause.to_string()),
            other => Self::Refused(other.to_string()),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Unreachable(error.to_string())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownAccount => f.write_str("the authority does not know the account"),
            Self::Unreachable(why) | Self::Challenge(why) | Self::Refused(why) => f.write_str(why),
        }
    }
}
