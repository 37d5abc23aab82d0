//! The data field of a NOTIFICATION, in words.

use std::net::Ipv4Addr;

use peregrine_common::AfiSafi;

use super::attrs::Attribute;
use super::capabilities::code;
use super::check;
use super::negotiation::split_short;
use super::notification::{Reason, reason};

/// The most capabilities that are named. A message has room for two thousand.
const MAX_NAMED: usize = 16;

/// What `data` says for this error code and subcode, or `None` if it has no form that we know.
pub(super) fn describe(error: Reason, data: &[u8]) -> Option<String> {
    let number = |bytes: &[u8]| bytes.iter().fold(0u32, |number, &byte| number << 8 | u32::from(byte));
    Some(match (error, data) {
        (reason::BAD_MESSAGE_LENGTH, [_, _]) => format!("{} bytes", number(data)),
        (reason::BAD_MESSAGE_TYPE | (5, 1..=3), &[kind]) => message_type(kind),
        (reason::UNSUPPORTED_VERSION, [_] | [_, _]) => format!("version {} is supported", number(data)),
        // Routers send the AS that they did not expect in two octets, in four, or as the whole capability.
        (reason::BAD_PEER_AS, [_, _] | [_, _, _, _]) => format!("AS {}", number(data)),
        (reason::BAD_PEER_AS, [code::FOUR_OCTET_ASN, 4, asn @ ..]) if asn.len() == 4 => format!("AS {}", number(asn)),
        (reason::BAD_IDENTIFIER, [_, _, _, _]) => format!("router ID {}", Ipv4Addr::from(number(data))),
        (reason::UNACCEPTABLE_HOLD_TIME, [_, _]) => format!("{} s", number(data)),
        (reason::ROLE_MISMATCH, &[role]) => format!("role {}", role_name(role)),
        (reason::UNSUPPORTED_CAPABILITY | reason::ROLE_MISMATCH, _) => capabilities(data)?,
        (reason::MISSING_ATTRIBUTE, &[code]) => attribute_name(code),
        (reason::INVALID_NEXT_HOP, [_, _, _, _] | [_, 3, 4, _, _, _, _]) => {
            format!("next hop {}", Ipv4Addr::from(number(&data[data.len() - 4..])))
        }
        ((3, 2 | 4..=9 | 11), _) => {
            let (Attribute { flags, code, value }, []) = Attribute::split(data)? else { return None };
            format!("{} with flags {flags:#04x} and {} bytes{}", attribute_name(code), value.len(), hexadecimal(value))
        }
        (reason::PREFIX_LIMIT, &[high, low, safi, a, b, c, d]) => {
            format!("the limit is {} for {}", number(&[a, b, c, d]), afi_safi_name([high, low, safi]))
        }
        // The quoted form escapes whatever a terminal would obey.
        (reason::ADMINISTRATIVE_SHUTDOWN | reason::ADMINISTRATIVE_RESET, [length, text @ ..]) => {
            match str::from_utf8(text.get(..usize::from(*length))?) {
                Ok("") => String::new(),
                Ok(text) => format!("{text:?}"),
                Err(_) => format!("a message that is not UTF-8{}", hexadecimal(text)),
            }
        }
        _ => return None,
    })
}

/// `, data` and the first 32 bytes, or nothing if there are none.
pub(super) fn hexadecimal(bytes: &[u8]) -> String {
    let digits: String = bytes.iter().take(32).map(|byte| format!("{byte:02x}")).collect();
    if digits.is_empty() { digits } else { format!(", data {digits}") }
}

fn message_type(kind: u8) -> String {
    let names = ["OPEN", "UPDATE", "NOTIFICATION", "KEEPALIVE", "ROUTE-REFRESH"];
    names.get(usize::from(kind).wrapping_sub(1)).map_or_else(|| format!("type {kind}"), |&name| name.into())
}

fn attribute_name(code: u8) -> String {
    check::name(code).map_or_else(|| format!("attribute {code}"), String::from)
}

fn afi_safi_name(code @ [high, low, safi]: [u8; 3]) -> String {
    let numbers = || format!("AFI {} SAFI {safi}", u16::from_be_bytes([high, low]));
    AfiSafi::from_code(code).map_or_else(numbers, |known| known.to_string())
}

fn role_name(role: u8) -> String {
    let names = ["provider", "rs", "rs-client", "customer", "peer"];
    names.get(usize::from(role)).map_or_else(|| role.to_string(), |&name| name.into())
}

/// The names of a list of capabilities (RFC 5492 section 5), or `None` if it is malformed.
fn capabilities(mut data: &[u8]) -> Option<String> {
    let mut names = Vec::new();
    while let Some((&code, rest)) = data.split_first().filter(|_| names.len() < MAX_NAMED) {
        let value;
        (value, data) = split_short(rest)?;
        names.push(match (code, value) {
            (code::MULTIPROTOCOL, &[high, low, _, safi]) => format!("family {}", afi_safi_name([high, low, safi])),
            (code::ROLE, &[role]) => format!("role {}", role_name(role)),
            (code::ROUTE_REFRESH, _) => "route-refresh".into(),
            (code::EXTENDED_NEXT_HOP, _) => "extended-next-hop".into(),
            (code::EXTENDED_MESSAGES, _) => "extended-messages".into(),
            (code::GRACEFUL_RESTART, _) => "graceful-restart".into(),
            (code::FOUR_OCTET_ASN, _) => "four-octet-asn".into(),
            (code::ADD_PATH, _) => "add-path".into(),
            (code::ENHANCED_REFRESH, _) => "enhanced-refresh".into(),
            (code::LONG_LIVED_RESTART, _) => "long-lived-restart".into(),
            _ => format!("capability {code}"),
        });
    }
    Some(names.join(", "))
}

#[cfg(test)]
mod tests {
    use crate::wire::notification::Notification;

    #[test]
    fn data_of_a_known_form_is_shown_in_words_also_inside_a_hard_reset() {
        let cases: [(&[u8], &str); 16] = [
            (&[1, 2, 0x10, 1], "bad message length (1/2): 4097 bytes"),
            (&[1, 3, 9], "bad message type (1/3): type 9"),
            (&[2, 1, 0, 4], "unsupported version (2/1): version 4 is supported"),
            (&[2, 2, 0xfd, 0xe8], "bad peer AS (2/2): AS 65000"),
            (&[2, 2, 0, 1, 0, 10], "bad peer AS (2/2): AS 65546"),
            (&[2, 2, 65, 4, 0, 1, 0, 10], "bad peer AS (2/2): AS 65546"),
            (&[2, 2, 1, 2, 3], "bad peer AS (2/2), data 010203"),
            (&[2, 3, 10, 0, 0, 1], "bad BGP identifier (2/3): router ID 10.0.0.1"),
            (&[2, 6, 0, 30], "unacceptable hold time (2/6): 30 s"),
            (&[2, 7, 1, 4, 0, 2, 0, 1, 65, 0], "unsupported capability (2/7): family ipv6, four-octet-asn"),
            (&[3, 3, 5], "missing well-known attribute (3/3): LOCAL_PREF"),
            (&[3, 6, 0x40, 1, 1, 7], "invalid ORIGIN (3/6): ORIGIN with flags 0x40 and 1 bytes, data 07"),
            (&[3, 8, 0x40, 3, 4, 127, 0, 0, 2], "invalid NEXT_HOP (3/8): next hop 127.0.0.2"),
            (&[5, 2, 2], "unexpected message in OpenConfirm (5/2): UPDATE"),
            (&[6, 1, 0, 1, 1, 0, 0, 1, 0], "maximum number of prefixes reached (6/1): the limit is 256 for ipv4"),
            (&[6, 2, 1, 0xff], "administrative shutdown (6/2): a message that is not UTF-8, data ff"),
        ];
        for (body, words) in cases {
            assert_eq!(Notification::parse(body).to_string(), words);
            assert_eq!(Notification::parse(body).hard().to_string(), format!("hard reset: {words}"));
        }
    }

    #[test]
    fn any_data_gives_one_short_line() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut body = vec![random.u8(..9), random.u8(..12)];
            let length = if random.u8(..20) == 0 { 4000 } else { random.usize(..9) };
            let widest = if random.bool() { 5 } else { u8::MAX };
            body.extend((0..length).map(|_| random.u8(..=widest)));
            let words = Notification::parse(&body).to_string();
            assert!(words.len() < 2000 && !words.contains(char::is_control), "{body:?}: {words}");
        }
    }
}
