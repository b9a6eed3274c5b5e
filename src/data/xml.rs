//! XML as JSON: elements become keys, repeated ones arrays, attributes `@name`, and text stays a string.

use bytes::Bytes;
use encoding_rs::Encoding;
use indexmap::IndexMap;
use quick_xml::{
    Reader, XmlVersion,
    escape::resolve_xml_entity,
    events::{BytesRef, BytesStart, Event},
};

use super::{
    charset,
    json::{MAX_DEPTH, Path, path::Step},
};
use crate::{Error, Json, Result};

#[derive(Default)]
struct Element {
    name: String,
    members: IndexMap<String, Vec<Json>>,
    text: String,
}

/// No entity is ever resolved but XML's own five, so none can read a file or grow without bound.
/// `arrays` are the paths of the elements that are always a list.
pub(crate) fn to_json(body: Bytes, declared: Option<&'static Encoding>, arrays: &[Path]) -> Result<Json> {
    let encoding = declared.or_else(|| encoding_in_prolog(&body));
    let body = charset::transcode(body, encoding)?;
    let text = std::str::from_utf8(&body).map_err(|_| Error::protocol("the body is not valid UTF-8"))?;
    let document = read(text, arrays).map_err(|why| Error::protocol("the body is not well-formed XML").because(why))?;
    Json::new(document.into_bytes())
}

fn read(text: &str, arrays: &[Path]) -> Result<Json, crate::error::BoxError> {
    let mut reader = Reader::from_str(text);
    let mut open = Vec::new();
    let mut current = Element::default();
    reader.config_mut().expand_empty_elements = true;
    loop {
        match reader.read_event()? {
            Event::Start(_) if open.len() == MAX_DEPTH as usize => return Err("it is nested too deeply".into()),
            Event::Start(tag) => open.push(std::mem::replace(&mut current, Element::open(&tag)?)),
            Event::End(_) => {
                let lists = lists_in(&open, &current, arrays);
                let mut closed = std::mem::replace(&mut current, open.pop().ok_or("a tag is closed twice")?);
                current.members.entry(std::mem::take(&mut closed.name)).or_default().push(closed.into_json(&lists));
            }
            Event::Text(text) => current.text.push_str(&text.xml10_content()),
            Event::CData(text) => current.text.push_str(&text.xml10_content()),
            Event::GeneralRef(reference) => current.text.push_str(&resolve(&reference)?),
            Event::Eof => break,
            _ => {}
        }
    }
    let roots: usize = current.members.values().map(Vec::len).sum();
    if !open.is_empty() || roots != 1 || !current.text.trim().is_empty() {
        return Err("it must be one element, closed".into());
    }
    let lists = lists_in(&open, &current, arrays);
    Ok(current.into_json(&lists))
}

/// The names of the element's children that are always a list. The first of its `parents` is the document.
fn lists_in<'p>(parents: &[Element], element: &Element, arrays: &'p [Path]) -> Vec<&'p str> {
    let mut names = Vec::new();
    for path in arrays {
        let Some((Step::Named(name, _), before)) = path.0.split_last() else { continue };
        let mut way = parents.iter().chain([element]).skip(1).zip(before);
        if before.len() == parents.len() && way.all(|(element, step)| step.takes_key(element.name.as_bytes())) {
            names.push(&**name);
        }
    }
    names
}

pub(crate) fn resolve(reference: &BytesRef<'_>) -> Result<String, crate::error::BoxError> {
    let known =
        reference.resolve_char_ref()?.map(String::from).or_else(|| resolve_xml_entity(reference).map(String::from));
    known.ok_or_else(|| format!("the entity &{}; is not expanded", &**reference).into())
}

impl Element {
    fn open(tag: &BytesStart<'_>) -> Result<Self, quick_xml::Error> {
        let mut element = Self { name: tag.name().0.into(), ..Self::default() };
        // The library's own check for duplicates is quadratic.
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute?;
            let value = Json::string(&attribute.normalized_value(XmlVersion::Implicit1_0)?);
            element.members.insert(format!("@{}", attribute.key.0), vec![value]);
        }
        Ok(element)
    }

    fn into_json(mut self, lists: &[&str]) -> Json {
        for name in lists {
            self.members.entry((*name).into()).or_default();
        }
        if self.members.is_empty() {
            return Json::string(&self.text);
        }
        let mut members = Vec::with_capacity(self.members.len() + 1);
        for (name, mut values) in self.members {
            let is_lone = values.len() == 1 && !lists.contains(&name.as_str());
            let value = if is_lone { values.remove(0) } else { Json::array(values) };
            members.push((name, value));
        }
        let text = self.text.trim();
        if !text.is_empty() {
            members.push(("#text".into(), Json::string(text)));
        }
        Json::object(members)
    }
}

fn encoding_in_prolog(body: &[u8]) -> Option<&'static Encoding> {
    let prolog = body.strip_prefix(b"<?xml")?;
    let prolog = std::str::from_utf8(&prolog[..memchr::memchr(b'>', prolog)?]).ok()?;
    let label = prolog.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    // A prolog that could be read as ASCII is not UTF-16, whatever it claims.
    Encoding::for_label(label.as_bytes()).map(Encoding::output_encoding)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn convert(xml: &str) -> Result<String> {
        to_json(xml.to_owned().into(), None, &[]).map(|json| json.to_string())
    }

    #[test]
    fn elements_attributes_and_text_each_have_their_place() {
        let xml = r#"<?xml version="1.0" encoding="utf-16"?><r id="1&amp;"> <n>1</n><e/><n u="kg">2&#33;</n><c><![CDATA[<x>]]> &lt;</c></r>"#;
        let json = r##"{"r":{"@id":"1&","n":["1",{"@u":"kg","#text":"2!"}],"e":"","c":"<x> <"}}"##;
        assert_eq!(convert(xml).unwrap(), json);
    }

    #[test]
    fn entities_are_never_expanded() {
        for declaration in [r#"<!ENTITY e SYSTEM "file:///nonexistent">"#, r#"<!ENTITY e "ha">"#] {
            let error = convert(&format!("<!DOCTYPE r [{declaration}]><r>&e;</r>")).unwrap_err();
            assert!(error.to_string().contains("&e; is not expanded"), "{error}");
        }
    }

    #[test]
    fn what_is_not_one_element_is_refused() {
        for xml in ["plain", "<a>", "<a></b>", "<a/><b/>", "<a/>x", &"<a>".repeat(100_000)] {
            assert!(convert(xml).is_err(), "{xml:.20}");
        }
    }
}
