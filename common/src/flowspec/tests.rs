use super::channel::Message;
use super::*;
use crate::Family;

fn flow(text: &str) -> Flow {
    text.parse().unwrap_or_else(|error| panic!("{text}: {error}"))
}

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

fn read_actions(communities: &[&str]) -> (String, Option<&'static str>) {
    let (short, long): (Vec<_>, Vec<_>) = communities.iter().map(|text| hex(text)).partition(|it| it.len() == 8);
    let (actions, obstacle) = Actions::read(short.concat().as_chunks().0, long.concat().as_chunks().0);
    (actions.to_string(), obstacle)
}

#[test]
fn the_examples_of_the_rfcs_have_their_bytes() {
    for (text, bytes) in [
        ("destination 192.0.2.0/24 protocol tcp port 25", "0118c00002 038106 048119"),
        ("destination 192.0.2.0/24 source 203.0.113.0/24 port 137-139,8080", "0118c00002 0218cb0071 040389458b911f90"),
        ("destination 192.0.2.1/32 fragment dont-fragment|first-fragment", "0120c0000201 0c8005"),
        (
            "destination 2001:db8::/32 source ::1234:5678:9a00:0/64-104 protocol tcp",
            "01200020010db8 026840123456789a 038106",
        ),
        ("destination 2001:db8::/32 source ::1234:5678:9a00:0/65-104", "01200020010db8 0268412468acf134"),
    ] {
        assert_eq!(flow(text).bytes(), hex(bytes), "{text}");
        assert_eq!(Flow::decode(flow(text).family(), &hex(bytes)).unwrap().to_string(), text);
    }
}

#[test]
fn bits_that_a_reader_must_ignore_do_not_make_another_rule() {
    let padded = Flow::decode(Family::Ipv4, &hex("0117c00003 03c906 098d02")).unwrap();
    assert_eq!(padded, flow("destination 192.0.2.0/23 protocol tcp tcp-flags syn"));
}

#[test]
fn malformed_flows_are_refused_and_an_unknown_component_is_a_defect() {
    for bytes in ["", "0121c000020100", "0118c000", "038106 0118c00002", "038106 038111", "030106", "0b910001", "00"] {
        assert!(Flow::decode(Family::Ipv4, &hex(bytes)).is_err(), "{bytes}");
    }
    assert!(Flow::decode(Family::Ipv6, &hex("014040")).is_err(), "the offset must be below the length");
    let labelled = hex("038106 0d8105");
    assert_eq!(Flow::decode(Family::Ipv6, &labelled).unwrap().defect(), None);
    assert!(Flow::decode(Family::Ipv4, &labelled).unwrap().defect().unwrap().contains("unknown"));
    assert!(flow("ipv4 port 53 icmp-type 8").defect().is_some());
    assert!(flow("ipv4 protocol udp tcp-flags syn").defect().is_some());
    assert_eq!(flow("ipv6 protocol !=tcp port 53").transport_protocols(), Some(vec![17]));
}

#[test]
fn flows_sort_in_the_order_of_precedence() {
    let flows = [
        "destination 10.0.0.0/24",
        "destination 10.0.1.255/32 source 10.9.9.0/24",
        "destination 10.0.1.255/32 source 10.9.0.0/16 port 1",
        "destination 10.0.1.255/32 source 10.9.0.0/16",
        "destination 10.0.1.255/32 protocol tcp port 80",
        "destination 10.0.1.255/32 protocol tcp",
        "destination 10.0.1.255/32 protocol udp",
        "destination 10.0.1.255/32 port 80,443",
        "destination 10.0.1.255/32 port 80",
        "destination 10.0.1.255/32",
        "destination 10.0.0.0/23",
        "destination 11.0.0.0/32",
        "destination 0.0.0.0/0",
        "source 9.0.0.0/32",
        "ipv4 protocol icmp",
        "destination 2001:db8::/32",
        "destination ::/0",
        "destination ::1/64-128",
    ]
    .map(flow);
    for (at, first) in flows.iter().enumerate() {
        flows[at + 1..]
            .iter()
            .for_each(|later| assert!(first.cmp(later).is_lt() && later.cmp(first).is_gt(), "{first} / {later}"));
    }
}

#[test]
fn the_ranges_of_any_comparisons_hold_just_the_values_that_they_admit() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut bytes = vec![Field::IcmpType as u8];
        for left in (0..random.usize(1..6)).rev() {
            let value = if random.bool() { random.u16(..8) } else { random.u16(250..260) };
            bytes.push(random.u8(..) & 0x4f | 0x10 | if left == 0 { 0x80 } else { 0 });
            bytes.extend(value.to_be_bytes());
        }
        let flow = Flow::decode(Family::Ipv4, &bytes).unwrap();
        let terms = flow.terms(Field::IcmpType).unwrap();
        let ranges = terms.ranges();
        assert!(ranges.is_sorted_by(|one, next| one.end() + 1 < *next.start()), "{flow}: {ranges:?}");
        assert!(
            ranges.iter().cloned().flatten().eq((0..=255).filter(|&value| terms.admit(value))),
            "{flow}: {ranges:?}"
        );
    }
}

#[test]
fn flags_are_all_any_or_none_and_and_binds_more_tightly_than_or() {
    let admitted = |text: &str| {
        let flow = flow(&format!("ipv4 tcp-flags {text}"));
        assert_eq!(flow.to_string(), format!("ipv4 tcp-flags {text}"));
        Vec::from_iter((0..8).filter(|&flags| flow.terms(Field::TcpFlags).unwrap().admit(flags)))
    };
    assert_eq!(admitted("fin+syn"), [3, 7]);
    assert_eq!(admitted("!fin|syn"), [0, 4]);
    assert_eq!(admitted("!fin+syn&rst"), [4, 5, 6]);
    assert_eq!(admitted("rst,syn&!fin"), [2, 4, 5, 6, 7]);
}

#[test]
fn whatever_can_be_typed_is_printed_as_a_text_that_gives_the_same_bytes() {
    let mut random = fastrand::Rng::with_seed(3);
    let fields: [(&str, &[&str]); 3] = [
        ("port", &[">=5", "<=2", "<=9", "=7", "!=300", "1-2", "true", "false"]),
        ("tcp-flags", &["syn", "syn|syn", "!syn+syn", "!ack", "0x0", "!0x0", "0x102", "fin|rst", "true"]),
        ("fragment", &["is-fragment", "0x0", "0x6", "last-fragment|last-fragment", "!first-fragment"]),
    ];
    for _ in 0..2000 {
        let (field, words) = random.choice(fields).unwrap();
        let mut text = format!("{} {field} ", random.choice(Family::ALL).unwrap());
        for left in (0..random.usize(1..4)).rev() {
            text += random.choice(words).unwrap();
            text.extend(random.choice([',', '&']).filter(|_| left > 0));
        }
        assert_eq!(flow(&flow(&text).to_string()).bytes(), flow(&text).bytes(), "{text}");
    }
}

#[test]
fn a_mistyped_flow_is_refused_with_its_cause() {
    for (text, cause) in [
        ("", "must match something"),
        ("dst 10.0.0.0/8", "give destination, source"),
        ("destination 10.0.0.1/8", "host bits"),
        ("destination 10.0.0.0/8 source ::1", "parts of both"),
        ("destination 10.0.0.0/8 flow-label 1", "parts of both"),
        ("destination 2001:db8::/32 fragment is-fragment,dont-fragment", "parts of both"),
        ("destination 10.0.0.0/4-8", "bad offset"),
        ("destination 1::1/64-128", "before its offset"),
        ("port 80", "start with ipv4 or ipv6"),
        ("ipv4 port", "needs a value"),
        ("ipv4 port 80,", "from 0 to 65535"),
        ("ipv4 port 65536", "from 0 to 65535"),
        ("ipv4 port 90-80", "backwards"),
        ("ipv4 port 1 port 2", "twice"),
        ("ipv4 tcp-flags syn+ack|fin", "give fin, syn"),
        (&format!("ipv4 port {}1", "1000,".repeat(1400)), "room for 4095"),
    ] {
        let error = text.parse::<Flow>().unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
    assert_eq!(flow("Source_Port 53  DESTINATION 192.0.2.1").to_string(), "destination 192.0.2.1/32 source-port 53");
}

#[test]
fn communities_give_actions_or_the_reason_why_they_cannot_be_enforced() {
    let (discard, vrf) = ("8006000000000000", "8008fde800000001");
    for (communities, text) in [
        (&[][..], "accept"),
        (&[discard], "discard"),
        (&["80060000bf800000"], "discard"),
        (&[discard, vrf], "discard"),
        (&["8006fde847f42400", "800c0000447a0000"], "limit 1 Mbit/s, limit 1000 pps"),
        (&["80090000000000ee", "8007000000000003", "0002fde800000001"], "mark 46, sample, continue"),
        (&["010cc00002090000"], "redirect 192.0.2.9"),
        (&["000c 20010db8000000000000000000000009 0000"], "redirect 2001:db8::9"),
    ] {
        assert_eq!(read_actions(communities), (text.into(), None));
    }
    for (communities, cause) in [
        (&[vrf][..], "VRF"),
        (&["000d 20010db8000000000000000000000009 0001"], "VRF"),
        (&[discard, "80060000447a0000"], "two different rates"),
        (&["800c00007fc00000"], "not a number"),
        (&["8009000000000001", "8009000000000002"], "two different marks"),
        (&["010cc00002090000", "010cc000020a0000"], "more than one next hop"),
        (&["010cc00002090001"], "copy"),
        (&[discard, "0702fde800004001"], "interfaces"),
    ] {
        assert!(read_actions(communities).1.is_some_and(|why| why.contains(cause)), "{communities:?}");
    }
}

#[test]
fn the_channel_carries_each_message_and_survives_any_damage() {
    let actions = Actions {
        packets_per_second: Some(0.5),
        mark: Some(10),
        redirect: "2001:db8::9".parse().ok(),
        continues: true,
        ..Actions::default()
    };
    let rule = flow("destination 2001:db8::/32 port 53");
    let mut random = fastrand::Rng::with_seed(2);
    for message in [Message::Set(rule.clone(), actions), Message::Remove(rule), Message::Sweep, Message::Commit] {
        let mut bytes = Vec::new();
        message.write(&mut bytes);
        assert_eq!(Message::split(&bytes), Ok(Some((message, &[][..]))));
        (0..bytes.len()).for_each(|cut| assert_eq!(Message::split(&bytes[..cut]), Ok(None)));
        for _ in 0..2000 {
            let mut damaged = bytes.clone();
            damaged[random.usize(..bytes.len())] = random.u8(..);
            if let Ok(Some((Message::Set(_, actions), _))) = Message::split(&damaged) {
                assert!(actions.packets_per_second.is_none_or(|rate| rate.is_finite() && rate >= 0.0));
                assert!(actions.mark.is_none_or(|dscp| dscp < 64));
            }
        }
    }
}
