//! The built-in mergers. They use only the crate's public API, as a user's own would.

mod concat;
pub(crate) mod files;
mod first;
pub(crate) mod fixed;
#[cfg(feature = "jq")]
pub(crate) mod jq;
mod keyed;
pub(crate) mod merge;
pub(crate) mod only;
pub(crate) mod quorum;
mod stream;

use crate::Builder;

pub(crate) fn register(builder: Builder) -> Builder {
    let builder = builder
        .merger_kind("keyed", |_| Ok(keyed::Keyed))
        .merger_kind("merge", |options| options.parse::<merge::Merge>())
        .merger_kind("concat", |_| Ok(concat::Concat))
        .merger_kind("only", only::Only::new)
        .merger_kind("static", fixed::Fixed::new)
        .merger_kind("files", files::Files::new)
        .merger_kind("first", |_| Ok(first::First))
        .merger_kind("quorum", quorum::Quorum::new)
        .merger_kind("stream", |_| Ok(stream::Stream));
    #[cfg(feature = "jq")]
    let builder = builder.merger_kind("jq", jq::Program::new);
    builder
}
