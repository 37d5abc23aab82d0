//! What one run of a policy asked about the route, apart from its attributes.
//!
//! The prefixes of an UPDATE share their attributes. If a second prefix gives the same answers as the first, the policy
//! takes the same way and makes the same of it, so only the questions need repeating, and not the rest of the run.

use peregrine_common::{Family, Prefix};
use smallvec::SmallVec;

use super::Policy;

/// A condition on the prefix, and whether it held.
#[derive(Clone, Copy)]
pub(super) struct Question {
    pub step: u32,
    /// The condition is in the rule's `unless`, and not in its `match`.
    pub unless: bool,
    pub condition: u8,
    pub answer: bool,
}

#[derive(Default)]
pub(crate) struct Questions {
    pub(super) prefix: SmallVec<[Question; 4]>,
    /// The prefix's family, if a rule set a next hop, which it does only for routes of one family.
    pub(super) family: Option<Family>,
    pub(super) tells_valid_apart: bool,
}

impl Questions {
    #[inline]
    pub fn clear(&mut self) {
        self.prefix.clear();
        (self.family, self.tells_valid_apart) = (None, false);
    }

    /// Whether a condition held for only one of an RPKI or ASPA valid route and a route of which nothing is known.
    #[inline]
    pub fn tells_valid_apart(&self) -> bool {
        self.tells_valid_apart
    }
}

impl Policy {
    /// Whether `prefix` answers the questions as did the prefix of the run that asked them.
    #[inline]
    pub(crate) fn answers_alike(&self, questions: &Questions, prefix: &Prefix) -> bool {
        let alike = |&Question { step, unless, condition, answer }: &Question| {
            let rule = &self.steps[step as usize].rule;
            let conditions = rule.unless.as_ref().filter(|_| unless).unwrap_or(&rule.when);
            conditions.holds_for_prefix(condition, prefix) == answer
        };
        questions.family.is_none_or(|family| family == prefix.family()) && questions.prefix.iter().all(alike)
    }
}
