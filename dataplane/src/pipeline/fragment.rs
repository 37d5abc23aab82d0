//! IPv4 fragmentation (RFC 791 section 3.2).

use super::ipv4::{self, FRAGMENT_OFFSET, MORE_FRAGMENTS};
use super::{DropReason, Egress, InterfaceId, Outbox, options};
use crate::packet::*;

/// Puts the fragments of a packet, which may itself be one, in the outbox.
pub fn split(
    ethernet: &[u8],
    packet: &[u8],
    mtu: usize,
    outbox: &mut Outbox,
    egress: Egress,
    arrived_on: InterfaceId,
) -> Result<(), DropReason> {
    let (header, data) = packet.split_at(ipv4::header_bytes(packet));
    let room = mtu.saturating_sub(header.len()) & !7;
    let flags = u16_at(header, 6);
    let offset = usize::from(flags & FRAGMENT_OFFSET) * 8;
    if room == 0 {
        return Err(DropReason::TooBig);
    }
    // The offsets of its last fragments would wrap around.
    if offset + data.len() > usize::from(u16::MAX) {
        return Err(DropReason::Malformed);
    }
    for start in (0..data.len()).step_by(room) {
        // The last fragment need not be a multiple of eight bytes.
        let last = header.len() + data.len() - start <= mtu;
        let piece = if last { &data[start..] } else { &data[start..start + room] };
        outbox.push(egress, (start == 0).then_some(arrived_on), |frame| {
            frame.extend_from_slice(ethernet);
            let at = frame.len();
            frame.extend_from_slice(header);
            let header = &mut frame[at..];
            if start > 0 {
                options::keep_copied(header);
            }
            let more = if last { flags & MORE_FRAGMENTS } else { MORE_FRAGMENTS };
            put_u16(header, 2, (header.len() + piece.len()) as u16);
            put_u16(header, 6, more | ((offset + start) / 8) as u16);
            seal(header, 10, 0);
            frame.extend_from_slice(piece);
        });
        if last {
            break;
        }
    }
    Ok(())
}
