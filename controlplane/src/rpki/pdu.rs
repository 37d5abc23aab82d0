//! The PDUs of the RPKI-to-Router protocol: versions 0 (RFC 6810), 1 (RFC 8210) and 2, which adds ASPA.
//!
//! The `rpki` crate's client is not used: it trusts a PDU's length, waits for ever in the middle of a transfer and
//! takes a Serial Notify during one for an error. Its server is what the tests run against.

use peregrine_common::{Asn, Family, Prefix};

use super::Vrp;

pub(super) const NEWEST_VERSION: u8 = 2;

const HEADER_BYTES: usize = 8;

/// Room for an ASPA with 65,535 providers.
const MAX_BYTES: usize = 16 + 4 * 0xffff;

/// Error codes (RFC 8210 section 12).
pub(super) mod code {
    pub const CORRUPT_DATA: u16 = 0;
    pub const INTERNAL_ERROR: u16 = 1;
    pub const NO_DATA: u16 = 2;
    pub const UNSUPPORTED_VERSION: u16 = 4;
    pub const UNSUPPORTED_PDU: u16 = 5;
    pub const UNKNOWN_WITHDRAWAL: u16 = 6;
    pub const UNEXPECTED_VERSION: u16 = 8;
}

#[derive(Debug, PartialEq)]
pub(super) enum Pdu {
    SerialNotify,
    CacheResponse {
        session: u16,
    },
    Vrp {
        vrp: Vrp,
        announce: bool,
    },
    /// An ASPA, which is withdrawn if `providers` is `None`. `family` is 0 except in an early layout, which has one
    /// record for each family.
    Aspa {
        customer: Asn,
        family: u8,
        providers: Option<Vec<Asn>>,
    },
    RouterKey,
    /// The end of a transfer. In version 0 it has no timers.
    EndOfData {
        session: u16,
        serial: u32,
        timers: Option<Timers>,
    },
    CacheReset,
    Error {
        code: u16,
        text: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Timers {
    pub refresh_seconds: u32,
    pub expire_seconds: u32,
}

/// What we tell a cache before we hang up on it.
#[derive(Debug, PartialEq)]
pub(super) struct ErrorReport {
    pub code: u16,
    pub text: String,
}

impl ErrorReport {
    pub fn corrupt(text: impl Into<String>) -> ErrorReport {
        ErrorReport { code: code::CORRUPT_DATA, text: text.into() }
    }
}

/// The version, contents and length of the PDU at the start of `bytes`, if it is all there.
pub(super) fn decode(bytes: &[u8]) -> Result<Option<(u8, Pdu, usize)>, ErrorReport> {
    let Some(&[version, kind, high, low, a, b, c, d]) = bytes.first_chunk() else { return Ok(None) };
    let length = u32::from_be_bytes([a, b, c, d]) as usize;
    if !(HEADER_BYTES..=MAX_BYTES).contains(&length) {
        return Err(ErrorReport::corrupt(format!("a PDU claims to be {length} bytes long. Is this an RTR cache?")));
    }
    let Some(body) = bytes.get(HEADER_BYTES..length) else { return Ok(None) };
    let field = u16::from_be_bytes([high, low]);
    let number = |word: &[u8; 4]| u32::from_be_bytes(*word);
    let asns = |words: &[[u8; 4]]| words.iter().map(|word| Asn(number(word))).collect();
    let pdu = match (kind, body.as_chunks::<4>()) {
        (0, ([_], [])) => Pdu::SerialNotify,
        (3, ([], [])) => Pdu::CacheResponse { session: field },
        (4, ([lengths, address, asn], [])) => vrp(Family::Ipv4, lengths, address, asn)?,
        (6, ([lengths, address @ .., asn], [])) if address.len() == 4 => {
            vrp(Family::Ipv6, lengths, address.as_flattened(), asn)?
        }
        (7, ([serial], [])) => Pdu::EndOfData { session: field, serial: number(serial), timers: None },
        (7, ([serial, refresh, _retry, expire], [])) => {
            let timers = Timers { refresh_seconds: number(refresh), expire_seconds: number(expire) };
            Pdu::EndOfData { session: field, serial: number(serial), timers: Some(timers) }
        }
        (8, ([], [])) => Pdu::CacheReset,
        (9, _) => Pdu::RouterKey,
        (10, _) => Pdu::Error { code: field, text: error_text(body).unwrap_or_default() },
        // Early drafts, which StayRTR 0.5 follows, have the flags and a count in the body.
        (11, ([[flags, family, count @ ..], customer, providers @ ..], []))
            if field == 0 && usize::from(u16::from_be_bytes(*count)) == providers.len() =>
        {
            let providers = (flags & 1 == 1).then(|| asns(providers));
            Pdu::Aspa { customer: Asn(number(customer)), family: family & 1, providers }
        }
        (11, ([customer, providers @ ..], [])) => Pdu::Aspa {
            customer: Asn(number(customer)),
            family: 0,
            providers: (high & 1 == 1).then(|| asns(providers)),
        },
        (0 | 3 | 4 | 6 | 7 | 8 | 11, _) => {
            return Err(ErrorReport::corrupt(format!("a PDU of type {kind} cannot be {length} bytes long")));
        }
        _ => return Err(ErrorReport { code: code::UNSUPPORTED_PDU, text: format!("PDU type {kind} is unknown") }),
    };
    Ok(Some((version, pdu, length)))
}

/// Whether the PDU at the start of `bytes` is of the type Error Report.
pub(super) fn is_error_report(bytes: &[u8]) -> bool {
    bytes.get(1) == Some(&10)
}

fn vrp(family: Family, lengths: &[u8; 4], address: &[u8], asn: &[u8; 4]) -> Result<Pdu, ErrorReport> {
    let [flags, length, max_length, _] = *lengths;
    let mut octets = [0; 16];
    octets[..address.len()].copy_from_slice(address);
    let prefix = Prefix::from_bits(family, u128::from_be_bytes(octets), length)
        .ok_or_else(|| ErrorReport::corrupt(format!("an {family} prefix cannot be {length} bits long")))?;
    let vrp = Vrp::new(prefix, max_length, Asn(u32::from_be_bytes(*asn))).map_err(ErrorReport::corrupt)?;
    Ok(Pdu::Vrp { vrp, announce: flags & 1 == 1 })
}

fn error_text(body: &[u8]) -> Option<String> {
    let (quoted, rest) = body.split_first_chunk()?;
    let text = rest.get(u32::from_be_bytes(*quoted) as usize..)?.get(4..)?;
    Some(String::from_utf8_lossy(text).trim_end_matches('\0').chars().take(200).collect())
}

fn encode(version: u8, kind: u8, field: u16, body: &[u8]) -> Vec<u8> {
    let length = (HEADER_BYTES + body.len()) as u32;
    [&[version, kind][..], &field.to_be_bytes(), &length.to_be_bytes(), body].concat()
}

pub(super) fn reset_query(version: u8) -> Vec<u8> {
    encode(version, 2, 0, &[])
}

pub(super) fn serial_query(version: u8, session: u16, serial: u32) -> Vec<u8> {
    encode(version, 1, session, &serial.to_be_bytes())
}

pub(super) fn error_report(version: u8, report: &ErrorReport) -> Vec<u8> {
    let body = [&[0; 4][..], &(report.text.len() as u32).to_be_bytes(), report.text.as_bytes()].concat();
    encode(version, 10, report.code, &body)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn both_layouts_of_an_aspa_read_the_same() {
        let read = |field, body: &[u8]| decode(&encode(2, 11, field, body)).unwrap().unwrap().1;
        let aspa = |providers| Pdu::Aspa { customer: Asn(7), family: 0, providers };
        assert_eq!(read(0x100, &[0, 0, 0, 7, 0, 0, 0, 9]), aspa(Some(vec![Asn(9)])));
        assert_eq!(read(0, &[1, 0, 0, 1, 0, 0, 0, 7, 0, 0, 0, 9]), aspa(Some(vec![Asn(9)])));
        assert_eq!(read(0, &[0, 0, 0, 7]), aspa(None));
        assert_eq!(read(0, &[0, 0, 0, 7, 0, 0, 0, 9]), aspa(None));
        assert_eq!(read(0, &[0, 0, 0, 0, 0, 0, 0, 7]), aspa(None));
    }

    #[test]
    fn a_huge_length_is_refused_from_the_header_alone() {
        assert!(decode(b"HTTP/1.1").unwrap_err().text.contains("Is this an RTR cache?"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_whole_pdu_is_read_or_refused(kind in 0u8..13, field: u16, words: Vec<[u8; 4]>, keep in 0usize..8) {
            let bytes = encode(1, kind, field, words[..keep.min(words.len())].as_flattened());
            prop_assert_eq!(decode(&bytes[..bytes.len() - 1]), Ok(None));
            if let Ok(decoded) = decode(&bytes) {
                prop_assert_eq!(decoded.map(|(.., length)| length), Some(bytes.len()));
            }
        }
    }
}
