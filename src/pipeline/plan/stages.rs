//! A merger's stages, in the order in which a request passes them.

use std::sync::Arc;

use crate::Stage;

#[derive(Default)]
pub(crate) struct Stages {
    list: Vec<NamedStage>,
    /// How many come before the body is read.
    before_body: usize,
}

pub(crate) struct NamedStage {
    /// The config key that asks for it, or the name that it was registered under.
    pub(crate) name: String,
    pub(crate) stage: Arc<dyn Stage>,
}

impl Stages {
    /// Adds a stage that decides on the head alone, so that no byte of a refused request's body is read.
    pub(crate) fn push_before_body(&mut self, name: &str, stage: Arc<dyn Stage>) {
        self.list.insert(self.before_body, NamedStage { name: name.into(), stage });
        self.before_body += 1;
    }

    pub(crate) fn push(&mut self, name: &str, stage: Arc<dyn Stage>) {
        self.list.push(NamedStage { name: name.into(), stage });
    }

    pub(crate) fn all(&self) -> &[NamedStage] {
        &self.list
    }

    pub(crate) fn before_body(&self) -> &[NamedStage] {
        &self.list[..self.before_body]
    }

    pub(crate) fn after_body(&self) -> &[NamedStage] {
        &self.list[self.before_body..]
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.list.iter().any(|one| one.name == name)
    }
}
