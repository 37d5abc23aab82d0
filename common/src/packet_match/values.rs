//! Sets of numbers.

use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use foldhash::fast::RandomState;

/// Any set of the values of a header field, kept as ranges that are sorted and do not touch.
///
/// A test of one TCP flag has 2,048 ranges, and thousands of rules may make it. So clones share their ranges, and are
/// hashed and compared without reading them.
#[derive(Clone, Eq)]
pub struct Values {
    ranges: Arc<[(u32, u32)]>,
    /// A hash of the ranges, with a key that no neighbour knows.
    digest: u64,
}

impl PartialEq for Values {
    fn eq(&self, other: &Values) -> bool {
        Arc::ptr_eq(&self.ranges, &other.ranges) || (self.digest == other.digest && self.ranges == other.ranges)
    }
}

impl Hash for Values {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.digest.hash(state);
    }
}

impl Default for Values {
    fn default() -> Values {
        Values::from_ranges([])
    }
}

impl Values {
    pub fn one(value: u32) -> Values {
        Values::range(value..=value)
    }

    pub fn range(range: RangeInclusive<u32>) -> Values {
        Values::from_ranges([range])
    }

    /// The union of ranges, which may be in any order, overlap, or be empty.
    pub fn from_ranges(ranges: impl IntoIterator<Item = RangeInclusive<u32>>) -> Values {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|it| !it.is_empty()).map(|it| it.into_inner()).collect();
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1.saturating_add(1);
            kept.1 = if touches { kept.1.max(next.1) } else { kept.1 };
            touches
        });
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        Values { digest: HASHER.hash_one(&ranges), ranges: ranges.into() }
    }

    /// The values from 0 to `max` that `admits` is true of.
    pub fn from_fn(max: u32, mut admits: impl FnMut(u32) -> bool) -> Values {
        (0..=max).filter(|&value| admits(value)).collect()
    }

    /// The ranges, in rising order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u32>> + Clone {
        self.ranges.iter().map(|&(first, last)| first..=last)
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub fn contains(&self, value: u32) -> bool {
        self.ranges.get(self.ranges.partition_point(|range| range.1 < value)).is_some_and(|range| range.0 <= value)
    }

    /// Whether it has every value of `other`.
    pub fn covers(&self, other: &Values) -> bool {
        other.ranges.iter().all(|&(first, last)| {
            let found = self.ranges.get(self.ranges.partition_point(|range| range.1 < first));
            found.is_some_and(|range| range.0 <= first && last <= range.1)
        })
    }

    pub fn union(&self, other: &Values) -> Values {
        Values::from_ranges(self.ranges().chain(other.ranges()))
    }

    pub fn intersection(&self, other: &Values) -> Values {
        self.complement(u32::MAX).union(&other.complement(u32::MAX)).complement(u32::MAX)
    }

    /// The values from 0 to `max` that it does not have.
    pub fn complement(&self, max: u32) -> Values {
        let (mut gaps, mut next) = (Vec::new(), Some(0));
        for &(first, last) in self.ranges.iter() {
            gaps.extend(next.zip(first.checked_sub(1)).map(|(from, to)| from..=to.min(max)));
            next = last.checked_add(1);
        }
        Values::from_ranges(gaps.into_iter().chain(next.map(|from| from..=max)))
    }
}

impl FromIterator<u32> for Values {
    fn from_iter<I: IntoIterator<Item = u32>>(values: I) -> Values {
        Values::from_ranges(values.into_iter().map(|value| value..=value))
    }
}

impl fmt::Debug for Values {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Values({self})")
    }
}

/// Such as `53,1024-2048`.
impl fmt::Display for Values {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, &(first, last)) in self.ranges.iter().enumerate() {
            write!(f, "{}{first}", if at == 0 { "" } else { "," })?;
            if last != first {
                write!(f, "-{last}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn set_operations_agree_with_those_on_bits() {
        let mut random = fastrand::Rng::with_seed(1);
        let set = |bits: u16| Values::from_fn(15, |value| bits >> value & 1 == 1);
        for _ in 0..2000 {
            let (a, b) = (random.u16(..) | random.u16(..), random.u16(..) & random.u16(..) & random.u16(..));
            assert_eq!(set(a).union(&set(b)), set(a | b));
            assert_eq!(set(a).intersection(&set(b)), set(a & b));
            assert_eq!(set(a).complement(15), set(!a));
            assert_eq!(set(a).complement(7), set(!a & 0xff));
            assert_eq!(set(a).covers(&set(b)), a & b == b);
            assert!((0..20).all(|value| set(a).contains(value) == (u32::from(a) >> value & 1 == 1)));
        }
    }
}
