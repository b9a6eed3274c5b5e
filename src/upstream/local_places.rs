//! Takes a host's name and prefix out of the URLs in its answer, since a client cannot reach it by them.

use http::{HeaderValue, header};

use super::{Address, Outgoing};
use crate::{
    Response,
    message::{headers::FORWARDED_HOST, places},
};

/// On an answer, the paths that it names outside its host's prefix. No call can go to them.
#[derive(Clone)]
pub(crate) struct OutsidePrefix(pub(crate) Vec<String>);

/// `hosts` begins with the one that answered.
pub(super) fn localise(response: &mut Response, request: &Outgoing, hosts: &[&Address]) {
    let sent = request.headers.map();
    // The name by which the client called is a public one.
    let alias = sent.get(header::HOST).filter(|host| Some(*host) != sent.get(FORWARDED_HOST));
    let mut outside = Vec::new();
    for name in places::NAMES {
        // In a composed reply, links are data.
        if name != header::LINK || request.is_passed_through {
            places::rewrite(response.headers_mut(), &name, |url| local(url, hosts, alias, &mut outside));
        }
    }
    if !outside.is_empty() {
        response.0.extensions_mut().insert(OutsidePrefix(outside));
    }
}

fn local(url: &str, hosts: &[&Address], alias: Option<&HeaderValue>, outside: &mut Vec<String>) -> Option<String> {
    let (host, path) = if places::is_rooted(url) {
        (hosts.first()?, url)
    } else {
        hosts.iter().find_map(|host| Some((host, host.path_in(url, alias)?)))?
    };
    let below = host.below_prefix(path);
    // A path that began with two slashes would name another site.
    let local = format!("/{}", below.unwrap_or(path).trim_start_matches(['/', '\\', '\t']));
    if below.is_none() {
        outside.push(local.clone());
    }
    Some(local)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(host: &Address, url: &str) -> Option<String> {
        local(url, &[host], None, &mut Vec::new())
    }

    fn of_users(url: &str) -> Option<String> {
        of(&Address::parse("http://users.internal/v1").unwrap(), url)
    }

    #[test]
    fn the_hosts_own_urls_become_paths_without_its_prefix() {
        let own = ["http://users.internal/v1/a?b#c", "HTTP://Users.Internal:80/v1", "//users.internal/v10", "/v1/a"];
        assert_eq!(own.map(|url| of_users(url).unwrap()), ["/a?b#c", "/", "/v10", "/a"]);
    }

    #[test]
    fn other_urls_are_left_alone() {
        for url in ["https://users.internal/", "http://users.internal.test/", "in?back=http://users.internal/"] {
            assert_eq!(of_users(url), None);
        }
    }

    #[test]
    fn the_server_name_is_the_hosts_own_with_or_without_its_port() {
        let host = Address::parse("https://127.0.0.1:8443").unwrap().named("shop.internal").unwrap();
        for url in ["https://shop.internal/a", "https://shop.internal:8443/a"] {
            assert_eq!(of(&host, url).unwrap(), "/a");
        }
    }

    #[test]
    fn the_path_never_names_another_site() {
        for url in ["http://users.internal/v1/\\/other.test", "/v1//other.test"] {
            assert_eq!(of_users(url).unwrap(), "/other.test");
        }
    }
}
