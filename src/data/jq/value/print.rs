//! Values as text.

use std::{fmt, io::Write};

use jaq_json::Num;

use super::Value;
use crate::data::{
    jq::budget,
    json::{MAX_DEPTH, write_string},
};

/// Why a value cannot be a program's output.
pub(in crate::data::jq) enum Unprintable {
    TooLarge,
    TooDeep,
}

struct Printer<'a> {
    out: &'a mut Vec<u8>,
    /// Set for a program's output, which must be JSON. `tojson` can also say `NaN`.
    limit: Option<usize>,
}

impl Value {
    /// Appends the value as JSON, as long as `out` stays within `limit`.
    pub(in crate::data::jq) fn write_json(&self, out: &mut Vec<u8>, limit: usize) -> Result<(), Unprintable> {
        Printer { out, limit: Some(limit) }.value(self, 0)
    }

    pub(in crate::data::jq) fn to_json_string(&self) -> Self {
        Self::string(self.printed())
    }

    fn printed(&self) -> Vec<u8> {
        let mut out = Vec::new();
        // With no limit of its own, only the budget stops it.
        _ = Printer { out: &mut out, limit: None }.value(self, 0);
        out
    }
}

impl Printer<'_> {
    fn value(&mut self, value: &Value, depth: u32) -> Result<(), Unprintable> {
        budget::descend();
        let is_output = self.limit.is_some();
        match value {
            _ if is_output && depth > MAX_DEPTH => return Err(Unprintable::TooDeep),
            Value::Array(array) => {
                self.out.push(b'[');
                for (index, element) in array.get().iter().enumerate() {
                    self.out.extend((index > 0).then_some(b','));
                    self.value(element, depth + 1)?;
                }
                self.out.push(b']');
            }
            Value::Object(object) => {
                self.out.push(b'{');
                for (index, (key, member)) in object.get().iter().enumerate() {
                    self.out.extend((index > 0).then_some(b','));
                    self.value(key, depth + 1)?;
                    self.out.push(b':');
                    self.value(member, depth + 1)?;
                }
                self.out.push(b'}');
            }
            Value::String(text) | Value::Bytes(text) => write_string(self.out, &String::from_utf8_lossy(text.read())),
            Value::Literal(digits) => self.out.extend_from_slice(digits.read()),
            Value::Null => self.out.extend_from_slice(b"null"),
            Value::Bool(flag) => _ = write!(self.out, "{flag}"),
            Value::Int(number) => _ = write!(self.out, "{number}"),
            // As in jq, a number that is not finite becomes `null`, and 10 / 2 is 5.
            Value::Float(number) if is_output && !number.is_finite() => self.out.extend_from_slice(b"null"),
            Value::Float(whole) if is_output && whole.fract() == 0.0 && whole.abs() < 1e17 => {
                _ = write!(self.out, "{whole}");
            }
            Value::Float(number) => _ = write!(self.out, "{}", Num::Float(*number)),
        }
        match self.limit {
            Some(limit) if self.out.len() > limit => return Err(Unprintable::TooLarge),
            Some(_) => {}
            None => budget::check_string(self.out.len()),
        }
        Ok(())
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.printed()))
    }
}
