//! The operations that an adapter calls, and whether it sends what they require.

use http::{HeaderName, Method};

use super::{Caller, Contracts};
use crate::{
    cli::spec::{Operation, Spec},
    data::template::Source,
    message::headers,
    pipeline::plan::{Passed, Rewrite, Target},
};

/// OpenAPI says to ignore these as parameters, and the gateway sets the others itself.
const IMPLIED_HEADERS: [&str; 6] =
    ["accept", "content-type", "authorization", "content-length", "host", "x-request-id"];

impl Contracts<'_> {
    /// The operations that the adapter's call may be. There are none if that is not known.
    pub(in crate::cli) fn operations(&self, caller: &Caller<'_>) -> Vec<Operation<'_>> {
        let adapter = caller.adapter;
        if adapter.has_code() || !caller.section.keys().any(|key| key == "upstream") {
            return Vec::new();
        }
        let Some(target) = &adapter.target else { return Vec::new() };
        let mut contracts = Vec::new();
        self.add_contracts(target, None, &mut contracts);
        let mut first = None;
        for (spec, prefix) in contracts {
            if let Some(undo) = &adapter.undo {
                caller.look_up(spec, prefix, &undo.rewrite, "undo");
            }
            let key = if adapter.rewrite.path.is_some() { "path" } else { "" };
            let operations = caller.look_up(spec, prefix, &adapter.rewrite, key);
            first.get_or_insert(operations);
        }
        first.unwrap_or_default()
    }

    /// Adds the contract and the prefix of each upstream that a call may go to. `outer` is that of one which leads there.
    fn add_contracts<'s, 't>(
        &'s self,
        target: &'t Target,
        outer: Option<&'s Spec>,
        all: &mut Vec<(&'s Spec, &'t str)>,
    ) {
        let spec = self.specs.get(&target.upstream.name).map(|spec| &**spec).or(outer);
        if let Some(by) = target.choice() {
            for option in by.options() {
                self.add_contracts(option, spec, all);
            }
            return;
        }
        let Some(spec) = spec else { return };
        let prefix = target.upstream.members.first().map_or("", |member| &member.host.address.prefix);
        if !all.iter().any(|(known, known_prefix)| std::ptr::eq(*known, spec) && *known_prefix == prefix) {
            all.push((spec, prefix));
        }
    }
}

impl Caller<'_> {
    fn look_up<'s>(&self, spec: &'s Spec, prefix: &str, rewrite: &Rewrite, key: &str) -> Vec<Operation<'s>> {
        let mut all = Vec::new();
        let mut is_known = true;
        for (method, path) in self.calls(rewrite) {
            let found = path.map_or(Ok(Vec::new()), |path| spec.find(method.as_ref(), prefix, &path));
            let found = found.map_err(|why| self.section.warn(key, why)).unwrap_or_default();
            // Where the call may be one of several operations, only what they all lack counts.
            let mut unsent = found.iter().map(|operation| unsent(operation, rewrite));
            let first = unsent.next().unwrap_or_default();
            if !first.is_empty() && unsent.all(|others| !others.is_empty()) {
                let Operation { method, path, .. } = &found[0];
                self.section.warn(
                    key,
                    format!("{method} {path} requires {}, which this adapter never sends", first.join(" and ")),
                );
            }
            is_known &= !found.is_empty();
            all.extend(found);
        }
        if is_known { all } else { Vec::new() }
    }

    /// Each method and path that it may send. `None` stands for any.
    fn calls(&self, rewrite: &Rewrite) -> indexmap::IndexSet<(Option<Method>, Option<String>)> {
        let mut calls = indexmap::IndexSet::new();
        for matcher in &self.matchers {
            let may_span = |source: &Source| matches!(source, Source::Capture(name) if matcher.may_span(name));
            let paths: Vec<_> = match &rewrite.path {
                Some(path) => vec![path.outline(may_span)],
                None => matcher.outlines().map(|(_, outline)| outline).collect(),
            };
            let of_client = self.method.map(std::slice::from_ref).or(matcher.route.methods.as_deref());
            let sent = |method: &Method| {
                if self.adapter.is_read && !headers::is_read(method) { Method::POST } else { method.clone() }
            };
            let methods: Vec<_> = match (&rewrite.method, of_client) {
                (Some(own), _) => vec![Some(own.clone())],
                (None, Some(listed)) => listed.iter().map(sent).map(Some).collect(),
                (None, None) => vec![None],
            };
            calls.extend(methods.iter().flat_map(|method| paths.iter().map(|path| (method.clone(), path.clone()))));
        }
        calls
    }
}

fn unsent(operation: &Operation<'_>, rewrite: &Rewrite) -> Vec<String> {
    let is_named =
        |listed: &[String], name: &str| listed.iter().any(|own| own == name || own.split('[').next() == Some(name));
    let in_query = |name: &str| match &rewrite.forward_query {
        Passed::All => true,
        Passed::Only(listed) => is_named(listed, name) || is_named(&rewrite.own_parameters, name),
    };
    let in_headers = |name: &str| {
        let Ok(name) = name.parse::<HeaderName>() else { return true };
        let is_passed = matches!(rewrite.forward_headers, Passed::All) && !rewrite.removed_headers.contains(&name);
        is_passed || rewrite.names_header(&name) || IMPLIED_HEADERS.contains(&name.as_str())
    };
    let required = operation.parameters().into_iter().filter(|parameter| parameter["required"] == true);
    let missing = required.filter_map(|parameter| {
        // An object's members go up under their own names.
        let is_object = parameter["schema"]["type"] == "object";
        match (parameter["in"].as_str()?, parameter["name"].as_str()?) {
            ("query", name) if !is_object && !in_query(name) => Some(format!("the parameter `{name}`")),
            ("header", name) if !in_headers(name) => Some(format!("the header `{name}`")),
            _ => None,
        }
    });
    missing.collect()
}
