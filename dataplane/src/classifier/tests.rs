//! The classifier against a linear scan, and the store and the policer against what they promise.

use std::net::IpAddr;
use std::sync::Arc;

use fastrand::Rng;
use peregrine_common::packet_match::{AddressSet, Match, Packet, Pattern, Values, fragment};
use peregrine_common::{Family, PerFamily, Prefix};
use peregrine_ebpf::layout::{NO_RULE, SLOT_FILTERS, SLOT_FLOWSPEC};

use super::*;
use crate::fib::{Capacity, Fib};
use crate::packet::{ICMP, ICMPV6, SCTP, TCP, UDP, has_ports};

fn store(bytes: u32) -> (Store, Fib) {
    let fib = Fib::in_memory(Capacity { prefixes: PerFamily { ipv4: 10, ipv6: 10 }, bytes: 16 << 20 }).unwrap();
    (Store::adopt(Arc::new(RuleMemory::anonymous(bytes).unwrap())).unwrap(), fib)
}

/// Makes rules, and packets that are on and beside their edges.
pub struct Maker {
    pub random: Rng,
    pub family: Family,
    pub prefixes: Vec<Prefix>,
    pub sets: Vec<Arc<AddressSet>>,
    /// How often a rule has a condition on each field, in sixteenths.
    pub odds: [u8; 17],
    /// The numbers in conditions and packets are below this, or near their highest value.
    pub spread: u32,
}

impl Maker {
    pub fn new(seed: u64, family: Family, prefixes: usize) -> Maker {
        let mut random = Rng::with_seed(seed);
        let mut pool = vec![Prefix::default_route(family), Prefix::from_bits(family, !0, family.bits()).unwrap()];
        for _ in 0..prefixes {
            // Each shares its first bits with an earlier one, so that they nest and cluster.
            let noise = random.u128(..) >> random.u8(..family.bits());
            let length = if random.bool() { family.bits() } else { random.u8(1..=family.bits()) };
            pool.extend(Prefix::from_bits(family, pool[random.usize(..pool.len())].bits() ^ noise, length));
        }
        let mut set = || pool[1..].iter().copied().filter(|it| it.length() > 3 && random.bool()).collect::<Vec<_>>();
        let sets = (0..3).map(|_| Arc::new(AddressSet::new(set()))).collect();
        let odds = std::array::from_fn(|field| [0, 0, 1, 3, if field < 2 { 15 } else { 6 }][random.usize(..5)]);
        Maker { spread: [4, 40, 1000][random.usize(..3)], random, family, prefixes: pool, sets, odds }
    }

    fn number(&mut self, max: u32) -> u32 {
        let number = self.random.u32(..self.spread).min(max);
        if self.random.u8(..8) == 0 { max - number } else { number }
    }

    fn values(&mut self, max: u32) -> Values {
        let mut range = |_| {
            let (first, second) = (self.number(max), self.number(max));
            if self.random.u8(..3) == 0 { first.min(second)..=first.max(second) } else { first..=first }
        };
        Values::from_ranges((0..2).map(&mut range))
    }

    fn prefix(&mut self) -> Prefix {
        self.prefixes[self.random.usize(..self.prefixes.len())]
    }

    fn protocol(&mut self) -> u8 {
        [TCP, TCP, UDP, UDP, SCTP, ICMP, ICMPV6, 47, 51][self.random.usize(..9)]
    }

    pub fn rule(&mut self) -> Match {
        let mut rule = Match::default();
        let [source, destination, has @ ..] = self.odds.map(|odds| self.random.u8(..16) < odds);
        let mut prefixes = || (0..self.random.usize(1..3)).map(|_| self.prefix()).collect();
        (rule.source, rule.destination) = (source.then(&mut prefixes), destination.then(&mut prefixes));
        let mut sets = || (0..self.random.usize(1..3)).map(|_| self.sets[self.random.usize(..3)].clone()).collect();
        (rule.source_sets, rule.destination_sets) = (has[0].then(&mut sets), has[1].then(&mut sets));
        let mut pattern = || {
            let prefix = std::iter::repeat_with(|| self.prefix()).find(|prefix| prefix.length() > 20).unwrap();
            Pattern::new(prefix, [3, 20][self.random.usize(..2)])
        };
        (rule.source_pattern, rule.destination_pattern) = (has[2].then(&mut pattern), has[3].then(&mut pattern));
        rule.protocol = has[4].then(|| (0..2).map(|_| self.protocol().into()).collect());
        (rule.port, rule.source_port) = (has[5].then(|| self.values(65535)), has[6].then(|| self.values(65535)));
        rule.destination_port = has[7].then(|| self.values(65535));
        (rule.icmp_type, rule.icmp_code) = (has[8].then(|| self.values(255)), has[9].then(|| self.values(255)));
        rule.tcp_flags = has[10].then(|| self.values(0xfff).complement(0xfff));
        (rule.length, rule.dscp) = (has[11].then(|| self.values(65535)), has[12].then(|| self.values(63)));
        rule.fragment = has[13].then(|| self.values(fragment::MAX));
        rule.flow_label = has[14].then(|| self.values(0xfffff));
        rule
    }

    fn address(&mut self, within: Option<&Vec<Prefix>>) -> IpAddr {
        let prefix = within.map_or_else(|| self.prefix(), |prefixes| prefixes[0]);
        let (host, one) = (u128::MAX.checked_shr(prefix.length().into()).unwrap_or(0), 1 << (128 - self.family.bits()));
        let (first, last) = (prefix.bits(), prefix.bits() | host);
        let choices = [first, last, first | self.random.u128(..) & host, first.wrapping_sub(one), last.wrapping_add(1)];
        Prefix::from_bits(self.family, choices[self.random.usize(..5)], self.family.bits()).unwrap().address()
    }

    /// A packet whose addresses are in or beside those of `rule`.
    pub fn packet(&mut self, rule: &Match) -> Packet {
        let (source, destination) = (self.address(rule.source.as_ref()), self.address(rule.destination.as_ref()));
        let mut packet = Packet::new(source, destination, self.protocol());
        (packet.length, packet.dscp) = (self.number(65535) as u16, self.number(63) as u8);
        packet.fragment = if self.random.u8(..4) == 0 { self.random.u8(..8) } else { 0 };
        if self.family == Family::Ipv6 {
            (packet.flow_label, packet.authenticated) = (self.number(0xfffff), self.random.u8(..8) == 0);
        }
        if u32::from(packet.fragment) & fragment::LATER == 0 {
            let icmp = packet.protocol == if self.family == Family::Ipv4 { ICMP } else { ICMPV6 };
            packet.ports = has_ports(packet.protocol).then(|| (self.number(65535) as u16, self.number(65535) as u16));
            packet.icmp = icmp.then(|| (self.number(255) as u8, self.number(255) as u8));
            packet.tcp_flags = (packet.protocol == TCP && self.random.u8(..9) > 0).then(|| self.number(0xfff) as u16);
        }
        packet
    }
}

#[test]
fn the_classifier_finds_every_match_that_a_linear_scan_does_and_in_the_same_order() {
    let (mut store, mut fib) = store(64 << 20);
    let mut matched = 0;
    for seed in 0..48 {
        let (family, count) =
            (Family::ALL[seed as usize % 2], [0, 1, 20, 63, 64, 200, 200, 900][seed as usize / 2 % 8]);
        let mut maker = Maker::new(seed, family, count + 8);
        let rules: Vec<_> = (0..count).map(|_| maker.rule()).collect();
        let (index, tree) = SetIndex::build(family, &maker.sets).unwrap();
        let tree = store.write(&tree, &mut fib).unwrap();
        let mut image = compile_with_sets(family, &rules.iter().collect::<Vec<_>>(), Some(&index)).unwrap();
        image.link(tree.offset());
        let block = store.write(&image, &mut fib).unwrap();
        let classifier = Classifier::at(store.memory(), block.offset());

        let any = Match::default();
        let packets: Vec<_> =
            (0..150).map(|at| maker.packet(rules.get(at * 7 % (count + 1)).unwrap_or(&any))).collect();
        let (keys, mut firsts) = (packets.iter().map(key_of).collect::<Vec<_>>(), vec![0; packets.len()]);
        classifier.find_all(&keys, &mut firsts);
        for ((packet, key), first) in packets.iter().zip(&keys).zip(firsts) {
            let expected: Vec<_> =
                (0..count as u32).filter(|&at| rules[at as usize].matches(packet)).take(70).collect();
            let found = std::iter::successors(classifier.find(key, 0), |rule| classifier.find(key, rule + 1));
            assert_eq!(found.take(70).collect::<Vec<_>>(), expected, "seed {seed}, {packet:?}");
            assert_eq!(u32::from(first), expected.first().copied().unwrap_or(NO_RULE), "seed {seed}, {packet:?}");
            matched += usize::from(!expected.is_empty());
        }
    }
    assert!(matched > 2500, "only {matched} packets matched a rule");
}

#[test]
fn rules_past_a_limit_are_refused() {
    let pattern = |offset| {
        let mut rule = Match::default();
        rule.source_pattern = Some(Pattern::new("::1/128".parse().unwrap(), offset));
        rule
    };
    let rules: Vec<_> = (1..=5).map(pattern).collect();
    assert!(compile(Family::Ipv6, &rules[..4].iter().collect::<Vec<_>>()).is_ok());
    assert_eq!(compile(Family::Ipv6, &rules.iter().collect::<Vec<_>>()).err(), Some(Error::TooManyOffsets));
    assert_eq!(compile(Family::Ipv6, &vec![&rules[0]; MAX_RULES + 1]).err(), Some(Error::TooManyRules));
}

#[test]
fn replaced_rules_are_freed_only_after_their_readers_and_a_new_process_finds_the_rest() {
    let (mut store, mut fib) = store(1 << 20);
    let third = Image::from_words(vec![7; 80_000]);
    let publish = |store: &mut Store, fib: &mut Fib| {
        let block = store.write(&third, fib)?;
        store.publish(SLOT_FLOWSPEC, &[block.offset()], vec![block], fib)
    };
    publish(&mut store, &mut fib).unwrap();
    let (reader, one_set) = (fib.generation(), store.used_bytes());
    publish(&mut store, &mut fib).unwrap();
    store.tidy(&mut fib);
    assert!(store.used_bytes() > one_set + 320_000, "a reader still has the first set");
    drop(reader);
    (0..20).for_each(|_| publish(&mut store, &mut fib).unwrap());
    store.tidy(&mut fib);
    assert_eq!(store.used_bytes(), one_set);

    let mut next = Store::adopt(store.memory().clone()).unwrap();
    assert_eq!(next.used_bytes(), one_set);
    assert!(matches!(next.write(&Image::from_words(vec![0; 200_000]), &mut fib), Err(Error::OutOfMemory { .. })));
    let memory = next.memory();
    assert_eq!(memory.word(memory.word(memory.published(SLOT_FLOWSPEC))), 7);
}

#[test]
fn a_rule_keeps_its_counters_through_swaps_and_restarts_and_a_new_one_starts_from_zero() {
    let (mut store, mut fib) = store(1 << 20);
    let [kept, dropped] = [100, 200].map(|key| store.claim_meter(SLOT_FILTERS, key, None).unwrap());
    let other_slot = store.claim_meter(SLOT_FLOWSPEC, 200, None).unwrap();
    [kept, dropped, other_slot].into_iter().for_each(|id| assert!(Lane::next().charge(store.memory(), id, 100)));
    store.keep_meters(SLOT_FILTERS, &[kept], &mut fib);

    let mut next = Store::adopt(store.memory().clone()).unwrap();
    let claims = [(SLOT_FILTERS, 100), (SLOT_FILTERS, 200), (SLOT_FLOWSPEC, 200)];
    let ids = claims.map(|(slot, key)| next.claim_meter(slot, key, None).unwrap());
    assert_eq!(ids.map(|id| next.reading(id).bytes), [100, 0, 100]);
}

#[test]
fn a_limit_lets_through_its_rate_and_its_burst_however_much_is_offered() {
    let (mut store, _fib) = store(1 << 20);
    let cases =
        [(Limit::packets(10.0), 10.0), (Limit::packets(2e4), 2e4), (Limit::bytes(5e6), 1e4), (Limit::bytes(0.0), 0.0)];
    for (key, (limit, per_second)) in (1..).zip(cases) {
        let id = store.claim_meter(SLOT_FILTERS, key << 8, Some(limit)).unwrap();
        // 50,000 packets a second for two seconds, on a clock that ticks every 4 ms.
        let time = |packet: u64| 1_000_000_000 + packet / 200 * 4_000_000;
        let passed = (0..100_000).filter(|&at| Lane::next().charge_at(store.memory(), id, 500, || time(at))).count();
        assert!((passed as f64 - 2.05 * per_second).abs() <= 1.0 + per_second / 100.0, "{limit:?} passed {passed}");
        assert_eq!(
            store.reading(id),
            Reading { packets: 100_000, bytes: 50_000_000, exceeded: 100_000 - passed as u64 }
        );
    }
}
