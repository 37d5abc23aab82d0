//! The VRPs and ASPAs that the RIB validates against. The RIB's thread owns them, so a lookup takes no lock.

use peregrine_common::configuration::Relationship;
use peregrine_common::{Asn, PerFamily, Prefix};

use super::vrp_table::VrpTable;
use super::{AspaState, Change, Validity, aspa};
use crate::wire::as_path::AsPath;

#[derive(Default)]
pub struct Tables {
    vrps: PerFamily<VrpTable>,
    providers: aspa::Providers,
}

/// The routes that a change can have affected.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Touched {
    /// The routes at or within these prefixes.
    pub prefixes: Vec<Prefix>,
    /// The routes with one of these ASes in their path.
    pub customers: Vec<Asn>,
    /// The first ASPA came or the last went, which can change the state of any path.
    pub every_path: bool,
}

impl Tables {
    /// The validation state of a route (RFC 6811 section 2). `origin` is `None` for a path that ends in a set.
    #[inline]
    pub fn validate(&self, prefix: &Prefix, origin: Option<Asn>) -> Validity {
        // A VRP for AS 0 authorises nobody (RFC 6483 section 4).
        let origin = origin.filter(|&asn| asn != Asn(0));
        let mut validity = Validity::NotFound;
        for vrp in self.vrps[prefix.family()].covering(prefix) {
            if Some(vrp.asn) == origin && prefix.length() <= vrp.max_length {
                return Validity::Valid;
            }
            validity = Validity::Invalid;
        }
        validity
    }

    /// Whether a VRP covers `prefix` with this origin, whatever its maximum length.
    pub fn has_origin(&self, prefix: &Prefix, origin: Asn) -> bool {
        origin != Asn(0) && self.vrps[prefix.family()].covering(prefix).any(|vrp| vrp.asn == origin)
    }

    /// The length of the longest VRPs that cover `prefix`, and their origins.
    pub(crate) fn most_specific(&self, prefix: &Prefix) -> Option<(u8, Vec<Asn>)> {
        let covering = || self.vrps[prefix.family()].covering(prefix);
        let length = covering().map(|vrp| vrp.length).max()?;
        Some((length, covering().filter(|vrp| vrp.length == length).map(|vrp| vrp.asn).collect()))
    }

    /// Verifies a path that came from a neighbour that is `from` to us. With no ASPAs at all, it is unknown.
    pub fn verify_path(&self, path: AsPath<'_>, from: Relationship) -> AspaState {
        aspa::verify(&self.providers, path, from)
    }

    pub fn vrps(&self) -> usize {
        self.vrps.ipv4.len() + self.vrps.ipv6.len()
    }

    pub fn aspas(&self) -> usize {
        self.providers.len()
    }

    pub fn apply(&mut self, mut change: Change) -> Touched {
        let mut touched = Touched::default();
        change.vrps.sort_by_key(|&(vrp, _)| vrp);
        change.vrps.dedup_by_key(|&mut (vrp, _)| vrp);
        for changes in change.vrps.chunk_by(|a, b| a.0.prefix.family() == b.0.prefix.family()) {
            self.vrps[changes[0].0.prefix.family()].apply(changes, |prefix| {
                if !touched.prefixes.last().is_some_and(|last| last.covers(&prefix)) {
                    touched.prefixes.push(prefix);
                }
            });
        }
        let had_none = self.providers.is_empty();
        for (customer, providers) in change.aspas {
            if self.providers.get(&customer) != providers.as_ref() {
                touched.customers.push(customer);
                match providers {
                    Some(providers) => self.providers.insert(customer, providers),
                    None => self.providers.remove(&customer),
                };
            }
        }
        touched.every_path = had_none != self.providers.is_empty();
        touched
    }
}

#[cfg(test)]
mod tests {
    use peregrine_common::Family;

    use super::super::Vrp;
    use super::super::data::Payloads;
    use super::*;

    fn random_prefix(random: &mut fastrand::Rng, shortest: u8) -> Prefix {
        let bits = random.u128(..) & 0xfff3_0300 << 96;
        Prefix::from_bits(Family::ALL[random.usize(..2)], bits, random.u8(shortest..=24)).unwrap()
    }

    /// The definition, word for word.
    fn expected(vrps: &[Vrp], prefix: &Prefix, origin: Asn) -> Validity {
        let mut covering = vrps.iter().filter(|vrp| vrp.prefix.covers(prefix)).peekable();
        if covering.peek().is_none() {
            Validity::NotFound
        } else if covering.any(|vrp| vrp.asn == origin && origin != Asn(0) && prefix.length() <= vrp.max_length) {
            Validity::Valid
        } else {
            Validity::Invalid
        }
    }

    #[test]
    fn a_route_goes_from_its_old_state_to_its_new_one_through_no_third_and_only_when_touched() {
        let mut random = fastrand::Rng::with_seed(5);
        let routes: Vec<_> = (0..400).map(|_| (random_prefix(&mut random, 10), Asn(random.u32(0..3)))).collect();
        let (mut tables, mut data, mut steps) = (Tables::default(), Payloads::default(), 0);
        let states = |tables: &Tables| -> Vec<_> {
            routes.iter().map(|(prefix, origin)| tables.validate(prefix, Some(*origin))).collect()
        };
        for size in [60_000, 15_000, 10, 0] {
            let mut vrps: Vec<Vrp> = data.vrps.iter().copied().filter(|_| size > 0 && random.bool()).collect();
            vrps.extend((0..size).map(|_| {
                let prefix = random_prefix(&mut random, 11);
                Vrp { prefix, max_length: prefix.length() + random.u8(0..8), asn: Asn(random.u32(0..3)) }
            }));
            let new = Payloads::new(vrps, []);
            let last: Vec<_> = routes.iter().map(|(prefix, origin)| expected(&new.vrps, prefix, *origin)).collect();
            for change in data.changes_to(&new) {
                let before = states(&tables);
                let touched = tables.apply(change);
                for (index, state) in states(&tables).into_iter().enumerate().filter(|&(i, state)| state != before[i]) {
                    assert_eq!(state, last[index]);
                    assert!(touched.prefixes.iter().any(|prefix| prefix.covers(&routes[index].0)));
                }
                steps += 1;
            }
            assert_eq!((states(&tables), tables.vrps()), (last, new.vrps.len()));
            data = new;
        }
        assert!(steps > 5);
    }

    #[test]
    fn a_path_that_ends_in_a_set_is_never_valid_and_a_blackhole_needs_only_the_origin() {
        let vrp = Vrp { prefix: "10.0.0.0/8".parse().unwrap(), max_length: 8, asn: Asn(1) };
        let mut tables = Tables::default();
        tables.apply(Change { vrps: vec![(vrp, true)], ..Change::default() });
        let host = "10.0.0.1/32".parse().unwrap();
        assert_eq!(tables.validate(&vrp.prefix, None), Validity::Invalid);
        assert_eq!(tables.validate(&host, Some(Asn(1))), Validity::Invalid);
        assert!(tables.has_origin(&host, Asn(1)) && !tables.has_origin(&host, Asn(2)));
        assert_eq!(tables.apply(Change { vrps: vec![(vrp, true)], ..Change::default() }), Touched::default());
    }
}
