//! Paths that a route takes, made up from its regexes.

use regex_syntax::hir::{Class, Hir, HirKind};

use super::Matcher;

impl Matcher {
    /// One path for each regex.
    pub(crate) fn examples(&self) -> impl Iterator<Item = String> {
        let example =
            |pattern: &String| self.endpoint().map_or_else(|| sample(pattern), |path| Some(path.filled("1", "1")));
        self.route.patterns.iter().filter_map(example)
    }
}

fn sample(pattern: &str) -> Option<String> {
    fn write(hir: &Hir, out: &mut String) {
        match hir.kind() {
            HirKind::Literal(literal) => out.push_str(&String::from_utf8_lossy(&literal.0)),
            HirKind::Class(Class::Unicode(class)) => {
                let holds =
                    |char: &char| class.ranges().iter().any(|range| (range.start()..=range.end()).contains(char));
                out.extend(['1', 'a'].into_iter().find(holds).or(class.ranges().first().map(|range| range.start())));
            }
            HirKind::Repetition(repeat) => (0..repeat.min).for_each(|_| write(&repeat.sub, out)),
            HirKind::Capture(group) => write(&group.sub, out),
            HirKind::Concat(parts) => parts.iter().for_each(|part| write(part, out)),
            HirKind::Alternation(choices) => write(&choices[0], out),
            _ => {}
        }
    }
    let mut path = String::new();
    write(&regex_syntax::parse(pattern).ok()?, &mut path);
    Some(if path.starts_with('/') { path } else { format!("/{path}") })
}
