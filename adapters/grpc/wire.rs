//! gRPC's headers, and the framing of its messages.

use std::time::Duration;

use bytes::{Buf, Bytes};
use percent_encoding::percent_decode;

use crate::{
    ErrorKind, Request, Result,
    http::{HeaderValue, Version, header},
    prelude::*,
};

/// `grpc-timeout` has at most eight digits.
const MAX_MILLIS: u128 = 99_999_999;

pub(super) fn request(mut request: Request, message: &[u8], left: Duration) -> Request {
    let headers = request.headers_mut();
    // These would be the client's, and would describe another call than this.
    let foreign: Vec<_> = headers.keys().filter(|name| name.as_str().starts_with("grpc-")).cloned().collect();
    foreign.into_iter().chain([header::ACCEPT]).for_each(|name| _ = headers.remove(name));
    headers.insert(header::CONTENT_TYPE, const { HeaderValue::from_static("application/grpc") });
    headers.insert(header::TE, const { HeaderValue::from_static("trailers") });
    if let Ok(timeout) = HeaderValue::try_from(format!("{}m", left.as_millis().clamp(1, MAX_MILLIS))) {
        headers.insert("grpc-timeout", timeout);
    }
    *request.body_mut() = [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat().into();
    *request.version_mut() = Version::HTTP_2;
    request
}

pub(super) fn body_of(response: &Response) -> Result<Bytes> {
    let body = response.body().to_bytes().filter(|_| response.headers().contains_key("grpc-status"));
    body.ok_or_else(|| Error::new(ErrorKind::Protocol, "the answer is not gRPC's"))
}

pub(super) fn messages(mut body: Bytes) -> impl Iterator<Item = Result<Bytes>> {
    std::iter::from_fn(move || {
        let (is_compressed, length) = (body.try_get_u8().ok()? != 0, body.try_get_u32().map(|length| length as usize));
        match length {
            Ok(length) if length <= body.len() && !is_compressed => Some(Ok(body.split_to(length))),
            _ => {
                body.clear();
                Some(Err(Error::new(ErrorKind::Protocol, "a message is cut short, or is compressed unasked")))
            }
        }
    })
}

/// The status as a client may be shown it.
pub(super) fn failure_as_json(response: Response) -> Result<Response> {
    let code = response.headers().get("grpc-status").and_then(|code| code.to_str().ok()?.parse::<u32>().ok());
    let Some(code) = code else { return Ok(response) };
    let message =
        response.headers().get("grpc-message").map(|text| percent_decode(text.as_bytes()).decode_utf8_lossy());
    let text = serde_json::to_vec(&serde_json::json!({ "code": code, "message": message.unwrap_or_default() }))?;
    Ok(with_json(response, text))
}

pub(super) fn with_json(mut response: Response, text: Vec<u8>) -> Response {
    *response.body_mut() = text.into();
    response.with_header(header::CONTENT_TYPE, const { HeaderValue::from_static("application/json") })
}

#[cfg(test)]
mod tests {
    #[test]
    fn random_bytes_give_messages_that_they_hold_or_an_error() {
        let mut rng = fastrand::Rng::with_seed(15);
        for _ in 0..5000 {
            let body: Vec<u8> = (0..rng.usize(..24)).map(|_| rng.choice([0, 0, 0, 0, 1, 2, 255]).unwrap()).collect();
            if let Ok(messages) = super::messages(body.clone().into()).collect::<Result<Vec<_>, _>>() {
                assert_eq!(messages.iter().map(|message| 5 + message.len()).sum::<usize>(), body.len());
            }
        }
    }
}
