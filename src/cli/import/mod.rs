//! `tom import`: a `gateway.toml` from another tool's file.

mod krakend;
mod openapi;
mod toml;

use std::path::PathBuf;

use super::{print, report};
use crate::Result;

#[derive(clap::Subcommand)]
pub(super) enum Format {
    /// Carries over a KrakenD config of version 2 or 3, and names what it cannot
    Krakend {
        /// The file, in JSON, YAML or TOML
        file: PathBuf,
    },
    /// Passes each operation of a Swagger 2 or OpenAPI 3 file through to its server
    Openapi {
        /// The file, in JSON or YAML
        file: PathBuf,
    },
}

pub(super) fn run(format: Format) -> Result<()> {
    print(match format {
        Format::Krakend { file } => krakend::import(&file)?,
        Format::Openapi { file } => openapi::import(&file)?,
    });
    Ok(())
}

/// Says on stderr what is not carried over, and gives the comment for its place.
fn not_carried(subject: &str, what: &str) -> String {
    report::note(format_args!("not carried: {subject}: {what}"));
    format!("not carried: {subject}: {what}")
}
