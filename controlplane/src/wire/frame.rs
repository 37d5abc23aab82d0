//! The header that every message starts with (RFC 4271 section 4.1).

use super::notification::{Notification, reason};

pub const HEADER: usize = 19;
/// The longest message, unless RFC 8654 is negotiated.
pub const MAX_MESSAGE: usize = 4096;
pub const MAX_EXTENDED_MESSAGE: usize = 65_535;

const MARKER: [u8; 16] = [0xff; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Open = 1,
    Update = 2,
    Notification = 3,
    Keepalive = 4,
    Refresh = 5,
}

/// One whole message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub kind: Kind,
    /// The whole message, header included.
    pub bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The message at the start of `bytes`, or `None` if it is not all there yet.
    ///
    /// # Errors
    /// The header error to send (RFC 4271 section 6.1), as soon as the header is there.
    #[inline]
    pub fn first(bytes: &'a [u8], max_message: usize) -> Result<Option<Frame<'a>>, Notification> {
        let Some(&[ref marker @ .., high, low, code]) = bytes.first_chunk::<HEADER>() else { return Ok(None) };
        if *marker != MARKER {
            return Err(Notification::new(reason::NOT_SYNCHRONIZED, &[]));
        }
        let length = usize::from(u16::from_be_bytes([high, low]));
        let (kind, lengths) = match code {
            1 => (Kind::Open, 29..=MAX_MESSAGE),
            2 => (Kind::Update, 23..=max_message),
            3 => (Kind::Notification, 21..=max_message),
            4 => (Kind::Keepalive, HEADER..=HEADER),
            5 => (Kind::Refresh, 23..=max_message),
            _ => return Err(Notification::new(reason::BAD_MESSAGE_TYPE, &[code])),
        };
        if !lengths.contains(&length) {
            return Err(Notification::new(reason::BAD_MESSAGE_LENGTH, &[high, low]));
        }
        Ok(bytes.get(..length).map(|bytes| Frame { kind, bytes }))
    }

    #[inline]
    pub fn body(self) -> &'a [u8] {
        self.bytes.get(HEADER..).unwrap_or_default()
    }
}

/// The whole messages at the start of `bytes`, up to the first that is cut short or malformed.
pub fn frames(mut bytes: &[u8]) -> impl Iterator<Item = Frame<'_>> {
    std::iter::from_fn(move || {
        let frame = Frame::first(bytes, MAX_EXTENDED_MESSAGE).ok()??;
        bytes = &bytes[frame.bytes.len()..];
        Some(frame)
    })
}

/// Appends a message whose body `body` appends.
#[inline]
pub fn write(out: &mut Vec<u8>, kind: Kind, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    let mut header = [0xff; HEADER];
    header[18] = kind as u8;
    out.extend_from_slice(&header);
    body(out);
    let length = (out.len() - start) as u16;
    out[start + 16..start + 18].copy_from_slice(&length.to_be_bytes());
}

/// Splits off a field that has a two-octet length in front.
#[inline]
pub(super) fn split_counted(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(length).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(length: u16, code: u8) -> Vec<u8> {
        [&MARKER[..], &length.to_be_bytes(), &[code]].concat()
    }

    #[test]
    fn a_bad_header_is_refused_before_its_body_arrives() {
        let refusal =
            |bytes: &[u8], max| Frame::first(bytes, max).map(drop).map_err(|error| (error.reason, error.data));
        for (length, code) in [(18, 2), (22, 2), (4097, 2), (28, 1), (20, 4), (20, 3), (22, 5), (0, 4)] {
            assert_eq!(refusal(&header(length, code), MAX_MESSAGE), Err(((1, 2), length.to_be_bytes().to_vec())));
        }
        assert_eq!(refusal(&header(19, 6), MAX_MESSAGE), Err(((1, 3), vec![6])));
        assert_eq!(refusal(&[0; HEADER], MAX_MESSAGE), Err(((1, 1), vec![])));
        assert_eq!(refusal(&header(4096, 2), MAX_MESSAGE), Ok(()));
        assert_eq!(refusal(&header(65_535, 2), MAX_EXTENDED_MESSAGE), Ok(()));
        assert!(refusal(&header(4097, 1), MAX_EXTENDED_MESSAGE).is_err(), "an OPEN is never extended");
    }

    #[test]
    fn a_message_is_whole_only_with_its_last_byte() {
        let mut bytes = Vec::new();
        write(&mut bytes, Kind::Update, |out| out.extend([0; 4]));
        for cut in 0..bytes.len() {
            assert_eq!(Frame::first(&bytes[..cut], MAX_MESSAGE), Ok(None));
        }
        assert_eq!(Frame::first(&bytes, MAX_MESSAGE), Ok(Some(Frame { kind: Kind::Update, bytes: &bytes })));
    }
}
