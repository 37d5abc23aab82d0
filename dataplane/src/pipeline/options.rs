//! IPv4 options (RFC 791, RFC 1812 section 5.3.13).
//!
//! Record Route and Timestamp are filled in, source routes are refused (RFC 7126), and others pass as they are.

use std::net::IpAddr;
use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use peregrine_common::Family;
use peregrine_ebpf::layout::Action;

use super::forward::Hop;
use super::{DropReason, icmp, ipv4};
use crate::fib::Generation;
use crate::packet::*;

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const RECORD_ROUTE: u8 = 7;
const TIMESTAMP: u8 = 68;
const LOOSE_SOURCE_ROUTE: u8 = 131;
const STRICT_SOURCE_ROUTE: u8 = 137;
const ROUTER_ALERT: u8 = 148;
/// The bit of an option's type that asks for it in every fragment.
const COPIED: u8 = 0x80;

const TIMES_ONLY: u8 = 0;
const TIMES_AND_ADDRESSES: u8 = 1;
const LISTED_ADDRESSES: u8 = 3;

/// The next option from `at`, or the place of one whose length is impossible.
fn next(packet: &[u8], at: &mut usize) -> Option<Result<Range<usize>, usize>> {
    let header = &packet[..ipv4::header_bytes(packet)];
    let start = (*at..header.len()).find(|&at| header[at] != NO_OPERATION).filter(|&at| header[at] != END)?;
    *at = start + usize::from(header.get(start + 1).copied().unwrap_or(0));
    Some(if *at < start + 2 || *at > header.len() { Err(start) } else { Ok(start..*at) })
}

/// On a fault, the reason and for a bad option the place of the byte at fault.
pub fn check(packet: &[u8]) -> Result<(), (DropReason, u32)> {
    let bad = |at: usize| (DropReason::BadOption, at as u32);
    let (mut at, mut seen, mut source_routed) = (IPV4_BYTES, [false; 3], false);
    while let Some(option) = next(packet, &mut at) {
        let range = option.map_err(bad)?;
        let (start, option) = (range.start, &packet[range]);
        let (which, shortest) = match option[0] {
            RECORD_ROUTE => (0, 3),
            LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE => (1, 3),
            TIMESTAMP => (2, 4),
            ROUTER_ALERT if option.len() < 4 => return Err(bad(start + 1)),
            _ => continue,
        };
        if std::mem::replace(&mut seen[which], true) {
            return Err(bad(start));
        }
        if option.len() < shortest {
            return Err(bad(start + 1));
        }
        let pointer = usize::from(option[2]);
        let with_address = option[0] == TIMESTAMP && matches!(option[3] & 15, TIMES_AND_ADDRESSES | LISTED_ADDRESSES);
        let cut_short = pointer <= option.len() && pointer + if with_address { 7 } else { 3 } > option.len();
        source_routed |= which == 1;
        if pointer <= shortest || (cut_short && which != 1) {
            return Err(bad(start + 2));
        }
        if option[0] == TIMESTAMP
            && pointer > option.len()
            && option[3] >> 4 == 15
            && option[3] & 15 != LISTED_ADDRESSES
        {
            return Err(bad(start + 3));
        }
    }
    if source_routed { Err((DropReason::SourceRoute, 0)) } else { Ok(()) }
}

/// Adds this router to the options of a packet that passed [`check`].
#[cold]
pub fn record(packet: &mut [u8], generation: &Generation, hop: Hop) {
    let IpAddr::V4(own) = icmp::own_address(generation, hop, addresses(Family::Ipv4, packet).1) else { return };
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let time = ((since_epoch.as_millis() % 86_400_000) as u32).to_be_bytes();
    let mut at = IPV4_BYTES;
    while let Some(Ok(range)) = next(packet, &mut at) {
        let option = &mut packet[range];
        if !matches!(option[0], RECORD_ROUTE | TIMESTAMP) {
            continue;
        }
        let free = usize::from(option[2]) - 1;
        let entry: &[[u8; 4]] = match (option[0], free < option.len()) {
            (RECORD_ROUTE, true) => &[own.octets()],
            (TIMESTAMP, true) => match option[3] & 15 {
                TIMES_ONLY => &[time],
                TIMES_AND_ADDRESSES => &[own.octets(), time],
                LISTED_ADDRESSES if generation.route(bytes_at::<4>(option, free).into()) == Action::LOCAL => {
                    &[bytes_at(option, free), time]
                }
                _ => continue,
            },
            (TIMESTAMP, false) if option[3] & 15 != LISTED_ADDRESSES => {
                // The count of routers that found no room.
                option[3] += 16;
                continue;
            }
            _ => continue,
        };
        option[free..free + 4 * entry.len()].copy_from_slice(entry.as_flattened());
        option[2] += 4 * entry.len() as u8;
    }
    let header = ipv4::header_bytes(packet);
    seal(&mut packet[..header], 10, 0);
}

/// Blanks the options that belong only in a first fragment.
pub fn keep_copied(header: &mut [u8]) {
    let mut at = IPV4_BYTES;
    while let Some(Ok(range)) = next(header, &mut at) {
        if header[range.start] & COPIED == 0 {
            header[range].fill(NO_OPERATION);
        }
    }
}
