//! Prefix sets, which may be far larger than all rules together.
//!
//! One tree for each family says which of the sets an address is in. All classifiers share it, so a set costs the same
//! however many filters name it, and a change to the rules does not rebuild it.

use std::mem::offset_of;
use std::sync::Arc;

use peregrine_common::Family;
use peregrine_common::packet_match::{AddressSet, Values};
use peregrine_ebpf::layout::Class;

use super::classes::Classes;
use super::tree::write_tree;
use super::{Error, Image};

/// The tree of some sets, as far as a classifier must know it.
#[derive(Clone)]
pub struct SetIndex {
    /// Each set, with the numbers of the tree's classes that it has.
    sets: Vec<(Arc<AddressSet>, Values)>,
    root: u32,
}

impl SetIndex {
    /// The index of these sets' addresses of one family, and its tree.
    pub fn build(family: Family, sets: &[Arc<AddressSet>]) -> Result<(SetIndex, Image), Error> {
        let mut classes = Classes::of(&sets.iter().map(|set| set.ranges(family)).collect::<Vec<_>>());
        if classes.count > 1 << 16 {
            return Err(Error::TooComplex);
        }
        let (mut image, bytes) = (Image::default(), offset_of!(Class, blocks));
        for number in 0..classes.count {
            let at = image.reserve(bytes, bytes);
            image.set(at, offset_of!(Class, rules), number);
            image.point(at, offset_of!(Class, itself), at);
        }
        classes.points.iter_mut().for_each(|point| point.1 *= bytes as u32);
        let root = write_tree(&mut image, &classes.points);
        let members =
            classes.spans.iter().map(|spans| Values::from_ranges(spans.iter().map(|it| it.start..=it.end - 1)));
        Ok((SetIndex { sets: sets.iter().cloned().zip(members).collect(), root }, image))
    }

    pub(super) fn root(&self) -> u32 {
        self.root
    }

    pub(super) fn has(&self, set: &Arc<AddressSet>) -> bool {
        self.sets.iter().any(|known| known.0 == *set)
    }

    /// The classes that are in any of these sets.
    pub(super) fn classes_of(&self, sets: &[Arc<AddressSet>]) -> Values {
        Values::from_ranges(self.sets.iter().filter(|known| sets.contains(&known.0)).flat_map(|known| known.1.ranges()))
    }
}
