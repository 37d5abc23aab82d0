//! What a rule does with the packets that it matches, and the extended communities that say so (RFC 8955 section 7).

use std::fmt;
use std::net::IpAddr;

// The type and subtype of each community.
const RATE_BYTES: [u8; 2] = [0x80, 0x06];
const TRAFFIC_ACTION: [u8; 2] = [0x80, 0x07];
const MARKING: [u8; 2] = [0x80, 0x09];
const RATE_PACKETS: [u8; 2] = [0x80, 0x0c];
/// From draft-ietf-idr-flowspec-redirect-ip, as is the next. The lowest bit of the value asks for a copy.
const REDIRECT_IPV4: [u8; 2] = [0x01, 0x0c];
/// An IPv6 address specific extended community (RFC 5701).
const REDIRECT_IPV6: [u8; 2] = [0x00, 0x0c];

const TERMINAL_BIT: u8 = 1;
const SAMPLE_BIT: u8 = 2;

const TO_A_VRF: &str = "it redirects to a VRF, and Peregrine has none";
const COPIES: &str = "it asks for a copy of the traffic, which Peregrine cannot make";

/// A rule's actions. The default accepts the packet and looks at no further rule.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Actions {
    /// The most bytes of IP packets a second. It is finite, and 0 discards.
    pub bytes_per_second: Option<f32>,
    /// The most packets a second. It is finite, and 0 discards.
    pub packets_per_second: Option<f32>,
    /// The new DSCP.
    pub mark: Option<u8>,
    /// The next hop to use in place of the route's.
    pub redirect: Option<IpAddr>,
    pub sample: bool,
    /// Later rules apply too. The RFC calls this the terminal action bit, though setting it does not end anything.
    pub continues: bool,
}

/// Stores a value, and says whether the place held no other.
fn agrees<T: PartialEq + Copy>(place: &mut Option<T>, value: T) -> bool {
    *place.get_or_insert(value) == value
}

impl Actions {
    /// The actions among a rule's extended communities and IPv6 address specific ones, and the reason why they cannot
    /// be carried out exactly, if there is one.
    pub fn read(communities: &[[u8; 8]], ipv6_communities: &[[u8; 20]]) -> (Actions, Option<&'static str>) {
        let mut actions = Actions::default();
        // The first obstacle to anything, and the first that matters only to packets that are not discarded.
        let (mut obstacle, mut unless_discarded) = (None, None);
        let redirect = |actions: &mut Actions, address: IpAddr, flags: u8| match flags & 1 {
            0 => (!agrees(&mut actions.redirect, address)).then_some("it redirects to more than one next hop"),
            _ => Some(COPIES),
        };
        for &[kind, subtype, a, b, c, d, e, last] in communities {
            let found = match [kind, subtype] {
                code @ (RATE_BYTES | RATE_PACKETS) => {
                    let rate = f32::from_be_bytes([c, d, e, last]);
                    let place = match code {
                        RATE_BYTES => &mut actions.bytes_per_second,
                        _ => &mut actions.packets_per_second,
                    };
                    if rate.is_nan() {
                        obstacle = obstacle.or(Some("its rate is not a number"));
                    } else if !agrees(place, if rate > 0.0 { rate.min(f32::MAX) } else { 0.0 }) {
                        obstacle = obstacle.or(Some("it has two different rates of one kind"));
                    }
                    None
                }
                TRAFFIC_ACTION => {
                    actions.sample |= last & SAMPLE_BIT != 0;
                    actions.continues |= last & TERMINAL_BIT != 0;
                    None
                }
                MARKING => (!agrees(&mut actions.mark, last & 63)).then_some("it has two different marks"),
                REDIRECT_IPV4 => redirect(&mut actions, [a, b, c, d].into(), last),
                [0x80..=0x82, 0x08] | [0x80, 0x0b] => Some(TO_A_VRF),
                // The decoder has replaced this older form of redirect wherever it came with a next hop.
                [0x08, 0x00] => Some("it redirects to its next hop, and came without one"),
                [0x09 | 0x49, 0x00] => Some("it redirects to an indirection id, and Peregrine has none"),
                [0x07 | 0x47, 0x02] => {
                    obstacle = obstacle.or(Some("it is for a set of interfaces, and Peregrine has none"));
                    None
                }
                _ => None,
            };
            unless_discarded = unless_discarded.or(found);
        }
        for &[kind, subtype, ref address @ .., _, flags] in ipv6_communities {
            unless_discarded = unless_discarded.or(match [kind, subtype] {
                REDIRECT_IPV6 => redirect(&mut actions, IpAddr::from(*address), flags),
                [0x00, 0x0d] | [0x80, 0x0b] => Some(TO_A_VRF),
                _ => None,
            });
        }
        // A copy is wanted even of what is discarded.
        (actions, obstacle.or(unless_discarded.filter(|&why| why == COPIES || !actions.discards())))
    }

    /// Every address that these communities send traffic or a copy of it to, whether or not that can be carried out.
    pub fn redirect_targets(communities: &[[u8; 8]], ipv6_communities: &[[u8; 20]]) -> impl Iterator<Item = IpAddr> {
        let ipv4 = communities.iter().filter(|it| it.starts_with(&REDIRECT_IPV4));
        let ipv6 = ipv6_communities.iter().filter(|it| it.starts_with(&REDIRECT_IPV6));
        ipv4.map(|&[_, _, address @ .., _, _]| address.into())
            .chain(ipv6.map(|&[_, _, address @ .., _, _]| address.into()))
    }

    /// Whether every matching packet is dropped.
    pub fn discards(&self) -> bool {
        [self.bytes_per_second, self.packets_per_second].contains(&Some(0.0))
    }

    /// The extended communities for these actions, each of 8 bytes, or of 20 for a redirect to an IPv6 address.
    pub fn communities(&self) -> Vec<Vec<u8>> {
        let community = |code: [u8; 2], value: u32| [&code[..], &[0, 0], &value.to_be_bytes()].concat();
        let bits = (u8::from(self.sample) * SAMPLE_BIT) | (u8::from(self.continues) * TERMINAL_BIT);
        let all = [
            self.bytes_per_second.map(|rate| community(RATE_BYTES, rate.to_bits())),
            (bits != 0).then(|| community(TRAFFIC_ACTION, bits.into())),
            self.mark.map(|dscp| community(MARKING, dscp.into())),
            self.packets_per_second.map(|rate| community(RATE_PACKETS, rate.to_bits())),
            self.redirect.map(|address| redirect_community(address, false)),
        ];
        all.into_iter().flatten().collect()
    }
}

/// The community that redirects traffic to `address`, or sends a `copy` there. It has 8 bytes for IPv4 and 20 for IPv6.
pub fn redirect_community(address: IpAddr, copy: bool) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => [&REDIRECT_IPV4[..], &address.octets(), &[0, copy.into()]].concat(),
        IpAddr::V6(address) => [&REDIRECT_IPV6[..], &address.octets(), &[0, copy.into()]].concat(),
    }
}

impl fmt::Display for Actions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut words = Vec::new();
        if self.discards() {
            words.push("discard".to_owned());
        } else {
            words.extend(self.bytes_per_second.map(|rate| format!("limit {} Mbit/s", rate / 125_000.0)));
            words.extend(self.packets_per_second.map(|rate| format!("limit {rate} pps")));
            words.extend(self.mark.map(|dscp| format!("mark {dscp}")));
            words.extend(self.redirect.map(|address| format!("redirect {address}")));
        }
        words.extend(self.sample.then(|| "sample".into()));
        words.extend((self.continues && !self.discards()).then(|| "continue".into()));
        f.pad(&if words.is_empty() { "accept".into() } else { words.join(", ") })
    }
}
