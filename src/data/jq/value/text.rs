//! A string's bytes.

use std::{ops::Deref, rc::Rc};

use bytes::Bytes;

use crate::data::jq::budget::{self, Allocation};

const OVERHEAD: usize = 64;

pub(in crate::data::jq) struct Text {
    storage: Storage,
    allocation: Allocation,
}

enum Storage {
    /// Part of the program's input.
    Shared(Bytes),
    Owned(Vec<u8>),
}

impl Text {
    pub(super) fn shared(bytes: Bytes) -> Rc<Self> {
        Rc::new(Self { storage: Storage::Shared(bytes), allocation: Allocation::new(OVERHEAD) })
    }

    pub(in crate::data::jq) fn owned(bytes: Vec<u8>) -> Rc<Self> {
        budget::check_string(bytes.len());
        budget::spend_bytes(bytes.len());
        Rc::new(Self { allocation: Allocation::new(OVERHEAD + bytes.capacity()), storage: Storage::Owned(bytes) })
    }

    /// The bytes, for work that goes through them all.
    pub(in crate::data::jq) fn read(&self) -> &[u8] {
        budget::spend_bytes(self.len());
        self
    }

    pub(super) fn part(&self, part: &[u8]) -> Rc<Self> {
        match &self.storage {
            Storage::Shared(bytes) => Self::shared(bytes.slice_ref(part)),
            Storage::Owned(_) => Self::owned(part.into()),
        }
    }

    /// In place where nothing else has the string, so that `add` and `join` take linear time.
    pub(super) fn append(mut self: Rc<Self>, more: &[u8]) -> Rc<Self> {
        budget::check_string(self.len() + more.len());
        let Some(Self { storage: Storage::Owned(bytes), allocation }) = Rc::get_mut(&mut self) else {
            budget::allow_string(self.len() + more.len());
            return Self::owned([&self[..], more].concat());
        };
        budget::spend_bytes(more.len());
        bytes.extend_from_slice(more);
        allocation.resize(OVERHEAD + bytes.capacity());
        self
    }
}

impl Deref for Text {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.storage {
            Storage::Shared(bytes) => bytes,
            Storage::Owned(bytes) => bytes,
        }
    }
}
