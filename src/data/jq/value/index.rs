//! Reading and updating the parts of a value.

use std::{ops::Range, rc::Rc};

use jaq_core::{Exn, ValT, ValX, box_iter::BoxIter, path::Opt, val};
use jaq_std::ValT as _;

use super::{Container, Evaluated, Fault, Text, Value};
use crate::data::jq::budget;

const ITERABLE: &str = "iterable (array or object)";

/// Where each character is. Bytes that are not UTF-8 count as characters too.
pub(in crate::data::jq) fn characters(text: &[u8]) -> impl DoubleEndedIterator<Item = Range<usize>> {
    let is_start = |at: &usize| *at == 0 || text[*at] & 0xc0 != 0x80;
    let end = move |start: usize| (start + 1..text.len()).find(is_start).unwrap_or(text.len());
    (0..text.len()).filter(is_start).map(move |start| start..end(start))
}

impl Value {
    /// As an index into `length` items, from their end if it is negative. It may be past their end.
    fn position(&self, length: usize) -> Option<usize> {
        let index = match self {
            Self::Int(index) => *index,
            _ => self.to_f64().filter(|index| !index.is_nan())? as isize,
        };
        if index < 0 { length.checked_add_signed(index) } else { Some(index.unsigned_abs()) }
    }

    /// A slice as a path has it, which is `{"start": 1, "end": null}`.
    fn as_range(&self) -> Result<val::Range<&Self>, Fault> {
        let end = |name: &str| match self {
            Self::Object(ends) => ends.get().get(&Self::string(name)),
            _ => None,
        };
        match (end("start"), end("end")) {
            (Some(start), Some(end)) => Ok(Some(start)..Some(end)),
            _ => Err(Fault::typ(self.clone(), "slice")),
        }
    }

    /// The elements or bytes that a slice covers.
    fn span(&self, range: val::Range<&Self>) -> Result<Range<usize>, Fault> {
        let length = match self {
            Self::Array(array) => array.get().len(),
            Self::String(text) | Self::Bytes(text) => text.len(),
            _ => return Err(Fault::typ(self.clone(), "rangeable (array or string)")),
        };
        let bound = |end: Option<&Self>, round: fn(f64) -> f64, default: usize| {
            let index = match end {
                None | Some(Self::Null) => return Ok(default),
                Some(end) => end.float()?,
            };
            let distance = (round(index).abs() as usize).min(length);
            Ok::<_, Fault>(match self {
                _ if index.is_nan() => default,
                _ if index < 0.0 && distance == 0 => length,
                Self::String(text) => {
                    budget::spend(distance / 8);
                    let mut starts = characters(text).map(|character| character.start);
                    if index < 0.0 {
                        starts.nth_back(distance - 1).unwrap_or(0)
                    } else {
                        starts.nth(distance).unwrap_or(length)
                    }
                }
                _ if index < 0.0 => length - distance,
                _ => distance,
            })
        };
        let start = bound(range.start, f64::floor, 0)?;
        Ok(start..bound(range.end, f64::ceil, length)?.max(start))
    }

    /// Takes out the members, elements and slices that the sorted `keys` name.
    pub(in crate::data::jq) fn without(mut self, keys: &[&Self]) -> Evaluated {
        match &mut self {
            _ if keys.is_empty() => {}
            Self::Null => {}
            Self::Object(object) => {
                if let Some(key) = keys.iter().find(|key| key.text().is_none()) {
                    return Err(Fault::typ((*key).clone(), "object key"));
                }
                budget::spend(object.get().len() / 4);
                object.edit(|members| match keys {
                    [key] => drop(members.shift_remove(*key)),
                    _ => members.retain(|key, _| keys.binary_search(&key).is_err()),
                });
            }
            Self::Array(array) => {
                let mut stays = vec![true; array.get().len()];
                for key in keys {
                    let span = self.span_of(key, stays.len())?;
                    budget::spend_bytes(span.len());
                    stays[span].fill(false);
                }
                return Ok(self
                    .values()
                    .flatten()
                    .zip(stays)
                    .filter(|(_, stays)| *stays)
                    .map(|(kept, _)| kept)
                    .collect());
            }
            _ => return Err(Fault::typ(self, ITERABLE)),
        }
        Ok(self)
    }

    /// The elements that an index or a slice names, of the `length` that there are.
    fn span_of(&self, key: &Self, length: usize) -> Result<Range<usize>, Fault> {
        if !key.is_number() {
            return self.span(key.as_range()?);
        }
        Ok(match key.position(length) {
            Some(at) if at < length => at..at + 1,
            _ => 0..0,
        })
    }

    fn slice(&self, span: Range<usize>) -> Self {
        match self {
            Self::Array(array) => array.get()[span].iter().cloned().collect(),
            _ => self.text().map_or(Self::Null, |text| self.as_sub_str(&text[span])),
        }
    }
}

/// An index past the end makes the array longer, with `null` in between.
fn map_element<'a, I: Iterator<Item = ValX<'a, Value>>>(
    array: &mut Rc<Container<Vec<Value>>>,
    index: &Value,
    update: impl Fn(Value) -> I,
) -> Result<(), Exn<'a, Value>> {
    const MAX_INDEX: usize = 1 << 29;

    let length = array.get().len();
    if let Some(at) = index.position(length).filter(|at| *at < length) {
        return array.edit(|elements| {
            match update(std::mem::take(&mut elements[at])).next().transpose()? {
                Some(new) => elements[at] = new,
                None => {
                    budget::spend((length - at) / 4);
                    elements.remove(at);
                }
            }
            Ok(())
        });
    }
    let Some(new) = update(Value::Null).next().transpose()? else { return Ok(()) };
    let Some(at) = index.position(length).filter(|at| *at < MAX_INDEX) else {
        return Err(Fault::str(format_args!("index {index} out of bounds")).into());
    };
    // The gap is paid for before it is made.
    budget::spend(at - length);
    drop(budget::Allocation::new((at - length).saturating_mul(size_of::<Value>())));
    array.edit(|elements| {
        elements.resize(at, Value::Null);
        elements.push(new);
    });
    Ok(())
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
        let mut unfit = None;
        let object = Self::object(members.into_iter().inspect(|(key, _)| {
            if key.text().is_none() {
                unfit = Some(key.clone());
            }
        }));
        match unfit {
            Some(key) => Err(Fault::typ(key, "object key")),
            None => Ok(object),
        }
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
        let part = match (&self, index) {
            (Self::Object(object), Self::String(_) | Self::Bytes(_)) => object.member(index),
            (Self::Array(array), _) if index.is_number() => {
                index.position(array.get().len()).and_then(|at| array.get().get(at)).cloned()
            }
            (Self::Bytes(bytes), _) if index.is_number() => {
                index.position(bytes.len()).and_then(|at| bytes.get(at)).map(|byte| Self::Int((*byte).into()))
            }
            (Self::Null, Self::String(_) | Self::Object(_)) => None,
            (Self::Null, _) if index.is_number() => None,
            (Self::Array(array), Self::Array(run)) => Some(starts_of_run(array.get(), run.get())),
            (Self::Array(_) | Self::String(_) | Self::Bytes(_), Self::Object(_)) => {
                Some(self.range(index.as_range()?)?)
            }
            _ => return Err(Fault::index(self, index.clone())),
        };
        Ok(part.unwrap_or_default())
    }

    fn range(self, range: val::Range<&Self>) -> Evaluated {
        match self {
            Self::Null => Ok(Self::Null),
            _ => Ok(self.slice(self.span(range)?)),
        }
    }

    fn map_values<'a, I: Iterator<Item = ValX<'a, Self>>>(self, opt: Opt, f: impl Fn(Self) -> I) -> ValX<'a, Self> {
        match self {
            Self::Array(array) => array.into_items().filter_map(|old| f(old).next()).collect(),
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
        match (&mut self, index) {
            // As in jq, `.a.b = 1` makes `a` if it is not there.
            (Self::Null, Self::String(_)) => {
                if let Some(new) = f(Self::Null).next().transpose()? {
                    return Ok(Self::object([(index.clone(), new)]));
                }
            }
            (Self::Null, _) if index.is_number() => {
                let mut array = Container::collect([]);
                map_element(&mut array, index, f)?;
                if !array.get().is_empty() {
                    return Ok(Self::Array(array));
                }
            }
            (Self::Object(object), Self::String(_) | Self::Bytes(_)) => object.edit(|members| {
                let old = members.get_mut(index).map(std::mem::take).unwrap_or_default();
                match f(old).next().transpose()? {
                    Some(new) => members.insert(index.clone(), new),
                    None => {
                        budget::spend(members.len() / 4);
                        members.shift_remove(index)
                    }
                };
                Ok::<_, Exn<'a, Self>>(())
            })?,
            (Self::Array(array), _) if index.is_number() => map_element(array, index, f)?,
            (Self::Null | Self::Array(_), Self::Object(_)) => return self.map_range(index.as_range()?, opt, f),
            _ => return opt.fail(self, |other| Fault::index(other, index.clone()).into()),
        }
        Ok(self)
    }

    fn map_range<'a, I: Iterator<Item = ValX<'a, Self>>>(
        self,
        range: val::Range<&Self>,
        opt: Opt,
        f: impl Fn(Self) -> I,
    ) -> ValX<'a, Self> {
        let (old, span) = match &self {
            Self::Null => (&[][..], 0..0),
            Self::Array(array) => (&array.get()[..], self.span(range.clone())?),
            _ => return opt.fail(self, |other| Fault::typ(other, "array").into()),
        };
        let new = match f(self.clone().range(range)?).next().transpose()? {
            Some(new) => new,
            None if matches!(self, Self::Null) => return Ok(self),
            None => Self::from_iter([]),
        };
        Ok(old[..span.start].iter().chain(new.elements()?).chain(&old[span.end..]).cloned().collect())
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
