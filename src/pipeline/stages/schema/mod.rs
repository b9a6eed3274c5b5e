//! JSON Schemas for the bodies of writes, for parameters, and for the replies in tests.

mod budget;
mod keywords;
mod multiples;
mod params;
mod response;
mod stage;

use std::{collections::HashSet, fmt, path::Path, sync::Arc};

use boon::{Compiler, Draft, ErrorKind, SchemaIndex, Schemas, ValidationError};
use serde::{
    Deserialize, Deserializer,
    de::{self, Visitor},
};
use serde_json::{Number, Value, json};

use crate::{Error, Json, Result};

pub(crate) use self::{
    params::{ParamCheck, Params},
    response::ResponseSchema,
    stage::SchemaStage,
};

const MAX_ERRORS: usize = 20;
const MAX_TEXT: usize = 300;
const FREE_STEPS: usize = 10_000;
const MAX_STEPS: usize = 20_000_000;
/// Where the negation stands in the schema's own document.
const NEGATION: &str = "tom-negation";

pub(crate) struct BodySchema {
    schemas: Schemas,
    index: SchemaIndex,
    /// Under `not`, the validator stops at the first fault and keeps no errors, so its memory is bounded.
    negation: SchemaIndex,
    /// Enough to hold each of a body's values to every subschema.
    steps_per_byte: usize,
    divisors: Arc<[Number]>,
}

impl BodySchema {
    /// A `$ref` may name a file beside `place`, and never a URL.
    pub(crate) fn new(schema: Value, place: &Path) -> Result<Self, String> {
        let place = std::path::absolute(place).map_err(|error| error.to_string())?;
        let place = place.to_string_lossy();
        let mut compiler = Compiler::new();
        let mut schemas = Schemas::new();
        compiler.set_default_draft(Draft::V2020_12);
        let unusable = |error| format!("the schema cannot be used: {error:#}");
        let meter = budget::Meter::default();
        budget::install(&mut compiler, meter.clone())?;
        multiples::install(&mut compiler);
        let mut schema = meter.apply(if schema.is_object() { schema } else { json!({ "allOf": [schema] }) });
        schema[NEGATION] = json!({ "not": { "$ref": "#" } });
        compiler.add_resource(&place, schema).map_err(unusable)?;
        let index = compiler.compile(&place, &mut schemas).map_err(unusable)?;
        let negation = compiler.compile(&format!("{place}#/{NEGATION}"), &mut schemas).map_err(unusable)?;
        Ok(Self {
            schemas,
            index,
            negation,
            steps_per_byte: (meter.count() / 2).max(4),
            divisors: meter.divisors.take().into(),
        })
    }

    /// The most subschemas that a check of this body may apply.
    pub(crate) fn max_steps(&self, body: &Json) -> usize {
        FREE_STEPS + body.as_bytes().len().saturating_mul(self.steps_per_byte).min(MAX_STEPS)
    }

    /// JSON Schema ignores a keyword that it does not know, so a misspelt one checks nothing.
    pub(crate) fn misspellings(mut schema: Value) -> Vec<String> {
        let mut found = Vec::new();
        keywords::walk(&mut schema, keywords::Reach::Keywords, &mut |written| {
            for key in written.keys().filter(|key| keywords::all().all(|keyword| keyword != *key)) {
                let hint = match key.as_str() {
                    "min" | "max" => format!("; did you mean `{key}imum`?"),
                    _ => crate::data::spelling::suggest(key, keywords::all()),
                };
                if !hint.is_empty() {
                    found.push(format!("`{key}` is no keyword, so it checks nothing{hint}"));
                }
            }
        });
        found
    }

    pub(crate) fn check(&self, body: &Json) -> Result<()> {
        // Parsers differ on which of two equal keys counts, so the upstream might read the one that was not checked.
        let value = serde_json::from_slice::<UniqueKeys>(body.as_bytes())
            .and_then(|_| serde_json::from_slice::<Value>(body.as_bytes()))
            .map_err(|error| Self::refusal(&error.to_string()))?;
        multiples::use_divisors(&self.divisors);
        let fits = budget::within(self.max_steps(body), || self.schemas.validate(&value, self.negation).is_err());
        if fits.ok_or_else(|| Self::refusal("the body takes too long to check against this schema"))? {
            return Ok(());
        }
        let mut errors = Vec::new();
        match budget::within(FREE_STEPS, || self.schemas.validate(&value, self.index).err()).flatten() {
            Some(error) => collect_leaves(&error, &mut errors),
            None => errors.push(entry("", "the body is too large for its faults to be listed")),
        }
        Err(misfit(errors))
    }

    /// For a body that is wrong as a whole.
    pub(crate) fn refusal(why: &str) -> Error {
        misfit(vec![entry("", why)])
    }
}

fn misfit(errors: Vec<Value>) -> Error {
    Error::bad_request("the body does not fit the schema").with_errors(errors)
}

fn entry(pointer: &str, detail: &str) -> Value {
    let [pointer, detail] = [pointer, detail].map(|text| &text[..text.floor_char_boundary(MAX_TEXT)]);
    json!({ "pointer": pointer, "detail": detail })
}

fn collect_leaves(error: &ValidationError<'_, '_>, errors: &mut Vec<Value>) {
    if error.causes.is_empty() && errors.len() < MAX_ERRORS {
        let detail = match &error.kind {
            ErrorKind::Format { want, err, .. } if want.starts_with(multiples::PREFIX) => err.to_string(),
            kind => kind.to_string(),
        };
        errors.push(entry(&error.instance_location.to_string(), &detail));
    }
    for cause in &error.causes {
        collect_leaves(cause, errors);
    }
}

/// Any value in which no object has a key twice.
struct UniqueKeys;

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($kind:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $kind)?) -> Result<Self, E> {
            Ok(self)
        })*
    };
}

impl<'de> Visitor<'de> for UniqueKeys {
    type Value = Self;

    accept!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Self, A::Error> {
        while list.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut object: A) -> Result<Self, A::Error> {
        let mut keys = HashSet::new();
        while let Some((key, Self)) = object.next_entry::<String, Self>()? {
            if let Some(key) = keys.replace(key) {
                return Err(de::Error::custom(format!("the key `{key}` stands twice")));
            }
        }
        Ok(self)
    }
}
