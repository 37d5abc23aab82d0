//! The classifier in memory, beside rte_acl. No packet is sent, so the rules keep their own addresses.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use peregrine_common::packet_match::{AddressSet, Match};
use peregrine_common::{Family, PerFamily, Prefix};
use peregrine_dataplane::classifier::{
    Block, Classifier, Key, RuleMemory, SetIndex, Store, compile, compile_with_sets, key_of,
};
use peregrine_dataplane::fib::{Capacity, Fib};
use peregrine_ebpf::layout::NO_RULE;

use super::acl::{Acl, METHODS, Tuple};
use super::rules::RuleSet;
use crate::args::RoundArgs;
use crate::report::{Better, Measure, Report};

const LOOKUPS: Measure = Measure { name: "lookups", unit: "M/s", better: Better::Higher };
const BUILD: Measure = Measure { name: "build", unit: "ms", better: Better::Lower };
const MEMORY: Measure = Measure { name: "memory", unit: "MB", better: Better::Neither };

const OURS: &str = "Peregrine";
const SINGLY: &str = "Peregrine, one at a time";
const DPDK: &str = "rte_acl";

const FLOWS: usize = 1 << 16;
/// How many flows are checked against a plain search, which is slow. All are checked against rte_acl.
const CHECKED: usize = 1 << 12;
/// As many as a worker has at once.
const BATCH: usize = 64;
/// The batches that rte_acl is tried with.
const DPDK_BATCHES: [usize; 2] = [BATCH, 256];

/// Rule memory, and the FIB that its store needs.
pub(super) struct Memory {
    store: Store,
    fib: Fib,
}

impl Memory {
    pub fn new() -> Result<Memory> {
        let store = Store::adopt(Arc::new(RuleMemory::anonymous(*RuleMemory::SIZES.end())?))
            .context("new memory is not empty")?;
        Ok(Memory { store, fib: Fib::in_memory(Capacity { prefixes: PerFamily::default(), bytes: 16 << 20 })? })
    }

    pub fn load(&mut self, set: &RuleSet) -> Result<Block> {
        let matches: Vec<_> = set.rules.iter().map(|rule| rule.to_match()).collect();
        Ok(self.store.write(&compile(Family::Ipv4, &Vec::from_iter(&matches))?, &mut self.fib)?)
    }

    pub fn classifier(&self, block: &Block) -> Classifier<'_> {
        Classifier::at(self.store.memory(), block.offset())
    }
}

/// Measures lookups, in millions a second. Every key is looked up at least once.
fn rate<K>(keys: &[K], batch: usize, duration: Duration, mut lookup: impl FnMut(&[K])) -> f64 {
    let (start, mut laps) = (Instant::now(), 0);
    while laps == 0 || start.elapsed() < duration {
        keys.chunks(batch).for_each(&mut lookup);
        laps += 1;
    }
    (laps * keys.len()) as f64 / start.elapsed().as_secs_f64() / 1e6
}

fn batch_rate(classifier: Classifier, keys: &[Key], duration: Duration) -> f64 {
    let mut rules = [0; BATCH];
    rate(keys, BATCH, duration, |keys| classifier.find_all(keys, black_box(&mut rules)))
}

fn milliseconds_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e3
}

pub(super) fn measure(set: &RuleSet, acl: Option<&Acl>, rounds: &RoundArgs, report: &mut Report) -> Result<()> {
    let (case, mut memory) = (format!("{}, in memory", set.title()), Memory::new()?);
    let flows: Vec<_> = set.flows().take(FLOWS).collect();
    let (keys, mut ours): (Vec<_>, Vec<_>) = flows.iter().map(|flow| (key_of(&flow.to_packet()), 0)).unzip();
    let start = Instant::now();
    let block = memory.load(set)?;
    let (built_in, classifier) = (milliseconds_since(start), memory.classifier(&block));
    classifier.find_all(&keys, &mut ours);
    for ((flow, key), &rule) in flows.iter().zip(&keys).zip(&ours).take(CHECKED) {
        let right = set.first_match(flow).map_or(NO_RULE, |rule| rule as u32);
        let singly = classifier.find(key, 0).unwrap_or(NO_RULE);
        ensure!([rule.into(), singly] == [right; 2], "Peregrine's answer differs from a plain search for {flow:?}");
    }

    let tuples: Vec<_> = flows.iter().map(Tuple::from).collect();
    let (tuples, mut results) = (Vec::from_iter(&tuples), vec![0; FLOWS]);
    let start = Instant::now();
    let context = acl.map(|acl| acl.build(&set.rules)).transpose()?;
    let (their_build, mut best) = (milliseconds_since(start), None);
    if let Some(context) = &context {
        for (method, name) in METHODS.into_iter().filter(|method| context.choose(method.0)) {
            context.classify(&tuples, &mut results);
            let agree = results.iter().zip(&ours).all(|(&theirs, &ours)| theirs.wrapping_sub(1) as u16 == ours);
            ensure!(agree, "the answers of rte_acl's {name} method differ from Peregrine's");
            for batch in DPDK_BATCHES {
                let tried = rate(&tuples, batch, rounds.seconds / 8, |tuples| context.classify(tuples, &mut results));
                best = best.filter(|&(rate, _)| rate >= tried).or(Some((tried, (method, name, batch))));
            }
        }
    }
    for _ in 0..rounds.rounds {
        report.sample(&case, OURS, &LOOKUPS, batch_rate(classifier, &keys, rounds.seconds));
        if let Some((context, (_, (method, _, batch)))) = context.as_ref().zip(best) {
            context.choose(method);
            let classify = |tuples: &[&Tuple]| context.classify(tuples, black_box(&mut results));
            report.sample(&case, DPDK, &LOOKUPS, rate(&tuples, batch, rounds.seconds, classify));
        }
        let find = |keys: &[Key]| keys.iter().for_each(|key| _ = black_box(classifier.find(key, 0)));
        report.sample(&case, SINGLY, &LOOKUPS, rate(&keys, BATCH, rounds.seconds / 4, find));
    }
    report.sample(&case, OURS, &BUILD, built_in);
    report.sample(&case, OURS, &MEMORY, f64::from(block.bytes()) / 1e6);
    if let Some((context, (_, (_, name, batch)))) = context.as_ref().zip(best) {
        report.sample(&case, DPDK, &BUILD, their_build);
        report.sample(&case, DPDK, &MEMORY, context.bytes as f64 / 1e6);
        report.note(format!("{}: rte_acl did best with its {name} method and batches of {batch}.", set.name));
    }
    report.at_least(&format!("{}, against rte_acl", set.title()), report.ratio(&case, OURS, DPDK, &LOOKUPS), 1.0);
    Ok(())
}

/// Measures a rule that matches a set of so many scattered host addresses. Half the packets are in it.
pub(super) fn measure_set(family: Family, count: usize, rounds: &RoundArgs, report: &mut Report) -> Result<()> {
    let (case, mut memory) = (format!("a set of {count} {family} hosts, in memory"), Memory::new()?);
    let mut random = fastrand::Rng::with_seed(1);
    let hosts: Vec<_> =
        (0..2 * count).filter_map(|_| Prefix::from_bits(family, random.u128(..), family.bits())).collect();
    let start = Instant::now();
    let (set, mut rule) = (Arc::new(AddressSet::new(hosts[..count].iter().copied())), Match::default());
    rule.source_sets = Some(vec![set.clone()]);
    let (index, tree) = SetIndex::build(family, std::slice::from_ref(&set))?;
    let (tree, mut image) =
        (memory.store.write(&tree, &mut memory.fib)?, compile_with_sets(family, &[&rule], Some(&index))?);
    image.link(tree.offset());
    let block = memory.store.write(&image, &mut memory.fib)?;
    let (built_in, classifier) = (milliseconds_since(start), memory.classifier(&block));

    let sources: Vec<_> = (0..FLOWS).map(|_| hosts[random.usize(..hosts.len())].address()).collect();
    let keys: Vec<_> =
        sources.iter().map(|&it| key_of(&peregrine_common::packet_match::Packet::new(it, it, 47))).collect();
    let agree =
        sources.iter().zip(&keys).all(|(&source, key)| classifier.find(key, 0).is_some() == set.contains(source));
    ensure!(agree, "Peregrine's answers for the {family} set differ from a plain search");
    (0..rounds.rounds)
        .for_each(|_| report.sample(&case, OURS, &LOOKUPS, batch_rate(classifier, &keys, rounds.seconds / 4)));
    report.sample(&case, OURS, &BUILD, built_in);
    report.sample(&case, OURS, &MEMORY, f64::from(tree.bytes()) / 1e6);
    Ok(())
}
