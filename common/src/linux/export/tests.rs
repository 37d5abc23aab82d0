//! The writer against a real kernel, in a namespace of each test's own. No packet is sent: `ip route get` only asks.

use std::collections::BTreeMap;
use std::io::{BufRead, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::process::Command;
use std::time::Instant;

use super::*;
use crate::Prefix;
use crate::channel::{Group, GroupId, Source, Target};
use crate::linux::{self, Gateway, MAIN_TABLE};
use crate::testing::{enter_new_namespace, ip};

/// The control plane's end of a connection.
struct Client {
    stream: UnixStream,
    last: Arc<Mutex<PerFamily<Report>>>,
    server: std::thread::JoinHandle<io::Result<()>>,
}

/// Three links, `eN` with 10.0.N.1/24 and fd00:N::1/64.
fn network() {
    enter_new_namespace();
    for n in 1..=3 {
        ip(&format!(
            "link add e{n} index {n}0 up type veth peer name far{n}\nlink set far{n} up\n\
             address add 10.0.{n}.1/24 dev e{n}\naddress add fd00:{n}::1/64 dev e{n} nodad"
        ));
    }
    let all_up = || (1..=3).all(|n| shell(&format!("ip link show e{n}")).contains("state UP"));
    wait("the links", all_up);
}

fn shell(command: &str) -> String {
    let output = Command::new("sh").args(["-c", &format!("{command} 2>&1")]).output().unwrap();
    String::from_utf8(output.stdout).unwrap()
}

fn wait(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(
            began.elapsed().as_secs() < 60,
            "no {what}:\n{}",
            shell("(ip nexthop; ip route; ip -6 route) | head -40")
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn wait_route(address: &str, wanted: &str) {
    wait(&format!("route to {address} with `{wanted}`"), || shell(&format!("ip route get {address}")).contains(wanted));
}

fn via(n: u32, address: &str) -> Gateway {
    Gateway { address: Some(address.parse().unwrap()), interface: n * 10, weight: 1 }
}

fn neighbor(n: u32) -> Gateway {
    via(n, &format!("10.0.{n}.2"))
}

fn group(id: u32, primary: &[Gateway], backup: &[Gateway]) -> Delta {
    Delta::Group(GroupId(id), Box::new(Group { primary: primary.to_vec(), backup: backup.to_vec() }))
}

fn route(prefix: Prefix, group: u32) -> Delta {
    Delta::Route { prefix, source: Source::Bgp, target: Target::Group(GroupId(group)) }
}

fn prefix(text: &str) -> Prefix {
    text.parse().unwrap()
}

/// `count` routes of length 24, from 240.0.0.0 on.
fn many(count: u32, group: u32) -> impl Iterator<Item = Delta> {
    (0..count).map(move |n| route(Prefix::new(Ipv4Addr::from_bits(0xf000_0000 + (n << 8)).into(), 24).unwrap(), group))
}

fn route_count() -> usize {
    shell("(ip -o route show proto 179; ip -o -6 route show proto 179)").lines().count()
}

impl Client {
    fn connect(sources: &[&str]) -> Client {
        let (stream, theirs) = UnixStream::pair().unwrap();
        let server = std::thread::spawn(|| serve(theirs, |_| linux::watch()));
        let last = Arc::new(Mutex::new(PerFamily::from_fn(Report::new)));
        let (reports, shared) = (BufReader::new(stream.try_clone().unwrap()), last.clone());
        std::thread::spawn(move || {
            for line in reports.lines().map_while(Result::ok) {
                let report: Report = serde_json::from_str(&line).unwrap();
                let family = report.family;
                shared.lock().unwrap()[family] = report;
            }
        });
        let client = Client { stream, last, server };
        let sources = sources.iter().map(|source| source.parse().unwrap()).collect();
        client.order(&Order::Start(Settings::new(MAIN_TABLE, sources, true)));
        client
    }

    fn order(&self, order: &Order) {
        (&self.stream).write_all(&order.encode()).unwrap();
    }

    fn send(&self, deltas: impl IntoIterator<Item = Delta>) {
        self.order(&Order::Changes(deltas.into_iter().collect()));
    }

    fn wait_report(&self, what: &str, condition: impl Fn(&Report) -> bool) {
        wait(what, || condition(&self.last.lock().unwrap().ipv4));
    }

    /// Returns once the writer has done all that it was told.
    fn hang_up(self) -> io::Result<()> {
        self.stream.shutdown(Shutdown::Write).unwrap();
        self.server.join().unwrap()
    }
}

#[test]
fn each_form_of_route_is_written_with_its_source_and_a_clear_removes_them() {
    network();
    let client = Client::connect(&["10.0.3.1", "fd00:3::1"]);
    let discard = |text, target| Delta::Route { prefix: prefix(text), source: Source::Static, target };
    let groups = [
        ("240.1.0.0/16", vec![via(1, "10.99.0.1")], "via 10.99.0.1 dev e1 proto 179 src 10.0.3.1 metric 65536 onlink"),
        ("240.2.0.0/16", vec![via(2, "fe80::2")], "via inet6 fe80::2 dev e2"),
        ("240.3.0.0/16", vec![Gateway { address: None, ..neighbor(1) }], "dev e1 proto 179 scope link"),
        ("240.4.0.0/16", vec![Gateway { weight: 3, ..neighbor(1) }, neighbor(2)], "via 10.0.1.2 dev e1 weight 3"),
        ("3fff:1::/32", vec![via(1, "fd99::1")], "via fd99::1 dev e1 proto 179 src fd00:3::1 metric 65536 onlink"),
        ("3fff:2::/32", vec![via(1, "fd00:1::2"), via(2, "fe80::2")], "nexthop via fe80::2 dev e2"),
    ];
    for (id, (text, gateways, _)) in (0..).zip(&groups) {
        client.send([group(id, gateways, &[]), route(prefix(text), id)]);
    }
    client.send([discard("240.5.0.0/16", Target::Blackhole), discard("3fff:3::/32", Target::Unreachable)]);
    wait("eight routes", || route_count() == 8);
    for (text, _, wanted) in groups {
        let found = shell(&format!("ip {} route show {text}", if text.contains(':') { "-6" } else { "-4" }));
        assert!(found.contains(wanted), "{found}");
    }
    assert!(
        shell("ip route").contains("blackhole 240.5.0.0/16") && shell("ip -6 route").contains("unreachable 3fff:3::")
    );

    // Linux deletes the IPv4 routes that name a source when it goes.
    ip("address del 10.0.3.1/24 dev e3");
    wait_route("240.1.0.1", "via 10.99.0.1 dev e1 src 10.0.1.1");
    client.order(&Order::Clear);
    client.hang_up().unwrap();
    assert_eq!(route_count(), 0);
}

#[test]
fn a_lost_link_moves_traffic_to_the_backup_with_no_writer_running() {
    network();
    let client = Client::connect(&[]);
    client.send([group(1, &[neighbor(1)], &[neighbor(2)])].into_iter().chain(many(100, 1)));
    client.send([group(2, &[via(1, "fd00:1::2")], &[via(2, "fe80::2")])]);
    client.send((0..100).map(|n| route(prefix(&format!("3fff:{n}::/32")), 2)));
    client.hang_up().unwrap();
    let exits = || {
        let commands = (0..100).map(|n| format!("route get 240.0.{n}.1\nroute get 3fff:{n}::1\n")).collect::<String>();
        let answers = shell(&format!("echo '{commands}' | ip -batch -"));
        [1, 2].map(|n| answers.matches(&format!("dev e{n}")).count())
    };
    assert_eq!(exits(), [200, 0]);
    ip("link set far1 down");
    wait("failover", || exits() == [0, 200]);
}

#[test]
fn a_group_moves_without_its_routes_being_written_and_lost_routes_come_back() {
    network();
    let client = Client::connect(&[]);
    client.send([group(1, &[neighbor(1)], &[neighbor(2)])].into_iter().chain(many(100, 1)));
    client.wait_report("100 routes", |report| (report.installed, report.pending) == (100, 0));
    let object = || shell("ip route show 240.0.0.0/24").split(' ').nth(2).unwrap_or_default().to_owned();
    let before = object();
    for n in [2, 3] {
        client.send([group(1, &[neighbor(n)], &[])]);
        wait_route("240.0.99.1", &format!("via 10.0.{n}.2"));
        assert_eq!(object(), before);
    }
    wait("the old members' end", || shell("ip nexthop").lines().count() == 2);
    ip("link set e3 down\nlink set e3 up");
    wait_route("240.0.99.1", "via 10.0.3.2");
    ip("route del 240.0.7.0/24\nlink set e1 mtu 1400");
    wait_route("240.0.7.1", "via 10.0.3.2");
}

#[test]
fn a_new_connection_keeps_the_old_routes_until_the_sweep() {
    network();
    let first = Client::connect(&[]);
    first.send([group(1, &[neighbor(1)], &[neighbor(2)])].into_iter().chain(many(100, 1)));
    first.hang_up().unwrap();
    let second = Client::connect(&[]);
    second.send([group(1, &[neighbor(3)], &[])].into_iter().chain(many(10, 1)));
    wait_route("240.0.9.1", "dev e3");
    assert!(route_count() == 100 && shell("ip route get 240.0.50.1").contains("dev e1"));
    second.send([Delta::Sweep]);
    second.hang_up().unwrap();
    assert_eq!((route_count(), shell("ip nexthop")), (10, String::new()));
}

#[test]
fn a_refused_route_is_reported_with_the_kernels_reason_until_it_is_gone() {
    network();
    let client = Client::connect(&[]);
    client.send([group(1, &[via(1, "10.0.2.1")], &[]), route(prefix("240.1.0.0/16"), 1)]);
    let names_it = |fault: &String| fault.contains("240.1.0.0/16") && fault.contains("invalid gateway");
    client.wait_report("fault", |report| report.fault.as_ref().is_some_and(names_it));
    client.send([Delta::Withdraw(prefix("240.1.0.0/16"))]);
    client.wait_report("end of the fault", |report| report.fault.is_none());
}

#[test]
fn an_invalid_order_ends_the_connection() {
    network();
    let garbage = [&br#"{"changes":{"records":1}}"#[..], b"\n", &[0xff; 32]].concat();
    for bytes in [&garbage[..], b"{\"changes\":{\"records\":99999999999}}\n", b"hello\n"] {
        let client = Client::connect(&[]);
        (&client.stream).write_all(bytes).unwrap();
        assert_eq!(client.hang_up().unwrap_err().kind(), io::ErrorKind::InvalidData);
    }
}

#[test]
fn a_large_table_without_its_redundant_routes_gives_the_answers_of_the_whole() {
    network();
    let (client, mut random) = (Client::connect(&[]), fastrand::Rng::with_seed(1));
    let mut address = || IpAddr::from(Ipv4Addr::from_bits(0xf000_0000 | random.u32(..1 << 25)));
    let prefixes: Vec<_> =
        (0..30_000).map(|n| Prefix::new(address(), [12, 16, 18, 20, 22, 24, 25, 26][n % 8]).unwrap()).collect();
    let probes: Vec<_> = (0..2000).map(|_| address()).collect();
    client.send([group(1, &[neighbor(1)], &[neighbor(2)]), group(2, &[neighbor(2)], &[])]);
    // The link that each prefix leaves by. The third is for someone else's routes, which win.
    let (mut ours, mut theirs) = (BTreeMap::new(), BTreeMap::new());
    for changes in [30_000, 50, 8000, 3] {
        let change = |_| match (prefixes[random.usize(..prefixes.len())], random.u32(..8)) {
            (prefix, 0) => (ours.remove(&prefix), Delta::Withdraw(prefix)).1,
            (prefix, choice) => (ours.insert(prefix, 1 + choice / 7), route(prefix, 1 + choice / 7)).1,
        };
        client.send((0..changes).map(change));
        for prefix in (0..3).map(|_| prefixes[random.usize(..prefixes.len())]) {
            ip(&format!("route replace {prefix} via 10.0.3.2"));
            theirs.insert(prefix, 3);
        }
        let link = |probe: &IpAddr| {
            let mut covers = (0..=32).rev().map(|length| Prefix::host(*probe).shortened(length));
            covers.find_map(|prefix| theirs.get(&prefix).or(ours.get(&prefix))).map(|n| format!("e{n}"))
        };
        let expected: Vec<_> = probes.iter().filter_map(link).collect();
        let commands: String = probes.iter().map(|probe| format!("route get {probe}\n")).collect();
        wait("agreement", || {
            let answers = shell(&format!("echo '{commands}' | ip -force -batch -"));
            answers.split(" dev ").skip(1).map(|rest| &rest[..2]).eq(expected.iter().map(String::as_str))
        });
    }
    assert!(ours.len() > 10_000 && route_count() < ours.len() * 2 / 3, "{} of {}", route_count(), ours.len());
    client.send(ours.keys().map(|&prefix| Delta::Withdraw(prefix)));
    client.hang_up().unwrap();
    assert_eq!((route_count(), shell("ip nexthop")), (0, String::new()));
}
