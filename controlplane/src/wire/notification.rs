//! NOTIFICATION messages, and their words for the log.

use std::fmt;

use super::frame::{self, Kind};
use super::notification_data;

/// An error code and its subcode.
pub type Reason = (u8, u8);

macro_rules! reasons {
    ($($name:ident = $code:literal / $subcode:literal, $words:literal;)*) => {
        /// The error codes and subcodes that IANA lists.
        pub mod reason {
            $(pub const $name: super::Reason = ($code, $subcode);)*
        }

        fn words(reason: Reason) -> Option<&'static str> {
            match reason {
                $(reason::$name => Some($words),)*
                _ => None,
            }
        }
    };
}

reasons! {
    BAD_HEADER = 1/0, "message header error";
    NOT_SYNCHRONIZED = 1/1, "connection not synchronized";
    BAD_MESSAGE_LENGTH = 1/2, "bad message length";
    BAD_MESSAGE_TYPE = 1/3, "bad message type";
    BAD_OPEN = 2/0, "malformed OPEN";
    UNSUPPORTED_VERSION = 2/1, "unsupported version";
    BAD_PEER_AS = 2/2, "bad peer AS";
    BAD_IDENTIFIER = 2/3, "bad BGP identifier";
    UNSUPPORTED_PARAMETER = 2/4, "unsupported optional parameter";
    UNACCEPTABLE_HOLD_TIME = 2/6, "unacceptable hold time";
    UNSUPPORTED_CAPABILITY = 2/7, "unsupported capability";
    ROLE_MISMATCH = 2/11, "role mismatch";
    BAD_UPDATE = 3/0, "UPDATE error";
    MALFORMED_ATTRIBUTE_LIST = 3/1, "malformed attribute list";
    UNRECOGNIZED_ATTRIBUTE = 3/2, "unrecognized well-known attribute";
    MISSING_ATTRIBUTE = 3/3, "missing well-known attribute";
    BAD_ATTRIBUTE_FLAGS = 3/4, "attribute flags error";
    BAD_ATTRIBUTE_LENGTH = 3/5, "attribute length error";
    INVALID_ORIGIN = 3/6, "invalid ORIGIN";
    INVALID_NEXT_HOP = 3/8, "invalid NEXT_HOP";
    BAD_OPTIONAL_ATTRIBUTE = 3/9, "optional attribute error";
    INVALID_NETWORK = 3/10, "invalid network field";
    MALFORMED_AS_PATH = 3/11, "malformed AS_PATH";
    HOLD_TIMER_EXPIRED = 4/0, "hold timer expired";
    FSM_ERROR = 5/0, "state machine error";
    UNEXPECTED_IN_OPEN_SENT = 5/1, "unexpected message in OpenSent";
    UNEXPECTED_IN_OPEN_CONFIRM = 5/2, "unexpected message in OpenConfirm";
    UNEXPECTED_IN_ESTABLISHED = 5/3, "unexpected message in Established";
    CEASE = 6/0, "cease";
    PREFIX_LIMIT = 6/1, "maximum number of prefixes reached";
    ADMINISTRATIVE_SHUTDOWN = 6/2, "administrative shutdown";
    DECONFIGURED = 6/3, "peer de-configured";
    ADMINISTRATIVE_RESET = 6/4, "administrative reset";
    CONNECTION_REJECTED = 6/5, "connection rejected";
    CONFIGURATION_CHANGE = 6/6, "other configuration change";
    COLLISION = 6/7, "connection collision resolution";
    OUT_OF_RESOURCES = 6/8, "out of resources";
    HARD_RESET = 6/9, "hard reset";
    BFD_DOWN = 6/10, "BFD down";
    BAD_REFRESH = 7/0, "ROUTE-REFRESH error";
    BAD_REFRESH_LENGTH = 7/1, "invalid ROUTE-REFRESH length";
    SEND_HOLD_TIMER_EXPIRED = 8/0, "send hold timer expired";
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    pub reason: Reason,
    pub data: Vec<u8>,
}

impl Notification {
    /// The most bytes in a shutdown message (RFC 9003).
    pub const MAX_TEXT: usize = 255;

    /// A NOTIFICATION whose `data` is cut so that it fits any session, even inside a Hard Reset.
    #[cold]
    pub fn new(reason: Reason, data: &[u8]) -> Notification {
        Notification { reason, data: data[..data.len().min(frame::MAX_MESSAGE - frame::HEADER - 4)].to_vec() }
    }

    /// An administrative shutdown or reset, with a message for the other operator.
    pub fn with_text(reason: Reason, text: Option<&str>) -> Notification {
        let data = text.map_or(Vec::new(), |text| {
            let text = &text[..text.floor_char_boundary(Self::MAX_TEXT)];
            [&[text.len() as u8], text.as_bytes()].concat()
        });
        Notification { reason, data }
    }

    /// This NOTIFICATION wrapped in a Hard Reset, which rules out graceful restart (RFC 8538 section 3.1).
    pub fn hard(&self) -> Notification {
        Notification { reason: reason::HARD_RESET, data: [&[self.reason.0, self.reason.1], &self.data[..]].concat() }
    }

    /// Reads a message's body. Nothing in one is an error, as there is no way to report it.
    pub fn parse(body: &[u8]) -> Notification {
        let (&[code, subcode], data) = body.split_first_chunk().unwrap_or((&[0, 0], &[]));
        Notification { reason: (code, subcode), data: data.to_vec() }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        frame::write(out, Kind::Notification, |out| {
            out.extend([self.reason.0, self.reason.1]);
            out.extend(&self.data);
        });
    }

    fn describe(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (code, subcode) = self.reason;
        write!(f, "{} ({code}/{subcode})", words(self.reason).or(words((code, 0))).unwrap_or("unknown error"))?;
        match notification_data::describe(self.reason, &self.data) {
            Some(words) if words.is_empty() => Ok(()),
            Some(words) => write!(f, ": {words}"),
            None => f.write_str(&notification_data::hexadecimal(&self.data)),
        }
    }
}

impl From<Reason> for Notification {
    fn from(reason: Reason) -> Notification {
        Notification { reason, data: Vec::new() }
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.reason == reason::HARD_RESET && self.data.len() >= 2 {
            f.write_str("hard reset: ")?;
            return Notification::parse(&self.data).describe(f);
        }
        self.describe(f)
    }
}

impl std::error::Error for Notification {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shutdown_message_is_shown_as_harmless_text_also_inside_a_hard_reset() {
        let shutdown = Notification::with_text(reason::ADMINISTRATIVE_SHUTDOWN, Some("back at 3\n\x1b[2J"));
        assert_eq!(shutdown.to_string(), r#"administrative shutdown (6/2): "back at 3\n\u{1b}[2J""#);
        assert_eq!(shutdown.hard().to_string(), format!("hard reset: {shutdown}"));
        assert_eq!(Notification::parse(&[6, 2, 9, 0xff]).to_string(), "administrative shutdown (6/2), data 09ff");
        assert_eq!(Notification::parse(&[3, 77]).to_string(), "UPDATE error (3/77)");
    }

    #[test]
    fn a_long_shutdown_message_is_cut_between_characters() {
        let cut = Notification::with_text(reason::ADMINISTRATIVE_RESET, Some(&"é".repeat(200)));
        assert_eq!((cut.data[0], str::from_utf8(&cut.data[1..])), (254, Ok("é".repeat(127).as_str())));
    }
}
