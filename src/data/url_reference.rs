//! From one path and query to the next: by a URL that an answer names, or by a parameter.

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use super::url_path;

const NOT_IN_URLS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
const NOT_IN_PARAMETERS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The path and query that `url` names in an answer to `current`. Any scheme and host in it are dropped.
///
/// `prefixes` are the paths of the upstream's hosts. `current` and the result are without them.
pub(crate) fn follow(url: &str, current: &str, prefixes: &[&str]) -> Result<String, &'static str> {
    let url = url.trim().split('#').next().unwrap_or_default();
    let url = utf8_percent_encode(url, NOT_IN_URLS).to_string();
    let current_path = path_of(current);
    let target = if let Some(rest) = after_authority(&url)? {
        below_prefix(rest, prefixes)
    } else if url.starts_with('/') {
        below_prefix(&url, prefixes)
    } else if url.is_empty() {
        current.to_owned()
    } else if url.starts_with('?') {
        [current_path, &url].concat()
    } else {
        let folder = current_path.rsplit_once('/').map_or("", |(folder, _)| folder);
        [folder, "/", url.trim_start_matches("./")].concat()
    };
    if url_path::has_dot_segment(path_of(&target)) {
        return Err("has a `.` or `..` segment");
    }
    Ok(target)
}

fn path_of(target: &str) -> &str {
    target.split('?').next().unwrap_or_default()
}

/// What follows the host, if the URL names one.
fn after_authority(url: &str) -> Result<Option<&str>, &'static str> {
    let first_segment = url.split(['/', '?']).next().unwrap_or_default();
    let rest = match first_segment.split_once(':') {
        None => url,
        Some((scheme, _)) if scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https") => {
            &url[scheme.len() + 1..]
        }
        Some(_) => return Err("is not an HTTP URL"),
    };
    match rest.strip_prefix("//") {
        Some(rest) => Ok(Some(&rest[rest.find(['/', '?']).unwrap_or(rest.len())..])),
        None if rest.len() < url.len() => Err("is not an HTTP URL"),
        None => Ok(None),
    }
}

/// A path that is under no prefix is taken as it is, and so is called under the prefix too.
fn below_prefix(target: &str, prefixes: &[&str]) -> String {
    let mut below = target;
    for prefix in prefixes {
        if let Some(rest) = target.strip_prefix(prefix)
            && (rest.is_empty() || rest.starts_with(['/', '?']))
            && rest.len() < below.len()
        {
            below = rest;
        }
    }
    if below.starts_with('/') { below.to_owned() } else { format!("/{below}") }
}

/// `target` with this parameter, in place of any that it has of that name.
pub(crate) fn with_parameter(target: &str, name: &str, value: &str) -> String {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let mut out = format!("{path}?");
    for pair in query.split('&') {
        let Some((own_name, _)) = form_urlencoded::parse(pair.as_bytes()).next() else { continue };
        if own_name != name {
            out.extend([pair, "&"]);
        }
    }
    out.extend(utf8_percent_encode(name, NOT_IN_PARAMETERS));
    out.push('=');
    out.extend(utf8_percent_encode(value, NOT_IN_PARAMETERS));
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from_items(url: &str) -> Result<String, &'static str> {
        follow(url, "/shop/items?p=1", &["/v1"])
    }

    #[test]
    fn the_host_the_prefix_and_the_fragment_are_dropped() {
        for url in
            ["https://other.test/v1/a?p=2#top", "HTTP://u:p@other.test:81/v1/a?p=2", "//other.test/a?p=2", "/v1/a?p=2"]
        {
            assert_eq!(from_items(url).unwrap(), "/a?p=2");
        }
    }

    #[test]
    fn a_prefix_is_made_of_whole_segments() {
        assert_eq!(from_items("/v10/a").unwrap(), "/v10/a");
    }

    #[test]
    fn a_relative_url_starts_at_the_current_one() {
        assert_eq!(from_items("?p=2 é").unwrap(), "/shop/items?p=2%20%C3%A9");
        assert_eq!(from_items("./more?at=12:00").unwrap(), "/shop/more?at=12:00");
    }

    #[test]
    fn a_url_that_climbs_or_is_not_http_is_refused() {
        for url in ["/v1/../admin", "../a", "/v1/%2e%2e/a", "file:///a", "http:a"] {
            assert!(from_items(url).is_err(), "{url}");
        }
    }

    #[test]
    fn a_parameter_replaces_those_of_its_name() {
        assert_eq!(with_parameter("/a?p=1&q=%20&%70=3", "p", "x&y="), "/a?q=%20&p=x%26y%3D");
    }

    #[test]
    fn fuzzed_urls_are_refused_or_give_a_path_that_does_not_climb() {
        let mut rng = fastrand::Rng::with_seed(26);
        let pieces = ["http:", "/", "//", "/v1", "?", "#", ".", "..", "%2e", "a", ":", "é", " ", "\\", "@"];
        for _ in 0..20_000 {
            let url: String = (0..rng.usize(..8)).map(|_| rng.choice(pieces).unwrap()).collect();
            let Ok(target) = from_items(&url) else { continue };
            assert!(target.starts_with('/') && target.is_ascii(), "{url}");
            assert!(!path_of(&target).split('/').any(|segment| segment == ".."), "{url}");
        }
    }
}
