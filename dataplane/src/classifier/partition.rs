//! Choosing the field that each rule is anchored on, and grouping the rules into blocks.
//!
//! A lookup searches one group of each partition, so there should be few partitions, and each group should fit in one
//! block. The field that can take the most rules without any of its classes having more than a block takes them, the
//! narrowest first. The other fields then compete for the rest.

use std::ops::Range;

use super::Error;
use super::fields::Fields;

/// The rules in a block. The last bit of its words stands for no rule.
pub const BLOCK_RULES: usize = 63;
/// The most rules that one class is given while there is a choice. The rest of a block is for the classes after it.
const MAX_LOAD: u8 = 52;
/// A rule that spans more classes than this is in many groups, so a class is given fewer of those.
const WIDE_CLASSES: u32 = 200;
const MAX_WIDE_LOAD: u8 = 24;
/// The most blocks of a classifier.
const MAX_BLOCKS: usize = 1 << 14;

/// The rules that are anchored on one field, or on none.
pub struct Partition {
    pub anchor: Option<usize>,
    pub groups: Vec<Group>,
}

/// All of a partition's entries that some consecutive classes of its anchor can match.
pub struct Group {
    pub first_class: u32,
    /// In rising order.
    pub entries: Vec<u32>,
}

impl Group {
    pub fn blocks(&self) -> usize {
        self.entries.len().div_ceil(BLOCK_RULES).max(1)
    }
}

pub fn partition(fields: &Fields) -> Result<Vec<Partition>, Error> {
    let mut left: Vec<u32> = (0..fields.entries.len() as u32).collect();
    let mut free: Vec<usize> = (0..fields.fields.len()).filter(|&field| fields.classes[field].count > 1).collect();
    let mut partitions = Vec::new();
    while left.len() > BLOCK_RULES {
        let offers = free.iter().map(|&field| (field, take(fields, field, &left)));
        let Some((field, taken)) = offers.rev().max_by_key(|(_, taken)| taken.len()) else { break };
        // Another partition would cost more than the blocks that it saves, so this one takes everything.
        let taken =
            if taken.len() < BLOCK_RULES && left.len() - taken.len() > BLOCK_RULES { left.clone() } else { taken };
        let mut is_taken = vec![false; fields.entries.len()];
        taken.iter().for_each(|&entry| is_taken[entry as usize] = true);
        left.retain(|&entry| !is_taken[entry as usize]);
        free.retain(|&other| other != field);
        partitions.push(Partition { anchor: Some(field), groups: group(fields, field, &taken)? });
    }
    if !left.is_empty() {
        partitions.push(Partition { anchor: None, groups: vec![Group { first_class: 0, entries: left }] });
    }
    Ok(partitions)
}

/// Those of the entries that a field can take.
fn take(fields: &Fields, field: usize, entries: &[u32]) -> Vec<u32> {
    let width = |entry| fields.spans(entry, field).iter().map(|span| span.end - span.start).sum::<u32>();
    let mut narrowest_first: Vec<_> = entries.iter().map(|&entry| (width(entry), entry)).collect();
    narrowest_first.sort_unstable();
    let mut loads = vec![0u8; fields.classes[field].count as usize];
    let mut wide_loads = loads.clone();
    // A set that has been refused once will be refused again.
    let mut refused = vec![false; fields.classes[field].spans.len()];
    let mut fits = |&(width, entry): &(u32, u32)| {
        let spans = fields.spans(entry, field).iter().map(|span| span.start as usize..span.end as usize);
        let refused = &mut refused[fields.entries[entry as usize].sets[field] as usize];
        let is_wide = width > WIDE_CLASSES;
        let is_full = |span: Range<usize>| {
            loads[span.clone()].contains(&MAX_LOAD) || (is_wide && wide_loads[span].contains(&MAX_WIDE_LOAD))
        };
        *refused = *refused || spans.clone().any(is_full);
        for span in spans.filter(|_| !*refused) {
            loads[span.clone()].iter_mut().for_each(|load| *load += 1);
            wide_loads[span].iter_mut().for_each(|load| *load += u8::from(is_wide));
        }
        !*refused
    };
    narrowest_first.into_iter().filter(&mut fits).map(|(_, entry)| entry).collect()
}

/// Groups entries by the classes of their anchor. One that spans the classes of several groups is in each.
fn group(fields: &Fields, field: usize, entries: &[u32]) -> Result<Vec<Group>, Error> {
    let spans_of = |&entry: &u32| fields.spans(entry, field).iter().map(move |span| (span.start, span.end, entry));
    let mut spans: Vec<_> = entries.iter().flat_map(spans_of).collect();
    spans.sort_unstable();
    // For each entry, where its latest span ends, and the latest group that it is in.
    let (mut ends, mut homes) = (vec![0; fields.entries.len()], vec![usize::MAX; fields.entries.len()]);
    let (mut groups, mut current) = (Vec::new(), Group { first_class: 0, entries: Vec::new() });
    let (mut room, mut blocks) = (BLOCK_RULES, 0);
    for starting in spans.chunk_by(|a, b| a.0 == b.0) {
        let class = starting[0].0;
        let newcomers = starting.iter().filter(|span| homes[span.2 as usize] != groups.len()).count();
        if current.entries.len() + newcomers > room {
            let staying: Vec<_> = current.entries.iter().copied().filter(|&it| ends[it as usize] > class).collect();
            let load = staying.len() + starting.len();
            room = (load + load / 5).next_multiple_of(BLOCK_RULES);
            blocks += current.blocks();
            if blocks > MAX_BLOCKS {
                return Err(Error::TooComplex);
            }
            let full = std::mem::replace(&mut current, Group { first_class: class, entries: staying });
            groups.extend((class > 0).then_some(full));
            current.entries.iter().for_each(|&entry| homes[entry as usize] = groups.len());
        }
        for &(_, end, entry) in starting {
            ends[entry as usize] = end;
            if std::mem::replace(&mut homes[entry as usize], groups.len()) != groups.len() {
                current.entries.push(entry);
            }
        }
    }
    groups.push(current);
    groups.iter_mut().for_each(|group| group.entries.sort_unstable());
    Ok(groups)
}
