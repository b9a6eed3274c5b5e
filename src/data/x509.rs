//! What a certificate says of itself: whom it is for, and when. Nothing is verified here.

use jiff::{Timestamp, civil::DateTime, tz::Offset};

use super::der::{Der, INTEGER, OBJECT_ID, OCTET_STRING, SEQUENCE};

const BOOLEAN: u8 = 0x01;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const VERSION: u8 = 0xa0;
const EXTENSIONS: u8 = 0xa3;
const DNS_NAME: u8 = 0x82;
const SUBJECT_ALT_NAME: &[u8] = &[0x55, 0x1d, 0x11];

pub(crate) struct Summary {
    /// Its DNS names, in lower case. They are sorted, so that a renewal does not change a metric's labels.
    pub(crate) names: Vec<String>,
    #[cfg_attr(not(feature = "acme"), allow(dead_code))]
    pub(crate) not_before: Timestamp,
    pub(crate) not_after: Timestamp,
}

pub(crate) fn summary(certificate: &[u8]) -> Option<Summary> {
    let mut fields = Der(certificate).take(SEQUENCE)?.take(SEQUENCE)?;
    fields.take(VERSION);
    let _serial = fields.take(INTEGER)?;
    let _algorithm = fields.take(SEQUENCE)?;
    let _issuer = fields.take(SEQUENCE)?;
    let mut validity = fields.take(SEQUENCE)?;
    let not_before = time(&mut validity)?;
    let not_after = time(&mut validity)?;
    let mut names = dns_names(fields).unwrap_or_default();
    names.sort();
    Some(Summary { names, not_before, not_after })
}

fn time(validity: &mut Der<'_>) -> Option<Timestamp> {
    let text = match validity.take(UTC_TIME) {
        Some(Der(short @ [b'0'..=b'4', ..])) => [b"20", short].concat(),
        Some(Der(short)) => [b"19", short].concat(),
        None => validity.take(GENERALIZED_TIME)?.0.to_vec(),
    };
    let time = DateTime::strptime("%Y%m%d%H%M%SZ", text).ok()?;
    // The last second of 9999 stands for "never", and is just beyond what a timestamp holds.
    Some(Offset::UTC.to_timestamp(time).unwrap_or(Timestamp::MAX))
}

fn dns_names(fields: Der<'_>) -> Option<Vec<String>> {
    let mut extensions = with_tag(fields, EXTENSIONS).pop()?.take(SEQUENCE)?;
    loop {
        let mut extension = extensions.take(SEQUENCE)?;
        if extension.take(OBJECT_ID)?.0 == SUBJECT_ALT_NAME {
            extension.take(BOOLEAN);
            let names = with_tag(extension.take(OCTET_STRING)?.take(SEQUENCE)?, DNS_NAME);
            return Some(names.iter().map(|name| String::from_utf8_lossy(name.0).to_ascii_lowercase()).collect());
        }
    }
}

fn with_tag(mut values: Der<'_>, wanted: u8) -> Vec<Der<'_>> {
    let mut found = Vec::new();
    while let Some(&tag) = values.0.first()
        && let Some(value) = values.take(tag)
    {
        if tag == wanted {
            found.push(value);
        }
    }
    found
}

#[cfg(all(test, feature = "default"))]
mod tests {
    use super::summary;

    fn sample() -> Vec<u8> {
        let mut wanted =
            rcgen::CertificateParams::new(["A.test".into(), "10.0.0.1".into(), "*.b.test".into()]).unwrap();
        wanted.not_before = rcgen::date_time_ymd(1999, 2, 3);
        wanted.not_after = rcgen::date_time_ymd(2051, 4, 5);
        wanted.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap().der().to_vec()
    }

    #[test]
    fn the_dns_names_and_both_forms_of_time_are_read() {
        let read = summary(&sample()).unwrap();
        assert_eq!(read.names, ["*.b.test", "a.test"]);
        assert_eq!(read.not_before.to_string(), "1999-02-03T00:00:00Z");
        assert_eq!(read.not_after.to_string(), "2051-04-05T00:00:00Z");
    }

    #[test]
    fn fuzzed_certificates_are_read_or_refused() {
        crate::data::fuzz::bytes(&[&sample()], |certificate| summary(certificate).is_some());
    }
}
