//! Reading and updating the parts of a value.

use std::ops::Range;

use jaq_core::{Exn, ValT, ValX, box_iter::BoxIter, path::Opt, val};
use jaq_std::ValT as _;

use super::{Evaluated, Fault, Text, Value};
use crate::data::jq::budget;

const ITERABLE: &str = "iterable (array or object)";

/// Where each character is. Bytes that are not UTF-8 count as characters too.
pub(in crate::data::jq) fn characters(text: &[u8]) -> impl DoubleEndedIterator<Item = Range<usize>> {
    let is_start = |at: &usize| *at == 0 || text[*at] & 0xc0 != 0x80;
    let end = move |start: usize| (start + 1..text.len()).find(is_start).unwrap_or(text.len());
    (0..text.len()).filter(is_start).map(move |start| start..end(start))
}

impl Value {
    /// `None` if there is no such part, which `has` tells from a part that is `null`.
    pub(in crate::data::jq) fn part(&self, index: &Self) -> Result<Option<Self>, Fault> {
        Ok(match (self, index) {
            (Self::Null, _) => None,
            (Self::Object(object), key) => object.get().get(key).cloned(),
            (Self::Array(array), _) if index.is_integer() => {
                index.position(array.get().len()).map(|at| array.get()[at].clone())
            }
            (Self::Bytes(bytes), _) if index.is_integer() => {
                index.position(bytes.len()).map(|at| Self::Int(bytes[at].into()))
            }
            (Self::Array(array), Self::Array(run)) => Some(starts_of_run(array.get(), run.get())),
            (Self::Array(_) | Self::String(_) | Self::Bytes(_), Self::Object(_)) => {
                Some(self.clone().range(index.as_range())?)
            }
            _ => return Err(Fault::index(self.clone(), index.clone())),
        })
    }

    /// As an index into `length` items, from their end if it is negative.
    fn position(&self, length: usize) -> Option<usize> {
        let index = self.as_isize()?;
        if index < 0 { length.checked_add_signed(index) } else { Some(index.unsigned_abs()) }.filter(|at| *at < length)
    }

    fn as_range(&self) -> val::Range<&Self> {
        let end = |name: &str| if let Self::Object(ends) = self { ends.get().get(&Self::string(name)) } else { None };
        end("start")..end("end")
    }

    /// The elements or bytes that a slice covers.
    fn span(&self, range: val::Range<&Self>) -> Result<Range<usize>, Fault> {
        let length = match self {
            Self::Array(array) => array.get().len(),
            Self::String(text) | Self::Bytes(text) => text.len(),
            _ => return Err(Fault::typ(self.clone(), "rangeable (array or string)")),
        };
        let bound = |end: Option<&Self>, default: usize| {
            let index = match end {
                None | Some(Self::Null) => return Ok(default),
                Some(end) => end.as_isize().ok_or_else(|| Fault::typ(end.clone(), "integer"))?,
            };
            let distance = index.unsigned_abs().min(length);
            let Self::String(text) = self else { return Ok(if index < 0 { length - distance } else { distance }) };
            budget::spend(distance / 8);
            let mut starts = characters(text).map(|character| character.start);
            Ok(if index < 0 {
                starts.nth_back(distance.saturating_sub(1)).unwrap_or(0)
            } else {
                starts.nth(distance).unwrap_or(length)
            })
        };
        let start = bound(range.start, 0)?;
        Ok(start..bound(range.end, length)?.max(start))
    }

    fn slice(&self, span: Range<usize>) -> Self {
        match self {
            Self::Array(array) => array.get()[span].iter().cloned().collect(),
            _ => self.text().map_or(Self::Null, |text| self.as_sub_str(&text[span])),
        }
    }
}

/// The indexes at which `run` stands in `elements`.
pub(in crate::data::jq) fn starts_of_run(elements: &[Value], run: &[Value]) -> Value {
    let windows = elements.windows(run.len().max(1)).enumerate();
    windows.filter(|(_, window)| *window == run).map(|(at, _)| Value::from(at)).collect()
}

impl ValT for Value {
    fn from_num(digits: &str) -> Evaluated {
        Ok(Self::number(digits.as_bytes(), || Text::owned(digits.into())))
    }

    fn from_map<I: IntoIterator<Item = (Self, Self)>>(members: I) -> Evaluated {
        Ok(Self::object(members))
    }

    fn key_values(self) -> BoxIter<'static, Result<(Self, Self), Fault>> {
        match self {
            Self::Array(array) => Box::new(array.into_items().enumerate().map(|(at, value)| Ok((at.into(), value)))),
            Self::Object(object) => Box::new(object.into_items().map(Ok)),
            _ => Box::new(std::iter::once(Err(Fault::typ(self, ITERABLE)))),
        }
    }

    fn values(self) -> Box<dyn Iterator<Item = Evaluated>> {
        match self {
            Self::Array(array) => Box::new(array.into_items().map(Ok)),
            Self::Object(object) => Box::new(object.into_items().map(|(_, value)| Ok(value))),
            _ => Box::new(std::iter::once(Err(Fault::typ(self, ITERABLE)))),
        }
    }

    fn index(self, index: &Self) -> Evaluated {
        self.part(index).map(Option::unwrap_or_default)
    }

    fn range(self, range: val::Range<&Self>) -> Evaluated {
        self.span(range).map(|span| self.slice(span))
    }

    fn map_values<'a, I: Iterator<Item = ValX<'a, Self>>>(self, opt: Opt, f: impl Fn(Self) -> I) -> ValX<'a, Self> {
        match self {
            Self::Array(array) => array.into_items().flat_map(f).collect(),
            Self::Object(object) => {
                let members = object.into_items().filter_map(|(key, old)| f(old).next().map(|new| Ok((key, new?))));
                members.collect::<Result<Vec<_>, _>>().map(Self::object)
            }
            other => opt.fail(other, |other| Fault::typ(other, ITERABLE).into()),
        }
    }

    fn map_index<'a, I: Iterator<Item = ValX<'a, Self>>>(
        mut self,
        index: &Self,
        opt: Opt,
        f: impl Fn(Self) -> I,
    ) -> ValX<'a, Self> {
        // As in jq, `.a.b = 1` makes `a` if it is not there.
        if matches!((&self, index), (Self::Null, Self::String(_))) {
            let Some(new) = f(Self::Null).next().transpose()? else { return Ok(self) };
            return Self::from_map([(index.clone(), new)]).map_err(Exn::from);
        }
        match &mut self {
            Self::Object(object) => object.edit(|members| {
                let old = members.get_mut(index).map(std::mem::take).unwrap_or_default();
                match f(old).next().transpose()? {
                    Some(new) => members.insert(index.clone(), new),
                    None => members.swap_remove(index),
                };
                Ok::<_, Exn<'a, Self>>(())
            })?,
            Self::Array(_) | Self::String(_) | Self::Bytes(_) if matches!(index, Self::Object(_)) => {
                return self.map_range(index.as_range(), opt, f);
            }
            Self::Array(array) => {
                let Some(at) = index.position(array.get().len()) else {
                    return opt.fail(self, |_| match index.is_integer() {
                        true => Fault::str(format_args!("index {index} out of bounds")).into(),
                        false => Fault::typ(index.clone(), "integer").into(),
                    });
                };
                array.edit(|elements| {
                    match f(std::mem::take(&mut elements[at])).next().transpose()? {
                        Some(new) => elements[at] = new,
                        None => {
                            budget::spend((elements.len() - at) / 4);
                            elements.remove(at);
                        }
                    }
                    Ok::<_, Exn<'a, Self>>(())
                })?;
            }
            _ => return opt.fail(self, |other| Fault::typ(other, ITERABLE).into()),
        }
        Ok(self)
    }

    fn map_range<'a, I: Iterator<Item = ValX<'a, Self>>>(
        self,
        range: val::Range<&Self>,
        opt: Opt,
        f: impl Fn(Self) -> I,
    ) -> ValX<'a, Self> {
        let span = match self.span(range) {
            Ok(span) => span,
            Err(fault) => return opt.fail(self, |_| fault.into()),
        };
        let new = f(self.slice(span.clone())).next().transpose()?.unwrap_or_else(|| self.slice(0..0));
        match (&self, &new, self.texts(&new)) {
            (Self::Array(old), Self::Array(new), _) => {
                let (before, after) = (&old.get()[..span.start], &old.get()[span.end..]);
                Ok(before.iter().chain(new.get()).chain(after).cloned().collect())
            }
            (_, _, Some((old, new))) => {
                Ok(self.with_text(Text::owned([&old[..span.start], new, &old[span.end..]].concat())))
            }
            (Self::Array(_), ..) => Err(Fault::typ(new, "array").into()),
            _ => Err(Fault::typ(new, "string").into()),
        }
    }

    fn as_bool(&self) -> bool {
        !matches!(self, Self::Null | Self::Bool(false))
    }

    fn into_string(self) -> Self {
        match self {
            Self::String(text) | Self::Bytes(text) => Self::String(text),
            other => other.to_json_string(),
        }
    }
}
