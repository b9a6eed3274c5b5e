//! A merger's `params`. A URL holds only text, so each value is read as a type that its schema asks for.

use std::borrow::Cow;

use async_trait::async_trait;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::BodySchema;
use crate::{
    Env, Error, Json, Response, Result, Stage,
    pipeline::{
        forward::rewrite::{is_read_as, names_in},
        plan::Param,
    },
};

const OF_NUMBERS: [&str; 5] = ["minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf"];

pub(crate) struct Params(pub(crate) Vec<ParamCheck>);

pub(crate) struct ParamCheck {
    name: String,
    is_required: bool,
    schema: BodySchema,
    types: Vec<Type>,
    /// Set if it may be given several times, with the types of each value.
    item_types: Option<Vec<Type>>,
}

/// In the order in which they are tried.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Type {
    Integer,
    Number,
    Boolean,
    Text,
    List,
}

#[async_trait]
impl Stage for Params {
    async fn on_request(&self, env: &mut Env) -> Result<Option<Response>> {
        for check in &self.0 {
            let values = match env.captures().get(env.uri().path(), &check.name) {
                Some(capture) => {
                    vec![percent_decode_str(capture).decode_utf8().map_err(|_| check.refusal("is not UTF-8"))?]
                }
                None => self.values_in_query(check, env.uri().query().unwrap_or_default())?,
            };
            check.check(&values)?;
        }
        Ok(None)
    }
}

impl Params {
    fn values_in_query<'q>(&self, check: &ParamCheck, query: &'q str) -> Result<Vec<Cow<'q, str>>> {
        let mut values = Vec::new();
        for pair in query.split('&') {
            let Some((name, value)) = form_urlencoded::parse(pair.as_bytes()).next() else { continue };
            // An upstream might take such a twin for the parameter that was checked.
            let is_declared = self.0.iter().any(|other| other.name == name);
            if names_in(pair).skip(usize::from(is_declared)).any(|twin| is_read_as(&twin, &check.name)) {
                return Err(check.refusal("is also given in another spelling"));
            }
            if name == check.name {
                percent_decode_str(pair).decode_utf8().map_err(|_| check.refusal("is not UTF-8"))?;
                values.push(value);
            }
        }
        Ok(values)
    }
}

impl ParamCheck {
    pub(crate) fn new(param: &Param, schema: BodySchema) -> Result<Self, &'static str> {
        let written = &param.schema.value;
        let types = types_of(written)?;
        let mut item_types = None;
        if types.contains(&Type::List) {
            let of_items = types_of(items_of(written).unwrap_or(&Value::Null))?;
            if of_items.contains(&Type::List) {
                return Err("a URL cannot hold a list of lists");
            }
            item_types = Some(of_items);
        }
        Ok(Self { name: param.name.clone(), is_required: param.is_required, schema, types, item_types })
    }

    fn check(&self, values: &[Cow<'_, str>]) -> Result<()> {
        if values.is_empty() {
            return if self.is_required { Err(self.refusal("is required")) } else { Ok(()) };
        }
        if values.len() > 1 && self.item_types.is_none() {
            return Err(self.refusal("must be given only once"));
        }
        let mut misfit = None;
        for reading in self.readings(values) {
            match self.schema.check(&reading) {
                Ok(()) => return Ok(()),
                Err(error) => misfit = misfit.or(Some(error)),
            }
        }
        let Some(misfit) = misfit else {
            let wanted = self.item_types.as_ref().unwrap_or(&self.types).iter().map(|kind| kind.in_words());
            return Err(self.refusal(&format!("must be {}", wanted.collect::<Vec<_>>().join(" or "))));
        };
        let faults = misfit.errors().iter().map(|fault| {
            let pointer = format!("{}{}", self.pointer(), fault["pointer"].as_str().unwrap_or_default());
            json!({ "pointer": pointer, "detail": fault["detail"] })
        });
        Err(self.refusal("does not fit its schema").with_errors(faults.collect()))
    }

    /// The JSON values that the texts may stand for.
    fn readings(&self, values: &[Cow<'_, str>]) -> Vec<Json> {
        let mut readings = Vec::new();
        if let [text] = values {
            readings.extend(self.types.iter().filter_map(|kind| kind.read(text)));
        }
        if let Some(types) = &self.item_types {
            let items = values.iter().map(|text| types.iter().find_map(|kind| kind.read(text)));
            readings.extend(items.collect::<Option<Vec<_>>>().map(Json::array));
        }
        readings
    }

    fn pointer(&self) -> String {
        format!("/{}", self.name.replace('~', "~0").replace('/', "~1"))
    }

    fn refusal(&self, why: &str) -> Error {
        let message = format!("the parameter `{}` {why}", self.name);
        let fault = json!({ "pointer": self.pointer(), "detail": message });
        Error::bad_request(message).with_errors(vec![fault])
    }
}

impl Type {
    /// Only JSON's own spellings count, and an integer has only digits, since upstreams differ on `010` and `1e2`.
    fn read(self, text: &str) -> Option<Json> {
        let is_spelt_right = match self {
            Self::Integer => text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-'),
            Self::Number => text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte)),
            Self::Boolean => matches!(text, "true" | "false"),
            Self::Text => return Some(Json::string(text)),
            Self::List => false,
        };
        if is_spelt_right { Json::new(text.to_owned()).ok() } else { None }
    }

    fn in_words(self) -> &'static str {
        match self {
            Self::Integer => "an integer",
            Self::Number => "a number",
            Self::Boolean => "true or false",
            Self::Text => "text",
            Self::List => "a list",
        }
    }
}

fn branches(schema: &Value) -> impl Iterator<Item = &Value> {
    ["anyOf", "oneOf", "allOf"].into_iter().flat_map(|key| schema[key].as_array().into_iter().flatten())
}

fn items_of(schema: &Value) -> Option<&Value> {
    schema.get("items").or_else(|| branches(schema).find_map(items_of))
}

fn types_of(schema: &Value) -> Result<Vec<Type>, &'static str> {
    let mut types = Vec::new();
    add_types(schema, &mut types)?;
    if types.is_empty() {
        types.push(Type::Text);
    }
    types.sort();
    types.dedup();
    Ok(types)
}

/// Where no `type` is written, the keywords tell it. Text would pass a `maximum` unchecked.
fn add_types(schema: &Value, types: &mut Vec<Type>) -> Result<(), &'static str> {
    const NO_OBJECTS: &str = "a URL cannot hold an object; declare each of its fields as a parameter";

    if let Some(written) = schema.get("type") {
        for name in written.as_array().map_or(std::slice::from_ref(written), Vec::as_slice) {
            match name.as_str() {
                Some("integer") => types.push(Type::Integer),
                Some("number") => types.push(Type::Number),
                Some("boolean") => types.push(Type::Boolean),
                Some("string") => types.push(Type::Text),
                Some("array") => types.push(Type::List),
                Some("object") => return Err(NO_OBJECTS),
                _ => {}
            }
        }
        return Ok(());
    }
    if schema.get("$ref").is_some() {
        return Err("write the parameter's `type` beside its `$ref`, so that its text can be read");
    }
    for choice in schema["enum"].as_array().into_iter().flatten().chain(schema.get("const")) {
        match choice {
            Value::Number(number) if number.is_f64() => types.push(Type::Number),
            Value::Number(_) => types.push(Type::Integer),
            Value::Bool(_) => types.push(Type::Boolean),
            Value::String(_) => types.push(Type::Text),
            Value::Array(_) => types.push(Type::List),
            Value::Object(_) => return Err(NO_OBJECTS),
            Value::Null => {}
        }
    }
    for branch in branches(schema) {
        add_types(branch, types)?;
    }
    if schema.get("items").is_some() {
        types.push(Type::List);
    }
    if types.is_empty() && OF_NUMBERS.iter().any(|keyword| schema.get(keyword).is_some()) {
        types.push(Type::Number);
    }
    Ok(())
}
