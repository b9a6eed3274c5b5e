//! Values as text.

use std::{fmt, io::Write};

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
    /// Set for a program's output. Any other text is bounded by the budget.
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
                    if index > 0 {
                        self.out.push(b',');
                    }
                    self.value(element, depth + 1)?;
                }
                self.out.push(b']');
            }
            Value::Object(object) => {
                self.out.push(b'{');
                for (index, (key, member)) in object.get().iter().enumerate() {
                    if index > 0 {
                        self.out.push(b',');
                    }
                    self.value(key, depth + 1)?;
                    self.out.push(b':');
                    self.value(member, depth + 1)?;
                }
                self.out.push(b'}');
            }
            Value::String(text) | Value::Bytes(text) => match str::from_utf8(text.read()) {
                Ok(text) => write_string(self.out, text),
                Err(_) => write_string(self.out, &String::from_utf8_lossy(text)),
            },
            Value::Literal(digits) => self.out.extend_from_slice(digits.read()),
            Value::Null => self.out.extend_from_slice(b"null"),
            Value::Bool(true) => self.out.extend_from_slice(b"true"),
            Value::Bool(false) => self.out.extend_from_slice(b"false"),
            Value::Int(number) => append(self.out, format_args!("{number}")),
            Value::Float(number) => write_float(self.out, *number),
        }
        match self.limit {
            Some(limit) if self.out.len() > limit => return Err(Unprintable::TooLarge),
            Some(_) => {}
            None => budget::check_string(self.out.len()),
        }
        Ok(())
    }
}

/// Writes the fewest digits that read back as the number, with an exponent where jq has one.
fn write_float(out: &mut Vec<u8>, number: f64) {
    if number.is_nan() {
        return out.extend_from_slice(b"null");
    }
    let number = number.clamp(f64::MIN, f64::MAX);
    if number == 0.0 || (1e-4..1e16).contains(&number.abs()) {
        // Adding zero makes -0 the same as 0.
        return append(out, format_args!("{}", number + 0.0));
    }
    let scientific = format!("{number:e}");
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: isize = exponent.parse().unwrap_or(0);
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as isize;
    if (0..digits + 15).contains(&exponent) {
        append(out, format_args!("{number}"));
    } else {
        append(out, format_args!("{mantissa}e{exponent:+03}"));
    }
}

fn append(out: &mut Vec<u8>, text: fmt::Arguments<'_>) {
    // Writing to a vector cannot fail.
    _ = out.write_fmt(text);
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.printed()))
    }
}
