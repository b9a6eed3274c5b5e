//! Where the members of a small object stand in its text, so that reading one does not parse the others.

use std::{cell::OnceCell, ops::Range};

use super::Value;
use crate::{Json, data::jq::budget};

/// Past this many members, a map finds one sooner.
const MAX_MEMBERS: usize = 32;

pub(super) struct Outline(Vec<Member>);

struct Member {
    /// Without its quotes.
    key: Range<usize>,
    text: Range<usize>,
    value: OnceCell<Value>,
}

impl Outline {
    /// `None` if the object is large, or has a key that must be unescaped.
    pub(super) fn of(object: &Json) -> Option<Self> {
        let text = object.as_bytes();
        budget::spend_bytes(text.len());
        let has_escapes = memchr::memchr(b'\\', text).is_some();
        let span = |part: &[u8]| {
            let start = part.as_ptr().addr() - text.as_ptr().addr();
            start..start + part.len()
        };
        let mut members = Vec::with_capacity(8);
        for (quoted, value) in object.raw_members() {
            if members.len() == MAX_MEMBERS || (has_escapes && quoted.contains(&b'\\')) {
                return None;
            }
            members.push(Member {
                key: span(quoted.get(1..quoted.len() - 1)?),
                text: span(value),
                value: OnceCell::new(),
            });
        }
        Some(Self(members))
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.capacity() * size_of::<Member>()
    }

    /// Of duplicate keys the last counts.
    pub(super) fn get(&self, object: &Json, key: &[u8]) -> Option<Value> {
        let text = object.as_bytes();
        let member = self.0.iter().rfind(|member| member.key.len() == key.len() && text[member.key.clone()] == *key)?;
        Some(member.value.get_or_init(|| object.part(&text[member.text.clone()]).into()).clone())
    }
}
