//! The text fields of a form. A guard may judge them, so what two servers could read differently is refused.

mod multipart;
mod parameters;

use std::borrow::Cow;

use percent_encoding::percent_decode;

use crate::{Error, Result};

pub(crate) use self::multipart::fields as multipart_fields;

/// Files count too.
const MAX_FIELDS: usize = 1000;

/// A name and its value.
pub(crate) type Field<'b> = (Cow<'b, str>, Cow<'b, str>);

pub(crate) fn url_encoded_fields(body: &[u8]) -> Result<Vec<Field<'_>>> {
    let mut fields = Vec::new();
    for pair in body.split(|byte| *byte == b'&') {
        let Some(field) = form_urlencoded::parse(pair).next() else { continue };
        if fields.len() == MAX_FIELDS {
            return Err(too_many_fields());
        }
        if percent_decode(pair).decode_utf8().is_err() {
            return Err(not_text(&field.0));
        }
        fields.push(field);
    }
    Ok(fields)
}

fn too_many_fields() -> Error {
    Error::bad_request(format!("the form has more than {MAX_FIELDS} fields or parts"))
}

fn not_text(name: &str) -> Error {
    Error::bad_request(format!("the form's field `{name:.100}` is not text in UTF-8, nor in a charset that it names"))
}
