//! Writing the trees and tables that lead from a field's value to its class.
//!
//! Each takes *points*: the values at which the class changes, from 0 up, each with the offset of the new class.
//!
//! A tree's node divides only the span in which the class changes, into about as many slots as there are changes. So a
//! lone prefix takes one small node however long it is, and a tree's size is in proportion to its prefixes.

use std::mem::offset_of;
use std::ops::RangeInclusive;

use foldhash::HashMap;
use peregrine_ebpf::layout::{MAX_BLIND_STEPS, TreeNode};

use super::Image;

const CHILDREN: usize = offset_of!(TreeNode, children);
/// With at least so many slots, each node takes two bits off the span, which bounds a tree's depth.
const MIN_SLOTS: usize = 8;
const MIN_ROOT_SLOTS: usize = 256;
const MAX_SLOTS: usize = 1 << 15;
/// More slots make a tree shallower. One of few points may have about so many on a level, and a larger one has fewer
/// for each point.
const ROOMY_SLOTS: usize = 1 << 18;
const MAX_SLOTS_PER_POINT: usize = 16;

pub fn write_table(image: &mut Image, points: &[(u128, u32)]) -> u32 {
    let (table, mut pages, mut next) = (image.reserve(1024, 64), HashMap::default(), 0);
    for high in 0..256 {
        let page: [u32; 256] = std::array::from_fn(|low| {
            next += usize::from(points.get(next).is_some_and(|point| point.0 == (256 * high + low) as u128));
            points[next - 1].1
        });
        let at = *pages.entry(page).or_insert_with(|| {
            let at = image.reserve(1024, 64);
            page.iter().enumerate().for_each(|(low, &class)| image.point(at, 4 * low, class));
            at
        });
        image.point(table, 4 * high, at);
    }
    table
}

/// Gives the offset of the tree's root.
pub fn write_tree(image: &mut Image, points: &[(u128, u32)]) -> u32 {
    let slots_per_point = (ROOMY_SLOTS / points.len()).clamp(1, MAX_SLOTS_PER_POINT);
    let least = (ROOMY_SLOTS / points.len()).clamp(MIN_SLOTS, MIN_ROOT_SLOTS);
    let mut writer = Writer { image, slots_per_point, least };
    // The tree of the high half leads to a class, or to a tree of the low half where the class changes within that.
    let (mut high_points, mut low_points, mut class) = (Vec::<(u64, u32)>::new(), Vec::new(), points[0].1);
    let mut push = |high: u64, target: u32| {
        high_points.pop_if(|last| last.0 == high);
        if high_points.last().is_none_or(|last| last.1 != target) {
            high_points.push((high, target));
        }
    };
    for same_high in points.chunk_by(|a, b| a.0 >> 64 == b.0 >> 64) {
        let high = (same_high[0].0 >> 64) as u64;
        low_points.clear();
        low_points.extend(same_high.iter().map(|&(value, class)| (value as u64, class)));
        let (first, inside) = if low_points[0].0 == 0 { (low_points[0].1, 1) } else { (class, 0) };
        push(high, writer.node(1, 0..=u64::MAX, first, &low_points[inside..], least));
        class = same_high[same_high.len() - 1].1;
        high.checked_add(1).into_iter().for_each(|next| push(next, class));
    }
    writer.node(0, 0..=u64::MAX, high_points[0].1, &high_points[1..], MIN_ROOT_SLOTS)
}

/// How many steps bring nearly all of a tree's points to their class.
pub fn usual_depth(image: &Image, root: u32, points: &[(u128, u32)]) -> u8 {
    let depth = |&(value, class): &(u128, u32)| {
        let child = |&at: &u32| {
            let first = u64::from(image.get(at)) | u64::from(image.get(at + 4)) << 32;
            let [low, high, shift, half] = image.get(at + 8).to_le_bytes();
            let slot = ((if half == 0 { value >> 64 } else { value }) as u64).wrapping_sub(first) >> shift;
            Some(image.get(at + CHILDREN as u32 + 4 * slot.min(u16::from_le_bytes([low, high]).into()) as u32))
        };
        std::iter::successors(Some(root), child).take(MAX_BLIND_STEPS).take_while(|&at| at != class).count() as u8
    };
    let mut depths: Vec<_> = points.iter().step_by((points.len() / 500) | 1).map(depth).collect();
    depths.sort_unstable();
    depths[depths.len() * 49 / 50]
}

struct Writer<'a> {
    image: &'a mut Image,
    slots_per_point: usize,
    /// How many slots any node may have.
    least: usize,
}

impl Writer<'_> {
    /// The subtree for the values `within`, which lead to `before` up to the first of the points.
    fn node(&mut self, half: u8, within: RangeInclusive<u64>, before: u32, points: &[(u64, u32)], least: usize) -> u32 {
        let (Some(&(first, _)), Some(&(end, after))) = (points.first(), points.last()) else { return before };
        // All values outside the slots lead to `before`.
        let last = if after == before { end - 1 } else { *within.end() };
        let allowed = (self.slots_per_point * points.len()).clamp(least, MAX_SLOTS) as u64;

        // If the points are evenly enough spaced, each slot can lead straight to a class.
        let grain = points.iter().fold(0, |bits, point| bits | (point.0 - first)).trailing_zeros();
        let exact = grain.min(u64::BITS - (last - first).leading_zeros()).min(63);
        let reach = u128::from(first) + ((u128::from((last - first) >> exact) + 1) << exact);
        let wraps_into_own_values = reach > (1 << 64) + u128::from(*within.start());
        let (origin, shift) = if (last - first) >> exact < allowed && !wraps_into_own_values {
            (first, exact)
        } else {
            let shift = (0..63).find(|&shift| (last >> shift) - (first >> shift) < allowed).unwrap_or(63);
            (first >> shift << shift, shift)
        };

        let slots = ((last - origin) >> shift) as usize + 1;
        let at = self.image.reserve(CHILDREN + 4 * (slots + 1), 4);
        self.image.set_u64(at, offset_of!(TreeNode, first), origin);
        self.image.set(at, offset_of!(TreeNode, slots), slots as u32 | shift << 16 | u32::from(half) << 24);
        self.image.point(at, CHILDREN + 4 * slots, before);
        let (mut target, mut rest) = (before, points);
        for slot in 0..slots {
            let start = origin + ((slot as u64) << shift);
            let stop = start.saturating_add((1 << shift) - 1).min(*within.end());
            if let Some((point, later)) = rest.split_first().filter(|(point, _)| point.0 == start) {
                (target, rest) = (point.1, later);
            }
            let inside;
            (inside, rest) = rest.split_at(rest.iter().take_while(|point| point.0 <= stop).count());
            let child = self.node(half, start..=stop, target, inside, self.least);
            self.image.point(at, CHILDREN + 4 * slot, child);
            target = inside.last().map_or(target, |point| point.1);
        }
        at
    }
}
