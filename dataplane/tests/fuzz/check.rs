//! Runs any bytes through the pipeline, and checks what must hold of whatever comes out.
//!
//! The seeded test beside it and fuzz/targets/pipeline.rs both call [`Subject::check`]. Nothing here uses the
//! pipeline's own parsing.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use peregrine_common::channel::{Delta, Group, GroupId, Source, Target};
use peregrine_common::configuration::ReversePath;
use peregrine_common::host::{Gateway, Host, Link};
use peregrine_dataplane::fib::{Capacity, Fib, Generation, Interface};
use peregrine_dataplane::pipeline::{Frame, MIN_BUFFER, Next, Pipeline, Verdict};

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// Of interfaces 1 to 4: a veth, a strict port, a narrow port, and VLAN 7 on the first.
const MTUS: [u32; 4] = [1500, 9000, 100, 1280];

/// The bits of an input's first byte, which mend what a random frame would never get right.
pub const OUR_MAC: u8 = 1;
pub const FIX_LENGTH: u8 = 2;
pub const FIX_CHECKSUM: u8 = 4;
pub const SECOND_PORT: u8 = 8;

pub struct Subject {
    generation: Arc<Generation>,
    pipeline: Pipeline,
}

impl Subject {
    /// A router on 10.0.n.0/24 and fd00:n::/64, with a route of each kind under 240.0.0.0/8 to 246.0.0.0/8 and
    /// 3f00::/16 to 3f06::/16.
    pub fn new() -> anyhow::Result<Subject> {
        let mut fib = Fib::in_memory(Capacity::new(100, 100))?;
        let (mut interfaces, mut host) = (Vec::new(), Host::default());
        for (index, mtu) in (1..).zip(MTUS) {
            let mut interface = Interface::port(index, &format!("eth{index}"), MAC, mtu);
            for network in [format!("10.0.{index}.1/24"), format!("fd00:{index}::1/64"), "fe80::1/64".into()] {
                interface.addresses.push(network.parse::<ipnet::IpNet>()?.into());
            }
            interface.veth = index != 2;
            interface.reverse_path = if index == 2 { ReversePath::Strict } else { ReversePath::Off };
            interface.vlan = (index == 4).then_some((1, 7));
            let addresses = interface.addresses.clone();
            host.links.insert(index, Link { index, mtu, up: true, mac: Some(MAC), addresses, ..Link::default() });
            interfaces.push(interface);
        }
        fib.follow_host(&interfaces, &host)?;

        let address = |interface: u32| IpAddr::from([10, 0, interface as u8, 2]);
        let mut deltas = Vec::new();
        for (id, members) in (0..).zip([&[1][..], &[2], &[3], &[4], &[1, 2, 3]]) {
            let primary =
                members.iter().map(|&n| Gateway { address: Some(address(n)), interface: n, weight: 1 }).collect();
            deltas.push(Delta::Group(GroupId(id), Box::new(Group { primary, backup: Vec::new() })));
        }
        let targets = (0..5).map(|id| Target::Group(GroupId(id))).chain([Target::Blackhole, Target::Unreachable]);
        for (n, target) in targets.enumerate() {
            for prefix in [format!("24{n}.0.0.0/8"), format!("3f0{n}::/16")] {
                deltas.push(Delta::Route {
                    prefix: prefix.parse().map_err(anyhow::Error::msg)?,
                    source: Source::Bgp,
                    target,
                });
            }
        }
        fib.apply(&deltas)?;
        // The second gateway stays unresolved.
        [1, 3, 4].into_iter().for_each(|n| fib.set_neighbor(n, address(n), Some([2, 0, 0, 0, n as u8, 2])));
        Ok(Subject { generation: fib.generation(), pipeline: Pipeline::new(u32::MAX) })
    }

    /// `input` is a byte of the flags above, then a frame.
    pub fn check(&mut self, input: &[u8]) -> Option<Verdict> {
        let (&flags, frame) = input.split_first()?;
        let frame = mended(flags, &frame[..frame.len().min(9018)]);
        // What lies past the frame's end must not matter, and must not leak.
        let [first, second] = [0, 0xff].map(|filler| self.run(flags, &frame, filler));
        assert_eq!(first.0, second.0, "the verdict depends on bytes past the frame");
        let (verdict, rewritten, made) = first;
        // A timestamp option takes the time.
        let timeless = packet(&frame).is_none_or(|ip| ip.first().is_none_or(|&first| first >> 4 != 4 || first == 0x45));
        assert!(!timeless || rewritten == second.1, "the output depends on bytes past the frame");

        let received = packet(&frame).unwrap_or_default();
        match verdict {
            Verdict::Forward { .. } => {
                assert!(made.is_empty());
                check_forwarded(received, &[rewritten]);
            }
            Verdict::Fragmented { .. } | Verdict::Hold { .. } => check_forwarded(received, &made),
            Verdict::Host => assert!(made.is_empty() && rewritten == frame),
            Verdict::Drop(_) => {
                assert!(made.len() <= 1);
                made.iter().for_each(|error| check_error(received, error));
            }
        }
        Some(verdict)
    }

    fn run(&mut self, flags: u8, frame: &[u8], filler: u8) -> (Verdict, Vec<u8>, Vec<Vec<u8>>) {
        let mut buffer = frame.to_vec();
        buffer.resize(MIN_BUFFER.max(frame.len() + 4), filler);
        let port = self.generation.port(if flags & SECOND_PORT == 0 { 1 } else { 2 }).expect("it is a port");
        let (mut frames, mut verdicts) = ([Frame::new(&mut buffer, frame.len())], [Verdict::Host]);
        self.pipeline.run(&self.generation, port, &mut frames, &mut verdicts, Instant::now());

        let in_place = match verdicts[0] {
            Verdict::Forward { port, .. } => Some((frames[0].bytes(), Next::Port(port))),
            _ => None,
        };
        for (frame, next) in self.pipeline.outbox().iter().map(|out| (out.frame, out.next)).chain(in_place) {
            let port = |index| Next::Port(self.generation.port(index).expect("it is a port") as u8);
            let interface = if frame[12] == 0x81 { Some(4) } else { (1..=3).find(|&index| port(index) == next) };
            let mtu = interface.map_or(9000, |index| MTUS[index as usize - 1]);
            assert!(packet(frame).is_some_and(|ip| ip.len() <= mtu as usize), "a frame exceeds its link's MTU");
        }
        let made = self.pipeline.outbox().iter().map(|out| out.frame.to_vec()).collect();
        (verdicts[0], frames[0].bytes().to_vec(), made)
    }
}

fn packet_at(frame: &[u8]) -> usize {
    if frame.get(12..14) == Some(&[0x81, 0]) { 18 } else { 14 }
}

fn packet(frame: &[u8]) -> Option<&[u8]> {
    frame.get(packet_at(frame)..)
}

fn word(bytes: &[u8], at: usize) -> usize {
    usize::from(bytes[at]) << 8 | usize::from(bytes.get(at + 1).copied().unwrap_or(0))
}

fn sum(bytes: &[u8]) -> usize {
    let total: usize = (0..bytes.len()).step_by(2).map(|at| word(bytes, at)).sum();
    total.checked_sub(1).map_or(0, |less| less % 0xffff + 1)
}

/// The lengths of an IP packet's header and of the whole, by its own account.
fn lengths(ip: &[u8]) -> (usize, usize) {
    if ip[0] >> 4 == 6 { (40, 40 + word(ip, 4)) } else { (usize::from(ip[0] & 15) * 4, word(ip, 2)) }
}

fn mended(flags: u8, frame: &[u8]) -> Vec<u8> {
    let (at, mut frame) = (packet_at(frame), frame.to_vec());
    if flags & OUR_MAC != 0 && frame.len() >= 6 {
        frame[..6].copy_from_slice(&MAC);
    }
    let Some(ip) = frame.get_mut(at..).filter(|ip| ip.len() >= 20) else { return frame };
    let (ipv6, length) = (ip[0] >> 4 == 6, ip.len() as u16);
    if flags & FIX_LENGTH != 0 {
        let (at, length) = if ipv6 { (4, length.saturating_sub(40)) } else { (2, length) };
        ip[at..at + 2].copy_from_slice(&length.to_be_bytes());
    }
    if flags & FIX_CHECKSUM != 0 && !ipv6 {
        ip[10..12].fill(0);
        let checksum = !(sum(&ip[..lengths(ip).0.min(ip.len())]) as u16);
        ip[10..12].copy_from_slice(&checksum.to_be_bytes());
    }
    frame
}

/// Returns the payload of a packet that is sound.
fn check_sound(ip: &[u8]) -> &[u8] {
    let (header, total) = lengths(ip);
    assert!(matches!(ip[0] >> 4, 4 | 6) && header >= 20 && header <= total && total <= ip.len(), "bad lengths");
    assert!(ip[0] >> 4 == 6 || sum(&ip[..header]) == 0xffff, "a bad header checksum");
    &ip[header..total]
}

fn check_forwarded(received: &[u8], frames: &[Vec<u8>]) {
    let (original, ipv6) = (check_sound(received), received[0] >> 4 == 6);
    let (hops, addresses) = if ipv6 { (7, 8..40) } else { (8, 12..20) };
    let mut payload = Vec::new();
    for ip in frames.iter().map(|frame| packet(frame).expect("a whole Ethernet header")) {
        assert!(ip[hops] > 0 && ip[hops] == received[hops] - 1 && ip[addresses.clone()] == received[addresses.clone()]);
        assert_eq!(lengths(ip).1, ip.len(), "padding is forwarded");
        assert!(
            ipv6 || (word(ip, 6) & 0x1fff) * 8 == (word(received, 6) & 0x1fff) * 8 + payload.len(),
            "a wrong offset"
        );
        payload.extend(check_sound(ip));
    }
    assert!(frames.len() == 1 || (frames.len() > 1 && !ipv6 && received[6] & 0x40 == 0), "it may not be fragmented");
    // Only an unfinished TCP or UDP checksum may change.
    let changed: Vec<_> = (0..original.len()).filter(|&at| payload.get(at) != Some(&original[at])).collect();
    assert!(
        payload.len() == original.len() && changed.iter().all(|at| at / 2 == changed[0] / 2),
        "the payload changed"
    );
}

fn check_error(received: &[u8], frame: &[u8]) {
    let ip = packet(frame).expect("a whole Ethernet header");
    let icmp = check_sound(ip);
    check_sound(received);
    if ip[0] >> 4 == 6 {
        assert!(ip[6] == 58 && ip.len() <= 1280 && ip[24..40] == received[8..24] && ip[24] != 0xff);
        assert_eq!(sum(&[&ip[8..40], &ip[4..6], &[0, 58], icmp].concat()), 0xffff);
        assert!(received[6] != 58 || received.get(40).is_some_and(|&kind| kind >= 128), "an error about an error");
    } else {
        assert!(ip[9] == 1 && ip.len() <= 576 && ip[16..20] == received[12..16] && sum(icmp) == 0xffff);
        assert_eq!(word(received, 6) & 0x1fff, 0, "an error about a later fragment");
        let about = received.get(lengths(received).0);
        assert!(received[9] != 1 || !matches!(about, Some(3 | 4 | 5 | 11 | 12)), "an error about an error");
    }
    assert_eq!(icmp[8..28], received[..20], "the error quotes another packet");
}
