//! Sessions with two-octet AS numbers (RFC 6793).

use peregrine_common::configuration::PeerKind;
use peregrine_common::{Asn, Prefix};
use peregrine_controlplane::link::Format;
use peregrine_controlplane::wire::attrs::{AttrsBuf, Origin, code};
use peregrine_controlplane::wire::{encode, frame};

use crate::invariants::announced;
use crate::{decode, hex, update};

fn old() -> Format {
    Format { four_octet_asn: false, ..Format::default() }
}

/// The path and the aggregator's AS that come of an AS_PATH, an AS4_PATH and further attributes.
fn merged(path: &str, as4_path: &str, more: &str) -> (String, Option<u32>) {
    let attribute = |start: &str, value: &str| format!("{start} {:02x} {value}", hex(value).len());
    let attributes =
        format!("40 01 01 00 {} 40 03 04 c0000201 {} {more}", attribute("40 02", path), attribute("c0 11", as4_path));
    let (batch, _) = decode(&update("", &attributes, "00"), old(), PeerKind::Internal).unwrap();
    let attrs = announced(&batch)[0].1;
    assert!(attrs.get(code::AS4_PATH).or(attrs.get(code::AS4_AGGREGATOR)).is_none());
    (attrs.as_path().to_string(), attrs.aggregator().map(|(asn, _)| asn.0))
}

#[test]
fn as4_path_replaces_as_much_of_the_path_as_it_is_long() {
    for (path, as4_path, wanted) in [
        ("0203 0001 5ba0 0003", "0202 00011170 00000003", "1 70000 3"),
        ("0201 5ba0", "0201 00011170", "70000"),
        ("0201 5ba0", "0202 00011170 00000003", "23456"),
        ("0102 0001 0002 0201 5ba0", "0201 00011170", "{1 2} 70000"),
        ("0201 0001 0102 5ba0 0002", "0102 00011170 00000002", "1 {70000 2}"),
        ("0301 fc00 0201 5ba0", "0201 00011170", "(64512) 70000"),
        ("0202 0001 5ba0", "0301 0000fc00 0201 00011170", "1 70000"),
        // A malformed AS4_PATH costs only itself.
        ("0202 0001 5ba0", "0202 00011170", "1 23456"),
        ("0202 0001 5ba0", "0201 00000000", "1 23456"),
    ] {
        assert_eq!(merged(path, as4_path, "").0, wanted);
    }
}

#[test]
fn the_as4_attributes_count_unless_an_old_speaker_aggregated_the_route() {
    let with = |more| merged("0201 5ba0", "0201 00011170", more);
    assert_eq!(with("c0 07 06 5ba0 0a000001  c0 12 08 00011171 0a000001"), ("70000".into(), Some(70_001)));
    assert_eq!(with("c0 07 06 0007 0a000001  c0 12 08 00011171 0a000001"), ("23456".into(), Some(7)));
    assert_eq!(with("c0 07 06 0007 0a000001"), ("70000".into(), Some(7)));
}

#[test]
fn an_old_speaker_is_sent_as_trans_with_as4_path_and_only_when_needed() {
    let sent = |asn: u32| {
        let mut attrs = AttrsBuf::new(Origin::Igp, &[Asn(1), Asn(asn)]);
        attrs.set(code::AGGREGATOR, &[asn.to_be_bytes(), [10, 0, 0, 1]].concat());
        let (prefix, mut bytes) = ("192.0.2.1/32".parse::<Prefix>().unwrap(), Vec::new());
        encode::announce(&mut bytes, &old(), attrs.view(), &prefix.address().into(), &[prefix.into()]).unwrap();
        bytes.split_off(frame::HEADER)
    };
    let narrow = |asn: &str, more: &str| {
        let attributes =
            format!("40 01 01 00  40 02 06 0202 0001 {asn}  40 03 04 c0000201  c0 07 06 {asn} 0a000001 {more}");
        update("", &attributes, "20 c0000201")
    };
    assert_eq!(sent(65_535), narrow("ffff", ""));
    assert_eq!(sent(65_536), narrow("5ba0", "c0 11 0a 0202 00000001 00010000  c0 12 08 00010000 0a000001"));
}
