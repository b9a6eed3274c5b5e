//! Reading a credential from a request, and comparing it.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use subtle::{Choice, ConstantTimeEq};

use crate::Error;

/// Compares with every secret, in a time that depends on no secret's content or length.
pub(crate) fn is_among(given: &[u8], secrets: &[impl AsRef<[u8]>]) -> bool {
    let equals = |secret: &[u8]| {
        let pairs = given.iter().zip(secret.iter().cycle());
        pairs.fold(given.len().ct_eq(&secret.len()), |same, (a, b)| same & a.ct_eq(b))
    };
    secrets.iter().fold(Choice::from(0), |found, secret| found | equals(secret.as_ref())).into()
}

/// A credential that is given twice could be checked here as one and used upstream as the other.
pub(crate) fn sole<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    let mut lines = headers.get_all(name).iter();
    let first = lines.next()?;
    if lines.next().is_none() { Some(first) } else { None }
}

/// The `Authorization` header that bears a token, unless no header could hold it.
pub(crate) fn bearer(token: &str) -> Option<HeaderValue> {
    let mut header = HeaderValue::try_from(["Bearer ", token].concat()).ok()?;
    header.set_sensitive(true);
    Some(header)
}

pub(crate) fn bearer_token(authorization: &HeaderValue) -> Option<&str> {
    after_bearer(authorization.to_str().ok()?)
}

pub(crate) fn after_bearer(authorization: &str) -> Option<&str> {
    let (scheme, token) = authorization.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

pub(crate) fn unauthorized(message: String, challenge: &'static str) -> Error {
    Error::refuse(StatusCode::UNAUTHORIZED, message)
        .with_header(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge))
}
