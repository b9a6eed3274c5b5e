//! Where a host is.

use http::{HeaderValue, Uri};

#[derive(Clone, Debug)]
pub(crate) struct Address {
    pub(crate) is_https: bool,
    pub(crate) name: String,
    pub(crate) port: u16,
    pub(crate) authority: HeaderValue,
    /// The host's own path, with no trailing slash.
    pub(crate) prefix: String,
    pub(crate) url: String,
}

impl Address {
    /// Takes a URL, or `name:port` for plain HTTP.
    pub(crate) fn parse(written: &str) -> Result<Self, String> {
        let written = written.trim();
        let (scheme, rest) = written.split_once("://").unwrap_or(("http", written));
        let scheme = scheme.to_ascii_lowercase();
        if rest.split('/').next().is_some_and(|authority| authority.contains('@')) {
            return Err("a host cannot hold a user or password; set an Authorization header instead".into());
        }
        let wrong = |why: &str| format!("`{written}` is not a host: {why}");
        if !matches!(&*scheme, "http" | "https") {
            return Err(wrong("the scheme must be http or https"));
        }
        if rest.contains(['?', '#', '{']) {
            return Err(wrong("a query or a placeholder goes in `path`"));
        }
        let expected = || wrong("write it as http://name:port");
        let uri: Uri = format!("{scheme}://{rest}").parse().map_err(|_| expected())?;
        let authority = uri.authority().filter(|authority| !authority.host().is_empty()).ok_or_else(expected)?;
        let is_https = scheme == "https";
        let port = match authority.port_u16() {
            None if authority.as_str() == authority.host() => [80, 443][usize::from(is_https)],
            port => port.filter(|port| *port > 0).ok_or_else(|| wrong("the port must be from 1 to 65535"))?,
        };
        let prefix = uri.path().trim_end_matches('/').to_owned();
        Ok(Self {
            is_https,
            name: authority.host().trim_matches(['[', ']']).into(),
            port,
            authority: authority.as_str().parse().map_err(|_| expected())?,
            url: format!("{scheme}://{authority}{prefix}"),
            prefix,
        })
    }

    pub(super) fn needs_lookup(&self) -> bool {
        self.name.parse::<std::net::IpAddr>().is_err()
    }
}
