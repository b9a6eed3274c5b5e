//! The builtins that depend on the kind of value, and those of jaq's that would run without bound.

use jaq_core::{
    DataT, RunPtr,
    native::{Filter, Fun, bome, run, unary, v},
};
use jaq_std::ValT as _;

use super::{
    budget, regex,
    value::{Evaluated, Fault, Text, Value, characters, starts_of_run},
};
use crate::Json;

pub(super) fn all<D: for<'a> DataT<V<'a> = Value>>() -> impl Iterator<Item = Fun<D>> {
    let own: [Filter<RunPtr<D>>; 13] = [
        ("fromjson", v(0), |cv| bome(from_json(&cv.1))),
        ("tojson", v(0), |cv| bome(Ok(cv.1.to_json_string()))),
        ("tobytes", v(0), |cv| bome(to_bytes(&cv.1))),
        ("length", v(0), |cv| bome(length(cv.1))),
        ("contains", v(1), |cv| unary(cv, |whole, part| Ok(contains(&whole, &part).into()))),
        ("has", v(1), |cv| unary(cv, |value, index| Ok(value.part(&index)?.is_some().into()))),
        ("indices", v(1), |cv| unary(cv, |whole, part| indices(&whole, &part))),
        ("bsearch", v(1), |cv| unary(cv, |sorted, wanted| search(sorted, &wanted))),
        ("matches", v(2), |cv| bome(regex::run(cv, regex::Parts::Matches))),
        ("split_", v(2), |cv| bome(regex::run(cv, regex::Parts::Between))),
        ("split_matches", v(2), |cv| bome(regex::run(cv, regex::Parts::Both))),
        ("_spend", v(1), |cv| unary(cv, |value, steps| prepay(value, &steps, budget::spend))),
        ("_allow_string", v(1), |cv| unary(cv, |value, size| prepay(value, &size, budget::allow_string))),
    ];
    let replaced = own.each_ref().map(|native| native.0);
    let jaqs = jaq_core::funs().chain(jaq_std::funs()).filter(move |native| !replaced.contains(&native.0));
    jaqs.chain(own.map(run::<D>))
}

/// Lets a definition pay beforehand for a builtin that cannot be stopped once it runs.
fn prepay(value: Value, amount: &Value, pay: fn(usize)) -> Evaluated {
    pay(amount.to_f64().unwrap_or(0.0).abs() as usize);
    Ok(value)
}

fn from_json(text: &Value) -> Evaluated {
    let bytes = text.try_as_utf8_bytes()?.to_vec();
    // The parts that are not parsed yet keep the whole text alive.
    let allocation = budget::Allocation::new(bytes.len());
    let owned = bytes::Bytes::from_owner(Counted { bytes, _allocation: allocation });
    Json::new(owned).map(Value::from).map_err(Fault::str)
}

struct Counted {
    bytes: Vec<u8>,
    _allocation: budget::Allocation,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

fn to_bytes(value: &Value) -> Evaluated {
    budget::descend();
    match value {
        Value::Int(byte @ 0..=255) => Ok(Value::Bytes(Text::owned(vec![*byte as u8]))),
        Value::String(text) | Value::Bytes(text) => Ok(Value::Bytes(text.clone())),
        Value::Array(parts) => {
            parts.get().iter().try_fold(Value::Bytes(Text::owned(Vec::new())), |all, part| all + to_bytes(part)?)
        }
        _ => Err(Fault::str(format_args!("cannot convert {value} to bytes"))),
    }
}

fn length(value: Value) -> Evaluated {
    Ok(match &value {
        Value::Null => Value::Int(0),
        Value::Bool(_) => return Err(Fault::str(format_args!("{value} has no length"))),
        Value::String(text) => characters(text.read()).count().into(),
        Value::Bytes(bytes) => bytes.len().into(),
        Value::Array(array) => array.get().len().into(),
        Value::Object(object) => object.get().len().into(),
        _ if !value.is_int() => value.to_f64().map_or(Value::Null, |number| number.abs().into()),
        _ if value < Value::Int(0) => return -value,
        _ => value,
    })
}

fn contains(whole: &Value, part: &Value) -> bool {
    budget::descend();
    match (whole, part, whole.texts(part)) {
        (.., Some((whole, part))) => memchr::memmem::find(whole, part).is_some(),
        (Value::Array(whole), Value::Array(part), _) => {
            part.get().iter().all(|wanted| whole.get().iter().any(|element| contains(element, wanted)))
        }
        (Value::Object(whole), Value::Object(part), _) => {
            part.get().iter().all(|(key, wanted)| whole.get().get(key).is_some_and(|member| contains(member, wanted)))
        }
        _ => whole == part,
    }
}

fn indices(whole: &Value, part: &Value) -> Evaluated {
    match (whole, part, whole.texts(part)) {
        (.., Some((text, wanted))) => {
            let starts: Box<dyn Iterator<Item = usize>> = match whole {
                Value::Bytes(_) => Box::new(0..text.len()),
                _ => Box::new(characters(text).map(|character| character.start)),
            };
            let is_there = |(_, start): &(usize, usize)| {
                budget::spend_bytes(wanted.len());
                !wanted.is_empty() && text[*start..].starts_with(wanted)
            };
            Ok(starts.enumerate().filter(is_there).map(|(index, _)| Value::from(index)).collect())
        }
        (Value::Array(elements), Value::Array(run), _) => Ok(starts_of_run(elements.get(), run.get())),
        (Value::Array(elements), ..) => Ok(starts_of_run(elements.get(), std::slice::from_ref(part))),
        _ => Err(Fault::index(whole.clone(), part.clone())),
    }
}

fn search(sorted: Value, wanted: &Value) -> Evaluated {
    let Value::Array(elements) = &sorted else { return Err(Fault::typ(sorted, "array")) };
    Ok(elements.get().binary_search(wanted).map_or_else(|place| Value::Int(-1 - place as isize), Value::from))
}
