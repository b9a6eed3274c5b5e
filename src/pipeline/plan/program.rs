//! A jq program, in a build that has them.

#[cfg(feature = "jq")]
pub(crate) type Program = crate::Jq;

/// Without the `jq` feature there are no programs.
#[cfg(not(feature = "jq"))]
pub(crate) enum Program {}
