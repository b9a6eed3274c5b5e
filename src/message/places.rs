//! The headers in which a response names other resources.

use http::{HeaderMap, HeaderName, header};

use super::headers;

/// Past this many in one line, links are left as they are.
const MAX_LINKS: usize = 256;

pub(crate) const NAMES: [HeaderName; 3] = [header::LOCATION, header::CONTENT_LOCATION, header::LINK];

/// One pass over a few names is cheaper than three lookups.
pub(crate) fn are_in(headers: &HeaderMap) -> bool {
    headers.keys().any(|name| matches!(*name, header::LOCATION | header::CONTENT_LOCATION | header::LINK))
}

/// Replaces each URL in the header `name` for which `change` gives another.
pub(crate) fn rewrite(headers: &mut HeaderMap, name: &HeaderName, mut change: impl FnMut(&str) -> Option<String>) {
    let header::Entry::Occupied(mut lines) = headers.entry(name) else { return };
    for line in lines.iter_mut() {
        let text = String::from_utf8_lossy(line.as_bytes());
        let changed = if name == header::LINK { Some(rewrite_links(&text, &mut change)) } else { change(&text) };
        if let Some(changed) = changed
            && changed != text
        {
            *line = headers::value(changed);
        }
    }
}

/// A link's URLs are its target, in angle brackets, and its quoted `anchor` (RFC 8288).
fn rewrite_links(line: &str, change: &mut impl FnMut(&str) -> Option<String>) -> String {
    let mut out = String::new();
    let mut rest = line;
    for _ in 0..MAX_LINKS {
        let Some(open) = rest.find(['<', '"']) else { break };
        let (before, after) = rest.split_at(open + 1);
        let is_target = before.ends_with('<');
        let Some(close) = (if is_target { after.find('>') } else { closing_quote(after) }) else { break };
        let inside = &after[..close];
        let is_anchor = before.to_ascii_lowercase().ends_with("anchor=\"");
        let changed = if is_target || is_anchor { change(inside) } else { None };
        out.extend([before, changed.as_deref().unwrap_or(inside), &after[close..=close]]);
        rest = &after[close + 1..];
    }
    out + rest
}

/// The target of the first link whose relation is `next`.
pub(crate) fn next_link(headers: &HeaderMap) -> Option<String> {
    for line in headers.get_all(header::LINK) {
        let line = String::from_utf8_lossy(line.as_bytes());
        let mut rest = &*line;
        while let Some((_, link)) = rest.split_once('<')
            && let Some((target, after)) = link.split_once('>')
        {
            let (parameters, others) = link_parameters(after);
            if is_next(&parameters) {
                return Some(target.into());
            }
            rest = others;
        }
    }
    None
}

/// The parameters up to the comma that ends a link, and the text from there on.
fn link_parameters(text: &str) -> (Vec<&str>, &str) {
    let mut parameters = Vec::new();
    let mut start = 0;
    let mut at = 0;
    while let Some(&byte) = text.as_bytes().get(at) {
        match byte {
            b'"' => at = closing_quote(&text[at + 1..]).map_or(text.len() - 1, |close| at + 1 + close),
            b';' => {
                parameters.push(&text[start..at]);
                start = at + 1;
            }
            b',' => break,
            _ => {}
        }
        at += 1;
    }
    parameters.push(&text[start..at]);
    (parameters, &text[at..])
}

/// Only a link's first `rel` counts, and it may list several relations.
fn is_next(parameters: &[&str]) -> bool {
    for (name, value) in parameters.iter().filter_map(|parameter| parameter.split_once('=')) {
        if name.trim().eq_ignore_ascii_case("rel") {
            let mut relations = value.trim().trim_matches('"').split_whitespace();
            return relations.any(|relation| relation.eq_ignore_ascii_case("next"));
        }
    }
    false
}

fn closing_quote(text: &str) -> Option<usize> {
    let mut is_escaped = false;
    for (at, byte) in text.bytes().enumerate() {
        if byte == b'"' && !is_escaped {
            return Some(at);
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    None
}

/// A URL's path, and its query and fragment.
pub(crate) fn split_path(url: &str) -> (&str, &str) {
    url.split_at(url.find(['?', '#']).unwrap_or(url.len()))
}

/// Whether it is a path from the root. To a browser, `//`, `/\` and a slash before a tab can each begin another site's name.
pub(crate) fn is_rooted(url: &str) -> bool {
    url.strip_prefix('/').is_some_and(|rest| !rest.starts_with(['/', '\\', '\t']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_links_target_and_anchor_are_urls() {
        let line = r#"</a,b>; title="x \" </c>"; anchor="/d", </e>; rel=next"#;
        let changed = rewrite_links(line, &mut |url| Some(url.to_uppercase()));
        assert_eq!(changed, r#"</A,B>; title="x \" </c>"; anchor="/D", </E>; rel=next"#);
    }

    fn next_in(line: &str) -> Option<String> {
        next_link(&HeaderMap::from_iter([(header::LINK, http::HeaderValue::from_bytes(line.as_bytes()).unwrap())]))
    }

    #[test]
    fn the_next_link_is_found_by_its_relation_alone() {
        let line = r#"</a>; title="x, </b>; rel=next"; rel=prev, </c>; rel="next-archive", </d,e;f>; REL="last Next""#;
        assert_eq!(next_in(line).unwrap(), "/d,e;f");
    }

    #[test]
    fn a_next_link_is_found_before_any_fuzzed_text() {
        let mut rng = fastrand::Rng::with_seed(26);
        let pieces = ["<", ">", "\"", "\\", ",", ";", "é", "/a", "rel=", "prev"];
        for _ in 0..5000 {
            let noise: String = (0..rng.usize(..12)).map(|_| rng.choice(pieces).unwrap()).collect();
            assert_eq!(next_in(&noise), None, "{noise}");
            assert_eq!(next_in(&format!("</n>; rel=next, {noise}")).unwrap(), "/n");
        }
    }

    #[test]
    fn fuzzed_links_stay_as_they_are_if_their_urls_do() {
        let mut rng = fastrand::Rng::with_seed(22);
        let pieces = ["<", ">", "\"", "\\", ",", ";", "é", "/a", "anchor="];
        for _ in 0..5000 {
            let line: String = (0..rng.usize(..12)).map(|_| rng.choice(pieces).unwrap()).collect();
            assert_eq!(rewrite_links(&line, &mut |url| Some(url.into())), line);
        }
    }
}
