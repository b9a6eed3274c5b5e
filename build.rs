//! Tells `tom --version` which commit the source is from.

use std::{path::Path, process::Command};

/// Cargo rebuilds the library whenever this script runs. So it runs when these change, and not at every commit.
const SOURCES: [&str; 5] = ["Cargo.toml", "build.rs", "src", "adapters", "mergers"];
const DIGITS: usize = 10;

fn main() {
    println!("cargo::rerun-if-env-changed=TOM_COMMIT");
    for source in SOURCES {
        println!("cargo::rerun-if-changed={source}");
    }
    let version = env!("CARGO_PKG_VERSION");
    match std::env::var("TOM_COMMIT").ok().or_else(of_package).or_else(of_checkout) {
        Some(commit) => println!("cargo::rustc-env=TOM_VERSION={version} ({commit})"),
        None => println!("cargo::rustc-env=TOM_VERSION={version}"),
    }
}

/// `cargo package` leaves a note of the commit.
fn of_package() -> Option<String> {
    let note = std::fs::read_to_string(".cargo_vcs_info.json").ok()?;
    let commit = note.split_once("\"sha1\"")?.1.split('"').nth(1)?.get(..DIGITS)?;
    let suffix = if note.contains("\"dirty\": true") { "-dirty" } else { "" };
    Some(format!("{commit}{suffix}"))
}

fn of_checkout() -> Option<String> {
    // A copy of the source may lie inside somebody else's repository.
    if !Path::new(".git").exists() {
        return None;
    }
    let commit = git(&["rev-parse", "HEAD"])?;
    let changes = git(&[&["status", "--porcelain", "--"][..], &SOURCES].concat())?;
    let suffix = if changes.is_empty() { "" } else { "-dirty" };
    Some(format!("{}{suffix}", commit.get(..DIGITS)?))
}

fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").arg("--no-optional-locks").args(arguments).output().ok()?;
    if !output.status.success() {
        return None;
    }
    String::from_utf8(output.stdout).ok()
}
