//! jq's values, which count what they cost against the run's budget, and parse their JSON only when it is read.
//!
//! They behave as jq's do. Those of `jaq_json` take more than jq does, and nothing bounds what they allocate.

mod compare;
mod container;
mod index;
mod math;
mod outline;
mod print;
mod text;

use std::rc::Rc;

use jaq_core::val::Range;
use jaq_json::Num;

pub(super) use self::{
    container::{Container, Members},
    index::{characters, starts_of_run},
    print::Unprintable,
    text::Text,
};
use super::budget;
use crate::Json;

/// Arithmetic on an integer takes the square of its length.
const MAX_DIGITS: usize = 1000;

pub(super) type Fault = jaq_core::Error<Value>;
pub(super) type Evaluated = Result<Value, Fault>;

#[derive(Clone, Default)]
pub(super) enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(isize),
    Float(f64),
    /// A decimal or a long integer, which keeps its digits until something is computed from it.
    Literal(Rc<Text>),
    String(Rc<Text>),
    /// What `tobytes` gives: a string that is indexed by byte.
    Bytes(Rc<Text>),
    Array(Rc<Container<Vec<Value>>>),
    Object(Rc<Container<Members>>),
}

impl Value {
    pub(super) fn string(text: impl Into<Vec<u8>>) -> Self {
        Self::String(Text::owned(text.into()))
    }

    pub(super) fn object(members: impl IntoIterator<Item = (Self, Self)>) -> Self {
        Self::Object(Container::collect(members))
    }

    fn number(digits: &[u8], literal: impl FnOnce() -> Rc<Text>) -> Self {
        let small = std::str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
        small.map_or_else(|| Self::Literal(literal()), Self::Int)
    }

    /// The number, ready for arithmetic.
    pub(super) fn to_num(&self) -> Option<Num> {
        Some(match self {
            Self::Int(number) => Num::Int(*number),
            Self::Float(number) => Num::Float(*number),
            Self::Literal(digits) if self.is_integer() => {
                check_length(digits);
                Num::from_str_radix(&String::from_utf8_lossy(digits), 10)?
            }
            Self::Literal(_) => Num::Float(self.to_f64()?),
            _ => return None,
        })
    }

    pub(super) fn to_f64(&self) -> Option<f64> {
        match self {
            Self::Int(number) => Some(*number as f64),
            Self::Float(number) => Some(*number),
            Self::Literal(digits) => std::str::from_utf8(digits.read()).ok()?.parse().ok(),
            _ => None,
        }
    }

    pub(super) fn float(&self) -> Result<f64, Fault> {
        self.to_f64().ok_or_else(|| Fault::typ(self.clone(), "number"))
    }

    pub(super) fn elements(&self) -> Result<&[Self], Fault> {
        match self {
            Self::Array(array) => Ok(array.get()),
            _ => Err(Fault::typ(self.clone(), "array")),
        }
    }

    pub(super) fn type_name(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "boolean",
            Self::Int(_) | Self::Float(_) | Self::Literal(_) => "number",
            Self::String(_) | Self::Bytes(_) => "string",
            Self::Array(_) => "array",
            Self::Object(_) => "object",
        }
    }

    pub(super) fn is_number(&self) -> bool {
        matches!(self, Self::Int(_) | Self::Float(_) | Self::Literal(_))
    }

    fn is_integer(&self) -> bool {
        match self {
            Self::Literal(digits) => digits.read().iter().all(|byte| matches!(byte, b'0'..=b'9' | b'-')),
            _ => matches!(self, Self::Int(_)),
        }
    }

    pub(super) fn text(&self) -> Option<&Rc<Text>> {
        if let Self::String(text) | Self::Bytes(text) = self { Some(text) } else { None }
    }

    /// A string of the same kind as this one.
    fn with_text(&self, text: Rc<Text>) -> Self {
        if matches!(self, Self::Bytes(_)) { Self::Bytes(text) } else { Self::String(text) }
    }

    /// Both texts, if these are strings of one kind.
    pub(super) fn texts<'a>(&'a self, other: &'a Self) -> Option<(&'a [u8], &'a [u8])> {
        match (self, other) {
            (Self::String(one), Self::String(other)) | (Self::Bytes(one), Self::Bytes(other)) => {
                Some((one.read(), other.read()))
            }
            _ => None,
        }
    }
}

fn check_length(digits: &[u8]) {
    if digits.len() > MAX_DIGITS {
        budget::stop(format_args!("computes with an integer of more than {MAX_DIGITS} digits"));
    }
    budget::spend(digits.len());
}

impl From<Json> for Value {
    fn from(json: Json) -> Self {
        match json.as_bytes() {
            [b'{', ..] => Self::Object(Container::unparsed(json)),
            [b'[', ..] => Self::Array(Container::unparsed(json)),
            [b'"', content @ .., _] if memchr::memchr(b'\\', content).is_none() => {
                let end = content.len() + 1;
                Self::String(Text::shared(json.into_bytes().slice(1..end)))
            }
            [b'"', ..] => Self::string(json.to_text().into_owned()),
            b"null" => Self::Null,
            [first @ (b't' | b'f'), ..] => Self::Bool(*first == b't'),
            digits => Self::number(digits, || Text::shared(json.clone().into_bytes())),
        }
    }
}

impl From<Num> for Value {
    fn from(number: Num) -> Self {
        match number {
            Num::Int(number) => Self::Int(number),
            Num::Float(number) => Self::Float(number),
            long => {
                let digits = long.to_string().into_bytes();
                check_length(&digits);
                Self::number(&digits, || Text::owned(digits.clone()))
            }
        }
    }
}

impl From<bool> for Value {
    fn from(flag: bool) -> Self {
        Self::Bool(flag)
    }
}

impl From<isize> for Value {
    fn from(number: isize) -> Self {
        Self::Int(number)
    }
}

impl From<usize> for Value {
    fn from(number: usize) -> Self {
        Num::from_integral(number).into()
    }
}

impl From<f64> for Value {
    fn from(number: f64) -> Self {
        Self::Float(number)
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::string(text)
    }
}

impl From<Range<Value>> for Value {
    fn from(range: Range<Self>) -> Self {
        let ends = [("start", range.start), ("end", range.end)];
        Self::object(ends.map(|(name, end)| (Self::string(name), end.unwrap_or_default())))
    }
}

impl FromIterator<Self> for Value {
    fn from_iter<T: IntoIterator<Item = Self>>(elements: T) -> Self {
        Self::Array(Container::collect(elements))
    }
}

impl jaq_std::ValT for Value {
    fn into_seq<S: FromIterator<Self>>(self) -> Result<S, Self> {
        let Self::Array(array) = self else { return Err(self) };
        Ok(array.into_items().collect())
    }

    fn is_int(&self) -> bool {
        self.is_integer()
    }

    fn as_isize(&self) -> Option<isize> {
        match self {
            Self::Int(number) => Some(*number),
            // jq has one kind of number, so 4 / 2 will do where 2 does.
            _ => {
                self.to_f64().filter(|number| number.fract() == 0.0 && number.abs() < 1e15).map(|whole| whole as isize)
            }
        }
    }

    fn as_f64(&self) -> Option<f64> {
        self.to_f64()
    }

    fn is_utf8_str(&self) -> bool {
        matches!(self, Self::String(_))
    }

    fn as_bytes(&self) -> Option<&[u8]> {
        self.text().map(|text| text.read())
    }

    fn as_sub_str(&self, part: &[u8]) -> Self {
        self.text().map_or(Self::Null, |text| self.with_text(text.part(part)))
    }

    fn from_utf8_bytes(bytes: impl AsRef<[u8]> + Send + 'static) -> Self {
        Self::string(bytes.as_ref())
    }
}
