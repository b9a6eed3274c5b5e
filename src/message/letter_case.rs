//! The letter case of header names. hyper's server keeps it in an extension that only hyper can read or make,
//! so both are done by running hyper's client on a pipe in memory.

use http::{Extensions, HeaderMap};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{Body, Request};

/// Extensions with which hyper spells a response's headers as `names` are.
pub(crate) async fn extensions_for(names: &[String]) -> Extensions {
    let Some(seen) = call_in_memory(Request::default(), names).await else { return Extensions::new() };
    seen.answer_extensions
}

/// The name of each line of `headers`, as it was spelt in the request that came with `extensions`, or in title case.
pub(crate) async fn names_in(headers: HeaderMap, extensions: Extensions) -> Vec<String> {
    let mut request = Request::new(Body::default());
    *request.headers_mut() = headers;
    *request.extensions_mut() = extensions;
    let Some(seen) = call_in_memory(request, &[]).await else { return Vec::new() };
    let head = String::from_utf8_lossy(&seen.request_head);
    head.lines().filter_map(|line| Some(line.split_once(':')?.0.to_owned())).collect()
}

struct Seen {
    request_head: Vec<u8>,
    answer_extensions: Extensions,
}

async fn call_in_memory(request: Request, answer_names: &[String]) -> Option<Seen> {
    let mut answer = "HTTP/1.1 204 No Content\r\n".to_owned();
    for name in answer_names {
        answer.extend([name, ": 0\r\n"]);
    }
    answer.push_str("\r\n");
    let (ours, mut theirs) = tokio::io::duplex(4 << 10);
    let mut builder = hyper::client::conn::http1::Builder::new();
    builder.preserve_header_case(true).title_case_headers(true).max_headers(answer_names.len());
    let (mut sender, connection) = builder.handshake(TokioIo::new(ours)).await.ok()?;
    let serve = async move {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            if theirs.read_buf(&mut head).await.ok()? == 0 {
                return None;
            }
        }
        theirs.write_all(answer.as_bytes()).await.ok()?;
        Some(head)
    };
    let (response, _, request_head) = tokio::join!(sender.send_request(request), connection, serve);
    Some(Seen { request_head: request_head?, answer_extensions: response.ok()?.into_parts().0.extensions })
}
