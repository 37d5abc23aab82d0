//! The filters that are in force, as a packet sees them.

use std::mem::offset_of;

use peregrine_ebpf::RuleMemory;
use peregrine_ebpf::layout::*;

use crate::classifier::{Classifier, MeterId};
use crate::fib::Generation;

/// One published [`FilterDirectory`].
#[derive(Clone, Copy)]
pub struct Directory<'a> {
    pub memory: &'a RuleMemory,
    at: u32,
}

/// One [`Filter`] in the rule memory.
#[derive(Clone, Copy)]
pub struct FilterRef<'a> {
    memory: &'a RuleMemory,
    /// 0 stands for the filter of an interface that the directory does not know yet.
    pub at: u32,
}

/// What a filter says of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict(u32);

impl Verdict {
    pub const UNREADABLE: Verdict = Verdict(VERDICT_UNREADABLE);

    /// One of the `VERDICT_` actions.
    pub fn action(self) -> u32 {
        self.0 % (1 << VERDICT_METER_SHIFT)
    }

    pub fn meter(self) -> Option<MeterId> {
        (self != Verdict::UNREADABLE).then_some(MeterId::new((self.0 >> VERDICT_METER_SHIFT) as u16))
    }
}

impl<'a> Directory<'a> {
    /// The directory that is in force, if there has ever been a filter.
    #[inline]
    pub fn of(generation: &'a Generation) -> Option<Directory<'a>> {
        let memory = generation.rules()?;
        Some(Directory { memory, at: memory.published(SLOT_FILTERS) }).filter(|directory| directory.at != 0)
    }

    #[inline]
    pub fn has_any_out(self) -> bool {
        self.memory.word(self.at + offset_of!(FilterDirectory, any_out) as u32) != 0
    }

    /// An interface's filter for [`FILTER_IN`] or [`FILTER_OUT`].
    #[inline]
    pub fn filter(self, interface: InterfaceId, direction: usize) -> Option<FilterRef<'a>> {
        let place = offset_of!(FilterDirectory, filters) + 4 * (2 * interface.index() + direction);
        Some(FilterRef { memory: self.memory, at: self.memory.word(self.at + place as u32) })
            .filter(|it| it.at != UNFILTERED)
    }
}

impl<'a> FilterRef<'a> {
    fn word(self, field: usize) -> u32 {
        self.memory.word(self.at + field as u32)
    }

    /// The classifier for keys of the same family as this one.
    pub fn classifier(self, key: &Key) -> Option<Classifier<'a>> {
        let place = offset_of!(Filter, classifiers) + 4 * usize::from(key.flags & KEY_IPV6);
        (self.at != 0).then(|| Classifier::at(self.memory, self.word(place)))
    }

    /// The verdict on a packet whose first match is this rule, which may be [`NO_RULE`].
    pub fn verdict_for(self, key: &Key, rule: u32) -> Verdict {
        if self.at == 0 || (key.flags & KEY_HIDDEN != 0 && rule >= self.word(offset_of!(Filter, first_deep_rule))) {
            return Verdict::UNREADABLE;
        }
        Verdict(self.word(offset_of!(Filter, verdicts) + 4 * rule.min(self.word(offset_of!(Filter, rules))) as usize))
    }

    /// The verdict on a packet, which has no key if its IP header is cut short.
    pub fn verdict(self, key: Option<Key>) -> Verdict {
        let first_match = |key: &Key| self.classifier(key).and_then(|it| it.find(key, 0)).unwrap_or(NO_RULE);
        key.map_or(Verdict::UNREADABLE, |key| self.verdict_for(&key, first_match(&key)))
    }
}
