//! Which paths may name a file.

/// Whether routes, browsers and the file system all find the same segments in a request's path.
/// If they did not, a path could slip past the route that guards a folder, or a redirect could leave the site.
pub(super) fn has_one_reading(path: &str) -> bool {
    let has_escaped_slash = path.match_indices('%').any(|(at, _)| matches!(path.get(at..at + 3), Some("%2f" | "%2F")));
    !has_escaped_slash && !path.contains('\\') && !path.contains("//")
}

/// Whether a decoded path, relative to the root, stays in it and passes no dot file.
pub(super) fn is_public(name: &str) -> bool {
    name.split('/').all(|segment| is_public_segment(segment.as_bytes()))
}

pub(super) fn is_public_segment(segment: &[u8]) -> bool {
    if segment.is_empty() || segment.iter().any(|byte| matches!(byte, 0 | b'\\')) {
        return false;
    }
    // There, a colon names a drive or a file's hidden stream.
    if cfg!(windows) && segment.contains(&b':') {
        return false;
    }
    segment[0] != b'.' || segment == b".well-known"
}

#[cfg(test)]
mod tests {
    use std::path::{Component, Path};

    #[test]
    fn a_public_name_has_only_plain_components() {
        let mut rng = fastrand::Rng::with_seed(27);
        let pieces = ["/", ".", "..", "a", "\\", "\0", ".well-known", "é"];
        let mut public = 0;
        for _ in 0..20_000 {
            let name: String = (0..rng.usize(1..6)).map(|_| rng.choice(pieces).unwrap()).collect();
            if super::is_public(&name) {
                public += 1;
                assert!(Path::new(&name).components().all(|part| matches!(part, Component::Normal(_))), "{name}");
            }
        }
        assert!(public > 1000);
    }
}
