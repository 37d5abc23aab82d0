//! Rule sets of five fields, read from ClassBench's files or generated, and traffic for them.

use std::io::Read;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use peregrine_common::Prefix;
use peregrine_common::packet_match::{Match, Packet, Values};

use crate::traffic::packet::{TCP, UDP};

const ANY_PORT: [u16; 2] = [0, u16::MAX];

/// Each pair is for the source and then the destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Rule {
    /// An address and a length.
    pub prefixes: [(u32, u8); 2],
    /// The first and the last port.
    pub ports: [[u16; 2]; 2],
    pub protocol: Option<u8>,
}

/// A packet's five fields. A protocol other than TCP and UDP has ports of 0.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Flow {
    pub addresses: [u32; 2],
    pub ports: [u16; 2],
    pub protocol: u8,
}

pub(super) struct RuleSet {
    pub name: String,
    pub rules: Vec<Rule>,
}

fn host_bits(length: u8) -> u32 {
    u32::MAX.checked_shr(length.into()).unwrap_or(0)
}

impl Rule {
    /// Reads `@10.0.0.0/8 0.0.0.0/0 0 : 65535 53 : 53 0x11/0xFF`, and passes over any further fields.
    fn parse(line: &str) -> Option<Rule> {
        let mut words = line.trim_start_matches('@').split([' ', '\t', ':']).filter(|word| !word.is_empty());
        let mut prefix = || {
            let (address, length) = words.next()?.split_once('/')?;
            let length = length.parse().ok().filter(|&length| length <= 32)?;
            Some((address.parse::<Ipv4Addr>().ok()?.to_bits() & !host_bits(length), length))
        };
        let prefixes = [prefix()?, prefix()?];
        let mut range =
            || Some([words.next()?.parse().ok()?, words.next()?.parse().ok()?]).filter(|it: &[u16; 2]| it[0] <= it[1]);
        let ports = [range()?, range()?];
        let (protocol, mask) = words.next()?.split_once('/')?;
        let [protocol, mask] = [protocol, mask].map(|hex| u8::from_str_radix(hex.trim_start_matches("0x"), 16).ok());
        matches!(mask?, 0 | 255).then_some(Rule {
            prefixes,
            ports,
            protocol: Some(protocol?).filter(|_| mask != Some(0)),
        })
    }

    /// The first and last value of each field but the protocol.
    pub fn ranges(&self) -> [[u32; 2]; 4] {
        let [source, destination] = self.prefixes.map(|(address, length)| [address, address | host_bits(length)]);
        [source, destination, self.ports[0].map(u32::from), self.ports[1].map(u32::from)]
    }

    pub fn matches(&self, flow: &Flow) -> bool {
        let values = [flow.addresses[0], flow.addresses[1], flow.ports[0].into(), flow.ports[1].into()];
        self.ranges().iter().zip(values).all(|(range, value)| range[0] <= value && value <= range[1])
            && self.protocol.is_none_or(|protocol| protocol == flow.protocol)
    }

    pub fn prefix(&self, side: usize) -> Prefix {
        Prefix::host(Ipv4Addr::from_bits(self.prefixes[side].0).into()).shortened(self.prefixes[side].1)
    }

    /// The ports of one side, unless it takes any.
    pub fn port_range(&self, side: usize) -> Option<[u16; 2]> {
        Some(self.ports[side]).filter(|range| *range != ANY_PORT)
    }

    pub fn to_match(self) -> Match {
        let mut rule = Match::default();
        [rule.source, rule.destination] =
            [0, 1].map(|side| (self.prefixes[side].1 > 0).then(|| vec![self.prefix(side)]));
        [rule.source_port, rule.destination_port] =
            [0, 1].map(|side| self.port_range(side).map(|[first, last]| Values::range(first.into()..=last.into())));
        rule.protocol = self.protocol.map(|protocol| Values::one(protocol.into()));
        rule
    }

    /// The rule for UDP between addresses of 240.0.0.0/4, which the tester holds. Only the first four bits change.
    pub fn in_the_lab(self) -> Rule {
        let prefixes = self.prefixes.map(|(address, length)| (address | 15 << 28, length.max(4)));
        Rule { prefixes, protocol: Some(UDP), ..self }
    }

    fn random_flow(&self, random: &mut Rng) -> Flow {
        let [source, destination, from, to] = self.ranges().map(|[first, last]| random.u32(first..=last));
        let protocol = self.protocol.unwrap_or([TCP, UDP][random.usize(..2)]);
        let ports = if matches!(protocol, TCP | UDP) { [from as u16, to as u16] } else { [0; 2] };
        Flow { addresses: [source, destination], ports, protocol }
    }
}

impl Flow {
    pub fn to_packet(self) -> Packet {
        let [source, destination] = self.addresses.map(|address| Ipv4Addr::from_bits(address).into());
        let mut packet = Packet::new(source, destination, self.protocol);
        packet.ports = matches!(self.protocol, TCP | UDP).then_some((self.ports[0], self.ports[1]));
        packet.tcp_flags = (self.protocol == TCP).then_some(0x10);
        packet
    }
}

impl RuleSet {
    /// Reads a ClassBench file, which may be compressed with gzip.
    pub fn read(path: &Path) -> Result<RuleSet> {
        let read = || {
            let (bytes, mut text) = (std::fs::read(path)?, String::new());
            match bytes.starts_with(&[0x1f, 0x8b]) {
                true => flate2::read::GzDecoder::new(&bytes[..]).take(64 << 20).read_to_string(&mut text)?,
                false => (&bytes[..]).read_to_string(&mut text)?,
            };
            let lines =
                text.trim_start_matches('\u{feff}').lines().enumerate().filter(|(_, line)| !line.trim().is_empty());
            let rule =
                |(at, line)| Rule::parse(line).with_context(|| format!("line {} is not a ClassBench rule", at + 1));
            let rules = lines.map(rule).collect::<Result<Vec<_>>>()?;
            ensure!(!rules.is_empty(), "it has no rules");
            Ok(rules)
        };
        let name =
            path.file_name().unwrap_or_default().to_string_lossy().split('.').next().unwrap_or_default().to_owned();
        Ok(RuleSet { name, rules: read().with_context(|| format!("cannot read {}", path.display()))? })
    }

    /// Rules like a firewall's: most name a host or a small network on one side or both, and a service.
    pub fn generate(count: usize) -> RuleSet {
        let mut random = Rng::with_seed(count as u64);
        let networks: Vec<_> = (0..count.div_ceil(20)).map(|_| random.u32(..) & !0xfff).collect();
        let mut rule = |_| {
            let wide = [[true, false], [false, true], [false, false], [false, false]][random.usize(..4)];
            let prefixes = wide.map(|wide| {
                let length = if wide { 0 } else { [24, 28, 30, 32, 32, 32][random.usize(..6)] };
                ((networks[random.usize(..networks.len())] | random.u32(..4096)) & !host_bits(length), length)
            });
            let service = [ANY_PORT, [1024, u16::MAX], [20 * random.u16(..100); 2], [20 * random.u16(..10); 2]];
            let ports = [service[random.usize(..8) / 7], service[random.usize(..4)]];
            Rule { prefixes, ports, protocol: Some([TCP, UDP][random.usize(..2)]) }
        };
        RuleSet { name: "generated".into(), rules: (0..count).map(&mut rule).collect() }
    }

    pub fn title(&self) -> String {
        format!("{}, {} rules", self.name, self.rules.len())
    }

    /// Endless flows, each anywhere within a rule that is chosen at random. So no rule is hotter than another.
    pub fn flows(&self) -> impl Iterator<Item = Flow> {
        let mut random = Rng::with_seed(1);
        // rte_acl takes a packet without ports to have ports of 0, and Peregrine does not. Such packets are left out
        // where that matters.
        let has_port_zero = |rule: &&Rule| rule.ports != [ANY_PORT; 2] && rule.ports.iter().all(|range| range[0] == 0);
        let doubtful: Vec<_> = self.rules.iter().filter(has_port_zero).collect();
        let flows =
            std::iter::repeat_with(move || self.rules[random.usize(..self.rules.len())].random_flow(&mut random));
        flows.filter(move |flow| matches!(flow.protocol, TCP | UDP) || !doubtful.iter().any(|rule| rule.matches(flow)))
    }

    /// The number of the first rule that matches, by a plain search.
    pub fn first_match(&self, flow: &Flow) -> Option<usize> {
        self.rules.iter().position(|rule| rule.matches(flow))
    }
}
