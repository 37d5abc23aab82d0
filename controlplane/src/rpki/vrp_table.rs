//! One family's VRPs, laid out for a lookup that runs on every route.
//!
//! They are one sorted array, in which each points to the nearest earlier one that covers it. All that cover a route
//! are then on the chain from the last that starts at or before it, which a directory finds in a few steps. A change
//! rewrites the array, in milliseconds; changes come once a minute, and lookups by the million a second.

use peregrine_common::{Asn, Family, Prefix};

use super::Vrp;

const DIRECTORY_BITS: u32 = 18;
const NO_PARENT: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct Entry {
    start: u128,
    pub length: u8,
    pub max_length: u8,
    pub asn: Asn,
    parent: u32,
}

impl Entry {
    /// A key that sorts as [`Vrp`] does.
    fn key(&self) -> (u128, u8, u8, Asn) {
        (self.start, self.length, self.max_length, self.asn)
    }

    #[inline]
    fn covers(&self, start: u128, length: u8) -> bool {
        self.length <= length && (self.start ^ start).leading_zeros() >= self.length.into()
    }
}

#[derive(Default)]
pub(super) struct VrpTable {
    entries: Vec<Entry>,
    /// For each block of addresses and one more, how many entries start before it.
    directory: Vec<u32>,
}

/// The directory block of an address, which never falls as the address rises. IPv6's blocks are spent on 2000::/4,
/// where nearly all its routes are.
#[inline]
fn block(family: Family, start: u128) -> usize {
    let top = (start >> 96) as u32;
    let spread = if family == Family::Ipv4 { top } else { top.saturating_sub(0x2000_0000).saturating_mul(16) };
    (spread >> (32 - DIRECTORY_BITS)) as usize
}

impl VrpTable {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The VRPs that cover `prefix`.
    #[inline]
    pub fn covering(&self, prefix: &Prefix) -> impl Iterator<Item = &Entry> {
        let (start, length) = (prefix.bits(), prefix.length());
        let block = block(prefix.family(), start);
        let last = self.directory.get(block..block + 2).and_then(|bounds| {
            let (from, to) = (bounds[0] as usize, bounds[1] as usize);
            self.entries[..from + self.entries[from..to].partition_point(|entry| entry.start <= start)].last()
        });
        std::iter::successors(last, |entry| self.entries.get(entry.parent as usize))
            .filter(move |entry| entry.covers(start, length))
    }

    /// Applies sorted `changes` of one family, and tells `differs` of each that was not already so.
    pub fn apply(&mut self, changes: &[(Vrp, bool)], mut differs: impl FnMut(Prefix)) {
        let Some(family) = changes.first().map(|(vrp, _)| vrp.prefix.family()) else { return };
        let mut entries = Vec::with_capacity(self.entries.len() + changes.len());
        let mut old = &self.entries[..];
        for &(Vrp { prefix, max_length, asn }, comes) in changes {
            let entry = Entry { start: prefix.bits(), length: prefix.length(), max_length, asn, parent: NO_PARENT };
            let place = old.binary_search_by_key(&entry.key(), Entry::key);
            let (Ok(before) | Err(before)) = place;
            entries.extend_from_slice(&old[..before]);
            entries.extend(comes.then_some(entry));
            old = &old[before + usize::from(place.is_ok())..];
            if comes != place.is_ok() {
                differs(prefix);
            }
        }
        entries.extend_from_slice(old);

        self.directory.clear();
        for index in 0..entries.len() {
            let Entry { start, length, .. } = entries[index];
            let mut parent = (index as u32).wrapping_sub(1);
            while let Some(other) = entries.get(parent as usize).filter(|other| !other.covers(start, length)) {
                parent = other.parent;
            }
            entries[index].parent = parent;
            self.directory.resize(block(family, start) + 1, index as u32);
        }
        self.directory.resize((1 << DIRECTORY_BITS) + 1, entries.len() as u32);
        self.entries = entries;
    }
}
