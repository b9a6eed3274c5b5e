//! `router.auto_options`, which answers OPTIONS with each path's methods.

use std::collections::BTreeSet;

use indexmap::IndexMap;
use serde_json::Value;

use super::{guard::one_or_list, path::EndpointPath};
use crate::cli::import::toml::Table;

#[derive(Default)]
pub(super) struct AutoOptions {
    /// By the path's shape: the path as it was first written, and its methods.
    paths: IndexMap<String, (String, BTreeSet<String>)>,
}

impl AutoOptions {
    pub(super) fn add(&mut self, method: &str, path: &EndpointPath) {
        // To an endpoint, a trailing slash makes no other path.
        let shape = path.shape().trim_end_matches('/').to_owned();
        let (_, methods) = self.paths.entry(shape).or_insert_with(|| (path.written.clone(), BTreeSet::new()));
        methods.insert(method.into());
    }

    /// One for each set of methods, with the name that it wants.
    pub(super) fn mergers(self) -> Vec<(String, Table)> {
        let mut by_methods = IndexMap::<String, Vec<Value>>::new();
        for (path, methods) in self.paths.into_values() {
            let allowed = Vec::from_iter(methods).join(", ");
            by_methods.entry(allowed).or_default().push(format!("OPTIONS {path}").into());
        }
        let mut mergers = Vec::new();
        for (allowed, endpoints) in by_methods {
            let mut merger = Table::default();
            merger.set("endpoint", one_or_list(endpoints));
            merger.set("kind", "static");
            merger.set("headers.Allow", &*allowed);
            mergers.push((format!("options {allowed}"), merger));
        }
        mergers
    }
}
