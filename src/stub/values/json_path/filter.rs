//! The conditions inside `[?(...)]`.

use std::{borrow::Cow, cmp::Ordering};

use serde_json::Value;

use super::JsonPath;
use crate::stub::values::{fields, java_regex::JavaRegex};

pub(super) enum Filter {
    Any(Vec<Filter>),
    All(Vec<Filter>),
    Not(Box<Filter>),
    Exists(Operand),
    Matches(Operand, JavaRegex),
    Compare(Operand, &'static str, Operand),
}

pub(super) enum Operand {
    Current(JsonPath),
    Root(JsonPath),
    Literal(Value),
}

/// Longer ones first, where one starts with another.
pub(super) const OPERATORS: [&str; 18] = [
    "===", "!==", "==", "!=", "<=", ">=", "<", ">", "in", "nin", "subsetof", "anyof", "noneof", "contains", "size",
    "empty", "all", "exists",
];

impl Operand {
    fn value<'v>(&'v self, current: &'v Value, root: &'v Value) -> Option<Cow<'v, Value>> {
        match self {
            Self::Current(path) => path.read_from(current, root),
            Self::Root(path) => path.read(root),
            Self::Literal(value) => Some(Cow::Borrowed(value)),
        }
    }
}

impl Filter {
    pub(super) fn holds(&self, current: &Value, root: &Value) -> bool {
        match self {
            Self::Any(filters) => filters.iter().any(|filter| filter.holds(current, root)),
            Self::All(filters) => filters.iter().all(|filter| filter.holds(current, root)),
            Self::Not(filter) => !filter.holds(current, root),
            Self::Exists(operand) => operand.value(current, root).is_some(),
            Self::Matches(operand, regex) => {
                // To Jayway, whatever is not a string, number or boolean is the empty text.
                let matches = |value: &Value| regex.is_match(&fields::text(value).unwrap_or_default());
                let value = operand.value(current, root).unwrap_or_default();
                value.as_array().map_or_else(|| matches(&value), |elements| elements.iter().any(matches))
            }
            Self::Compare(left, operator, right) => match (left.value(current, root), right.value(current, root)) {
                (left, Some(wanted)) if *operator == "exists" => *wanted == left.is_some(),
                (Some(left), Some(right)) => compare(&left, operator, &right),
                _ => matches!(*operator, "!=" | "!==" | "nin"),
            },
        }
    }
}

fn compare(left: &Value, operator: &str, right: &Value) -> bool {
    let has = |list: &Value, wanted: &Value| {
        list.as_array().is_some_and(|list| list.iter().any(|element| equal(element, wanted)))
    };
    let size = left
        .as_str()
        .map(|text| text.chars().count())
        .or(left.as_array().map(Vec::len))
        .or(left.as_object().map(|object| object.len()));
    let order = match (left, right) {
        (Value::String(a), Value::String(b)) => Some(a.cmp(b)),
        _ => left.as_f64().zip(right.as_f64()).and_then(|(a, b)| a.partial_cmp(&b)),
    };
    let same_type = std::mem::discriminant(left) == std::mem::discriminant(right);
    let mut each = left.as_array().into_iter().flatten();
    match operator {
        "==" => equal(left, right),
        "!=" => !equal(left, right),
        "===" => same_type && equal(left, right),
        "!==" => !(same_type && equal(left, right)),
        "<" => order.is_some_and(Ordering::is_lt),
        "<=" => order.is_some_and(Ordering::is_le),
        ">" => order.is_some_and(Ordering::is_gt),
        ">=" => order.is_some_and(Ordering::is_ge),
        "in" => has(right, left),
        "nin" => !has(right, left),
        "subsetof" => left.is_array() && each.all(|element| has(right, element)),
        "anyof" => each.any(|element| has(right, element)),
        "noneof" => left.is_array() && !each.any(|element| has(right, element)),
        "all" => right.as_array().is_some_and(|wanted| wanted.iter().all(|element| has(left, element))),
        "contains" => {
            has(left, right) || left.as_str().zip(right.as_str()).is_some_and(|(text, part)| text.contains(part))
        }
        "size" => size.is_some_and(|size| right.as_u64() == Some(size as u64)),
        _ => size.is_some_and(|size| *right == (size == 0)),
    }
}

/// A number equals a string that spells it.
fn equal(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => a.as_f64() == b.as_f64(),
        (number @ Value::Number(_), Value::String(text)) | (Value::String(text), number @ Value::Number(_)) => {
            text.parse().is_ok_and(|spelt| equal(number, &Value::Number(spelt)))
        }
        _ => a == b,
    }
}
