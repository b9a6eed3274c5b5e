//! Text with placeholders. Each placeholder knows where it lands, and is escaped for that place.

mod body;
mod escape;
mod lines;
mod parse;
#[cfg(test)]
mod tests;
mod url;

use std::{borrow::Cow, sync::Arc};

use http::{HeaderName, HeaderValue, header};

use self::escape::Escape;
use super::json::Path;
use crate::{Error, Json, Result};

pub(crate) use self::{
    lines::HeaderLines,
    parse::{RESERVED_NAMES, Reads, Scope, has_doubled_braces},
    url::UrlTemplate,
};

#[cfg(any(feature = "cli", feature = "jwt", feature = "rate-limit"))]
pub(crate) const QUOTE_HINT: &str = r#"a name with unusual characters goes in quotes, as in {user."dc:title"}"#;

/// Text with placeholders such as `{query.page}`. A kind gets one from [`Options`](crate::Options),
/// and fills it in with [`Env::render`](crate::Env::render).
pub struct Template {
    parts: Vec<Part>,
    content_type: &'static str,
    reads_request: bool,
}

/// Its text is left out, since a variable may have put a secret there.
impl std::fmt::Debug for Template {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Template").field("content_type", &self.content_type).finish_non_exhaustive()
    }
}

#[derive(Debug)]
enum Part {
    Text(String),
    Placeholder(Placeholder),
    /// The members of a JSON object or array, or a form's fields. One whose optional value is absent is left out.
    Entries(Separator, Vec<Vec<Part>>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Separator {
    Comma,
    Ampersand,
}

#[derive(Clone, Debug)]
pub(crate) struct Placeholder {
    written: Box<str>,
    pub(crate) source: Source,
    default: Option<Box<str>>,
    escape: Escape,
    /// It is written with `?`.
    pub(crate) is_optional: bool,
    filter: Option<Filter>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Filter {
    /// Joins a list with commas, and refuses what the upstream would split differently.
    Csv,
    /// Joins a list with commas.
    Join,
    Url,
    Base64,
}

/// Where a placeholder's value comes from.
#[derive(Clone, Debug)]
pub(crate) enum Source {
    Capture(Box<str>),
    Query(Box<str>),
    Header(HeaderName),
    Cookie(Box<str>),
    Form(Box<str>),
    Body(Path),
    Jwt(Path),
    /// The id of this run of the request.
    Run,
    Item(Path),
    Adapter(Arc<str>, Path),
    /// A header of an adapter's response, or else its status.
    Response(Arc<str>, Option<HeaderName>),
}

pub(crate) enum Value<'a> {
    /// Part of the path, with its escapes as the client sent them.
    Capture(&'a str),
    Text(Cow<'a, str>),
    Data(Json),
}

/// What fills placeholders in.
pub(crate) trait Values {
    fn look_up(&self, source: &Source) -> Result<Option<Value<'_>>>;

    /// Whether the value is yet to come. What holds it is left out, as for an optional value that is absent.
    fn is_pending(&self, _source: &Source) -> bool {
        false
    }
}

impl Template {
    /// The media type of the text: JSON, XML or plain, going by how it was written.
    pub fn content_type(&self) -> HeaderValue {
        HeaderValue::from_static(self.content_type)
    }

    /// Whether it takes any value from the client's request, which is then to blame if the value does not fit.
    pub fn reads_request(&self) -> bool {
        self.reads_request
    }

    pub(crate) fn text(text: &str, scope: &mut Scope) -> Result<Self, String> {
        Self::plain(text, scope, |_| Escape::None)
    }

    pub(crate) fn header(name: &HeaderName, text: &str, scope: &mut Scope) -> Result<Self, String> {
        if HeaderValue::from_bytes(text.as_bytes()).is_err() {
            return Err("a header cannot hold a line break or another control character".into());
        }
        let whole = scope.sole_placeholder(text).is_some();
        Self::plain(text, scope, |before| match *name {
            header::COOKIE | header::SET_COOKIE if !whole => Escape::Cookie,
            header::LOCATION if !whole && before.contains('?') => Escape::Query,
            header::LOCATION if !whole && is_in_authority(before) => Escape::Authority,
            header::LOCATION if !whole => Escape::Path,
            _ => Escape::Header,
        })
    }

    fn plain(text: &str, scope: &mut Scope, escape: impl Fn(&str) -> Escape) -> Result<Self, String> {
        Ok(Self::new(scope.parse(text, escape)?, body::TEXT, scope))
    }

    fn new(parts: Vec<Part>, content_type: &'static str, scope: &Scope) -> Self {
        fn reads_request(part: &Part, scope: &Scope) -> bool {
            match part {
                Part::Text(_) => false,
                Part::Placeholder(Placeholder { source: Source::Item(_), .. }) => scope.has_clients_item,
                Part::Placeholder(placeholder) => placeholder.source.is_request(),
                Part::Entries(_, entries) => entries.iter().flatten().any(|part| reads_request(part, scope)),
            }
        }
        Self { reads_request: parts.iter().any(|part| reads_request(part, scope)), parts, content_type }
    }

    pub(crate) fn render(&self, values: &impl Values) -> Result<String> {
        let mut out = String::new();
        write_parts(&mut out, &self.parts, values)?;
        Ok(out)
    }

    /// `None` if a placeholder that has no default has no value, or if the text is empty.
    pub(crate) fn render_if_present(&self, values: &impl Values) -> Result<Option<String>> {
        for placeholder in self.placeholders().filter(|placeholder| placeholder.default.is_none()) {
            if values.look_up(&placeholder.source)?.is_none_or(|value| value.is_null()) {
                return Ok(None);
            }
        }
        let text = self.render(values)?;
        Ok(if text.is_empty() { None } else { Some(text) })
    }

    /// Those of a template that is plain text.
    pub(crate) fn placeholders(&self) -> impl Iterator<Item = &Placeholder> {
        self.parts.iter().filter_map(|part| match part {
            Part::Placeholder(placeholder) => Some(placeholder),
            Part::Text(_) | Part::Entries(..) => None,
        })
    }

    /// One text for each element, where a placeholder holds a list.
    pub(crate) fn render_each(&self, values: &impl Values) -> Result<Vec<String>> {
        render_each(&self.parts, values)
    }

    /// The plain text before its first placeholder, and that after its last.
    pub(crate) fn ends(&self) -> (&str, &str) {
        fn text(part: Option<&Part>) -> &str {
            if let Some(Part::Text(text)) = part { text } else { "" }
        }
        (text(self.parts.first()), text(self.parts.last()))
    }

    /// `None` if an optional value is absent.
    pub(crate) fn render_header(&self, values: &impl Values) -> Result<Option<HeaderValue>> {
        if lacks_optional(&self.parts, values) {
            return Ok(None);
        }
        HeaderValue::from_bytes(self.render(values)?.as_bytes()).map(Some).map_err(Error::other)
    }
}

/// Whether the start of a URL has reached its host, and not yet its path.
fn is_in_authority(start: &str) -> bool {
    let is_scheme = |before: &str| !before.contains('/') && (before.is_empty() || before.ends_with(':'));
    start.split_once("//").is_some_and(|(before, after)| is_scheme(before) && !after.contains(['/', '#']))
}

fn write_parts(out: &mut String, parts: &[Part], values: &impl Values) -> Result<()> {
    parts.iter().try_for_each(|part| match part {
        Part::Text(text) => {
            out.push_str(text);
            Ok(())
        }
        Part::Placeholder(placeholder) if placeholder.is_absent(values) => {
            out.push_str(if placeholder.escape.takes_null() { "null" } else { "" });
            Ok(())
        }
        Part::Placeholder(placeholder) => placeholder.write(out, &placeholder.value(values)?),
        Part::Entries(separator, entries) => write_entries(out, *separator, entries, values),
    })
}

fn write_entries(out: &mut String, separator: Separator, entries: &[Vec<Part>], values: &impl Values) -> Result<()> {
    let present = entries.iter().filter(|parts| !lacks_optional(parts, values));
    if separator == Separator::Ampersand {
        let fields = present.map(|parts| render_each(parts, values)).collect::<Result<Vec<_>>>()?;
        out.push_str(&fields.concat().join("&"));
        return Ok(());
    }
    for (index, parts) in present.enumerate() {
        if index > 0 {
            out.push(',');
        }
        write_parts(out, parts, values)?;
    }
    Ok(())
}

fn lacks_optional(parts: &[Part], values: &impl Values) -> bool {
    parts.iter().any(|part| matches!(part, Part::Placeholder(placeholder) if placeholder.is_absent(values)))
}

fn render_each(parts: &[Part], values: &impl Values) -> Result<Vec<String>> {
    if lacks_optional(parts, values) {
        return Ok(Vec::new());
    }
    let mut texts = vec![String::new()];
    let mut is_repeated = false;
    for part in parts {
        let Part::Placeholder(placeholder) = part else {
            texts.iter_mut().try_for_each(|out| write_parts(out, std::slice::from_ref(part), values))?;
            continue;
        };
        let value = placeholder.value(values)?;
        match placeholder.repeats_for(&value) {
            None => texts.iter_mut().try_for_each(|out| placeholder.write(out, &value))?,
            Some(_) if is_repeated => return Err(placeholder.fault("is a second list where only one can repeat")),
            Some(elements) => {
                texts = vec![texts.concat(); elements.len()];
                is_repeated = true;
                texts.iter_mut().zip(&elements).try_for_each(|(out, element)| placeholder.write(out, element))?;
            }
        }
    }
    Ok(texts)
}

impl Value<'_> {
    fn is_null(&self) -> bool {
        matches!(self, Self::Data(data) if data.is_null())
    }

    fn list(&self) -> Option<Vec<Self>> {
        let Self::Data(data) = self else { return None };
        Some(data.elements()?.filter(|element| !element.is_null()).map(Self::Data).collect())
    }
}

impl Placeholder {
    /// Fails as rendering would, so that a bad request is refused before any adapter fires.
    pub(crate) fn check(&self, values: &impl Values) -> Result<()> {
        if self.is_absent(values) {
            return Ok(());
        }
        let value = self.value(values)?;
        if self.escape == Escape::Query
            && let Some(elements) = self.repeats_for(&value)
        {
            return elements.iter().try_for_each(|element| self.write(&mut String::new(), element));
        }
        self.write(&mut String::new(), &value)
    }

    fn joins(&self) -> bool {
        matches!(self.filter, Some(Filter::Csv | Filter::Join))
    }

    /// The elements of a list that is not joined.
    fn repeats_for<'a>(&self, value: &Value<'a>) -> Option<Vec<Value<'a>>> {
        if self.joins() { None } else { value.list() }
    }

    /// The value before it is escaped. Two that are equal render the same.
    pub(crate) fn raw_value(&self, values: &impl Values) -> Option<bytes::Bytes> {
        match values.look_up(&self.source) {
            Ok(Some(Value::Data(data))) => Some(data.into_bytes()),
            _ => None,
        }
    }

    /// One element's part in a batch's list, or `None` if it is optional and absent.
    pub(crate) fn batched_value(&self, values: &impl Values) -> Result<Option<Json>> {
        if self.is_absent(values) {
            return Ok(None);
        }
        self.check(values)?;
        match self.value(values)? {
            Value::Data(data) if matches!(data.as_bytes(), [b'{' | b'[' | b'n', ..]) => {
                Err(self.fault("must be text or a number to be batched"))
            }
            Value::Data(data) => Ok(Some(data)),
            Value::Text(text) => Ok(Some(Json::string(&text))),
            Value::Capture(text) => Ok(Some(Json::string(text))),
        }
    }

    /// Whether a list can stand where this does.
    pub(crate) fn takes_list(&self) -> bool {
        self.joins() || self.escape == Escape::Query || self.escape.takes_null()
    }

    pub(crate) fn written(&self) -> &str {
        &self.written
    }

    /// Whether a request fails without its value.
    pub(crate) fn is_required(&self) -> bool {
        !self.is_optional && self.default.is_none()
    }

    fn is_absent(&self, values: &impl Values) -> bool {
        let is_empty =
            |value: Value<'_>| value.is_null() || (self.joins() && value.list().is_some_and(|list| list.is_empty()));
        values.is_pending(&self.source)
            || (self.is_optional && values.look_up(&self.source).is_ok_and(|found| found.is_none_or(is_empty)))
    }

    pub(crate) fn is_capture(&self) -> bool {
        matches!(self.source, Source::Capture(_))
    }

    fn value<'a>(&'a self, values: &'a impl Values) -> Result<Value<'a>> {
        let found = values.look_up(&self.source);
        let is_null = matches!(&found, Ok(Some(Value::Data(data))) if data.is_null());
        match (found, &self.default) {
            (Ok(Some(value)), _) if !is_null => Ok(value),
            (Ok(_), Some(default)) => Ok(self.default_value(default)),
            (Ok(Some(null)), None) if self.escape.takes_null() => Ok(null),
            (Ok(_), None) => Err(self.fault("has no value")),
            (Err(error), _) => Err(error),
        }
    }

    /// `{body.count:-0}` gives a number, as the value that it stands in for would be.
    fn default_value<'a>(&self, default: &'a str) -> Value<'a> {
        if self.source.is_json()
            && self.escape.takes_null()
            && let Ok(typed) = Json::new(default.to_owned())
        {
            return Value::Data(typed);
        }
        Value::Text(default.into())
    }

    fn write(&self, out: &mut String, value: &Value<'_>) -> Result<()> {
        let written = match self.filter {
            Some(Filter::Csv) => {
                self.escape.write_csv(out, value.list().as_deref().unwrap_or(std::slice::from_ref(value)))
            }
            Some(Filter::Join) if let Some(elements) = value.list() => self.escape.write_joined(out, &elements),
            Some(Filter::Url) if !value.is_null() => self.escape.write_percent_encoded(out, value),
            Some(Filter::Base64) if !value.is_null() => self.escape.write_base64(out, value),
            _ => self.escape.write(out, value),
        };
        written.map_err(|why| self.fault(why))
    }

    fn fault(&self, why: &str) -> Error {
        let message = format!("{{{}}} {why}", self.written);
        if self.source.is_request() { Error::bad_request(message) } else { Error::protocol(message) }
    }
}

impl Source {
    pub(crate) fn is_request(&self) -> bool {
        !matches!(self, Self::Item(_) | Self::Adapter(..) | Self::Response(..))
    }

    fn is_json(&self) -> bool {
        !matches!(
            self,
            Self::Capture(_)
                | Self::Query(_)
                | Self::Header(_)
                | Self::Cookie(_)
                | Self::Form(_)
                | Self::Run
                | Self::Response(_, Some(_))
        )
    }
}
