//! Where a host is.

use http::{HeaderValue, Uri, uri::Authority};

#[derive(Clone, Debug)]
pub(crate) struct Address {
    pub(crate) is_https: bool,
    pub(crate) name: String,
    /// The name that its certificate must have.
    #[cfg_attr(not(feature = "tls"), allow(dead_code))]
    pub(crate) tls_name: String,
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
            tls_name: authority.host().trim_matches(['[', ']']).into(),
            port,
            authority: authority.as_str().parse().map_err(|_| expected())?,
            url: format!("{scheme}://{authority}{prefix}"),
            prefix,
        })
    }

    /// The same address, known by another name to TLS and in `Host`.
    pub(crate) fn named(self, server_name: &str) -> Result<Self, String> {
        let other = Self::parse(server_name).ok().filter(|_| !server_name.contains('/'));
        let other = other.ok_or("this must be a name such as \"api.example.com\", with no scheme")?;
        Ok(Self { tls_name: other.name, authority: other.authority, ..self })
    }

    /// If `url` leads to this host, the same place as a path on the gateway.
    pub(super) fn to_local(&self, url: &str) -> Option<String> {
        let (scheme, rest) = url.split_once("//")?;
        let default_port = match &*scheme.to_ascii_lowercase() {
            "" if self.is_https => 443,
            "https:" => 443,
            "http:" | "" => 80,
            _ => return None,
        };
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let authority: Authority = authority.parse().ok()?;
        let is_own = authority.host().trim_matches(['[', ']']).eq_ignore_ascii_case(&self.name)
            && authority.port_u16().unwrap_or(default_port) == self.port;
        let inside =
            path.strip_prefix(&self.prefix).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']));
        // A path that began with two slashes would name another site.
        is_own.then(|| format!("/{}", inside.unwrap_or(path).trim_start_matches(['/', '\\', '\t'])))
    }

    pub(crate) fn needs_lookup(&self) -> bool {
        self.name.parse::<std::net::IpAddr>().is_err()
    }
}

#[cfg(test)]
mod tests {
    use super::Address;

    fn local(url: &str) -> Option<String> {
        Address::parse("http://users.internal/v1").unwrap().to_local(url)
    }

    #[test]
    fn the_hosts_own_urls_become_paths_without_its_prefix() {
        let own = ["http://users.internal/v1/a?b#c", "HTTP://Users.Internal:80/v1", "//users.internal/v10"];
        assert_eq!(own.map(|url| local(url).unwrap()), ["/a?b#c", "/", "/v10"]);
    }

    #[test]
    fn other_urls_are_left_alone() {
        let others = ["https://users.internal/", "http://users.internal.test/", "/in?back=http://users.internal/"];
        assert_eq!(others.map(local), [None, None, None]);
    }

    #[test]
    fn the_path_never_names_another_site() {
        assert_eq!(local("http://users.internal/v1/\\/other.test").unwrap(), "/other.test");
    }
}
