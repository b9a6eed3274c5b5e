//! `server/static-filesystem`, which serves a folder before any endpoint is tried.

use serde_json::Value;

use super::{
    file::{File, text, texts},
    guard::one_or_list,
    remarks::Remarks,
};
use crate::{cli::import::toml::Table, pipeline::routing::Matcher};

pub(super) struct Files {
    prefix: String,
    root: String,
    /// The prefixes that are left to the endpoints.
    skipped: Vec<String>,
}

impl Files {
    pub(super) fn new(keys: &Value, file: &File, remarks: &mut Remarks) -> Option<Self> {
        let (Some(prefix), Some(root)) = (text(&keys["prefix"]), text(&keys["path"])) else {
            remarks.lose("`server/static-filesystem`, which has no `prefix` or no `path`");
            return None;
        };
        let skipped: Vec<_> = texts(&keys["skip"]).into_iter().map(String::from).collect();
        let is_unfit = |prefix: &str| prefix.contains('{') || Matcher::for_endpoint(&all_under(prefix)).is_err();
        if let Some(unfit) = skipped.iter().map(String::as_str).chain([prefix]).find(|prefix| is_unfit(prefix)) {
            remarks.lose(format!("`server/static-filesystem`, since `{unfit}` is no plain path"));
            return None;
        }
        if !file.folder.join(root).is_dir() {
            remarks
                .lose(format!("`server/static-filesystem`, since the folder {root} is not here; import where it is"));
            return None;
        }
        if keys["directory_listing"] == true {
            remarks.lose("`directory_listing`, so a folder with no index.html gets 404");
        }
        remarks.note(format!("dot files in {root}, and links that lead out of it, are not served"));
        Some(Self { prefix: prefix.into(), root: root.into(), skipped })
    }

    /// Whether an endpoint with this path never gets a request.
    pub(super) fn hide(&self, path: &str) -> bool {
        path.starts_with(&self.prefix) && !self.skipped.iter().any(|skipped| path.starts_with(skipped))
    }

    /// Each with the name that it wants. `is_taken` says whether there is an endpoint for all that is under a prefix.
    pub(super) fn mergers(&self, is_taken: impl Fn(&str) -> bool) -> Vec<(&'static str, Table)> {
        let mut files = Table::default();
        files.set("endpoint", all_under(&self.prefix));
        files.set("kind", "files");
        files.set("root", &*self.root);
        let mut mergers = vec![("files", files)];
        let mut skipped = Vec::new();
        for prefix in self.skipped.iter().filter(|skipped| skipped.starts_with(&self.prefix)) {
            if !is_taken(prefix.trim_end_matches('/')) {
                skipped.push(all_under(prefix).into());
            }
        }
        if let Some(endpoints) = one_or_list(skipped) {
            let mut not_files = Table::default();
            not_files.set("endpoint", endpoints);
            not_files.set("kind", "static");
            not_files.set("status", 404);
            mergers.push(("not files", not_files));
        }
        mergers
    }
}

fn all_under(prefix: &str) -> String {
    format!("GET {}/{{*rest}}", prefix.trim_end_matches('/'))
}
