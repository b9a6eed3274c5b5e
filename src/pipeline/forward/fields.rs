//! The headers of a call while it is put together. The client's are borrowed, and only the gateway's own are held.

use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

#[derive(Default)]
pub(super) struct Fields<'a> {
    passed: SmallVec<[(&'a HeaderName, &'a HeaderValue); 16]>,
    own: SmallVec<[(HeaderName, HeaderValue); 2]>,
}

impl<'a> Fields<'a> {
    pub(super) fn pass(&mut self, name: &'a HeaderName, value: &'a HeaderValue) {
        self.passed.push((name, value));
    }

    /// Sets a header, in place of any of that name.
    pub(super) fn insert(&mut self, name: HeaderName, value: HeaderValue) {
        self.remove(&name);
        self.append(name, value);
    }

    pub(super) fn append(&mut self, name: HeaderName, value: HeaderValue) {
        self.own.push((name, value));
    }

    pub(super) fn remove(&mut self, name: &HeaderName) {
        if self.get(name).is_some() {
            self.passed.retain(|(other, _)| *other != name);
            self.own.retain(|(other, _)| other != name);
        }
    }

    pub(super) fn get(&self, name: &HeaderName) -> Option<&HeaderValue> {
        self.iter().find(|(other, _)| *other == name).map(|(_, value)| value)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        let passed = self.passed.iter().map(|(name, value)| (*name, *value));
        passed.chain(self.own.iter().map(|(name, value)| (name, value)))
    }

    pub(super) fn to_map(&self) -> HeaderMap {
        let mut map = HeaderMap::with_capacity(self.passed.len() + self.own.len());
        for (name, value) in self.iter() {
            map.append(name, value.clone());
        }
        map
    }
}
