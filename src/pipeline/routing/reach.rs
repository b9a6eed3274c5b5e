//! Whether a route could take a path that has placeholders in it, each written `{}`.

use regex_syntax::hir::{HirKind, Look};

use super::Matcher;

/// So unlike that a route which takes them all takes any value.
const SAMPLES: [&str; 3] = ["1", "a-B_c", "~.%20"];

pub(crate) struct Reach<'m> {
    matcher: &'m Matcher,
    /// For each regex, the text that its paths must start with.
    starts: Vec<String>,
}

impl<'m> Reach<'m> {
    pub(crate) fn of(matcher: &'m Matcher) -> Self {
        let starts = match matcher.endpoint() {
            Some(_) => Vec::new(),
            None => matcher.route.patterns.iter().map(|pattern| required_start(pattern)).collect(),
        };
        Self { matcher, starts }
    }

    /// False only if no values would make it take the path.
    pub(crate) fn may_take(&self, outline: &str) -> bool {
        let Some((start, _)) = outline.split_once("{}") else { return self.matcher.captures(outline).is_some() };
        if self.matcher.endpoint().is_some() {
            return self.matcher.route.patterns.iter().any(|endpoint| segments_may_meet(endpoint.trim_end(), outline));
        }
        self.starts.iter().any(|own| own.starts_with(start) || start.starts_with(own))
    }

    pub(crate) fn always_takes(&self, outline: &str) -> bool {
        let takes = |sample: &&str| self.matcher.captures(&outline.replace("{}", sample)).is_some();
        self.matcher.conditions.is_none() && SAMPLES.iter().all(takes)
    }
}

fn segments_may_meet(endpoint: &str, outline: &str) -> bool {
    // Text that is escaped on its way has several spellings.
    let is_open = |segment: &str| segment.contains(['{', '%', ' ']) || !segment.is_ascii();
    let mut asked = outline.split('/').filter(|segment| !segment.is_empty());
    for own in endpoint.split('/').filter(|segment| !segment.is_empty()) {
        if own.starts_with("{*") {
            return true;
        }
        if !asked.next().is_some_and(|asked| asked == own || is_open(asked) || is_open(own)) {
            return false;
        }
    }
    asked.next().is_none()
}

fn required_start(pattern: &str) -> String {
    let Ok(hir) = regex_syntax::parse(pattern) else { return String::new() };
    if let HirKind::Concat(parts) = hir.kind()
        && let [first, second, ..] = &parts[..]
        && *first.kind() == HirKind::Look(Look::Start)
        && let HirKind::Literal(literal) = second.kind()
    {
        return literal.0.iter().take_while(|byte| byte.is_ascii()).map(|byte| char::from(*byte)).collect();
    }
    String::new()
}
