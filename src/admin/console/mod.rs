//! The console's files, embedded. They are plain HTML, CSS and JavaScript modules, with no build step.

use http::{HeaderValue, Method, header};

use crate::Response;

/// The page may run its own scripts and call its own origin, and nothing else.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! embed {
    ($($name:literal),*) => { &[$(($name, include_str!($name))),*] };
}

const FILES: &[(&str, &str)] = embed!(
    "index.html",
    "console.css",
    "icon.svg",
    "api.js",
    "app.js",
    "calls.js",
    "certificates.js",
    "dom.js",
    "graph.js",
    "messages.js",
    "pending.js",
    "requests.js",
    "routes.js",
    "stub-editor.js",
    "stubs.js",
    "try.js",
    "unmatched.js",
    "upstreams.js",
    "waterfall.js"
);

/// The file at `name`, relative to wherever the console is mounted.
pub(crate) fn file(method: &Method, name: &str) -> Option<Response> {
    if method != Method::GET {
        return None;
    }
    let name = if name.is_empty() { "index.html" } else { name };
    let (_, content) = FILES.iter().find(|(known, _)| *known == name)?;
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    let response = Response::new(*content).with_header(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    Some(response.with_header(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY)))
}
