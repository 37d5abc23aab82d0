//! Ranges of prefixes, and named sets of them.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use serde::Deserialize;

use super::set_file::{self, Entries};
use super::{List, prefix_file};
use crate::configuration::{Irr, IrrList, IrrObject};
use crate::{Family, Prefix};

/// The name of the built-in set.
pub const BOGONS: &str = "bogons";

/// Space that is not routed on the Internet: IANA's special-purpose blocks, multicast, and IPv6 outside 2000::/3.
const BOGON_BLOCKS: &str = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 \
    192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
    ::/3 4000::/2 8000::/1 2001:2::/48 2001:10::/28 2001:db8::/32 2002::/16 3ffe::/16 3fff::/20";

/// The prefixes within `prefix` whose lengths are from `shortest` to `longest`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PrefixRange {
    pub prefix: Prefix,
    pub shortest: u8,
    pub longest: u8,
}

impl PrefixRange {
    /// With neither bound it is `prefix` alone, and with `ge` alone it reaches to host routes, as on other routers.
    pub(super) fn new(prefix: Prefix, ge: Option<u8>, le: Option<u8>) -> Result<PrefixRange, String> {
        let (length, bits) = (prefix.length(), prefix.family().bits());
        let shortest = ge.unwrap_or(length);
        let longest = le.unwrap_or(if ge.is_some() { bits } else { length });
        if length <= shortest && shortest <= longest && longest <= bits {
            Ok(PrefixRange { prefix, shortest, longest })
        } else {
            Err(format!("lengths {shortest} to {longest} do not fit {prefix}: they must rise, from {length} to {bits}"))
        }
    }
}

impl FromStr for PrefixRange {
    type Err = String;

    /// Reads `10.0.0.0/8`, `10.0.0.0/8 ge 16 le 24`, and BIRD's `10.0.0.0/8{16,24}` and `10.0.0.0/8+`.
    fn from_str(text: &str) -> Result<PrefixRange, String> {
        let text = text.trim();
        let (prefix, bounds) = text.split_at(text.find([' ', '\t', '{', '+']).unwrap_or(text.len()));
        let prefix: Prefix = prefix.parse()?;
        let length = |word: &str| word.trim().parse().map(Some).map_err(|_| format!("{word:?} is not a prefix length"));
        let bounds = bounds.trim().to_ascii_lowercase();
        let braces = bounds.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')?.split_once(','));
        let (ge, le) = match (braces, &bounds.split_whitespace().collect::<Vec<_>>()[..]) {
            (_, []) => (None, None),
            (_, ["+"]) => (Some(prefix.length()), None),
            (_, ["ge", ge]) => (length(ge)?, None),
            (_, ["le", le]) => (None, length(le)?),
            (Some((ge, le)), _) | (_, &["ge", ge, "le", le] | &["le", le, "ge", ge]) => (length(ge)?, length(le)?),
            _ => return Err(format!("{bounds:?} cannot follow a prefix: write \"{prefix}\", with `ge N` or `le N`")),
        };
        PrefixRange::new(prefix, ge, le)
    }
}

/// A `[prefix-set.NAME]` table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct PrefixSet {
    prefixes: List<PrefixRange>,
    pub(super) file: List<PathBuf>,
    may_be_empty: bool,
    pub(in crate::configuration) irr: List<IrrObject>,
    #[serde(skip)]
    ranges: Arc<[PrefixRange]>,
}

impl PrefixSet {
    pub fn of(ranges: impl IntoIterator<Item = PrefixRange>) -> PrefixSet {
        let mut ranges = Vec::from_iter(ranges);
        ranges.sort_unstable();
        ranges.dedup();
        PrefixSet { ranges: ranges.into(), ..PrefixSet::default() }
    }

    pub(in crate::configuration) fn of_irr(object: IrrObject) -> PrefixSet {
        PrefixSet { irr: List(vec![object]), ..PrefixSet::default() }
    }

    pub fn bogons() -> PrefixSet {
        PrefixSet::of(BOGON_BLOCKS.split_whitespace().filter_map(|block| format!("{block}+").parse().ok()))
    }

    /// Reads the set's files, whose names are relative to `directory`.
    ///
    /// # Errors
    /// A sentence that names the file, and the line if it could be read.
    pub fn read(&mut self, directory: &Path) -> Result<(), String> {
        self.read_with(directory, &Irr::default())
    }

    /// Like [`PrefixSet::read`], with the `[irr]` table that says where the answers for its objects are kept.
    pub(in crate::configuration) fn read_with(&mut self, directory: &Path, irr: &Irr) -> Result<(), String> {
        let mut ranges = Entries(Vec::new());
        for path in self.irr.iter().map(|object| irr.file(object, IrrList::Prefixes)) {
            set_file::read_if_present(&path, |text| prefix_file::parse(text, &mut ranges))?;
        }
        for range in &mut ranges.0 {
            let longest = if range.prefix.family() == Family::Ipv4 { irr.max_ipv4_length } else { irr.max_ipv6_length };
            range.longest = range.longest.max(longest);
        }
        ranges.0.extend(self.prefixes.iter());
        for file in self.file.iter() {
            set_file::read(&directory.join(file), self.may_be_empty, |text| prefix_file::parse(text, &mut ranges))?;
        }
        self.ranges = PrefixSet::of(ranges.0).ranges;
        Ok(())
    }

    /// Everything in the set once it has been read, sorted and without repeats.
    pub fn ranges(&self) -> &Arc<[PrefixRange]> {
        &self.ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_a_range_gives_its_lengths() {
        for (bounds, lengths) in [
            ("", (8, 8)),
            (" le 24", (8, 24)),
            (" ge 24", (24, 32)),
            (" GE 16  LE 24", (16, 24)),
            (" le 24 ge 16", (16, 24)),
            ("{16, 24}", (16, 24)),
            ("+", (8, 32)),
        ] {
            let range: PrefixRange = format!("10.0.0.0/8{bounds}").parse().unwrap();
            assert_eq!((range.shortest, range.longest), lengths, "{bounds}");
        }
        for bounds in [" le 7", " le 33", " ge 24 le 16", " ge 4", " le", " upto 24", "{16}", " le 24 le 25", "-"] {
            assert!(format!("10.0.0.0/8{bounds}").parse::<PrefixRange>().is_err(), "{bounds}");
        }
    }

    #[test]
    fn every_bogon_block_is_in_the_set() {
        assert_eq!(PrefixSet::bogons().ranges().len(), BOGON_BLOCKS.split_whitespace().count());
    }

    #[test]
    fn a_set_joins_its_own_prefixes_and_its_files_in_any_encoding() {
        let directory = tempfile::tempdir().unwrap();
        let utf16: Vec<u8> = "\u{feff}2001:DB8::/32 LE 48\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        std::fs::write(directory.path().join("v6"), utf16).unwrap();
        std::fs::write(directory.path().join("v4"), b"# Z\xfcrich\n10.0.0.0/8\n").unwrap();
        let mut set: PrefixSet = toml::from_str("prefixes = '10.0.0.0/8'\nfile = ['v6', 'v4']").unwrap();
        set.read(directory.path()).unwrap();
        assert_eq!(set.ranges()[..], ["10.0.0.0/8", "2001:db8::/32 le 48"].map(|text| text.parse().unwrap()));
    }
}
