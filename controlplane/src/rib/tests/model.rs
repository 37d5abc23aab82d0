//! Random histories. However the RIB got to a state, what it has told everyone must be what a new RIB tells
//! them that is given only that state.

use fastrand::Rng;

use super::*;

const POLICY: &str = "[[policy.p]]\nmatch = { prefix = ['64.0.0.0/21 le 24'] }\naction = 'reject'\n\
    [[policy.p]]\nmatch = { origin-as = [21] }\nset = { local-pref = 120, med = 3, add-community = '100:1' }\naction = 'accept'\n\
    [[policy.p]]\naction = 'accept'";
const ASNS: [u32; 7] = [7, 7, 8, 100, 100, 9, 10];
const RULES: [&str; 4] =
    [OPEN, "import = 'p'\nexport = 'p'", "import = 'all'\nexport = 'none'", "import = 'none'\nexport = 'all'"];

#[derive(Default)]
struct World {
    rules: [usize; 7],
    multipath: bool,
    down_link: Option<u32>,
    routes: BTreeMap<usize, BTreeMap<Nlri, (AttrsBuf, IpAddr)>>,
}

impl World {
    fn config(&self) -> Arc<Config> {
        let extra =
            ["", "", "", "route-reflector-client = true", "", "route-server-client = true", "default-originate = true"];
        let texts: Vec<String> =
            self.rules.iter().zip(extra).map(|(&rule, extra)| format!("{}\n{extra}", RULES[rule])).collect();
        let neighbors: Vec<(u32, &str)> = ASNS.into_iter().zip(texts.iter().map(String::as_str)).collect();
        let top = format!(
            "multipath = {}\n{FORWARDS}\n[[aggregate]]\nprefix = '64.0.16.0/22'\n{POLICY}",
            1 + u8::from(self.multipath)
        );
        config(&top, &neighbors)
    }

    fn replayed(&self) -> Net {
        let mut net = Net::start(self.config(), None);
        self.down_link.into_iter().for_each(|index| net.set_link(index, false));
        for (&n, routes) in &self.routes {
            bring_up(&mut net, n);
            for (nlri, (attrs, next_hop)) in routes {
                net.say(n, |batch| batch.announce(attrs.view(), (*next_hop).into(), [*nlri]));
            }
        }
        net.run();
        net
    }
}

/// Neighbour 5 speaks ADD-PATH, and 1 and 2 share a link, and so their UPDATEs.
fn bring_up(net: &mut Net, n: usize) {
    net.up_with(n, |session| {
        graceful(session);
        session.send.add_path.ipv4 = n == 5;
        if n == 2 {
            (session.local, session.interface) = ((ip("10.0.1.1"), 179).into(), Some(1));
        }
    });
}

fn random_route(random: &mut Rng, n: usize) -> (AttrsBuf, IpAddr) {
    let asns: Vec<u32> = [ASNS[n - 1]]
        .into_iter()
        .filter(|&asn| asn != 100)
        .chain((0..random.u8(1..3)).map(|_| random.u32(20..23)))
        .collect();
    let next_hop = match n {
        // Within the prefixes in play, so that it resolves through them.
        4 | 5 if random.bool() => IpAddr::from([64, 0, random.u8(8..12), 1]),
        2 => ip("10.0.1.3"),
        _ => address(n),
    };
    (med(path(&asns), random.u32(..3)), next_hop)
}

fn act(random: &mut Rng, world: &mut World, net: &mut Net) {
    let n = random.usize(1..=7);
    let nlri = Nlri { path_id: if n == 5 { random.u32(..3) } else { 0 }, ..many(24).nth(random.usize(..24)).unwrap() };
    let Some(routes) = world.routes.get_mut(&n) else {
        world.routes.insert(n, BTreeMap::new());
        return bring_up(net, n);
    };
    match random.u8(..100) {
        0..55 => {
            let (attrs, next_hop) = random_route(random, n);
            net.say(n, |batch| batch.announce(attrs.view(), next_hop.into(), [nlri]));
            routes.insert(nlri, (attrs, next_hop));
        }
        55..75 => {
            net.say(n, |batch| batch.withdraw([nlri]));
            routes.remove(&nlri);
        }
        75..77 => {
            net.down(n, false);
            world.routes.remove(&n);
        }
        77..79 => {
            net.down(n, true);
            bring_up(net, n);
            routes.retain(|_, _| random.bool());
            net.say(n, |batch| {
                routes.iter().for_each(|(nlri, (attrs, hop))| batch.announce(attrs.view(), (*hop).into(), [*nlri]));
                batch.items.extend(peregrine_common::Family::ALL.map(Item::EndOfRib));
            });
        }
        79..82 => {
            (world.rules[n - 1], world.multipath) = (random.usize(..6) % RULES.len(), random.bool());
            net.rib.run_decisions();
            net.rib.reconfigure(Settings::new(world.config()));
        }
        82..84 => {
            world.down_link.take().into_iter().for_each(|index| net.set_link(index, true));
            world.down_link = random.bool().then_some(n as u32);
            world.down_link.into_iter().for_each(|index| net.set_link(index, false));
        }
        84..86 => net.rib.refresh(&address(n).to_string()).unwrap(),
        86..87 => net.connect_dataplane(),
        87..90 => net.rib.tick(),
        _ => _ = net.step(),
    }
}

/// Path identifiers depend on history, and so are left out.
fn told(net: &Net) -> (Vec<String>, Vec<String>) {
    let tables = net.neighbors.iter().flat_map(|(n, neighbor)| {
        neighbor.table.iter().map(move |(nlri, route)| format!("{n} {} {route:?}", nlri.prefix))
    });
    let mut tables: Vec<String> = tables.collect();
    tables.sort();
    let fib = net.dataplane.routes.iter().map(|(prefix, (target, _))| match target {
        Target::Group(id) => format!("{prefix} {:?}", net.dataplane.groups[id]),
        other => format!("{prefix} {other:?}"),
    });
    (tables, fib.collect())
}

#[test]
fn what_everyone_was_told_depends_on_the_state_and_not_on_the_way_there() {
    let seeds = std::env::var("PEREGRINE_SEEDS").map_or(12, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let (mut random, mut world) = (Rng::with_seed(seed), World::default());
        let mut net = world.replayed();
        net.rib.restart.finish();
        for round in 0..10 {
            (0..150).for_each(|_| act(&mut random, &mut world, &mut net));
            net.run();
            let (got, wanted) = (told(&net), told(&world.replayed()));
            for (got, wanted) in [(&got.0, &wanted.0), (&got.1, &wanted.1)] {
                let differing: Vec<_> =
                    got.iter().chain(wanted).filter(|line| got.contains(line) != wanted.contains(line)).collect();
                assert!(got == wanted, "seed {seed}, round {round}: {differing:#?}");
            }
        }

        world.routes.keys().for_each(|&n| net.down(n, false));
        net.run();
        net.wait(1);
        let (routes, stats) = (&net.rib.routes, net.rib.view().stats());
        let left =
            [routes.attr_sets().len(), routes.next_hops().len(), routes.table().len(), net.dataplane.groups.len()];
        assert_eq!((left, stats.summary.paths, stats.fib_routes), ([0; 4], 0, 0), "seed {seed}: something leaked");
    }
}
