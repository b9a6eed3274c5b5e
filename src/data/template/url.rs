//! The template for an adapter's `path`, which may have a query.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{Escape, Part, Scope, Source, Values, lacks_optional, render_each, write_parts};
use crate::{Error, Result, data::url_path::has_dot_segment};

const NOT_IN_URLS: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}').add(b'\\');

#[derive(Debug, Default)]
pub(crate) struct UrlTemplate {
    path: Vec<Part>,
    parameters: Vec<Vec<Part>>,
}

impl UrlTemplate {
    pub(crate) fn new(text: &str, scope: &mut Scope) -> Result<Self, String> {
        if text.starts_with("http://") || text.starts_with("https://") {
            return Err("this is a whole URL; the scheme and host go in `host`".into());
        }
        let mut url = Self::default();
        for part in scope.parse(text, |before| if before.contains('?') { Escape::Query } else { Escape::Path })? {
            match part {
                Part::Text(text) => url.push_text(&utf8_percent_encode(&text, NOT_IN_URLS).to_string()),
                placeholder => url.open_end().push(placeholder),
            }
        }
        url.parameters.retain(|parts| !parts.is_empty());
        if has_dot_segment(scope.filled(text, "x").split('?').next().unwrap_or_default()) {
            return Err("a path cannot have a `.` or `..` segment".into());
        }
        Ok(url)
    }

    fn push_text(&mut self, mut text: &str) {
        loop {
            let delimiter = if self.parameters.is_empty() { '?' } else { '&' };
            let (head, rest) = text.split_once(delimiter).map_or((text, None), |(head, rest)| (head, Some(rest)));
            if !head.is_empty() {
                self.open_end().push(Part::Text(head.into()));
            }
            let Some(rest) = rest else { return };
            self.parameters.push(Vec::new());
            text = rest;
        }
    }

    fn open_end(&mut self) -> &mut Vec<Part> {
        self.parameters.last_mut().unwrap_or(&mut self.path)
    }

    /// The names of the parameters that this sets, even if a list leaves them out of some requests.
    pub(crate) fn parameter_names(&self) -> Vec<String> {
        let name = |parts: &Vec<Part>| match parts.first()? {
            Part::Text(text) => form_urlencoded::parse(text.as_bytes()).next().map(|(name, _)| name.into_owned()),
            _ => None,
        };
        self.parameters.iter().filter_map(name).collect()
    }

    /// The path with `{}` for each placeholder, or `None` if `may_span` says that one may hold several segments.
    pub(crate) fn outline(&self, may_span: impl Fn(&Source) -> bool) -> Option<String> {
        let pieces = self.path.iter().map(|part| match part {
            Part::Text(text) => Some(text.as_str()),
            Part::Placeholder(placeholder) if !may_span(&placeholder.source) => Some("{}"),
            _ => None,
        });
        pieces.collect()
    }

    /// Whether it has no placeholder, and so is the same in every request.
    pub(crate) fn is_fixed(&self) -> bool {
        self.path.iter().chain(self.parameters.iter().flatten()).all(|part| matches!(part, Part::Text(_)))
    }

    /// Like [`render`](Self::render), but a placeholder with no value stays as it is written.
    pub(crate) fn sketch(&self, values: &impl Values) -> String {
        let sketch = |parts: &Vec<Part>| match render_each(parts, values) {
            Ok(texts) if !lacks_optional(parts, values) => texts.join("&"),
            _ => parts.iter().map(|part| sketch_part(part, values)).collect(),
        };
        let path = sketch(&self.path);
        let query = self.parameters.iter().map(sketch).collect::<Vec<_>>().join("&");
        format!("/{}{}{query}", path.strip_prefix('/').unwrap_or(&path), if query.is_empty() { "" } else { "?" })
    }

    /// Whether [`leads_nowhere`](Self::leads_nowhere) can ever hold.
    pub(crate) fn may_lead_nowhere(&self) -> bool {
        self.path.iter().any(|part| matches!(part, Part::Placeholder(placeholder) if placeholder.is_optional))
    }

    /// Whether an optional value in the path is absent, so that there is nothing to call.
    pub(crate) fn leads_nowhere(&self, values: &impl Values) -> bool {
        lacks_optional(&self.path, values)
    }

    /// The values of the captures with which the path would come out as `path`. Each but the last takes as little as it can.
    pub(crate) fn captures_in<'p>(&self, path: &'p str, values: &impl Values) -> Option<Vec<(&str, &'p str)>> {
        let mut start = String::new();
        // Each capture's name, and the text that follows it.
        let mut captures: Vec<(&str, String)> = Vec::new();
        for part in &self.path {
            if let Part::Placeholder(placeholder) = part
                && let Source::Capture(name) = &placeholder.source
            {
                captures.push((name, String::new()));
                continue;
            }
            let text = captures.last_mut().map_or(&mut start, |(_, text)| text);
            write_parts(text, std::slice::from_ref(part), values).ok()?;
        }
        let mut rest = path.strip_prefix('/')?.strip_prefix(start.strip_prefix('/').unwrap_or(&start))?;
        let (last_name, end) = captures.pop()?;
        let mut found = Vec::new();
        for (name, text) in captures {
            let (value, after) = rest.split_once(&text)?;
            found.push((name, value));
            rest = after;
        }
        found.push((last_name, rest.strip_suffix(&end)?));
        Some(found)
    }

    #[inline]
    pub(crate) fn render_path(&self, values: &impl Values) -> Result<String> {
        if self.leads_nowhere(values) {
            return Err(Error::protocol("an optional value in the path is absent"));
        }
        let mut url = String::with_capacity(64);
        write_parts(&mut url, &self.path, values)?;
        if !url.starts_with('/') {
            url.insert(0, '/');
        }
        // Values that are safe apart may still spell `..` side by side.
        if has_dot_segment(&url) {
            return Err(Error::bad_request("the values in the request would climb the upstream's path"));
        }
        Ok(url)
    }

    pub(crate) fn render(&self, values: &impl Values) -> Result<String> {
        let mut url = self.render_path(values)?;
        let mut delimiter = '?';
        for parts in &self.parameters {
            for parameter in render_each(parts, values)? {
                url.push(std::mem::replace(&mut delimiter, '&'));
                url.push_str(&parameter);
            }
        }
        Ok(url)
    }
}

fn sketch_part(part: &Part, values: &impl Values) -> String {
    let parts = std::slice::from_ref(part);
    let mut out = String::new();
    let has_value = !lacks_optional(parts, values) && write_parts(&mut out, parts, values).is_ok();
    if !has_value && let Part::Placeholder(placeholder) = part {
        out.extend(["{", &placeholder.written, "}"]);
    }
    out
}
