//! Unicast NLRI: prefixes as they go on the wire.

use peregrine_common::{AfiSafi, Family, Prefix};

use super::batch::Nlri;

/// The AFI and SAFI (RFC 4760) of the unicast routes of `family`.
pub const fn family_code(family: Family) -> [u8; 3] {
    AfiSafi::unicast(family).code()
}

/// The IP version whose unicast routes have this AFI and SAFI, if there is one.
pub fn family_of(code: [u8; 3]) -> Option<Family> {
    AfiSafi::from_code(code)?.as_unicast()
}

/// Appends the NLRI in `bytes` to `into`, or returns `None` if they are malformed (RFC 7606 section 5.3).
#[inline]
pub fn read(mut bytes: &[u8], family: Family, add_path: bool, into: &mut Vec<Nlri>) -> Option<()> {
    while !bytes.is_empty() {
        let mut path_id = 0;
        if add_path {
            let (&id, rest) = bytes.split_first_chunk()?;
            (path_id, bytes) = (u32::from_be_bytes(id), rest);
        }
        let (&length, rest) = bytes.split_first()?;
        let (address, tail) = rest.split_at_checked(usize::from(length).div_ceil(8))?;
        // A load of fixed size is quickest, and the prefix drops whatever follows its own bits.
        let bits = match (rest.first_chunk::<16>(), rest.first_chunk::<4>()) {
            (Some(&octets), _) => u128::from_be_bytes(octets),
            (_, Some(&octets)) if length <= 32 => u128::from(u32::from_be_bytes(octets)) << 96,
            _ => address.iter().rev().fold(0, |bits, &octet| bits >> 8 | u128::from(octet) << 120),
        };
        into.push(Nlri { prefix: Prefix::from_bits(family, bits, length)?, path_id });
        bytes = tail;
    }
    Some(())
}

/// The number of bytes that [`write()`] appends for one NLRI.
#[inline]
pub(super) fn size(nlri: &Nlri, add_path: bool) -> usize {
    usize::from(add_path) * 4 + 1 + usize::from(nlri.prefix.length()).div_ceil(8)
}

/// Appends `nlri` in wire form, each with its path identifier if `add_path`.
#[inline]
pub fn write(nlri: &[Nlri], add_path: bool, out: &mut Vec<u8>) {
    for one in nlri {
        let end = out.len() + size(one, add_path);
        if add_path {
            out.extend_from_slice(&one.path_id.to_be_bytes());
        }
        // A store of fixed size is quickest, so all 17 bytes are written and the excess is cut off.
        let mut bytes = [one.prefix.length(); 17];
        bytes[1..].copy_from_slice(one.prefix.octets());
        out.extend_from_slice(&bytes);
        out.truncate(end);
    }
}
