//! A merger's `match`: what a request must have besides its method and path.

use http::{HeaderName, header, request::Parts, uri::Authority};

use crate::{data::host_pattern::HostPattern, message::cookies};

#[derive(Default)]
pub(crate) struct Conditions {
    /// Any host will do if there are none.
    pub(crate) hosts: Vec<HostPattern>,
    pub(crate) headers: Vec<(HeaderName, Expected)>,
    pub(crate) parameters: Vec<(String, Expected)>,
    pub(crate) cookies: Vec<(String, Expected)>,
}

pub(crate) enum Expected {
    Present(bool),
    OneOf(Vec<String>),
}

impl Conditions {
    pub(crate) fn hold_for(&self, head: &Parts) -> bool {
        let has_header = |(name, expected): &(HeaderName, Expected)| {
            expected.is_met_by(head.headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())))
        };
        let has_parameter = |(name, expected): &(String, Expected)| {
            let pairs = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
            expected.is_met_by(pairs.filter(|(key, _)| key == name).map(|(_, value)| value))
        };
        let has_cookie =
            |(name, expected): &(String, Expected)| expected.is_met_by(cookies::first(&head.headers, name).into_iter());
        self.takes_host(head)
            && self.headers.iter().all(has_header)
            && self.parameters.iter().all(has_parameter)
            && self.cookies.iter().all(has_cookie)
    }

    /// The headers on which it depends whether they hold.
    pub(super) fn tested_headers(&self) -> impl Iterator<Item = HeaderName> {
        let cookie = if self.cookies.is_empty() { None } else { Some(header::COOKIE) };
        self.headers.iter().map(|(name, _)| name.clone()).chain(cookie)
    }

    /// Whether a request must have some host, header or parameter, and not only lack one.
    pub(super) fn requires_something(&self) -> bool {
        let of_headers = self.headers.iter().map(|(_, expected)| expected);
        let mut all = of_headers.chain(self.parameters.iter().map(|(_, expected)| expected));
        !self.hosts.is_empty() || all.any(|expected| !matches!(expected, Expected::Present(false)))
    }

    fn takes_host(&self, head: &Parts) -> bool {
        let takes = |given: Authority| self.hosts.iter().any(|host| host.matches(given.host().trim_end_matches('.')));
        self.hosts.is_empty() || authority(head).is_some_and(takes)
    }
}

pub(super) fn authority(head: &Parts) -> Option<Authority> {
    Authority::try_from(head.headers.get(header::HOST)?.as_bytes()).ok()
}

impl Expected {
    fn is_met_by(&self, mut values: impl Iterator<Item = impl AsRef<str>>) -> bool {
        match self {
            Self::Present(wanted) => values.next().is_some() == *wanted,
            Self::OneOf(choices) => values.any(|value| choices.iter().any(|choice| choice == value.as_ref())),
        }
    }
}
