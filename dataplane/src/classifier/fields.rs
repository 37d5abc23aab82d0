//! From rules to a set of values for each field of the key.

use foldhash::HashMap;
use peregrine_common::Family;
use peregrine_common::packet_match::{MAX_TCP_FLAGS, Match, Pattern, Values, address_ranges, fragment, protocol};
use peregrine_ebpf::layout::*;

use super::classes::{Classes, Ranges};
use super::{Error, MAX_PATTERN_OFFSETS, SetIndex};

pub const MAX_FIELDS: usize = CORE_FIELDS + MAX_EXTRA_FIELDS;
/// The number of the set that has all values, in every field.
pub const ANY: u32 = 0;
/// The most ranges in all the different sets of a classifier.
const MAX_RANGES: usize = 4 << 20;
/// Where the flow label is in the 128 bits that a tree takes.
const LABEL_SHIFT: u32 = 96;

const _: () = assert!(MAX_EXTRA_FIELDS == 5 + MAX_PATTERN_OFFSETS);

/// A part of the key that rules test. A side is 0 for the source and 1 for the destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Address { side: usize },
    Port { side: usize },
    Kind,
    Length,
    Marks,
    FlowLabel,
    Sets { side: usize },
    Pattern { side: usize, mask: u128 },
}

/// A rule, or one of the two halves of a rule that tests either port.
#[derive(Clone, Copy)]
pub struct Entry {
    pub rule: u16,
    /// For each field, the number of the set that it admits.
    pub sets: [u32; MAX_FIELDS],
}

/// Rules as sets of values.
pub struct Fields {
    pub fields: Vec<Field>,
    pub classes: Vec<Classes>,
    /// In the order of the rules. A rule that no packet of the family can match has none.
    pub entries: Vec<Entry>,
}

/// Gives each different set of a field a number.
struct Collector {
    fields: Vec<(Field, HashMap<Ranges, u32>)>,
    ranges: usize,
}

/// A field's place among the fields, and the number of one of its sets.
type Admitted = (usize, u32);

impl Collector {
    /// `None` if the set is empty.
    fn add(&mut self, field: Field, ranges: Ranges) -> Option<Admitted> {
        ranges.first()?;
        let place = self.fields.iter().position(|known| known.0 == field).unwrap_or_else(|| {
            self.fields.push((field, HashMap::default()));
            self.fields.len() - 1
        });
        let sets = &mut self.fields[place].1;
        let next = sets.len() as u32 + 1;
        let number = *sets.entry(ranges).or_insert_with_key(|ranges| {
            self.ranges += ranges.len();
            next
        });
        Some((place, number))
    }

    fn add_values(&mut self, field: Field, values: &Values) -> Option<Admitted> {
        let (shift, max) = if field == Field::FlowLabel { (LABEL_SHIFT, 0xfffff) } else { (0, 0xffff) };
        let ranges = values
            .ranges()
            .filter(|range| *range.start() <= max)
            .map(|range| (u128::from(*range.start()) << shift, (u128::from(max.min(*range.end()) + 1) << shift) - 1));
        self.add(field, ranges.collect())
    }
}

/// What decides which kinds of packet a rule admits: its protocols, its flags, and whether it tests ports and ICMP.
pub type KindTest<'a> = (&'a Option<Values>, &'a Option<Values>, bool, bool);

pub fn kind_test(rule: &Match) -> KindTest<'_> {
    (&rule.protocol, &rule.tcp_flags, rule.tests_ports(), rule.tests_icmp())
}

impl Fields {
    pub fn of(family: Family, rules: &[&Match], index: Option<&SetIndex>) -> Result<Fields, Error> {
        let (address, port) = (|side| Field::Address { side }, |side| Field::Port { side });
        let core = [address(0), address(1), port(0), port(1), Field::Kind];
        let mut collector = Collector { fields: core.map(|field| (field, HashMap::default())).into(), ranges: 0 };
        let (mut entries, mut admitted) = (Vec::with_capacity(rules.len()), Vec::new());
        // Many rules have the same of these conditions, whose sets take long to make.
        let (mut kinds, mut marks) = (HashMap::<KindTest, _>::default(), HashMap::default());
        for (number, &rule) in rules.iter().enumerate() {
            let kind = kinds
                .entry(kind_test(rule))
                .or_insert_with(|| collector.add_values(Field::Kind, &kinds_of(family, rule)));
            admitted.clear();
            admitted.push(*kind);
            add_addresses(&mut collector, family, rule, index, &mut admitted);
            add_numbers(&mut collector, family, rule, &mut admitted);
            if rule.dscp.is_some() || rule.fragment.is_some() {
                let add =
                    || collector.add_values(Field::Marks, &product(&rule.dscp, 63, &rule.fragment, fragment::MAX));
                admitted.push(*marks.entry((&rule.dscp, &rule.fragment)).or_insert_with(add));
            }
            let common = admitted.len();
            for ports in port_alternatives(rule) {
                admitted.truncate(common);
                for (side, values) in ports.iter().enumerate() {
                    admitted.extend(values.as_ref().map(|values| collector.add_values(port(side), values)));
                }
                let patterns = collector.fields.iter().filter(|field| matches!(field.0, Field::Pattern { .. }));
                if patterns.count() > MAX_PATTERN_OFFSETS {
                    return Err(Error::TooManyOffsets);
                }
                if admitted.iter().all(Option::is_some) {
                    let mut entry = Entry { rule: number as u16, sets: [ANY; MAX_FIELDS] };
                    admitted.iter().flatten().for_each(|&(place, set)| entry.sets[place] = set);
                    entries.push(entry);
                }
            }
            if collector.ranges > MAX_RANGES {
                return Err(Error::TooComplex);
            }
        }
        let classes_of = |sets: &HashMap<Ranges, u32>| {
            let mut by_number = vec![&[(0, u128::MAX)][..]; sets.len() + 1];
            sets.iter().for_each(|(ranges, &number)| by_number[number as usize] = ranges);
            Classes::of(&by_number)
        };
        let (fields, classes) = collector.fields.iter().map(|(field, sets)| (*field, classes_of(sets))).unzip();
        Ok(Fields { fields, classes, entries })
    }

    /// The classes of a field that an entry admits.
    pub fn spans(&self, entry: u32, field: usize) -> &[std::ops::Range<u32>] {
        &self.classes[field].spans[self.entries[entry as usize].sets[field] as usize]
    }
}

fn add_addresses(
    collector: &mut Collector,
    family: Family,
    rule: &Match,
    index: Option<&SetIndex>,
    admitted: &mut Vec<Option<Admitted>>,
) {
    let sides = [
        (&rule.source, &rule.source_sets, rule.source_pattern),
        (&rule.destination, &rule.destination_sets, rule.destination_pattern),
    ];
    for (side, (prefixes, sets, pattern)) in sides.into_iter().enumerate() {
        if let Some(prefixes) = prefixes {
            admitted.push(collector.add(Field::Address { side }, address_ranges(family, prefixes.iter().copied())));
        }
        if let Some(sets) = sets {
            let classes = index.map(|index| index.classes_of(sets)).unwrap_or_default();
            admitted.push(collector.add_values(Field::Sets { side }, &classes));
        }
        let add_pattern = |pattern: Pattern| {
            collector.add(Field::Pattern { side, mask: pattern.mask() }, address_ranges(family, [pattern.prefix()]))
        };
        admitted.extend(pattern.map(add_pattern));
    }
}

fn add_numbers(collector: &mut Collector, family: Family, rule: &Match, admitted: &mut Vec<Option<Admitted>>) {
    admitted.extend(rule.length.as_ref().map(|lengths| collector.add_values(Field::Length, lengths)));
    if let Some(labels) = &rule.flow_label {
        admitted.push((family == Family::Ipv6).then(|| collector.add_values(Field::FlowLabel, labels)).flatten());
    }
}

/// The numbers whose high digit is in `high` and whose low digit is in `low`, given the highest value of each digit.
fn product(high: &Option<Values>, max_high: u32, low: &Option<Values>, max_low: u32) -> Values {
    let within = |values: &Option<Values>, max| {
        values.as_ref().map_or_else(|| Values::range(0..=max), |values| values.intersection(&Values::range(0..=max)))
    };
    let (high, low) = (within(high, max_high), within(low, max_low));
    Values::from_ranges(high.ranges().flatten().flat_map(|digit| shifted(&low, digit * (max_low + 1))))
}

fn shifted(values: &Values, by: u32) -> impl Iterator<Item = std::ops::RangeInclusive<u32>> {
    values.ranges().map(move |range| range.start() + by..=range.end() + by)
}

/// The sets of source and destination ports of a rule's entries. The key has ICMP's fields in the source port.
pub fn port_alternatives(rule: &Match) -> Vec<[Option<Values>; 2]> {
    if rule.tests_icmp() {
        return vec![[Some(product(&rule.icmp_type, 255, &rule.icmp_code, 255)), None]];
    }
    let both = [rule.source_port.clone(), rule.destination_port.clone()];
    let Some(either) = &rule.port else { return vec![both] };
    let narrowed = |side: usize| {
        let mut ports = both.clone();
        ports[side] = Some(both[side].as_ref().map_or_else(|| either.clone(), |ports| ports.intersection(either)));
        ports
    };
    vec![narrowed(0), narrowed(1)]
}

/// The values of [`Key::kind`] that a rule admits.
pub fn kinds_of(family: Family, rule: &Match) -> Values {
    let every = Values::range(0..=255);
    let named = rule.protocol.as_ref().map_or_else(|| every.clone(), |protocols| protocols.intersection(&every));
    let any_flags = Values::range(0..=MAX_TCP_FLAGS);
    let flags = rule.tcp_flags.as_ref().map_or_else(|| any_flags.clone(), |flags| flags.intersection(&any_flags));
    let authenticated =
        if named.contains(protocol::AUTHENTICATION) && !rule.upper_layer_only { &every } else { &named };
    let mut kinds = Vec::new();
    for (base, protocols) in [(0, &named), (u32::from(KIND_AUTHENTICATED), authenticated)] {
        let transports = protocols.intersection(&rule.transports(family));
        if !rule.tests_transport() {
            kinds.extend(shifted(protocols, base));
        }
        if rule.tcp_flags.is_none() {
            kinds.extend(shifted(&transports, base + u32::from(KIND_TRANSPORT)));
        }
        if transports.contains(protocol::TCP) {
            kinds.extend(shifted(&flags, base + u32::from(KIND_TCP_FLAGS)));
        }
    }
    Values::from_ranges(kinds)
}
