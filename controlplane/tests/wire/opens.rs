//! OPEN messages in every shape, and what two of them agree on.

use peregrine_common::{Asn, Family, PerFamily};
use peregrine_controlplane::wire::frame;
use peregrine_controlplane::wire::open::{Capabilities, GracefulRestart, Open, role};

use crate::hex;
use crate::invariants::BOTH;

const FIXED: &str = "04 5ba0 005a 0a000001";
pub const CAPABILITIES: [&str; 11] = [
    "01 04 00010001",
    "01 04 00020001",
    "02 00",
    "05 06 000100010002",
    "06 00",
    "09 01 03",
    "40 0a c078 00010180 00020100",
    "41 04 00011170",
    "45 08 00010103 00020101",
    "46 00",
    "47 07 00010180 000e10",
];

fn everything() -> Open {
    let only_ipv4 = PerFamily { ipv4: true, ipv6: false };
    let forwarding = PerFamily { ipv4: Some(true), ipv6: Some(false) };
    let capabilities = Capabilities {
        families: Some(BOTH),
        four_octet_asn: true,
        route_refresh: true,
        enhanced_refresh: true,
        extended_messages: true,
        extended_next_hop: true,
        add_path_receive: BOTH,
        add_path_send: only_ipv4,
        role: Some(role::CUSTOMER),
        restart: Some(GracefulRestart { restarting: true, notification: true, seconds: 120, forwarding }),
        long_lived: Some(PerFamily { ipv4: Some((3600, true)), ipv6: None }),
        extended_parameters: false,
    };
    Open { asn: Asn(70_000), hold_seconds: 90, id: [10, 0, 0, 1].into(), capabilities }
}

/// The body of an OPEN with a parameter for each of `groups`.
pub fn body(groups: &[&str], extended: bool) -> Vec<u8> {
    let counted = |text: &str| format!("{:01$x} {text}", hex(text).len(), if extended { 4 } else { 2 });
    let parameters: String = groups.iter().map(|group| format!("02 {}", counted(group))).collect();
    hex(&format!("{FIXED} {} {}", if extended { "ff ff" } else { "" }, counted(&parameters)))
}

#[test]
fn capabilities_mean_the_same_however_they_are_packed() {
    let all = CAPABILITIES.concat();
    let unknown = |size: usize| format!("ee {:02x} {}", size - 2, "ff".repeat(size - 2));
    let exactly_255 = body(&[&format!("{} {all}", unknown(253 - hex(&all).len()))], false);
    assert_eq!(exactly_255[9], 255);
    for shape in [
        body(&[&all], false),
        body(&CAPABILITIES, false),
        exactly_255,
        body(&[&all], true),
        body(&[&unknown(200), "", &unknown(257), &all, "01 04 00010080"], true),
    ] {
        assert_eq!(Open::parse(&shape), Ok(everything()));
    }
    for extended in [false, true] {
        let (mut open, mut written) = (everything(), Vec::new());
        open.capabilities.extended_parameters = extended;
        open.write(&mut written);
        assert_eq!(written[frame::HEADER..], body(&[&all], extended));
    }
}

#[test]
fn as_trans_stands_in_an_open_only_above_65535() {
    for (asn, field) in [(65_535, [0xff, 0xff]), (65_536, [0x5b, 0xa0])] {
        let mut written = Vec::new();
        Open { asn: Asn(asn), ..everything() }.write(&mut written);
        assert_eq!(written[frame::HEADER + 1..][..2], field);
    }
}

#[test]
fn ipv4_is_implied_only_when_no_family_is_listed() {
    let agreed = |groups: &[&str]| everything().agree(&Open::parse(&body(groups, false)).unwrap());
    assert_eq!(agreed(&[]).families.iter().collect::<Vec<_>>(), [Family::Ipv4]);
    assert_eq!(agreed(&["01 04 00020001"]).families.iter().collect::<Vec<_>>(), [Family::Ipv6]);
    assert!(!agreed(&["01 04 00010080"]).families.any());
    assert!(!agreed(&[]).send.four_octet_asn && !agreed(&[]).receive.four_octet_asn);
}

#[test]
fn each_direction_has_its_own_format() {
    let theirs = Open::parse(&body(&["01 04 00010001 01 04 00020001 45 08 00010101 00020102"], false)).unwrap();
    let (send, receive) = (everything().agree(&theirs).send, everything().agree(&theirs).receive);
    assert_eq!(
        (send.max_message, send.extended_next_hop, send.add_path),
        (4096, false, PerFamily { ipv4: true, ipv6: false })
    );
    assert_eq!(
        (receive.max_message, receive.extended_next_hop, receive.add_path),
        (65_535, true, PerFamily { ipv4: false, ipv6: true })
    );
    assert_eq!(everything().agree(&everything()).send.max_message, 65_535);
}

#[test]
fn ipv6_next_hops_for_ipv4_are_sent_only_if_both_ends_offer_them() {
    let offering = |offered| {
        let mut open = everything();
        open.capabilities.extended_next_hop = offered;
        open
    };
    for (ours, theirs) in [(false, false), (false, true), (true, false), (true, true)] {
        assert_eq!(offering(ours).agree(&offering(theirs)).send.extended_next_hop, ours && theirs, "{ours} {theirs}");
    }
}

#[test]
fn each_fault_in_an_open_gets_its_own_subcode() {
    for (body, subcode) in [
        (hex("03 0001 005a 0a000001 00"), 1),
        (hex("04 0000 005a 0a000001 00"), 2),
        (body(&["41 04 00000000"], false), 2),
        (hex("04 0001 005a 00000000 00"), 3),
        (hex("04 0001 005a 0a000001 03 01 01 00"), 4),
        (hex("04 0001 0001 0a000001 00"), 6),
        (hex("04 0001 0002 0a000001 00"), 6),
        (body(&["09 01 03", "09 01 04"], false), 11),
        (hex("04 0001 005a 0a000001 05 02 00"), 0),
        (hex("04 0001 005a 0a000001 00 02 00"), 0),
        (body(&["41 04 0001"], false), 0),
        (body(&["41 02 0001"], false), 0),
    ] {
        assert_eq!(Open::parse(&body).unwrap_err().reason, (2, subcode), "{body:02x?}");
    }
}
