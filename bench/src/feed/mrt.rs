//! MRT files (RFC 6396, and RFC 8050 for ADD-PATH).
//!
//! Only the records are taken apart here. Their UPDATEs and attributes go through the router's own decoder, so
//! attributes that no library knows are replayed byte for byte.

use std::io::Read;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use peregrine_common::configuration::PeerKind;
use peregrine_common::{Asn, Family, PerFamily, Prefix};
use peregrine_controlplane::link::Format;
use peregrine_controlplane::wire::attrs::{Attribute, Origin, code, flag, flags_of};
use peregrine_controlplane::wire::batch::{Item, Nlri, UpdateBatch};
use peregrine_controlplane::wire::decode::{Decoder, Treatment};
use peregrine_controlplane::wire::frame::{Kind, frames};
use peregrine_controlplane::wire::nlri;

use super::{Recording, Source};

const TABLE_DUMP: u16 = 12;
const TABLE_DUMP_V2: u16 = 13;
const BGP4MP: u16 = 16;
const BGP4MP_ET: u16 = 17;

/// Room for a prefix with 65,535 paths of 250 bytes.
const MAX_RECORD_BYTES: usize = 16 << 20;

/// The neighbour that a collector heard a route from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Peer {
    pub address: IpAddr,
    pub asn: Asn,
}

/// Whether a file that starts so is MRT. Text can only look like it in UTF-16, which has a byte-order mark.
pub(super) fn starts_with_header(start: &[u8]) -> bool {
    matches!(start, [first, _, _, _, 0, 11..=13 | 16 | 17, 0, 0..=12, ..] if *first < 0xfe)
}

pub struct Mrt {
    source: Source,
    peers: Vec<Peer>,
    batch: UpdateBatch,
    body: Vec<u8>,
    /// The UPDATEs and table entries that were malformed. Their routes are left out, or withdrawn as RFC 7606 says.
    pub malformed: u64,
    /// The records of other protocols and families.
    pub foreign: u64,
}

/// The unread part of a record.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn bytes(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).context("it is shorter than its contents")
    }

    fn number(&mut self, width: usize) -> Result<u32> {
        Ok(self.bytes(width)?.iter().fold(0, |number, &byte| number << 8 | u32::from(byte)))
    }

    fn counted(&mut self) -> Result<&'a [u8]> {
        let count = self.number(2)?;
        self.bytes(count as usize)
    }

    fn address(&mut self, family: Family) -> Result<IpAddr> {
        Ok(match family {
            Family::Ipv4 => <[u8; 4]>::try_from(self.bytes(4)?)?.into(),
            Family::Ipv6 => <[u8; 16]>::try_from(self.bytes(16)?)?.into(),
        })
    }
}

fn family_of(afi: u32) -> Result<Family> {
    nlri::family_of([(afi >> 8) as u8, afi as u8, 1]).with_context(|| format!("address family {afi} is unknown"))
}

fn decoder(four_octet_asn: bool, add_path: bool) -> Decoder {
    let add_path = PerFamily::from_fn(|_| add_path);
    let format = Format { four_octet_asn, add_path, extended_next_hop: true, ..Format::default() };
    Decoder::new(format, PerFamily::from_fn(|_| true), PeerKind::Internal)
}

/// An attribute of a table entry with the flags that an UPDATE would give it. A table holds what its router made of the
/// attributes, and BIRD writes flags of 0 for those that it has set or read.
fn with_wire_flags(attribute: Attribute<'_>) -> Attribute<'_> {
    let flags = match flags_of(attribute.code) {
        Some(category) => category | attribute.flags & flag::PARTIAL,
        None => attribute.flags | flag::OPTIONAL,
    };
    Attribute { flags, ..attribute }
}

type Visit<'a> = &'a mut dyn FnMut(Peer, &UpdateBatch) -> Result<()>;

impl Mrt {
    /// The file may be compressed.
    pub fn open(path: &Path, progress: &ProgressBar) -> Result<Mrt> {
        match Recording::open(path, progress)? {
            Recording::Mrt(mrt) => Ok(*mrt),
            Recording::List(_) => bail!("{} is a list of prefixes, and an MRT file is needed here", path.display()),
        }
    }

    pub(super) fn new(source: Source) -> Mrt {
        Mrt { source, peers: Vec::new(), batch: UpdateBatch::default(), body: Vec::new(), malformed: 0, foreign: 0 }
    }

    /// Visits each UPDATE and each entry of a table, in the file's order. Next hops of table entries are not kept.
    pub fn for_each(&mut self, mut visit: impl FnMut(Peer, &UpdateBatch) -> Result<()>) -> Result<()> {
        let (mut record, mut number) = (Vec::new(), 0u64);
        loop {
            number += 1;
            let place = || format!("in MRT record {number}");
            let Some(kind) = self.read(&mut record).with_context(place)? else { return Ok(()) };
            // The visitor's errors are not the file's, so they do not get its place.
            let mut stopped = None;
            let mut visit = |peer, batch: &UpdateBatch| {
                visit(peer, batch).or_else(|error| {
                    stopped = Some(error);
                    bail!("stopped")
                })
            };
            let outcome = self.record(kind, Fields(&record), &mut visit).with_context(place);
            stopped.map_or(outcome, Err)?;
        }
    }

    /// Reads a record's body, and returns its type and subtype.
    fn read(&mut self, record: &mut Vec<u8>) -> Result<Option<(u16, u16)>> {
        let mut fill = |record: &mut Vec<u8>, length: usize| {
            record.clear();
            self.source.by_ref().take(length as u64).read_to_end(record).map(|read| read == length)
        };
        let whole = fill(record, 12)?;
        if record.is_empty() {
            return Ok(None);
        }
        ensure!(whole, "the file is cut short");
        let mut header = Fields(&record[4..]);
        let (kind, length) = ((header.number(2)? as u16, header.number(2)? as u16), header.number(4)? as usize);
        ensure!(length <= MAX_RECORD_BYTES, "it claims {length} bytes, and the limit is {MAX_RECORD_BYTES}");
        ensure!(fill(record, length)?, "the file is cut short");
        Ok(Some(kind))
    }

    fn record(&mut self, kind: (u16, u16), mut fields: Fields<'_>, visit: Visit<'_>) -> Result<()> {
        match kind {
            (TABLE_DUMP, afi @ (1 | 2)) => self.old_table_entry(family_of(afi.into())?, fields, visit)?,
            (TABLE_DUMP_V2, 1) => self.peer_index(fields)?,
            (TABLE_DUMP_V2, subtype @ (2 | 8)) => self.table_entries(Family::Ipv4, subtype == 8, fields, visit)?,
            (TABLE_DUMP_V2, subtype @ (4 | 10)) => self.table_entries(Family::Ipv6, subtype == 10, fields, visit)?,
            (kind @ (BGP4MP | BGP4MP_ET), subtype @ (1 | 4 | 8 | 9)) => {
                fields.bytes(if kind == BGP4MP_ET { 4 } else { 0 })?;
                self.message(matches!(subtype, 4 | 9), subtype >= 8, fields, visit)?;
            }
            // Changes of state, and what the collector itself sent.
            (BGP4MP | BGP4MP_ET, 0 | 5..=7 | 10 | 11) => {}
            _ => self.foreign += 1,
        }
        Ok(())
    }

    fn message(&mut self, four_octet: bool, add_path: bool, mut fields: Fields<'_>, visit: Visit<'_>) -> Result<()> {
        let width = if four_octet { 4 } else { 2 };
        let asn = Asn(fields.number(width)?);
        fields.bytes(width + 2)?;
        let family = family_of(fields.number(2)?)?;
        let peer = Peer { address: fields.address(family)?, asn };
        fields.address(family)?;
        match frames(fields.0).next() {
            Some(frame) if frame.kind == Kind::Update => self.decode(decoder(four_octet, add_path), frame.body()),
            Some(_) => return Ok(()),
            None => self.decode(decoder(four_octet, add_path), &[]),
        }
        visit(peer, &self.batch)
    }

    fn decode(&mut self, mut decoder: Decoder, body: &[u8]) {
        self.batch.items.clear();
        self.batch.attrs.clear();
        self.batch.nlri.clear();
        let outcome = decoder.update(body, &mut self.batch);
        let good = outcome.is_ok_and(|fault| fault.is_none_or(|fault| fault.treatment != Treatment::Withdraw));
        self.malformed += u64::from(!good);
    }

    fn peer_index(&mut self, mut fields: Fields<'_>) -> Result<()> {
        fields.bytes(4)?;
        fields.counted()?;
        self.peers.clear();
        for _ in 0..fields.number(2)? {
            let flags = fields.number(1)?;
            fields.bytes(4)?;
            let address = fields.address(if flags & 1 == 0 { Family::Ipv4 } else { Family::Ipv6 })?;
            self.peers.push(Peer { address, asn: Asn(fields.number(if flags & 2 == 0 { 2 } else { 4 })?) });
        }
        Ok(())
    }

    fn table_entries(
        &mut self,
        family: Family,
        add_path: bool,
        mut fields: Fields<'_>,
        visit: Visit<'_>,
    ) -> Result<()> {
        fields.bytes(4)?;
        let size = 1 + usize::from(fields.0.first().copied().unwrap_or(0)).div_ceil(8);
        let mut prefix = Vec::new();
        nlri::read(fields.bytes(size)?, family, false, &mut prefix).context("its prefix is too long")?;
        for _ in 0..fields.number(2)? {
            let peer = *self.peers.get(fields.number(2)? as usize).context("its peer is not in the file's index")?;
            fields.bytes(4)?;
            let path_id = fields.number(if add_path { 4 } else { 0 })?;
            self.entry(Nlri { path_id, ..prefix[0] }, true, fields.counted()?);
            visit(peer, &self.batch)?;
        }
        Ok(())
    }

    fn old_table_entry(&mut self, family: Family, mut fields: Fields<'_>, visit: Visit<'_>) -> Result<()> {
        fields.bytes(4)?;
        let prefix = Prefix::new(fields.address(family)?, fields.number(1)? as u8).context("its prefix is too long")?;
        fields.bytes(5)?;
        let peer = Peer { address: fields.address(family)?, asn: Asn(fields.number(2)?) };
        self.entry(prefix.into(), false, fields.counted()?);
        visit(peer, &self.batch)
    }

    /// Writers disagree on how an entry holds its next hop. So the other attributes are decoded as an UPDATE for the
    /// default route, whose place the entry's prefix then takes.
    fn entry(&mut self, nlri: Nlri, four_octet: bool, mut attributes: &[u8]) {
        let mut body = std::mem::take(&mut self.body);
        body.clear();
        body.extend([0; 4]);
        Attribute::new(code::NEXT_HOP, &[0; 4]).write(&mut body);
        let mut missing = [(code::ORIGIN, &[Origin::Incomplete as u8][..]), (code::AS_PATH, &[])].map(Some);
        while let Some((attribute, rest)) = Attribute::split(attributes) {
            missing = missing.map(|default| default.filter(|&(code, _)| code != attribute.code));
            if !matches!(attribute.code, code::NEXT_HOP | code::MP_REACH | code::MP_UNREACH) {
                with_wire_flags(attribute).write(&mut body);
            }
            attributes = rest;
        }
        // A router's dump also has its static and connected routes, which it may write with no attributes.
        missing.into_iter().flatten().for_each(|(code, value)| Attribute::new(code, value).write(&mut body));
        body.extend(attributes);
        let length = u16::try_from(body.len() - 4).unwrap_or(0);
        body[2..4].copy_from_slice(&length.to_be_bytes());
        body.push(0);
        self.decode(decoder(four_octet, false), &body);
        match (&self.batch.items[..], &mut self.batch.nlri[..]) {
            ([Item::Announce { .. }], [only]) => *only = nlri,
            _ => self.batch.items.clear(),
        }
        self.body = body;
    }
}

#[cfg(test)]
mod tests {
    use peregrine_controlplane::wire::attrs::{Attrs, AttrsBuf, Origin};
    use peregrine_controlplane::wire::encode;

    use super::*;

    fn record(kind: u16, subtype: u16, fields: &[&[u8]]) -> Vec<u8> {
        let body = fields.concat();
        [&[0; 4][..], &kind.to_be_bytes(), &subtype.to_be_bytes(), &(body.len() as u32).to_be_bytes(), &body].concat()
    }

    /// One route of each kind of record.
    fn file() -> Vec<u8> {
        let old = [0x40, 1, 1, 0, 0x40, 2, 4, 2, 1, 0, 7];
        let new = AttrsBuf::new(Origin::Igp, &[Asn(70_000)]);
        let (mut update, prefix) = (Vec::new(), "12.0.0.0/8".parse::<Prefix>().unwrap());
        encode::announce(&mut update, &Format::default(), new.view(), &prefix.address().into(), &[prefix.into()])
            .unwrap();
        let short_reach = [0x80, 14, 1, 0];
        [
            record(TABLE_DUMP, 1, &[&[0; 4], &[11, 0, 0, 0, 8], &[0; 5], &[192, 0, 2, 1, 0, 7, 0, 11], &old]),
            record(TABLE_DUMP_V2, 1, &[&[0; 6], &[0, 1, 2], &[0; 4], &[192, 0, 2, 2, 0, 0, 0, 8]]),
            record(TABLE_DUMP_V2, 10, &[&[0; 4], &[8, 0x20, 0, 1], &[0; 9], &[5, 0, 17], new.view().0, &short_reach]),
            record(BGP4MP_ET, 4, &[&[0; 7], &[9], &[0; 7], &[1, 192, 0, 2, 3], &[0; 4], &update]),
        ]
        .concat()
    }

    fn routes(bytes: Vec<u8>) -> Result<Vec<String>> {
        let mut routes = Vec::new();
        Mrt::new(Box::new(std::io::Cursor::new(bytes))).for_each(|peer, batch| {
            let (path, nlri) = (Attrs(&batch.attrs).as_path(), batch.nlri.first());
            routes.extend(nlri.map(|n| format!("{} {} {} #{} {path}", peer.address, peer.asn, n.prefix, n.path_id)));
            Ok(())
        })?;
        Ok(routes)
    }

    #[test]
    fn every_kind_of_record_gives_its_peer_prefix_and_path() {
        assert!(starts_with_header(&file()));
        let expected =
            ["192.0.2.1 7 11.0.0.0/8 #0 7", "192.0.2.2 8 2000::/8 #5 70000", "192.0.2.3 9 12.0.0.0/8 #0 70000"];
        assert_eq!(routes(file()).unwrap(), expected);
    }

    #[test]
    fn a_table_entry_is_read_whatever_its_flags_and_without_attributes() {
        let index = record(TABLE_DUMP_V2, 1, &[&[0; 6], &[0, 1, 2], &[0; 4], &[192, 0, 2, 2, 0, 0, 0, 8]]);
        let no_flags = [0, 1, 1, 0, 0, 2, 6, 2, 1, 0, 0, 0, 7, 0, 5, 4, 0, 0, 0, 100, 0, 200, 1, 0];
        for (attributes, path) in [(&no_flags[..], "7"), (&[], "")] {
            let length = [0, attributes.len() as u8];
            let entry = record(TABLE_DUMP_V2, 2, &[&[0; 4], &[8, 11, 0, 1], &[0; 6], &length, attributes]);
            assert_eq!(routes([&index[..], &entry].concat()).unwrap(), [format!("192.0.2.2 8 11.0.0.0/8 #0 {path}")]);
        }
    }

    #[test]
    fn a_cut_file_is_an_error_and_a_damaged_one_no_panic() {
        let mut cut = file();
        cut.pop();
        assert_eq!(format!("{:#}", routes(cut).unwrap_err()), "in MRT record 4: the file is cut short");
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut bytes = file();
            let at = random.usize(..bytes.len());
            bytes[at] = random.u8(..);
            assert!(routes(bytes).unwrap_or_default().len() <= 3);
        }
    }
}
