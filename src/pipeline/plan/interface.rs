//! What a merger says of itself, for those who call it.
#![cfg_attr(not(feature = "default"), allow(dead_code, reason = "only some features describe routes"))]

use std::path::PathBuf;

use serde_json::Value;

#[derive(Default)]
pub(crate) struct Interface {
    pub(crate) description: Option<String>,
    /// Its name as a tool, if it is one.
    pub(crate) tool: Option<String>,
    pub(crate) params: Vec<Param>,
    pub(crate) response_schema: Option<WrittenSchema>,
}

/// A capture, or else a query parameter.
pub(crate) struct Param {
    pub(crate) name: String,
    pub(crate) schema: WrittenSchema,
    pub(crate) is_required: bool,
}

#[derive(Clone)]
pub(crate) struct WrittenSchema {
    pub(crate) value: Value,
    /// The file from which its `$ref`s lead on.
    pub(crate) place: PathBuf,
}
