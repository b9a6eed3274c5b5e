//! Credentials by their names.

use std::sync::LazyLock;

use regex::Regex;

/// Long words count anywhere in a name. Short ones count only as its last word, so that `compass` is no `pass`.
static SECRET: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?x-u)
        (?i: authorization | cookie | secret | passw | passphrase | passcode | session | signature | credential
            | (?:api|private|access|signing|encryption|master|license|subscription|auth) [-_.]? key
            | (?:access|refresh|auth) [-_.]? token
            | card [-_.]? number
            | ^ (?:x-)? auth $
            | ^ sig $
            | -jwt-
        )
        | (?: ^ | [-_.\[] ) (?i: pass | pwd | pin | otp | totp | cvv | cvc | jwt | dpop ) \]? $
        | [a-z] (?: Pass | Pwd | Pin | Otp | Cvv | Cvc | Jwt | JWT ) $";
    Regex::new(pattern).expect("the regex is valid")
});

/// These hold a credential, unless the name is `HARMLESS`.
static DOUBTFUL: LazyLock<Regex> = LazyLock::new(|| Regex::new("(?i-u)token|-key$").expect("the regex is valid"));

/// A cursor is not a credential, and a recording must tell pages apart.
static HARMLESS: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?ix-u)
        (?: page | next | continuation | next [-_.]? (?:sync|forward|backward) ) [-_.\[]? token \]? $
        | idempotency-key $
        | ^ sec-websocket-key $";
    Regex::new(pattern).expect("the regex is valid")
});

/// Whether a header, parameter or field of this name is likely to hold a credential.
pub(crate) fn is_secret(name: &str) -> bool {
    SECRET.is_match(name) || (DOUBTFUL.is_match(name) && !HARMLESS.is_match(name))
}

/// Like [`is_secret`], with the names that mean a credential only in a query or a form, such as OAuth's `code`.
pub(super) fn is_secret_parameter(name: &str) -> bool {
    const NAMES: [&str; 13] = [
        "key",
        "code",
        "auth_code",
        "authcode",
        "code_verifier",
        "device_code",
        "user_code",
        "oauth_verifier",
        "assertion",
        "client_assertion",
        "samlresponse",
        "samlart",
        "ticket",
    ];
    NAMES.iter().any(|known| known.eq_ignore_ascii_case(name)) || is_secret(name)
}
