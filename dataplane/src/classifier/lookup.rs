//! Finding the first rule that matches a packet. The XDP program's `classifier.h` is this file's twin.

#![allow(unsafe_code, reason = "it reads rule memory with a mask in place of a bounds check")]

use std::marker::PhantomData;
use std::mem::offset_of;
use std::sync::atomic::{Ordering, compiler_fence};

use peregrine_common::cpu::with_bit_instructions;
use peregrine_ebpf::RuleMemory;
use peregrine_ebpf::layout::*;

use super::fields::MAX_FIELDS;

/// How many keys take each step together, so that their waits for memory overlap.
const BATCH: usize = 64;
/// Stands for the anchors of a classifier in a loop that is not compiled for them.
const ANY_ANCHORS: u16 = u16::MAX;

/// Rule memory that can be read at any offset.
#[derive(Clone, Copy)]
struct Reader<'a> {
    start: *const u8,
    mask: u32,
    memory: PhantomData<&'a RuleMemory>,
}

impl Reader<'_> {
    /// The integer that is `after` bytes past `offset`.
    #[inline(always)]
    fn read<T: zerocopy::FromBytes>(self, offset: u32, after: usize) -> T {
        assert!(after + size_of::<T>() <= RULES_SLACK);
        // SAFETY: the mask and the slack keep this within the mapping, and any bytes are a valid `T`. A published
        // block is not written again until its readers are done.
        unsafe { self.start.add((offset & self.mask) as usize + after).cast::<T>().read_unaligned() }
    }

    /// The child of a tree's node that an address belongs to. An `IPV4` address has only a high half.
    #[inline(always)]
    fn step<const IPV4: bool>(self, node: u32, address: &[u64; 2]) -> u32 {
        let half = address[if IPV4 { 0 } else { usize::from(self.read::<u8>(node, offset_of!(TreeNode, half)) & 1) }];
        let distance = half.wrapping_sub(self.read(node, offset_of!(TreeNode, first)));
        let slot = distance.wrapping_shr(self.read::<u8>(node, offset_of!(TreeNode, shift)).into());
        self.read(node.wrapping_add(4 * slot.min(self.slots(node).into()) as u32), offset_of!(TreeNode, children))
    }

    #[inline(always)]
    fn slots(self, node: u32) -> u16 {
        self.read(node, offset_of!(TreeNode, slots))
    }

    #[inline(always)]
    fn class_in_tree(self, mut at: u32, address: &[u64; 2]) -> u32 {
        for _ in 0..MAX_TREE_DEPTH {
            if self.slots(at) == 0 {
                break;
            }
            at = self.step::<false>(at, address);
        }
        at
    }

    #[inline(always)]
    fn class_in_table(self, table: u32, value: u16) -> u32 {
        self.read(self.read(table, 4 * usize::from(value >> 8)), 4 * usize::from(value & 255))
    }

    fn extra_class(self, field: &ExtraField, key: &Key) -> u32 {
        let address = &key.addresses[field.side as usize & 1];
        let value = match field.what {
            EXTRA_PATTERN => return self.class_in_tree(field.root, &[0, 1].map(|at| address[at] & field.mask[at])),
            EXTRA_FLOW_LABEL => return self.class_in_tree(field.root, &[u64::from(key.flow_label) << 32, 0]),
            EXTRA_SETS => self.read(self.class_in_tree(field.sets, address), offset_of!(Class, rules)),
            EXTRA_MARKS => key.marks,
            _ => key.length,
        };
        self.class_in_table(field.root, value)
    }

    /// The bits of the rules that all these classes admit, in one of the blocks that `anchor` names.
    #[inline(always)]
    fn word(self, anchor: u32, number: u16, classes: impl Iterator<Item = u32>) -> u64 {
        let row = offset_of!(Class, rows) + usize::from(self.read::<u16>(anchor, offset_of!(Class, column)));
        let block = usize::from(self.read::<u16>(anchor, offset_of!(Class, block)).wrapping_add(8 * number));
        classes.fold(u64::MAX, |word, class| word & self.read::<u64>(self.read(class, row), block))
    }

    /// The number of the rule that has a word's lowest bit.
    #[inline(always)]
    fn lowest_rule(self, anchor: u32, number: u16, word: u64) -> u16 {
        let table =
            self.read::<u32>(anchor, offset_of!(Class, rules)).wrapping_add(RULE_TABLE_BYTES * u32::from(number));
        self.read(table, 2 * ((word & word.wrapping_neg()).wrapping_mul(DE_BRUIJN) >> 58) as usize)
    }

    #[inline(always)]
    fn blocks(self, anchor: u32) -> u32 {
        self.read(anchor, offset_of!(Class, blocks))
    }

    /// The first match in the first block that `anchor` names.
    #[inline(always)]
    fn first_in_block(self, anchor: u32, classes: [u32; CORE_FIELDS]) -> u16 {
        self.lowest_rule(anchor, 0, self.word(anchor, 0, classes.into_iter()))
    }

    /// The first match that is not before rule `from`, in the blocks that `anchor` names.
    #[inline(always)]
    fn search(self, anchor: u32, classes: &[u32], from: u32) -> u16 {
        for number in 0..self.blocks(anchor).min(MAX_CHAIN as u32) as u16 {
            let mut word = self.word(anchor, number, classes.iter().copied()) & u64::MAX >> 1;
            while word != 0 {
                let rule = self.lowest_rule(anchor, number, word);
                if u32::from(rule) >= from {
                    return rule;
                }
                word &= word - 1;
            }
        }
        NO_RULE as u16
    }
}

/// A classifier in rule memory. Whoever makes one must keep its block from being freed meanwhile.
#[derive(Clone, Copy)]
pub struct Classifier<'a> {
    reader: Reader<'a>,
    head: &'a ClassifierHead,
}

impl<'a> Classifier<'a> {
    /// The classifier that was written at `offset`.
    #[inline]
    pub fn at(memory: &'a RuleMemory, offset: u32) -> Classifier<'a> {
        let reader = Reader { start: memory.words().as_ptr().cast(), mask: memory.size() - 1, memory: PhantomData };
        // SAFETY: as in `Reader::read`. The mapping is page-aligned, and the offset is made a multiple of 64.
        let head = unsafe { &*reader.start.add((offset & reader.mask & !63) as usize).cast() };
        Classifier { reader, head }
    }

    fn extras(self) -> &'a [ExtraField] {
        &self.head.extras[..MAX_EXTRA_FIELDS.min(self.head.extra_count as usize)]
    }

    /// The number of the first rule that matches and is not before rule `from`.
    #[inline]
    pub fn find(self, key: &Key, from: u32) -> Option<u32> {
        Some(self.find_from([self.head.roots[0], self.head.roots[1]], key, from).into()).filter(|&rule| rule != NO_RULE)
    }

    /// [`Classifier::find`], from these nodes of the two trees. It gives [`NO_RULE`] for none.
    #[inline(never)]
    fn find_from(self, nodes: [u32; 2], key: &Key, from: u32) -> u16 {
        let Classifier { reader, head } = self;
        let mut classes = [0; MAX_FIELDS];
        (0..2).for_each(|side| classes[side] = reader.class_in_tree(nodes[side], &key.addresses[side]));
        for (field, value) in (2..).zip([key.source_port, key.destination_port, key.kind]) {
            classes[field] = reader.class_in_table(head.roots[field], value);
        }
        for (class, field) in classes[CORE_FIELDS..].iter_mut().zip(self.extras()) {
            *class = reader.extra_class(field, key);
        }
        let classes = &classes[..CORE_FIELDS + self.extras().len()];
        let mut best =
            if head.unanchored == 0 { NO_RULE as u16 } else { reader.search(head.unanchored, classes, from) };
        for (field, &anchor) in classes.iter().enumerate() {
            if head.anchors >> field & 1 == 1 {
                best = best.min(reader.search(anchor, classes, from));
            }
        }
        best
    }

    /// The first rule that each key matches, or [`NO_RULE`].
    pub fn find_all(self, keys: &[Key], rules: &mut [u16]) {
        with_bit_instructions(
            #[inline(always)]
            || {
                let mut nodes = [[0; BATCH]; 2];
                for (keys, rules) in keys.chunks(BATCH).zip(rules.chunks_mut(BATCH)) {
                    for (side, nodes) in nodes.iter_mut().enumerate() {
                        match keys[0].flags & KEY_IPV6 {
                            0 => self.walk_all::<true>(side, keys, nodes),
                            _ => self.walk_all::<false>(side, keys, nodes),
                        }
                    }
                    // Each usual shape of classifier gets a loop of its own, with the classes in registers.
                    match (self.head.extra_count, self.head.anchors) {
                        (0, 0) => self.search_all::<0>(keys, &nodes, rules),
                        (0, 1) => self.search_all::<1>(keys, &nodes, rules),
                        (0, 2) => self.search_all::<2>(keys, &nodes, rules),
                        (0, 3) => self.search_all::<3>(keys, &nodes, rules),
                        (0, _) => self.search_all::<ANY_ANCHORS>(keys, &nodes, rules),
                        _ => {
                            for ((key, rule), at) in keys.iter().zip(rules).zip(0..) {
                                *rule = self.find_from([nodes[0][at], nodes[1][at]], key, 0);
                            }
                        }
                    }
                }
            },
        );
    }

    /// Takes the steps that bring nearly every address of one side to its class.
    #[inline(always)]
    fn walk_all<const IPV4: bool>(self, side: usize, keys: &[Key], nodes: &mut [u32; BATCH]) {
        let (reader, root) = (self.reader, self.head.roots[side]);
        nodes.iter_mut().zip(keys).for_each(|(at, key)| *at = reader.step::<IPV4>(root, &key.addresses[side]));
        for _ in 1..self.head.steps[side] {
            for (at, key) in nodes.iter_mut().zip(keys) {
                *at = reader.step::<IPV4>(*at, &key.addresses[side]);
                // Keeps the compiler from making vectors of these steps, which takes more instructions.
                compiler_fence(Ordering::SeqCst);
            }
        }
    }

    /// Finishes the lookups in a classifier that has no extra fields, and whose anchors are `ANCHORS`.
    #[inline(always)]
    fn search_all<const ANCHORS: u16>(self, keys: &[Key], nodes: &[[u32; BATCH]; 2], rules: &mut [u16]) {
        let (reader, roots, unanchored) = (self.reader, self.head.roots, self.head.unanchored);
        let anchors = if ANCHORS == ANY_ANCHORS { self.head.anchors } else { ANCHORS };
        // Rules with no anchor are wide ones, which mostly come last, so their block can seldom better a match.
        let first_unanchored = if unanchored == 0 { NO_RULE as u16 } else { reader.lowest_rule(unanchored, 0, 1) };
        for (((key, rule), &source), &destination) in keys.iter().zip(rules).zip(&nodes[0]).zip(&nodes[1]) {
            let classes = [
                source,
                destination,
                reader.class_in_table(roots[2], key.source_port),
                reader.class_in_table(roots[3], key.destination_port),
                reader.class_in_table(roots[4], key.kind),
            ];
            // The slots of a node that is not yet a class, and the further blocks of a chain.
            let mut unusual = u32::from(reader.slots(source) | reader.slots(destination));
            let mut best = NO_RULE as u16;
            for (field, anchor) in classes.into_iter().enumerate() {
                if anchors >> field & 1 == 1 {
                    unusual |= reader.blocks(anchor) ^ 1;
                    best = best.min(reader.first_in_block(anchor, classes));
                }
            }
            if best > first_unanchored {
                unusual |= reader.blocks(unanchored) ^ 1;
                best = best.min(reader.first_in_block(unanchored, classes));
            }
            *rule = if unusual == 0 { best } else { self.find_from([source, destination], key, 0) };
        }
    }
}
