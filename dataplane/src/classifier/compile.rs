//! Writing a classifier.
//!
//! A word for each class and each block would take memory as the square of the rules. So blocks are gathered into
//! *regions*, and a class names a row of words for each region. A region's few rules tell few classes apart, so most
//! classes share their rows.

use std::mem::offset_of;

use foldhash::HashMap;
use peregrine_common::Family;
use peregrine_common::packet_match::Match;
use peregrine_ebpf::RuleMemory;
use peregrine_ebpf::layout::*;

use super::fields::{ANY, Field, Fields};
use super::partition::{BLOCK_RULES, Group, Partition, partition};
use super::tree::{usual_depth, write_table, write_tree};
use super::tuples::write_tuple_space;
use super::{Error, Image, MAX_RULES, SetIndex};

/// A region has so many blocks, whose row is one cache line, unless it has one group that is larger.
const REGION_BLOCKS: usize = 8;
const MAX_BYTES: usize = *RuleMemory::SIZES.end() as usize;

/// A classifier of one family's packets, at the start of an image. The rules' numbers are their places.
///
/// # Errors
///
/// If the rules are past a limit.
pub fn compile(family: Family, rules: &[&Match]) -> Result<Image, Error> {
    compile_with_sets(family, rules, None)
}

/// [`compile`], for rules that name prefix sets. A set that is not in the index counts as empty. The image must be
/// [linked](Image::link) to the index's tree.
pub fn compile_with_sets(family: Family, rules: &[&Match], index: Option<&SetIndex>) -> Result<Image, Error> {
    write_classifier(family, rules, index, |image| write_tuple_space(image, family, rules, index))
}

/// [`compile_with_sets`] with no tuple space. It is smaller and quicker to make, and slower on XDP's fast path.
pub(crate) fn compile_bit_vectors(family: Family, rules: &[&Match], index: Option<&SetIndex>) -> Result<Image, Error> {
    write_classifier(family, rules, index, |_| 0)
}

/// `write_tuples` may add a tuple space after the head, and gives its number of tuples.
fn write_classifier(
    family: Family,
    rules: &[&Match],
    index: Option<&SetIndex>,
    write_tuples: impl FnOnce(&mut Image) -> u32,
) -> Result<Image, Error> {
    if rules.len() > MAX_RULES {
        return Err(Error::TooManyRules);
    }
    let fields = Fields::of(family, rules, index)?;
    let partitions = partition(&fields)?;
    let mut image = Image::default();
    let head = image.reserve(size_of::<ClassifierHead>(), 64);
    let tuples = write_tuples(&mut image);
    let (regions, anchors) = write_blocks(&mut image, &fields, &partitions)?;

    let class_bytes = offset_of!(Class, rows) + 4 * regions.len();
    let mut steps = [0; 2];
    for (number, (field, classes)) in fields.fields.iter().zip(&fields.classes).enumerate() {
        if image.bytes() + class_bytes * classes.count as usize > MAX_BYTES {
            return Err(Error::TooComplex);
        }
        let first = image.reserve(class_bytes * classes.count as usize, 64);
        let class_at = |class: u32| first + class * class_bytes as u32;
        (0..classes.count).for_each(|class| image.point(class_at(class), offset_of!(Class, itself), class_at(class)));
        for (column, region) in regions.iter().enumerate() {
            write_rows(&mut image, &fields, number, region, |class| class_at(class) + 4 * column as u32)?;
        }
        if let Some((partition, anchors)) = partitions.iter().zip(&anchors).find(|it| it.0.anchor == Some(number)) {
            let ends = partition.groups.iter().skip(1).map(|group| group.first_class).chain([classes.count]);
            for ((group, end), anchor) in partition.groups.iter().zip(ends).zip(anchors) {
                (group.first_class..end).for_each(|class| anchor.write(&mut image, class_at(class)));
            }
        }

        let points: Vec<_> = classes.points.iter().map(|&(value, class)| (value, class_at(class))).collect();
        let is_wide = matches!(field, Field::Address { .. } | Field::Pattern { .. } | Field::FlowLabel);
        let root = if is_wide { write_tree(&mut image, &points) } else { write_table(&mut image, &points) };
        if let Field::Address { side } = *field {
            steps[side] = usual_depth(&image, root, &points);
        }
        match number.checked_sub(CORE_FIELDS) {
            None => image.point(head, offset_of!(ClassifierHead, roots) + 4 * number, root),
            Some(extra) => write_extra_field(&mut image, extra, *field, root, index),
        }
    }

    let anchored = partitions.iter().filter_map(|it| it.anchor).fold(0u16, |bits, field| bits | 1 << field);
    let [low, high] = anchored.to_le_bytes();
    image.set(head, offset_of!(ClassifierHead, steps), u32::from_le_bytes([steps[0], steps[1], low, high]));
    image.set(head, offset_of!(ClassifierHead, extra_count), (fields.fields.len() - CORE_FIELDS) as u32 | tuples << 16);
    if let Some((_, anchors)) = partitions.iter().zip(&anchors).find(|it| it.0.anchor.is_none()) {
        let class = image.reserve(size_of::<Class>(), 4);
        anchors[0].write(&mut image, class);
        image.point(head, offset_of!(ClassifierHead, unanchored), class);
    }
    Ok(image)
}

/// The entries of each of a region's blocks.
type Region<'a> = Vec<&'a [u32]>;

/// Where a group's blocks are.
struct Anchor {
    rules: u32,
    region: usize,
    first_block: usize,
    blocks: usize,
}

impl Anchor {
    fn write(&self, image: &mut Image, class: u32) {
        image.point(class, offset_of!(Class, rules), self.rules);
        image.set(class, offset_of!(Class, column), ((4 * self.region) | (8 * self.first_block) << 16) as u32);
        image.set(class, offset_of!(Class, blocks), self.blocks as u32);
    }
}

/// Writes each block's rule numbers. Gives the regions, and an anchor for each group of each partition.
fn write_blocks<'a>(
    image: &mut Image,
    fields: &Fields,
    partitions: &'a [Partition],
) -> Result<(Vec<Region<'a>>, Vec<Vec<Anchor>>), Error> {
    let mut regions: Vec<Region> = Vec::new();
    let mut place = |group: &'a Group| {
        let blocks = group.blocks();
        if regions.last().is_none_or(|region| region.len() + blocks > REGION_BLOCKS) {
            regions.push(Region::new());
        }
        let region = regions.len() - 1;
        if blocks > MAX_CHAIN || 4 * region > u16::MAX.into() {
            return Err(Error::TooComplex);
        }
        let rules = image.reserve(blocks * RULE_TABLE_BYTES as usize, 64);
        let anchor = Anchor { rules, region, first_block: regions[region].len(), blocks };
        for block in 0..blocks {
            let entries = group.entries.chunks(BLOCK_RULES).nth(block).unwrap_or_default();
            let mut numbers = [NO_RULE; 64];
            for (bit, &entry) in entries.iter().enumerate() {
                numbers[(DE_BRUIJN << bit >> 58) as usize] = fields.entries[entry as usize].rule.into();
            }
            for (at, pair) in numbers.chunks(2).enumerate() {
                image.set(rules, block * RULE_TABLE_BYTES as usize + 4 * at, pair[0] | pair[1] << 16);
            }
            regions[region].push(entries);
        }
        Ok(anchor)
    };
    let anchors = partitions.iter().map(|it| it.groups.iter().map(&mut place).collect()).collect::<Result<_, _>>()?;
    Ok((regions, anchors))
}

/// Writes the rows that a field's classes have for a region. `class_at` gives a class's offset plus the column's.
fn write_rows(
    image: &mut Image,
    fields: &Fields,
    field: usize,
    region: &Region,
    class_at: impl Fn(u32) -> u32,
) -> Result<(), Error> {
    let mut row = vec![1u64 << BLOCK_RULES; region.len()];
    // The classes at which a rule's bit changes, in the high half, and which bit that is.
    let mut changes = Vec::new();
    for (block, entries) in region.iter().enumerate() {
        for (bit, &entry) in entries.iter().enumerate() {
            if fields.entries[entry as usize].sets[field] == ANY {
                row[block] |= 1 << bit;
                continue;
            }
            let edges = fields.spans(entry, field).iter().flat_map(|span| [span.start, span.end]);
            changes.extend(edges.map(|class| u64::from(class) << 32 | (64 * block + bit) as u64));
        }
    }
    changes.sort_unstable();
    let (mut changes, mut written) = (changes.into_iter().peekable(), HashMap::<Box<[u64]>, u32>::default());
    let (mut class, count) = (0, fields.classes[field].count);
    while class < count {
        while let Some(change) = changes.next_if(|change| change >> 32 == u64::from(class)) {
            row[change as u32 as usize / 64] ^= 1 << (change % 64);
        }
        let at = written.get(&row[..]).copied().unwrap_or_else(|| {
            let at = image.reserve(8 * row.len(), 8);
            row.iter().enumerate().for_each(|(block, &word)| image.set_u64(at, 8 * block, word));
            written.insert(row[..].into(), at);
            at
        });
        if image.bytes() > MAX_BYTES {
            return Err(Error::TooComplex);
        }
        let end = changes.peek().map_or(count, |change| (change >> 32) as u32);
        (class..end).for_each(|class| image.point(class_at(class), offset_of!(Class, rows), at));
        class = end;
    }
    Ok(())
}

fn write_extra_field(image: &mut Image, number: usize, field: Field, root: u32, index: Option<&SetIndex>) {
    let at = (offset_of!(ClassifierHead, extras) + number * size_of::<ExtraField>()) as u32;
    let (what, side, mask) = match field {
        Field::Sets { side } => (EXTRA_SETS, side, 0),
        Field::Pattern { side, mask } => (EXTRA_PATTERN, side, mask),
        Field::FlowLabel => (EXTRA_FLOW_LABEL, 0, 0),
        Field::Marks => (EXTRA_MARKS, 0, 0),
        _ => (EXTRA_LENGTH, 0, 0),
    };
    image.set(at, offset_of!(ExtraField, what), what);
    image.set(at, offset_of!(ExtraField, side), side as u32);
    image.point(at, offset_of!(ExtraField, root), root);
    image.point_into_sets(at, offset_of!(ExtraField, sets), index.map_or(0, SetIndex::root));
    image.set_u64(at, offset_of!(ExtraField, mask), (mask >> 64) as u64);
    image.set_u64(at, offset_of!(ExtraField, mask) + 8, mask as u64);
}
