//! Released items that the product has outgrown, and no longer uses.

mod layout;

pub use self::layout::{COUNTERS, Reason};
use crate::{Program, Result};

/// The first [`COUNTERS`] of a port's [`CounterValues`](crate::layout::CounterValues).
pub type PortCounters = [u64; COUNTERS];

impl Program {
    /// [`Program::read_counters`], cut to the released length.
    pub fn counters(&self) -> Result<Vec<PortCounters>> {
        Ok(self.read_counters()?.iter().map(|port| std::array::from_fn(|counter| port[counter])).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::DropReason;

    #[test]
    fn the_released_reasons_keep_their_numbers() {
        for (released, current) in Reason::ALL.iter().zip(DropReason::ALL) {
            assert_eq!(format!("{released:?}"), format!("{current:?}"));
        }
    }
}
