//! Credentials by their shapes, whatever they are called.

use std::{borrow::Cow, sync::LazyLock};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use regex::{Captures, Regex};

use super::MASK;

static SHAPE: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?x-u)
        # JSON in base64, as a JWT begins. Inside a word it needs its dots too.
        \b eyJ [\w.-]{16,}
        | e[wy][AJo0] [\w-]{12,} \. e[wy] [\w-]+ \. [\w.-]*
        | \b v[1-4] \. (?:local|public) \. [\w.-]{20,}
        # Keys whose issuers mark them with a prefix.
        | \b (?: [sr]k_live_ | [sr]k_test_ | whsec_ | github_pat_ | glpat- | xox[abeprs]- | ya29\. | hv[bs]\. ) [\w.-]{10,}
        | \b (?: gh[oprsu]_ | npm_ | shpat_ ) [[:alnum:]]{30,}
        | \b (?: sk- | AIza ) [\w-]{32,}
        | \b A[KS]IA [A-Z0-9]{16} \b
        | -----BEGIN [A-Z\ ]* PRIVATE\ KEY----- (?su:.*?) (?: -----END [A-Z\ ]* ----- | $ )
        | \b (?i:bearer) [\ +]+ (?<bearer> [\w.~+/-]{8,} =* )
        | \b (?i:basic) [\ +]+ (?<basic> [[:alnum:]+/]{4,} =* )
        | :// (?u:[^/?@:\ \n\x22]*) : (?<password> (?u:[^/?@\ \n\x22]+) ) @";
    Regex::new(pattern).expect("the regex is valid")
});

pub(super) fn mask(text: Cow<'_, str>) -> Cow<'_, str> {
    if !SHAPE.is_match(&text) {
        return text;
    }
    SHAPE.replace_all(&text, replacement).into_owned().into()
}

pub(super) fn are_in(text: &str) -> bool {
    mask(text.into()) != text
}

fn replacement(found: &Captures<'_>) -> String {
    let whole = found.get_match();
    let secret = match (found.name("bearer"), found.name("basic"), found.name("password")) {
        (Some(token), ..) if is_word(token.as_str()) => return whole.as_str().into(),
        (_, Some(login), _) if !is_login(login.as_str()) => return whole.as_str().into(),
        (Some(part), ..) | (_, Some(part), _) | (.., Some(part)) => part,
        (None, None, None) => whole,
    };
    let mut masked = whole.as_str().to_owned();
    masked.replace_range(secret.start() - whole.start()..secret.end() - whole.start(), MASK);
    masked
}

/// As in "bearer authentication", or a challenge's `Bearer error_uri=`.
fn is_word(text: &str) -> bool {
    text.trim_end_matches(['=', '.']).bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
}

/// Whether it is `user:password` in base64, and not the next word of a sentence.
fn is_login(text: &str) -> bool {
    let decoded = STANDARD_NO_PAD.decode(text.trim_end_matches('=')).unwrap_or_default();
    decoded.contains(&b':') && str::from_utf8(&decoded).is_ok()
}
