//! HTTP messages: their bodies and headers, and the response that an error becomes.

pub(crate) mod body;
pub(crate) mod caching;
pub(crate) mod cookies;
pub(crate) mod credential;
pub(crate) mod encoding;
pub(crate) mod headers;
pub(crate) mod idle;
pub(crate) mod letter_case;
pub(crate) mod memory;
pub(crate) mod peer;
pub(crate) mod places;
pub(crate) mod problem;
pub(crate) mod response;
