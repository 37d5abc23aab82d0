//! The FIB against a plain model, through route changes, reconnections, sweeps and restarts.

use std::collections::BTreeMap;

use super::*;

#[derive(Clone, Copy)]
struct Learned {
    source: Source,
    /// The id of its group, or the gateway that the group had when its connection ended.
    via: Result<u32, u32>,
}

#[derive(Default)]
struct Model {
    groups: BTreeMap<u32, u32>,
    learned: BTreeMap<Prefix, Learned>,
    kernel: BTreeMap<Prefix, Gateway>,
}

impl Model {
    fn random_delta(&mut self, random: &mut fastrand::Rng) -> Delta {
        let id = random.u32(..8);
        let known = self.learned.keys().chain(self.kernel.keys()).nth(random.usize(..=2 * self.learned.len())).copied();
        let prefix = known.unwrap_or_else(|| random_prefix(random));
        match random.u8(..100) {
            _ if !self.groups.contains_key(&id) => self.define(id, random),
            0..4 => self.define(id, random),
            4..8 if self.learned.values().all(|route| route.via != Ok(id)) => {
                self.groups.remove(&id);
                Delta::FreeGroup(GroupId(id))
            }
            8 if random.u8(..4) == 0 => {
                self.learned.retain(|_, route| route.via.is_ok());
                Delta::Sweep
            }
            9..40 => {
                self.learned.remove(&prefix);
                Delta::Withdraw(prefix)
            }
            _ => {
                let source = [Source::Static, Source::Bgp][random.usize(..2)];
                self.learned.insert(prefix, Learned { source, via: Ok(id) });
                Delta::Route { prefix, source, target: Target::Group(GroupId(id)) }
            }
        }
    }

    fn define(&mut self, id: u32, random: &mut fastrand::Rng) -> Delta {
        let number = random.u32(1..100);
        self.groups.insert(id, number);
        group(id, &[gateway(1, number)], &[])
    }

    fn disconnect(&mut self) {
        let groups = std::mem::take(&mut self.groups);
        self.learned.values_mut().for_each(|route| route.via = route.via.and_then(|id| Err(groups[&id])));
    }

    fn host(&self) -> Host {
        host_with_routes(self.kernel.clone())
    }

    /// Each prefix's gateways: static, then the kernel's by a port, then BGP, then the kernel's by another device.
    fn table(&self) -> BTreeMap<Prefix, Vec<u32>> {
        let mut table = BTreeMap::new();
        let learned = |source| {
            let routes = self.learned.iter().filter(move |(_, route)| route.source == source);
            routes.map(|(&prefix, route)| (prefix, vec![route.via.map_or_else(|number| number, |id| self.groups[&id])]))
        };
        table.extend(self.kernel.keys().map(|&prefix| (prefix, vec![])));
        table.extend(learned(Source::Bgp));
        table.extend(self.kernel.iter().filter(|(_, via)| via.interface != 9).map(|(&prefix, _)| (prefix, vec![500])));
        table.extend(learned(Source::Static));
        table
    }
}

/// `PEREGRINE_SEEDS` makes a longer run.
fn seeds() -> u64 {
    std::env::var("PEREGRINE_SEEDS").map_or(6, |count| count.parse().unwrap())
}

fn compare(fib: &Fib, model: &Model, random: &mut fastrand::Rng) {
    let (generation, table) = (fib.generation(), model.table());
    let listed = Family::ALL.into_iter().flat_map(|family| generation.routes(Prefix::default_route(family)));
    assert!(listed.map(|route| route.prefix).eq(table.keys().copied()));
    let usage = fib.usage();
    assert_eq!(usage.prefixes.ipv4 + usage.prefixes.ipv6, table.len() as u64);
    assert_eq!(usage.learned, model.learned.len() as u64);
    assert_eq!(usage.stale, model.learned.values().filter(|route| route.via.is_err()).count() as u64);
    let within = random_prefix(random);
    assert!(
        generation.routes(within).iter().map(|route| &route.prefix).eq(table.keys().filter(|it| within.covers(it)))
    );

    // The first and last address of each prefix, and those just outside it.
    let edges = table.keys().flat_map(|prefix| {
        let (bits, one) = (prefix.family().bits(), 1 << (128 - prefix.family().bits()));
        let (first, last) = (prefix.bits(), Prefix::host(prefix.last_address()).bits());
        let edges = [first, last, first.wrapping_sub(one), last.wrapping_add(one)];
        edges.map(|edge| Prefix::from_bits(prefix.family(), edge, bits).unwrap().address())
    });
    let (mut ipv4, mut ipv6) = (Vec::new(), Vec::new());
    for address in edges.filter(|_| random.u8(..4) == 0) {
        let expected = table.iter().rfind(|(prefix, _)| prefix.contains(address));
        assert_eq!(generation.longest_match(address).map(|route| route.prefix), expected.map(|(prefix, _)| *prefix));
        assert_eq!(gateways(&generation, address), expected.map_or(vec![], |(_, via)| via.clone()), "{address}");
        assert!(may_be_the_kernels(&generation, address) || generation.route(address) != Action::KERNEL, "{address}");
        match address {
            IpAddr::V4(address) => ipv4.push(address.to_bits()),
            IpAddr::V6(address) => ipv6.push(address.octets()),
        }
    }
    let mut groups = vec![u32::MAX; ipv4.len() + ipv6.len()];
    generation.lookup_ipv4(&ipv4, &mut groups);
    generation.lookup_ipv6(&ipv6, &mut groups[ipv4.len()..]);
    let addresses = ipv4.iter().map(|&bits| IpAddr::from(bits.to_be_bytes())).chain(ipv6.iter().map(|&it| it.into()));
    assert_eq!(groups, addresses.map(|address| generation.lookup(address)).collect::<Vec<_>>());
}

#[test]
fn the_fib_equals_a_plain_model_and_ends_as_empty_as_it_began() {
    for seed in 0..seeds() {
        println!("seed {seed}");
        let (mut random, mut model, mut fib) = (fastrand::Rng::with_seed(seed), Model::default(), small_fib());
        let empty = fib.usage().used_bytes;
        // Puts the numbers of the first connection's groups on both sides of what a narrow node holds.
        fib.apply(&(100..100 + 250 * (seed as u32 % 2)).map(|id| group(id, &[], &[])).collect::<Vec<_>>()).unwrap();
        for _ in 0..120 {
            match random.u8(..20) {
                0 => {
                    model.disconnect();
                    fib.disconnect();
                }
                1 => {
                    model.disconnect();
                    fib = restarted(fib, &model.host());
                }
                6 => {
                    fib.store.scattered = 1 << 20;
                    while fib.pack() {}
                }
                2..6 => {
                    model.kernel.retain(|_, _| random.u8(..8) > 0);
                    let shared = model.learned.keys().nth(random.usize(..=model.learned.len())).copied();
                    for prefix in shared.into_iter().chain([random_prefix(&mut random)]) {
                        model.kernel.insert(prefix, gateway([2, 9][random.usize(..2)], 500));
                    }
                    fib.set_host_routes(&model.host()).unwrap();
                }
                _ => {
                    let size = [1, 3, 20, 80][random.usize(..4)];
                    fib.apply(&(0..size).map(|_| model.random_delta(&mut random)).collect::<Vec<_>>()).unwrap();
                }
            }
            compare(&fib, &model, &mut random);
        }
        fib.disconnect();
        fib.apply(&[Delta::Sweep]).unwrap();
        fib.set_host_routes(&host()).unwrap();
        settle(&mut fib);
        let usage = fib.usage();
        assert_eq!((usage.prefixes, usage.groups, fib.adjacencies().count()), (PerFamily::default(), 0, 0));
        // Only the two tables of groups keep their size.
        assert!(usage.used_bytes - empty < 4096, "{} bytes leaked", usage.used_bytes - empty);
    }
}

#[test]
fn damaged_memory_is_refused_or_is_safe_to_use() {
    let mut random = fastrand::Rng::with_seed(7);
    let mut fib = small_fib();
    let prefixes: Vec<_> = (0..60).map(|_| random_prefix(&mut random)).collect();
    let mut deltas = vec![group(0, &[gateway(1, 1), gateway(2, 2)], &[]), group(1, &[gateway(1, 3)], &[])];
    deltas.extend(prefixes.iter().map(|&prefix| route(prefix, random.u32(..2))));
    fib.apply(&deltas).unwrap();
    let memory = fib.memory().clone();
    drop(fib);
    let regions = [&memory.words()[peregrine_ebpf::Regions::START as usize..][..60_000], &memory.notes()[..2000]];
    let used = regions.map(|words| words.iter().filter(|word| word.load(Relaxed) != 0).collect::<Vec<_>>());

    let mut refused = 0;
    for round in 0..300 * seeds() / 6 {
        let word = random.choice(&used[round as usize % 2]).unwrap();
        let good = word.fetch_xor(1 << random.u32(..32), Relaxed);
        match Fib::adopt(memory.clone(), SMALL) {
            Ok(fib) => drop(fib.generation().matches(&prefixes.iter().map(Prefix::address).collect::<Vec<_>>())),
            Err(_) => refused += 1,
        }
        word.store(good, Relaxed);
    }
    assert!(refused > 25 * seeds(), "only {refused} were refused");
    assert!(Fib::adopt(memory, SMALL).is_ok());
}
