//! Frames that reach every corner of the paths.

use super::*;

/// A frame, and whether it is so ordinary that the program must forward it if the pipeline does.
pub fn random_frame(random: &mut fastrand::Rng) -> (Vec<u8>, bool) {
    let family = Family::ALL[random.usize(..2)];
    let odd = [["0.0.0.0", "127.0.0.1", "224.0.0.5", "255.255.255.255"], ["::", "::1", "ff02::1", "fe80::1"]];
    let mut pick = |usual: u8| match random.u8(..20) {
        0 => odd[family as usize][random.usize(..4)].parse().unwrap(),
        1..8 => address(family, usual, 2),
        _ => address(
            family,
            random.choice((1..=4).chain(BEHIND_2..=NO_ROUTE).collect::<Vec<_>>()).unwrap(),
            random.u8(1..4),
        ),
    };
    let mut packet = Packet { source: pick(1), destination: pick(WEIGHTED), ..Packet::to(family, 0) };
    packet.vlan = [None, None, None, Some(0), Some(100), Some(0xa064), Some(7)][random.usize(..7)];
    packet.hops = [0, 1, 2, 64, 64, 64, 64, 255][random.usize(..8)];
    packet.protocol =
        [UDP, UDP, UDP, TCP, TCP, SCTP, ICMP, ICMPV6, 44, HOP_BY_HOP, DESTINATION_OPTIONS][random.usize(..11)];
    packet.fragment = [0, 0, 0x4000, 0x2000, 0x00b9][random.usize(..5)];
    let length = [random.usize(..30), random.usize(..600), random.usize(1200..1520)][random.usize(..3)];
    packet.payload = (0..length).map(|_| random.u8(..)).collect();
    if family == Family::Ipv4 && random.u8(..8) == 0 {
        packet.options =
            (0..4 * random.usize(1..=10)).map(|_| [0, 1, 3, 4, 5, 7, 8, 12, 68, 131][random.usize(..10)]).collect();
    }
    if random.bool() {
        packet.leave_unfinished();
    }
    let mut ordinary = packet.options.is_empty()
        && !(family == Family::Ipv6 && matches!(packet.protocol, HOP_BY_HOP | DESTINATION_OPTIONS));
    let mut frame = packet.frame();
    match random.u8(..10) {
        0 => frame.truncate(random.usize(14..=frame.len())),
        1 => frame.extend((0..random.usize(1..40)).map(|_| 0xee)),
        2 => {
            let at = random.usize(..frame.len().min(58));
            frame[at] ^= 1 << random.u8(..8);
            ordinary = false;
        }
        _ => {}
    }
    (frame, ordinary)
}

/// An ordinary frame, and those that differ from it in one byte or by being near a limit.
pub fn frames_around(packet: &Packet) -> Vec<Vec<u8>> {
    let (plain, mut frames) = (packet.frame(), Vec::new());
    let ip_at = plain.len() - packet.ip().len();
    for at in 0..ip_at + 48 {
        let flipped = (0..8).map(|bit| plain[at] ^ 1 << bit);
        for byte in flipped.chain([0, 1, 127, 224, 255, TCP, ICMPV6, DESTINATION_OPTIONS]) {
            let mut frame = plain.clone();
            frame[at] = byte;
            if packet.source.is_ipv4() && !(ip_at + 10..ip_at + 12).contains(&at) {
                seal(&mut frame[ip_at..ip_at + IPV4_BYTES], 10, 0);
            }
            frames.push(frame);
        }
    }
    for (length, protocol) in (0..42).chain(1238..1262).flat_map(|length| [(length, UDP), (length, TCP)]) {
        let mut packet = Packet { payload: vec![7; length], protocol, ..packet.clone() };
        for _ in 0..2 {
            frames.extend([packet.frame(), [&packet.frame()[..], &[0xee; 22][..=length % 22]].concat()]);
            packet.leave_unfinished();
        }
    }
    frames
}
