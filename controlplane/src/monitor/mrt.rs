//! TABLE_DUMP_V2 records (RFC 6396 section 4.3, and RFC 8050 for ADD-PATH), appended to a buffer.

use std::net::{IpAddr, Ipv4Addr};

use peregrine_common::{Asn, Family, Prefix};

use crate::wire::attrs::{AttrsBuf, NextHop, code};
use crate::wire::nlri;

const TABLE_DUMP_V2: u16 = 13;
const PEER_INDEX_TABLE: u16 = 1;

pub struct Peer {
    pub id: Ipv4Addr,
    pub address: IpAddr,
    pub asn: Asn,
}

pub struct Entry {
    /// The neighbour's position in the peer index table.
    pub peer: u16,
    /// The path identifier, or `None` if the session has no ADD-PATH.
    pub path_id: Option<u32>,
    /// How long before the dump the path was received.
    pub age_seconds: u32,
    pub attrs: AttrsBuf,
    pub next_hop: NextHop,
}

/// Writes the records of one dump, which all have the time of its start.
pub struct Writer {
    time: u32,
    sequence: u32,
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

impl Writer {
    /// Begins with the index of `peers`, of which there are at most 65,535.
    pub fn begin(out: &mut Vec<u8>, router_id: Ipv4Addr, peers: &[Peer]) -> Writer {
        let writer = Writer { time: super::now().0, sequence: 0 };
        let mut body = [router_id.to_bits(), peers.len() as u32].map(u32::to_be_bytes).concat();
        for peer in peers {
            body.push(2 | u8::from(peer.address.is_ipv6()));
            body.extend(peer.id.octets().into_iter().chain(octets(peer.address)).chain(peer.asn.0.to_be_bytes()));
        }
        writer.record(out, PEER_INDEX_TABLE, &body);
        writer
    }

    /// Appends the paths of one prefix. Those with path identifiers go in a record of their own.
    pub fn prefix(&mut self, out: &mut Vec<u8>, prefix: Prefix, entries: &mut [Entry]) {
        entries.sort_by_key(|entry| entry.path_id.is_some());
        let kinds = entries.chunk_by_mut(|a, b| a.path_id.is_some() == b.path_id.is_some());
        for entries in kinds.flat_map(|entries| entries.chunks_mut(u16::MAX.into())) {
            let mut body = self.sequence.to_be_bytes().to_vec();
            self.sequence = self.sequence.wrapping_add(1);
            nlri::write(&[prefix.into()], false, &mut body);
            let count_at = body.len();
            body.extend([0; 2]);
            let count = entries.iter_mut().filter_map(|entry| self.entry(&mut body, prefix.family(), entry)).count();
            body[count_at..count_at + 2].copy_from_slice(&(count as u16).to_be_bytes());
            let subtype = if prefix.family() == Family::Ipv4 { 2 } else { 4 };
            self.record(out, subtype + if entries[0].path_id.is_some() { 6 } else { 0 }, &body);
        }
    }

    /// Appends one RIB entry. `None`, with nothing written, if its attributes are longer than the format allows.
    fn entry(&self, out: &mut Vec<u8>, family: Family, entry: &mut Entry) -> Option<()> {
        let NextHop { address, link_local } = entry.next_hop;
        let mut next_hop = octets(if address.is_unspecified() { family.unspecified() } else { address });
        if next_hop.len() == 4 {
            entry.attrs.set(code::NEXT_HOP, &next_hop);
        } else {
            // Section 4.3.4: MP_REACH holds the next hop alone.
            next_hop.extend(link_local.iter().flat_map(|address| address.octets()));
            next_hop.insert(0, next_hop.len() as u8);
            entry.attrs.set(code::MP_REACH, &next_hop);
        }
        let attrs = entry.attrs.view().0;
        let length = u16::try_from(attrs.len()).ok()?;
        out.extend(entry.peer.to_be_bytes());
        out.extend(
            [Some(self.time.saturating_sub(entry.age_seconds)), entry.path_id]
                .into_iter()
                .flatten()
                .flat_map(u32::to_be_bytes),
        );
        out.extend(length.to_be_bytes());
        out.extend_from_slice(attrs);
        Some(())
    }

    fn record(&self, out: &mut Vec<u8>, subtype: u16, body: &[u8]) {
        let kind = u32::from(TABLE_DUMP_V2) << 16 | u32::from(subtype);
        out.extend([self.time, kind, body.len() as u32].map(u32::to_be_bytes).as_flattened());
        out.extend_from_slice(body);
    }
}
