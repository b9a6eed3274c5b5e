//! A header's value in the config: a template for each of its lines.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::{Scope, Template, Values};
use crate::Result;

pub(crate) struct HeaderLines(Vec<Template>);

impl HeaderLines {
    pub(crate) fn new(name: &HeaderName, lines: &[String], scope: &mut Scope) -> Result<Self, String> {
        let has_one_line =
            matches!(*name, header::AUTHORIZATION | header::CONTENT_TYPE | header::HOST | header::LOCATION);
        if has_one_line && lines.len() > 1 {
            return Err("this header can have only one line".into());
        }
        lines.iter().map(|text| Template::header(name, text, scope)).collect::<Result<_, _>>().map(Self)
    }

    /// Gives `add` each line that has its values.
    pub(crate) fn render(&self, values: &impl Values, mut add: impl FnMut(HeaderValue)) -> Result<()> {
        for template in &self.0 {
            if let Some(line) = template.render_header(values)? {
                add(line);
            }
        }
        Ok(())
    }

    /// Adds each such line.
    pub(crate) fn append(&self, name: &HeaderName, headers: &mut HeaderMap, values: &impl Values) -> Result<()> {
        self.render(values, |line| {
            headers.append(name, line);
        })
    }

    /// Likewise, but the first such line replaces those that are there.
    pub(crate) fn replace(&self, name: &HeaderName, headers: &mut HeaderMap, values: &impl Values) -> Result<()> {
        let mut is_first = true;
        for template in &self.0 {
            let Some(line) = template.render_header(values)? else { continue };
            if is_first {
                headers.insert(name, line);
            } else {
                headers.append(name, line);
            }
            is_first = false;
        }
        Ok(())
    }
}
