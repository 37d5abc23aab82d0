//! What the FIB does for the rule memory: workers reach it through a generation, so the two have the same readers.

use std::sync::Arc;

use peregrine_ebpf::RuleMemory;

use super::{Changes, Fib, Generation};

impl Fib {
    /// Lets the readers of the next generation, and of all after it, find the rule memory.
    pub fn set_rules(&mut self, rules: Arc<RuleMemory>) {
        self.rules = Some(rules);
    }

    /// The number of the next generation. Its readers will see whatever has been stored until now.
    pub(crate) fn fence(&self) -> u64 {
        self.reclaimer.count() + 1
    }

    /// Makes the generation of a [`Fib::fence`], unless some change has.
    pub(crate) fn advance_to(&mut self, fence: u64) {
        if self.reclaimer.count() < fence {
            // If the FIB has no room for it, the next call tries again.
            let _ = self.commit(&mut Changes::default());
        }
    }

    /// Whether every worker and XDP program that may have been reading before a [`Fib::fence`] is done.
    pub(crate) fn has_no_readers_before(&mut self, fence: u64) -> bool {
        self.reclaim();
        self.reclaimer.finished() >= fence
    }
}

impl Generation {
    /// The memory of filters and FlowSpec. What is in force in it is not freed while this generation is held.
    #[inline]
    pub fn rules(&self) -> Option<&RuleMemory> {
        self.rules.as_deref()
    }
}
