//! One spelling for each JSON value, so that two can be compared.

use std::collections::BTreeMap;

use super::{scan, separate, write_string};

pub(super) fn form(value: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(value.len());
    write(&mut out, value);
    out
}

fn write(out: &mut Vec<u8>, value: &[u8]) {
    match value.first() {
        Some(b'{') => {
            let sorted: BTreeMap<_, _> = scan::members(value).map(|(key, value)| (scan::unquote(key), value)).collect();
            out.push(b'{');
            for (key, value) in sorted {
                write_string(out, &key);
                write(out, value);
            }
            out.push(b'}');
        }
        Some(b'[') => {
            out.push(b'[');
            for element in scan::elements(value) {
                separate(out);
                write(out, element);
            }
            out.push(b']');
        }
        Some(b'"') => write_string(out, &scan::unquote(value)),
        Some(b'-' | b'0'..=b'9') => match number(&String::from_utf8_lossy(value)) {
            Some(number) => out.extend_from_slice(number.as_bytes()),
            None => out.extend_from_slice(value),
        },
        _ => out.extend_from_slice(value),
    }
}

/// Significant digits and a power of ten: exact, however many digits there are.
fn number(text: &str) -> Option<String> {
    let (sign, text) = text.strip_prefix('-').map_or(("", text), |rest| ("-", rest));
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    let significant = digits.trim_end_matches('0');
    let shift = (digits.len() - significant.len()) as i64 - fraction.len() as i64;
    Some(match significant.trim_start_matches('0') {
        "" => "0".into(),
        significant => format!("{sign}{significant}e{}", exponent.parse::<i64>().ok()?.checked_add(shift)?),
    })
}
