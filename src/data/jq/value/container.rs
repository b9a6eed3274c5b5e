//! The content of an array or an object, which stays JSON text until it is read.

use std::{cell::OnceCell, rc::Rc};

use indexmap::IndexMap;

use super::{Value, outline::Outline};
use crate::{
    Json,
    data::jq::budget::{self, Allocation},
};

const OVERHEAD: usize = 160;

pub(in crate::data::jq) type Members = IndexMap<Value, Value, foldhash::fast::RandomState>;

pub(in crate::data::jq) trait Content: Clone + Default + IntoIterator + 'static {
    fn parse(json: &Json) -> impl Iterator<Item = Self::Item>;
    fn add(&mut self, item: Self::Item);
    fn count(&self) -> usize;
    fn bytes(&self) -> usize;
}

impl Content for Vec<Value> {
    fn parse(json: &Json) -> impl Iterator<Item = Value> {
        json.elements().into_iter().flatten().map(Value::from)
    }

    fn add(&mut self, element: Value) {
        self.push(element);
    }

    fn count(&self) -> usize {
        self.len()
    }

    fn bytes(&self) -> usize {
        self.capacity() * size_of::<Value>()
    }
}

impl Content for Members {
    fn parse(json: &Json) -> impl Iterator<Item = (Value, Value)> {
        json.raw_members().map(|(key, value)| (json.part(key).into(), json.part(value).into()))
    }

    fn add(&mut self, (key, value): (Value, Value)) {
        self.insert(key, value);
    }

    fn count(&self) -> usize {
        self.len()
    }

    fn bytes(&self) -> usize {
        self.capacity() * 3 * size_of::<Value>()
    }
}

pub(in crate::data::jq) struct Container<T: Content> {
    /// What `content` is parsed from, if it is not there yet.
    source: Json,
    content: OnceCell<T>,
    /// For an object that is indexed before it has `content`.
    outline: OnceCell<Option<Outline>>,
    allocation: Allocation,
}

impl<T: Content> Container<T> {
    pub(super) fn unparsed(source: Json) -> Rc<Self> {
        Rc::new(Self {
            source,
            content: OnceCell::new(),
            outline: OnceCell::new(),
            allocation: Allocation::new(OVERHEAD),
        })
    }

    pub(super) fn collect(items: impl IntoIterator<Item = T::Item>) -> Rc<Self> {
        let mut content = T::default();
        let allocation = Allocation::new(OVERHEAD);
        fill(&mut content, items, &allocation);
        Rc::new(Self { source: Json::NULL, content: content.into(), outline: OnceCell::new(), allocation })
    }

    pub(in crate::data::jq) fn get(&self) -> &T {
        self.content.get_or_init(|| {
            budget::spend_bytes(self.source.as_bytes().len());
            let mut content = T::default();
            fill(&mut content, T::parse(&self.source), &self.allocation);
            content
        })
    }

    /// Changes the content, or a copy of it if another value has it too.
    pub(super) fn edit<R>(self: &mut Rc<Self>, change: impl FnOnce(&mut T) -> R) -> R {
        self.get();
        let own = Rc::make_mut(self);
        own.outline.take();
        let mut content = own.content.take().unwrap_or_default();
        let result = change(&mut content);
        own.allocation.resize(OVERHEAD + content.bytes());
        own.content = content.into();
        result
    }

    pub(super) fn extend(self: &mut Rc<Self>, items: impl Iterator<Item = T::Item>) {
        self.edit(|content| items.for_each(|item| content.add(item)));
    }

    /// Moves the items out where it can, so that what is inside them can be changed in place too.
    pub(super) fn into_items(mut self: Rc<Self>) -> impl Iterator<Item = T::Item> {
        budget::descend();
        budget::spend(self.get().count());
        let content = self.edit(std::mem::take);
        let allocation = Allocation::new(content.bytes());
        Items { items: content.into_iter(), _allocation: allocation }
    }
}

impl Container<Members> {
    /// `key` is a string.
    pub(super) fn member(&self, key: &Value) -> Option<Value> {
        if self.content.get().is_none()
            && let Some(name) = key.text()
            && let Some(outline) = self.outline.get_or_init(|| self.make_outline())
        {
            return outline.get(&self.source, name.read());
        }
        self.get().get(key).cloned()
    }

    fn make_outline(&self) -> Option<Outline> {
        let outline = Outline::of(&self.source)?;
        self.allocation.resize(OVERHEAD + outline.bytes());
        Some(outline)
    }
}

/// Items that were moved out of a container, and still count against the budget.
struct Items<I> {
    items: I,
    _allocation: Allocation,
}

impl<I: Iterator> Iterator for Items<I> {
    type Item = I::Item;

    fn next(&mut self) -> Option<I::Item> {
        self.items.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.items.size_hint()
    }
}

fn fill<T: Content>(content: &mut T, items: impl IntoIterator<Item = T::Item>, allocation: &Allocation) {
    for item in items {
        budget::spend(1);
        content.add(item);
        allocation.resize(OVERHEAD + content.bytes());
    }
}

impl<T: Content> Clone for Container<T> {
    fn clone(&self) -> Self {
        budget::spend(self.content.get().map_or(0, T::count));
        Self {
            allocation: self.allocation.clone(),
            source: self.source.clone(),
            content: self.content.clone(),
            outline: OnceCell::new(),
        }
    }
}

impl<T: Content> Drop for Container<T> {
    fn drop(&mut self) {
        if let Some(content) = self.content.take() {
            budget::release(content);
        }
        if let Some(Some(outline)) = self.outline.take() {
            budget::release(outline);
        }
    }
}
