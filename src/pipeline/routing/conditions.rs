//! A merger's `match`: what a request must have besides its method and path.

use http::{HeaderName, header, request::Parts, uri::Authority};

use crate::data::host_pattern::HostPattern;

#[derive(Default)]
pub(crate) struct Conditions {
    /// Any host will do if there are none.
    pub(crate) hosts: Vec<HostPattern>,
    pub(crate) headers: Vec<(HeaderName, Expected)>,
    pub(crate) parameters: Vec<(String, Expected)>,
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
        self.takes_host(head) && self.headers.iter().all(has_header) && self.parameters.iter().all(has_parameter)
    }

    fn takes_host(&self, head: &Parts) -> bool {
        let authority = || Authority::try_from(head.headers.get(header::HOST)?.as_bytes()).ok();
        let takes = |given: Authority| self.hosts.iter().any(|host| host.matches(given.host().trim_end_matches('.')));
        self.hosts.is_empty() || authority().is_some_and(takes)
    }
}

impl Expected {
    fn is_met_by(&self, mut values: impl Iterator<Item = impl AsRef<str>>) -> bool {
        match self {
            Self::Present(wanted) => values.next().is_some() == *wanted,
            Self::OneOf(choices) => values.any(|value| choices.iter().any(|choice| choice == value.as_ref())),
        }
    }
}
