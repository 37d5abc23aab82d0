//! Each way for an UPDATE to be wrong or odd, and what it costs (RFC 7606).

use peregrine_common::configuration::PeerKind::{self, Confederation, External, Internal};
use peregrine_common::{Family, PerFamily};
use peregrine_controlplane::link::Format;
use peregrine_controlplane::wire::batch::{Item, Refresh, UpdateBatch};
use peregrine_controlplane::wire::decode::{Decoder, Treatment};
use peregrine_controlplane::wire::encode;
use peregrine_controlplane::wire::frame::{self, Kind, frames};

use crate::invariants::{BOTH, announced};
use crate::{decode, hex, update};

const ORIGIN: &str = "40 01 01 00";
const PATH: &str = "40 02 06 0201 0000fbf4";
const NEXT_HOP: &str = "40 03 04 c0000201";
const ROUTE: &str = "18 c63364";
const GLOBAL: &str = "20010db8000000000000000000000001";
const LINK_LOCAL: &str = "fe800000000000000000000000000001";
const UNSPECIFIED: &str = "00000000000000000000000000000000";

fn reach(family: &str, next_hop: &str, nlri: &str) -> String {
    let value = format!("{family} {:02x} {next_hop} 00 {nlri}", next_hop.len() / 2);
    format!("80 0e {:02x} {value}", hex(&value).len())
}

fn reach_ipv6(next_hop: &str) -> String {
    reach("000201", next_hop, "20 20010db8")
}

/// The attributes that the one route of an UPDATE keeps beyond its origin and path, or `None` if it is withdrawn.
fn kept(attributes: &str, kind: PeerKind) -> (Option<Vec<u8>>, Option<Treatment>) {
    let (batch, fault) = decode(&update("", attributes, ROUTE), Format::default(), kind).unwrap();
    assert_eq!(format!("{:?}", batch.nlri.last().unwrap().prefix), "198.51.100.0/24", "{attributes}");
    let kept = announced(&batch)
        .first()
        .map(|(_, attrs, _)| attrs.0.strip_prefix(&hex(&format!("{ORIGIN} {PATH}"))[..]).expect(attributes).to_vec());
    assert!(kept.is_some() || batch.items.iter().all(|item| matches!(item, Item::Withdraw { .. })));
    (kept, fault.map(|fault| fault.treatment))
}

fn with_the_mandatory(more: &str) -> String {
    format!("{ORIGIN} {PATH} {NEXT_HOP} {more}")
}

#[test]
fn a_bad_attribute_that_could_sway_the_decision_withdraws_its_routes() {
    let mandatory = [
        ("undefined origin", format!("40 01 01 03 {PATH} {NEXT_HOP}")),
        ("long origin", format!("40 01 02 0000 {PATH} {NEXT_HOP}")),
        ("optional origin", format!("c0 01 01 00 {PATH} {NEXT_HOP}")),
        ("no origin", format!("{PATH} {NEXT_HOP}")),
        ("no path", format!("{ORIGIN} {NEXT_HOP}")),
        ("no next hop", format!("{ORIGIN} {PATH}")),
        ("empty next hop", format!("{ORIGIN} {PATH} 40 03 00")),
        ("segment of unknown type", format!("{ORIGIN} 40 02 06 0501 0000fbf4 {NEXT_HOP}")),
        ("segment that overruns", format!("{ORIGIN} 40 02 06 0202 0000fbf4 {NEXT_HOP}")),
        ("one byte after a segment", format!("{ORIGIN} 40 02 07 0201 0000fbf4 02 {NEXT_HOP}")),
        ("empty segment", format!("{ORIGIN} 40 02 02 0200 {NEXT_HOP}")),
        ("AS 0", format!("{ORIGIN} 40 02 0a 0202 0000fbf4 00000000 {NEXT_HOP}")),
        ("nothing at all", String::new()),
    ];
    let others = [
        ("short MED", "80 04 03 000001"),
        ("transitive MED", "c0 04 04 00000001"),
        ("short LOCAL_PREF", "40 05 02 0064"),
        ("no communities", "c0 08 00"),
        ("one and a half communities", "c0 08 06 fbf40001 fbf4"),
        ("long ORIGINATOR_ID", "80 09 05 0a00000100"),
        ("empty CLUSTER_LIST", "80 0a 00"),
        ("half an extended community", "c0 10 04 00020001"),
        ("two thirds of a large community", "c0 20 08 00000001 00000002"),
        ("part of an IPv6 extended community", "c0 19 08 00020001 00000001"),
        ("short Only-To-Customer", "c0 23 02 fbf4"),
        ("unknown but well-known", "40 63 01 00"),
        ("a value past the end", "c0 08 08 fbf40001"),
        ("a transitive MP_UNREACH", "c0 0f 03 000201"),
        ("two bytes left over", "c0 08"),
        ("three bytes of a long header left over", "d0 08 00"),
        ("a discard and then a withdrawal", "40 06 01 00 80 04 00"),
        ("a withdrawal and then a discard", "80 04 00 40 06 01 00"),
    ];
    for (what, attributes) in mandatory.into_iter().chain(others.map(|(what, more)| (what, with_the_mandatory(more)))) {
        assert_eq!(kept(&attributes, Internal), (None, Some(Treatment::Withdraw)), "{what}");
    }
}

#[test]
fn a_bad_attribute_that_only_informs_is_discarded() {
    for (more, left) in [
        ("40 06 01 00", ""),
        ("c0 07 06 fbf4 0a000001", ""),
        ("c0 07 08 00000000 0a000001", ""),
        ("80 04 04 00000001  80 04 04 00000002", "80 04 04 00000001"),
    ] {
        assert_eq!(kept(&with_the_mandatory(more), Internal), (Some(hex(left)), Some(Treatment::Discard)), "{more}");
    }
}

#[test]
fn attributes_that_are_no_fault_come_out_in_canonical_form() {
    for (what, more, left) in [
        ("unknown and transitive", "c0 63 02 abcd", "e0 63 02 abcd"),
        ("unknown and not transitive", "80 63 02 abcd", ""),
        ("ATOMIC_AGGREGATE", "40 06 00", "40 06 00"),
        ("a needlessly long header", "d0 08 0004 fbf40001", "c0 08 04 fbf40001"),
        ("Partial where it may be", "e0 08 04 fbf40001", "e0 08 04 fbf40001"),
        ("Partial and unused bits where they may not", "af 04 04 00000001", "80 04 04 00000001"),
        ("out of order", "c0 08 04 fbf40001  80 04 04 00000001", "80 04 04 00000001  c0 08 04 fbf40001"),
        ("AS4_PATH from a new speaker", "c0 11 06 0201 00011170", ""),
        (
            "a large community twice",
            "c0 20 18 000000010000000200000003 000000010000000200000003",
            "c0 20 0c 000000010000000200000003",
        ),
    ] {
        assert_eq!(kept(&with_the_mandatory(more), Internal), (Some(hex(left)), None), "{what}");
    }
}

#[test]
fn what_belongs_inside_an_as_is_ignored_from_outside_even_if_malformed() {
    let internal = "40 05 04 000000c8  80 09 04 0a000001  80 0a 04 0a000002";
    assert_eq!(kept(&with_the_mandatory(internal), Internal), (Some(hex(internal)), None));
    for more in [internal, "40 05 01 00  80 09 00  80 0a 01 00"] {
        assert_eq!(kept(&with_the_mandatory(more), External), (Some(Vec::new()), None));
    }
}

#[test]
fn confederation_segments_come_from_members_and_only_from_members() {
    let treatment = |path: &str, kind| {
        let body = update("", &format!("{ORIGIN} {path} {NEXT_HOP}"), ROUTE);
        decode(&body, Format::default(), kind).unwrap().1.map(|fault| fault.treatment)
    };
    let confederated = "40 02 0c 0301 0000fc00 0201 0000fbf4";
    assert_eq!(
        [Internal, Confederation, External].map(|kind| treatment(confederated, kind)),
        [None, None, Some(Treatment::Withdraw)]
    );
    assert_eq!(treatment(PATH, Confederation), Some(Treatment::Withdraw));
}

#[test]
fn the_session_ends_only_where_the_routes_cannot_be_found() {
    let (good, ipv6) = (with_the_mandatory(""), reach_ipv6(GLOBAL));
    let multiprotocol = |attribute: &str| update("", &format!("{attribute} {ORIGIN} {PATH}"), "");
    for (what, body, subcode) in [
        ("withdrawals past the end", hex("0010 00 0000"), 1),
        ("attributes past the end", hex("0000 0010 400101"), 1),
        ("MP_REACH twice", multiprotocol(&format!("{ipv6} {ipv6}")), 1),
        ("MP_UNREACH twice", multiprotocol("80 0f 03 000201  80 0f 03 000201"), 1),
        ("MP_REACH past the end", update("", &format!("{good} 80 0e 40 000201"), ROUTE), 1),
        ("a bad attribute and no routes in sight", update("", &format!("{ORIGIN} 40 02 ff {ipv6}"), ""), 1),
        ("a prefix of 33 bits", update("", &good, "21 c633640000"), 10),
        ("a prefix cut short", update("", &good, "18 c633"), 10),
        ("a withdrawal cut short", update("18 c633", "", ""), 10),
        ("a prefix of 129 bits", multiprotocol(&reach("000201", GLOBAL, &format!("81 {GLOBAL} 00"))), 9),
        ("a next hop of 8 bytes", multiprotocol(&reach_ipv6("20010db800000001")), 9),
        ("an IPv4 next hop for IPv6", multiprotocol(&reach_ipv6("c0000201")), 9),
        ("a short MP_REACH", multiprotocol("80 0e 03 000201"), 9),
        ("a short MP_UNREACH", multiprotocol("80 0f 02 0002"), 9),
    ] {
        assert_eq!(decode(&body, Format::default(), Internal).unwrap_err().reason, (3, subcode), "{what}");
    }
}

#[test]
fn one_bad_attribute_withdraws_the_routes_of_both_families() {
    let body = update("08 0a", &format!("{} {}", reach_ipv6(GLOBAL), with_the_mandatory("80 04 00")), ROUTE);
    let (batch, fault) = decode(&body, Format::default(), External).unwrap();
    assert_eq!(batch.items, [0..1, 1..2, 2..3].map(|nlri| Item::Withdraw { nlri }));
    assert_eq!(fault.unwrap().to_string(), "MED has the wrong length, so the routes are treated as withdrawn");
}

#[test]
fn a_prefix_both_withdrawn_and_announced_stays_and_its_spare_bits_mean_nothing() {
    let (batch, _) =
        decode(&update("17 c63364", &with_the_mandatory(""), "17 c63365"), Format::default(), External).unwrap();
    assert!(matches!(batch.items[..], [Item::Withdraw { .. }, Item::Announce { .. }]));
    assert_eq!(batch.nlri[0], batch.nlri[1]);
}

#[test]
fn every_form_of_ipv6_next_hop_is_usable() {
    for (sent, address, link_local) in [
        ([GLOBAL, ""], "2001:db8::1", None),
        ([GLOBAL, LINK_LOCAL], "2001:db8::1", Some("fe80::1")),
        ([UNSPECIFIED, LINK_LOCAL], "fe80::1", None),
        ([LINK_LOCAL, ""], "fe80::1", None),
        ([LINK_LOCAL, LINK_LOCAL], "fe80::1", None),
        ([LINK_LOCAL, UNSPECIFIED], "fe80::1", None),
        ([GLOBAL, UNSPECIFIED], "2001:db8::1", None),
    ] {
        // The malformed NEXT_HOP is about no route.
        let body = update("", &format!("{} {ORIGIN} {PATH} 40 03 00", reach_ipv6(&sent.concat())), "");
        let (batch, _) = decode(&body, Format::default(), External).unwrap();
        let next_hop = announced(&batch)[0].2;
        assert_eq!(next_hop.address.to_string(), address);
        assert_eq!(next_hop.link_local.map(|address| address.to_string()).as_deref(), link_local);
    }
}

#[test]
fn ipv4_in_mp_reach_is_sent_on_with_a_next_hop_attribute() {
    let body = update("", &format!("{} {ORIGIN} {PATH}", reach("000101", "c0000201", ROUTE)), "");
    let (batch, _) = decode(&body, Format::default(), External).unwrap();
    let (nlri, attrs, next_hop) = announced(&batch)[0];
    let mut sent = Vec::new();
    encode::announce(&mut sent, &Format::default(), attrs, &next_hop, &[nlri]).unwrap();
    assert_eq!(sent[frame::HEADER..], update("", &with_the_mandatory(""), ROUTE));
}

#[test]
fn an_ipv6_next_hop_for_ipv4_needs_to_have_been_offered() {
    let body = update("", &format!("{} {ORIGIN} {PATH}", reach("000101", GLOBAL, ROUTE)), "");
    for extended_next_hop in [true, false] {
        let (batch, _) = decode(&body, Format { extended_next_hop, ..Format::default() }, External).unwrap();
        assert_eq!((batch.nlri.len(), announced(&batch).len()), (1, usize::from(extended_next_hop)));
    }
}

#[test]
fn families_that_were_not_negotiated_are_passed_over() {
    let mut decoder = Decoder::new(Format::default(), PerFamily { ipv4: false, ipv6: true }, External);
    let mut batch = UpdateBatch::default();
    let vpn = format!("{} {ORIGIN} {PATH}", reach("000180", "ff", "ffff"));
    for body in [update(ROUTE, &with_the_mandatory(""), ROUTE), update("", &vpn, "")] {
        assert_eq!(decoder.update(&body, &mut batch).unwrap().unwrap().treatment, Treatment::Ignore);
    }
    for end_of_rib in ["", "80 0f 03 000180", "90 0f 0003 000201"] {
        assert_eq!(decoder.update(&update("", end_of_rib, ""), &mut batch), Ok(None));
    }
    assert_eq!(batch.items, [Item::EndOfRib(Family::Ipv6)]);
}

#[test]
fn a_route_refresh_is_read_ignored_or_refused_as_rfc_7313_says() {
    let read = |body: &str| {
        let (mut bytes, mut batch) = (Vec::new(), UpdateBatch::default());
        frame::write(&mut bytes, Kind::Refresh, |out| out.extend(hex(body)));
        let decoder = Decoder::new(Format::default(), BOTH, External);
        decoder.refresh(frames(&bytes).next().unwrap(), &mut batch).map(|()| batch.items).map_err(|error| error.reason)
    };
    for (body, subtype) in
        [("0002 00 01", Refresh::Request), ("0002 01 01", Refresh::Begin), ("0002 02 01", Refresh::End)]
    {
        let mut sent = Vec::new();
        encode::refresh(&mut sent, Family::Ipv6, subtype);
        assert_eq!(
            (read(body), &sent[frame::HEADER..]),
            (Ok(vec![Item::Refresh(Family::Ipv6, subtype)]), &hex(body)[..])
        );
    }
    assert_eq!([read("0001 03 01"), read("0001 00 80"), read("0001 01 01 00")], [Ok(vec![]), Ok(vec![]), Err((7, 1))]);
}
