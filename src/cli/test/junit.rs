//! The results as JUnit's XML, which CI systems show.

use std::fmt::Write;

use super::Outcome;

pub(super) fn report(files: &[(String, Vec<Outcome>)]) -> String {
    let counts = |outcomes: &mut dyn Iterator<Item = &Outcome>| {
        let (tests, failures) =
            outcomes.fold((0, 0), |(all, failed), one| (all + 1, failed + usize::from(!one.differences.is_empty())));
        format!(r#"tests="{tests}" failures="{failures}" errors="0""#)
    };
    let all = counts(&mut files.iter().flat_map(|(_, outcomes)| outcomes));
    let mut out = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {all}>\n");
    for (file, outcomes) in files {
        let file = escaped(file);
        _ = writeln!(out, r#"  <testsuite name="{file}" {}>"#, counts(&mut outcomes.iter()));
        for Outcome { name, place, took, differences } in outcomes {
            _ = write!(
                out,
                r#"    <testcase classname="{file}" name="{}" time="{:.3}">"#,
                escaped(name),
                took.as_secs_f64()
            );
            if let Some(first) = differences.first() {
                let text = escaped(&format!("{place}\n{}", differences.join("\n")));
                _ = write!(out, r#"<failure message="{}">{text}</failure>"#, escaped(first));
            }
            out.push_str("</testcase>\n");
        }
        out.push_str("  </testsuite>\n");
    }
    out + "</testsuites>\n"
}

/// XML cannot hold most control characters in any form.
fn escaped(text: &str) -> String {
    let is_illegal = |char: char| (char.is_control() && char != '\n') || matches!(char, '\u{fffe}' | '\u{ffff}');
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace(is_illegal, " ")
}
