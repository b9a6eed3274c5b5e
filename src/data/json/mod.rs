//! JSON as validated text. Nothing here builds a tree, so numbers keep their digits and keys their order.

mod canonical;
mod keys;
mod merge;
pub(crate) mod path;
mod scan;
mod shape;
// The reference implementations need the key order that `stubs` turns on in serde_json.
#[cfg(all(test, feature = "stubs"))]
mod tests;
mod token;
mod validate;
#[cfg(target_arch = "x86_64")]
mod wide;

use std::{borrow::Cow, fmt};

use bytes::Bytes;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

#[cfg(any(feature = "jq", feature = "xml"))]
pub(crate) use self::token::MAX_DEPTH;
pub(crate) use self::{
    path::{Lone, Path},
    shape::Shape,
};
use crate::{Error, Result};

/// One valid JSON value, kept as the text it came as. Clones and parts share that text.
#[derive(Clone)]
pub struct Json(Bytes);

impl Json {
    /// `null`.
    pub const NULL: Self = Self(Bytes::from_static(b"null"));

    /// Checks that `text` is one JSON value, nested at most 128 deep.
    pub fn new(text: impl Into<Bytes>) -> Result<Self> {
        let text = text.into();
        validate::validate(&text).map_err(|flaw| Error::protocol(format!("the body {flaw}")))?;
        let trimmed = text.trim_ascii();
        Ok(if trimmed.len() == text.len() { Self(text) } else { Self(text.slice_ref(trimmed)) })
    }

    /// Serializes `value`.
    pub fn from_value(value: &(impl Serialize + ?Sized)) -> Result<Self> {
        Self::new(serde_json::to_vec(value)?)
    }

    /// A string.
    pub fn string(text: &str) -> Self {
        let mut out = Vec::with_capacity(text.len() + 2);
        write_string(&mut out, text);
        Self(out.into())
    }

    /// An array of these elements.
    pub fn array(elements: impl IntoIterator<Item = Self>) -> Self {
        let elements: SmallVec<[Self; 8]> = elements.into_iter().collect();
        let mut out = Vec::with_capacity(2 + elements.iter().map(|element| element.0.len() + 1).sum::<usize>());
        out.push(b'[');
        for element in &elements {
            separate(&mut out);
            out.extend_from_slice(&element.0);
        }
        out.push(b']');
        Self(out.into())
    }

    /// An object of these members, in this order.
    pub fn object<K: AsRef<str>>(members: impl IntoIterator<Item = (K, Self)>) -> Self {
        let members: SmallVec<[(K, Self); 8]> = members.into_iter().collect();
        let sizes = members.iter().map(|(key, value)| key.as_ref().len() + value.0.len() + 4);
        let mut out = Vec::with_capacity(2 + sizes.sum::<usize>());
        out.push(b'{');
        for (key, value) in &members {
            separate(&mut out);
            write_string(&mut out, key.as_ref());
            out.push(b':');
            out.extend_from_slice(&value.0);
        }
        out.push(b'}');
        Self(out.into())
    }

    /// An object of strings in which a repeated name holds a list, as for headers or a query.
    pub fn grouped<K: AsRef<str>, V: AsRef<str>>(pairs: impl IntoIterator<Item = (K, V)>) -> Self {
        let mut groups = IndexMap::<String, Vec<Self>>::new();
        for (name, value) in pairs {
            groups.entry(name.as_ref().into()).or_default().push(Self::string(value.as_ref()));
        }
        Self::object(groups.into_iter().map(|(name, values)| match &values[..] {
            [single] => (name, single.clone()),
            _ => (name, Self::array(values)),
        }))
    }

    /// Merges objects deeply. On any other clash the later value wins. Nothing gives `{}`.
    pub fn merge<'a>(values: impl IntoIterator<Item = &'a Self>) -> Self {
        let values: SmallVec<[&Self; 8]> = values.into_iter().collect();
        if let [only] = values[..] {
            return only.clone();
        }
        let values: SmallVec<[&[u8]; 8]> = values.into_iter().map(Self::as_bytes).collect();
        let mut out = Vec::with_capacity(values.iter().map(|value| value.len()).sum());
        merge::write_merged(&mut out, &values);
        Self(out.into())
    }

    /// Deserializes the value.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        serde_json::from_slice(&self.0)
            .map_err(|cause| Error::protocol("the data does not have the expected shape").because(cause))
    }

    /// What a dotted path such as `lines.0.sku` reaches. Through an array it gives a list.
    pub fn get(&self, path: &str) -> Option<Self> {
        Path::new(path).ok()?.select(self)
    }

    /// The elements, if this is an array.
    pub fn elements(&self) -> Option<impl Iterator<Item = Self>> {
        scan::is_array(&self.0).then(|| scan::elements(&self.0).map(|element| self.part(element)))
    }

    /// Whether this is an object.
    pub fn is_object(&self) -> bool {
        scan::is_object(&self.0)
    }

    /// Whether this is `null`.
    pub fn is_null(&self) -> bool {
        self.0 == "null"
    }

    /// The same value with no white space between tokens, and so on one line.
    #[must_use]
    pub fn compact(&self) -> Self {
        Self(scan::compact(&self.0).into())
    }

    /// The text.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The text.
    pub fn into_bytes(self) -> Bytes {
        self.0
    }

    /// Like [`new`](Self::new), but an empty body is `null`.
    pub(crate) fn from_body(body: Bytes) -> Result<Self> {
        if body.trim_ascii_start().is_empty() { Ok(Self::NULL) } else { Self::new(body) }
    }

    /// For the bytes of a `Json` that have moved to another buffer.
    pub(crate) fn already_valid(text: Bytes) -> Self {
        Self(text)
    }

    /// A key that stands twice in one object. `is_folded` names, in lower case, the keys whose case does not count.
    pub(crate) fn repeated_key(&self, is_folded: &dyn Fn(&str) -> bool) -> Option<String> {
        keys::repeated(&self.0, is_folded)
    }

    pub(crate) fn is_string(&self) -> bool {
        self.0.first() == Some(&b'"')
    }

    pub(crate) fn member(&self, key: &str) -> Option<Self> {
        self.members()?.filter(|(name, _)| name == key).last().map(|(_, value)| value)
    }

    /// The keys and values, in their order, if this is an object.
    pub fn members(&self) -> Option<impl Iterator<Item = (Cow<'_, str>, Self)>> {
        self.is_object().then(|| scan::members(&self.0).map(|(key, value)| (scan::unquote(key), self.part(value))))
    }

    /// The text of each of an object's keys, with its quotes, and of its value.
    #[cfg(feature = "jq")]
    pub(crate) fn raw_members(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        scan::members(&self.0)
    }

    /// A string's content, or any other value's JSON.
    pub(crate) fn to_text(&self) -> Cow<'_, str> {
        match self.0.first() {
            Some(b'"') => scan::unquote(&self.0),
            _ => String::from_utf8_lossy(&self.0),
        }
    }

    /// A value inside this one.
    pub(crate) fn part(&self, part: &[u8]) -> Self {
        Self(self.0.slice_ref(part))
    }
}

/// Equal as JSON: white space, key order, escapes and the spelling of numbers do not count.
impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 || canonical::form(&self.0) == canonical::form(&other.0)
    }
}

impl Eq for Json {}

/// With `serde_json`, the text is written as it stands.
impl Serialize for Json {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let raw: &serde_json::value::RawValue = serde_json::from_slice(&self.0).map_err(serde::ser::Error::custom)?;
        raw.serialize(serializer)
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

pub(crate) fn write_string(out: &mut Vec<u8>, text: &str) {
    let text = text.as_bytes();
    out.push(b'"');
    let mut start = 0;
    loop {
        let end = scan::next_special(text, start);
        out.extend_from_slice(&text[start..end]);
        match text.get(end) {
            None => break,
            Some(&byte @ (b'"' | b'\\')) => out.extend_from_slice(&[b'\\', byte]),
            Some(b'\n') => out.extend_from_slice(b"\\n"),
            Some(b'\r') => out.extend_from_slice(b"\\r"),
            Some(b'\t') => out.extend_from_slice(b"\\t"),
            Some(0x08) => out.extend_from_slice(b"\\b"),
            Some(0x0c) => out.extend_from_slice(b"\\f"),
            Some(control) => out.extend_from_slice(format!("\\u{control:04x}").as_bytes()),
        }
        start = end + 1;
    }
    out.push(b'"');
}

/// Writes a comma, unless an array or object has just been opened.
fn separate(out: &mut Vec<u8>) {
    if !matches!(out.last(), Some(b'[' | b'{')) {
        out.push(b',');
    }
}

/// Starts a member whose key is already quoted.
fn write_key(out: &mut Vec<u8>, quoted: &[u8]) {
    separate(out);
    out.extend_from_slice(quoted);
    out.push(b':');
}
