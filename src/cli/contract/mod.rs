//! Holds adapters to their upstreams' contracts, and works out the schema of each one's data.

mod calls;
mod data;

use std::{cell::RefCell, collections::HashMap, path::PathBuf, rc::Rc};

use http::Method;

pub(super) use self::data::{Data, literal};
use super::{schema::Schemas, spec::Spec};
use crate::{
    Result,
    config::{Findings, Section},
    pipeline::{
        plan::{AdapterPlan, MergerPlan, Plan},
        routing::Matcher,
    },
};

pub(super) struct Contracts<'a> {
    pub(super) schemas: Schemas,
    root: &'a Section<'a>,
    /// By the upstream's name.
    specs: HashMap<String, Rc<Spec>>,
    /// The schema of each route that a `route` adapter reaches, by its rank.
    pub(super) replies: RefCell<HashMap<usize, serde_json::Value>>,
}

/// An adapter, with the requests that fire it.
pub(super) struct Caller<'a> {
    pub(super) adapter: &'a AdapterPlan,
    matchers: Vec<&'a Matcher>,
    /// The one method of the client's that is of interest, if there is one.
    method: Option<&'a Method>,
    section: Section<'a>,
}

impl<'a> Contracts<'a> {
    pub(super) fn read(root: &'a Section<'a>, findings: &Findings) -> Result<Self> {
        let mut specs = HashMap::new();
        let mut by_path = HashMap::<PathBuf, Rc<Spec>>::new();
        for (name, upstream) in root.children("upstreams")? {
            let Some(written) = upstream.json("openapi")? else { continue };
            let path = upstream.resolve("openapi", written.to_text().as_ref().as_ref());
            match by_path.get(&path).cloned().map_or_else(|| Spec::read(&path).map(Rc::new), Ok) {
                Ok(spec) => {
                    specs.insert(name.into(), by_path.entry(path).or_insert(spec).clone());
                }
                Err(error) => findings.report(upstream.mistake("openapi", error.to_string())),
            }
        }
        findings.check().map(|()| Self { schemas: Schemas::default(), root, specs, replies: RefCell::default() })
    }

    /// Warns of each call and each field that a contract does not have.
    pub(super) fn check(&self, plan: &Plan) -> Result<()> {
        let free = || plan.free_adapters.entries().iter().map(|(matcher, adapter)| self.free(adapter, matcher, None));
        let free_data = self.data(&free().collect::<Result<Vec<_>>>()?, Data::default());
        let mut matchers = HashMap::<&str, Vec<_>>::new();
        plan.mergers
            .entries()
            .iter()
            .for_each(|(matcher, merger)| matchers.entry(&merger.name).or_default().push(matcher));
        for merger in plan.distinct_mergers() {
            let data = self.data(&self.own(merger, &matchers[&*merger.name], None)?, free_data.clone());
            self.check_placeholders(&merger.reads, &data, &self.section_of(merger)?);
        }
        self.warn_of_unread_files()
    }

    fn warn_of_unread_files(&self) -> Result<()> {
        for (name, upstream) in self.root.children("upstreams")? {
            for problem in self.specs.get(name).map(|spec| spec.problems()).unwrap_or_default() {
                upstream.warn(
                    "openapi",
                    format!("a `$ref` cannot be followed, so what it describes is not checked: {problem}"),
                );
            }
        }
        Ok(())
    }

    pub(super) fn section_of(&self, merger: &MergerPlan) -> Result<Section<'a>> {
        self.root.child("mergers")?.child(&merger.name)
    }

    pub(super) fn free(
        &self,
        adapter: &'a AdapterPlan,
        matcher: &'a Matcher,
        method: Option<&'a Method>,
    ) -> Result<Caller<'a>> {
        Ok(Caller {
            adapter,
            matchers: vec![matcher],
            method,
            section: self.root.child("adapters")?.child(&adapter.name)?,
        })
    }

    pub(super) fn own(
        &self,
        merger: &'a MergerPlan,
        matchers: &[&'a Matcher],
        method: Option<&'a Method>,
    ) -> Result<Vec<Caller<'a>>> {
        let tables = self.section_of(merger)?.child("adapters")?;
        let caller = |adapter: &'a std::sync::Arc<AdapterPlan>| {
            Ok(Caller { adapter, matchers: matchers.to_vec(), method, section: tables.child(&adapter.name)? })
        };
        merger.adapters.iter().map(caller).collect()
    }
}
