//! Makes a nested request that of the same caller, whatever was done to its headers.

use http::{HeaderMap, HeaderName, header, request::Parts};

use crate::{
    Result,
    pipeline::{plan::Guard, request::Exchange},
};

/// This comes before routing, which may go by the host or a cookie.
pub(super) fn add_client(head: &mut Parts, outer: &Exchange) {
    let of_client = &outer.root().inbound.head.headers;
    for name in [header::HOST, header::AUTHORIZATION, header::COOKIE] {
        copy(&name, of_client, &mut head.headers);
    }
    head.extensions = outer.inbound.head.extensions.clone();
    // A limit that refuses the nested request must not give back what the outer one has spent.
    #[cfg(feature = "rate-limit")]
    head.extensions.remove::<crate::pipeline::stages::rate_limit::Spent>();
}

/// Adds the keys and tokens that `guard` reads. Another merger would send them up, so it does not get them.
pub(super) fn add_credentials(head: &mut Parts, guard: &Guard, outer: &Exchange) -> Result<()> {
    let of_client = &outer.root().inbound.head;
    for auth in &guard.auths {
        for name in auth.key_headers() {
            copy(name, &of_client.headers, &mut head.headers);
        }
        for name in auth.token_parameters() {
            let pairs = of_client.uri.query().unwrap_or_default().split('&');
            for pair in pairs.filter(|pair| form_urlencoded::parse(pair.as_bytes()).any(|(key, _)| key == *name)) {
                let delimiter = if head.uri.query().is_some() { '&' } else { '?' };
                head.uri = format!("{}{delimiter}{pair}", head.uri).parse().map_err(http::Error::from)?;
            }
        }
    }
    Ok(())
}

fn copy(name: &HeaderName, from: &HeaderMap, to: &mut HeaderMap) {
    to.remove(name);
    for line in from.get_all(name) {
        to.append(name, line.clone());
    }
}
