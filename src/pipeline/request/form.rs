//! The form in a request's body.

use http::header;

use super::Env;
use crate::{
    Error, Json, Result,
    data::form::{self, Field},
    message::headers,
};

impl Env {
    /// The text fields as an object, in which a repeated one is a list. A body that is no form has none.
    pub(crate) fn form(&self) -> Result<Json> {
        self.exchange.payload.form.get_or_init(|| self.parse_form()).clone()
    }

    /// Whether anything has asked for the form so far.
    pub(crate) fn has_read_form(&self) -> bool {
        self.exchange.payload.form.get().is_some()
    }

    fn parse_form(&self) -> Result<Json> {
        let keep = |fields: Vec<Field<'_>>| self.room().keep_json(Json::grouped(fields));
        if self.body().is_empty() {
            return keep(Vec::new());
        }
        let label = self.headers().get(header::CONTENT_TYPE);
        let media_type = self.content_type();
        match media_type.split(';').next().unwrap_or_default().trim() {
            "multipart/form-data" if self.headers().contains_key(header::CONTENT_ENCODING) => {
                Err(Error::bad_request("a multipart body must be sent with no Content-Encoding"))
            }
            "multipart/form-data" => {
                let label = label.and_then(|line| line.to_str().ok()).unwrap_or_default();
                keep(form::multipart_fields(label, self.body())?)
            }
            "application/x-www-form-urlencoded" => {
                let body = self.decoded_body()?;
                // curl labels whatever it sends as a form, JSON too.
                if matches!(body.trim_ascii_start(), [b'{' | b'[', ..]) && self.parsed_body().is_ok() {
                    return keep(Vec::new());
                }
                keep(form::url_encoded_fields(&body)?)
            }
            // A server might find fields in it that a rule has not seen.
            _ if label.is_none_or(headers::may_name_form)
                && (self.parsed_body().is_err() || self.has_form_fields()) =>
            {
                let why = "a form's Content-Type must be application/x-www-form-urlencoded or multipart/form-data";
                Err(Error::bad_request(why))
            }
            _ => keep(Vec::new()),
        }
    }
}
