//! Named sets of AS numbers, and their files: numbers and ranges, or what `bgpq4 -t` writes as JSON or for BIRD.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use serde::Deserialize;

use super::List;
use super::set_file::{self, Entries};
use crate::Asn;
use crate::configuration::{Irr, IrrList, IrrObject};

/// AS numbers that are not routed on the Internet: 0, AS_TRANS, and those for documentation, private use and reserve.
pub(super) const BOGON_ASNS: &str = "0 23456 64496-131071 4200000000-4294967295";

/// One AS number, or a range such as `64512-65534`.
#[derive(Clone, Debug, PartialEq, Eq)]
struct AsRange(RangeInclusive<u32>);

impl FromStr for AsRange {
    type Err = String;

    fn from_str(text: &str) -> Result<AsRange, String> {
        let (low, high) = text.split_once('-').unwrap_or((text, text));
        match (low.parse(), high.parse()) {
            (Ok(Asn(low)), Ok(Asn(high))) if low <= high => Ok(AsRange(low..=high)),
            _ => Err(format!("{text:?} is not an AS number, or a range such as 64512-65534")),
        }
    }
}

/// An `[as-set.NAME]` table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct AsSet {
    asns: List<AsRange>,
    pub(super) file: List<PathBuf>,
    may_be_empty: bool,
    pub(in crate::configuration) irr: List<IrrObject>,
    #[serde(skip)]
    members: AsNumbers,
}

/// What an AS set holds. It is cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AsNumbers(Arc<Vec<RangeInclusive<u32>>>);

impl AsNumbers {
    fn new(mut ranges: Vec<AsRange>) -> AsNumbers {
        ranges.sort_unstable_by_key(|range| *range.0.start());
        let mut merged: Vec<RangeInclusive<u32>> = Vec::new();
        for AsRange(range) in ranges {
            match merged.last_mut().filter(|last| *range.start() <= last.end().saturating_add(1)) {
                Some(last) => *last = *last.start()..=*last.end().max(range.end()),
                None => merged.push(range),
            }
        }
        merged.shrink_to_fit();
        AsNumbers(Arc::new(merged))
    }

    /// The built-in set `bogons`.
    pub fn bogons() -> AsNumbers {
        AsNumbers::new(BOGON_ASNS.split(' ').filter_map(|range| range.parse().ok()).collect())
    }

    #[inline]
    pub fn contains(&self, Asn(asn): Asn) -> bool {
        self.0.get(self.0.partition_point(|range| *range.end() < asn)).is_some_and(|range| range.contains(&asn))
    }

    /// How many separate ranges it has.
    pub(in crate::configuration) fn entries(&self) -> usize {
        self.0.len()
    }
}

impl AsSet {
    pub(super) fn of_irr(object: IrrObject) -> AsSet {
        AsSet { irr: List(vec![object]), ..AsSet::default() }
    }

    /// Reads the set's files, whose names are relative to `directory`, and the answers kept for its IRR objects.
    pub(in crate::configuration) fn read(&mut self, directory: &Path, irr: &Irr) -> Result<(), String> {
        let mut entries = Entries(self.asns.to_vec());
        for file in self.file.iter() {
            set_file::read(&directory.join(file), self.may_be_empty, |text| parse(text, &mut entries))?;
        }
        for path in self.irr.iter().map(|object| irr.file(object, IrrList::Asns)) {
            set_file::read_if_present(&path, |text| parse(text, &mut entries))?;
        }
        self.members = AsNumbers::new(entries.0);
        Ok(())
    }

    /// Everything in the set once it has been read.
    pub fn members(&self) -> &AsNumbers {
        &self.members
    }
}

fn parse(text: &str, entries: &mut Entries<AsRange>) -> Result<(), String> {
    if text.trim_start().starts_with('{') {
        return set_file::json(text, |Asn(asn)| entries.push(AsRange(asn..=asn)));
    }
    set_file::lines(text, |line| {
        for word in line.split([' ', '\t', '\u{a0}', ';']).filter(|&word| word != "as") {
            // A spreadsheet's 64,500 would be two AS numbers, and its 64500.0 a dotted one.
            let grouped = word.split(',').skip(1).any(|part| part.len() == 3 && part.parse::<u16>().is_ok());
            if grouped || word.ends_with(".0") && !word.starts_with("as") {
                return Err(format!("{word:?} can be read in two ways: write plain numbers, parted by spaces"));
            }
            word.split(',').filter(|part| !part.is_empty()).try_for_each(|part| entries.push(part.parse()?))?;
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<AsNumbers, String> {
        let mut entries = Entries(Vec::new());
        parse(text, &mut entries).map(|()| AsNumbers::new(entries.0))
    }

    #[test]
    fn every_format_gives_the_same_set() {
        let plain = read("7\n64500-64502 # ours\n\nAS1.10\n").unwrap();
        let held = [0, 7, 8, 64499, 64500, 64502, 64503, 65546, u32::MAX].map(Asn).map(|asn| plain.contains(asn));
        assert_eq!(held, [false, true, false, false, true, true, false, true, false]);
        for text in [
            "AS 7, AS64500,64501;64502\t65546 64501",
            "NN = [\n    7, 64500, 64501,\n    64502, 65546\n];\n",
            r#"{"NN": [ 7,64500,64501, 64502,65546 ]}"#,
        ] {
            assert_eq!(read(text).unwrap(), plain, "{text}");
        }
    }

    #[test]
    fn a_file_that_would_be_misread_is_refused_with_the_cause() {
        for (text, cause) in [
            ("NN = [\n1, 2,\n", "cut short"),
            (r#"{"NN": [1, 2"#, "EOF"),
            ("1\nAS-EXAMPLE", "line 2: \"as-example\" is not an AS number"),
            ("64,500", "two ways"),
            ("64500.0", "two ways"),
            ("9-1", "not an AS number"),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
