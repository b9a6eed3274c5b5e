//! As much of DER as it takes to read a key or a certificate.

pub(crate) const SEQUENCE: u8 = 0x30;
pub(crate) const INTEGER: u8 = 0x02;
#[cfg(feature = "jwt")]
pub(crate) const BIT_STRING: u8 = 0x03;
pub(crate) const OCTET_STRING: u8 = 0x04;
pub(crate) const OBJECT_ID: u8 = 0x06;

/// The DER values that are left to read.
pub(crate) struct Der<'a>(pub(crate) &'a [u8]);

impl Der<'_> {
    /// The content of the next value, if it has this tag.
    pub(crate) fn take(&mut self, tag: u8) -> Option<Self> {
        let (length, rest) = match self.0.strip_prefix(&[tag])? {
            [short @ ..=0x7f, rest @ ..] | [0x81, short, rest @ ..] => (usize::from(*short), rest),
            [0x82, high, low, rest @ ..] => (usize::from(u16::from_be_bytes([*high, *low])), rest),
            _ => return None,
        };
        let (content, rest) = rest.split_at_checked(length)?;
        self.0 = rest;
        Some(Self(content))
    }
}
