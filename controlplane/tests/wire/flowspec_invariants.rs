//! What must hold of the FlowSpec codecs for any bytes at all. The fuzz target and the seeded test both run this.

use peregrine_common::configuration::PeerKind;
use peregrine_common::flowspec::channel::Message;
use peregrine_common::flowspec::{Field, Flow};
use peregrine_common::{Family, PerAfiSafi};
use peregrine_controlplane::link::Format;
use peregrine_controlplane::wire::batch::UpdateBatch;
use peregrine_controlplane::wire::decode::{Decoder, Fault, Treatment};
use peregrine_controlplane::wire::flowspec::{self, RuleUpdate};
use peregrine_controlplane::wire::frame;
use peregrine_controlplane::wire::notification::Notification;

/// What the body of an UPDATE says of FlowSpec, to a session that carries every family.
pub fn decode(body: &[u8]) -> (Vec<RuleUpdate>, Result<Option<Fault>, Notification>) {
    let mut decoder = Decoder::for_session(Format::default(), PerAfiSafi::from_fn(|_| true), PeerKind::Internal);
    let outcome = decoder.update(body, &mut UpdateBatch::default());
    (decoder.take_rules(), outcome)
}

/// Tries the bytes as each thing that holds a rule, and returns how many rules they announce as an UPDATE.
pub fn check(bytes: &[u8]) -> usize {
    Family::ALL.into_iter().filter_map(|family| Flow::decode(family, bytes).ok()).for_each(|flow| check_flow(&flow));
    str::from_utf8(bytes).ok().and_then(|text| text.parse().ok()).iter().for_each(check_flow);
    if let Ok(Some((message, _))) = Message::split(bytes) {
        check_message(message);
    }

    let (updates, outcome) = decode(bytes);
    assert!(outcome.is_ok() || updates.is_empty());
    let mut announced = 0;
    for update in &updates {
        let RuleUpdate::Announce(attrs, flows) = update else { continue };
        assert!(!matches!(outcome, Ok(Some(Fault { treatment: Treatment::Withdraw, .. }))));
        flows.iter().for_each(check_flow);
        if let (actions, None) = flowspec::actions(attrs.view()) {
            check_message(Message::Set(flows[0].clone(), actions));
        }
        let mut sent = Vec::new();
        let (_, too_long) = flowspec::announce(&mut sent, &Format::default(), attrs.view(), flows);
        let mut heard = Vec::new();
        for frame in frame::frames(&sent) {
            assert!(frame.bytes.len() <= frame::MAX_MESSAGE);
            let (updates, outcome) = decode(frame.body());
            let ([RuleUpdate::Announce(again, flows)], Ok(None)) = (&updates[..], outcome) else {
                panic!("{updates:?}")
            };
            assert_eq!(again, attrs);
            heard.extend(flows.iter().cloned());
        }
        assert!(heard.iter().eq(flows.iter().filter(|flow| !too_long.contains(flow))));
        for pair in flows.windows(2) {
            assert_eq!(pair[0].cmp(&pair[1]), pair[1].cmp(&pair[0]).reverse());
            assert_eq!(pair[0].cmp(&pair[1]).is_eq(), pair[0] == pair[1]);
        }
        announced += flows.len();
    }
    announced
}

fn check_message(message: Message) {
    let mut bytes = Vec::new();
    message.write(&mut bytes);
    assert_eq!(Message::split(&bytes), Ok(Some((message, &[][..]))));
}

/// A flow is canonical, and its text, where that can be typed, matches the same packets.
fn check_flow(flow: &Flow) {
    assert_eq!(Flow::decode(flow.family(), flow.bytes()).as_ref(), Ok(flow));
    let typed = flow.to_string().parse::<Flow>().ok();
    for field in Field::ALL {
        assert!(typed.iter().all(|typed| typed.address(field) == flow.address(field)), "{flow}");
        let Some(terms) = flow.terms(field) else { continue };
        let is_numeric = !matches!(field, Field::TcpFlags | Field::Fragment);
        let ranges = if is_numeric { terms.ranges() } else { Vec::new() };
        let edges =
            ranges.iter().take(8).flat_map(|it| [it.start().saturating_sub(1), *it.start(), *it.end(), it.end() + 1]);
        for value in edges.chain(0..16).filter(|&value| value <= field.max()) {
            assert!(
                !is_numeric || terms.admit(value) == ranges.iter().any(|it| it.contains(&value)),
                "{flow}: {value}"
            );
            let again = typed.iter().map(|typed| typed.terms(field).unwrap().admit(value));
            again.for_each(|admitted| assert_eq!(admitted, terms.admit(value), "{flow}: {value}"));
        }
    }
}
