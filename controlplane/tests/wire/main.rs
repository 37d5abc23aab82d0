//! The wire format, from outside.

mod faults;
mod flowspec;
mod flowspec_invariants;
mod invariants;
mod old_speakers;
mod opens;
mod round_trips;

use peregrine_common::configuration::PeerKind;
use peregrine_controlplane::link::Format;
use peregrine_controlplane::wire::batch::UpdateBatch;
use peregrine_controlplane::wire::decode::{Decoder, Fault};
use peregrine_controlplane::wire::notification::Notification;

/// Bytes from hexadecimal, in which spaces mean nothing.
fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

/// The body of an UPDATE from its three fields.
fn update(withdrawn: &str, attributes: &str, nlri: &str) -> Vec<u8> {
    let counted = |field: Vec<u8>| [&(field.len() as u16).to_be_bytes()[..], &field].concat();
    [counted(hex(withdrawn)), counted(hex(attributes)), hex(nlri)].concat()
}

fn decode(body: &[u8], format: Format, kind: PeerKind) -> Result<(UpdateBatch, Option<Fault>), Notification> {
    let mut batch = UpdateBatch::default();
    Decoder::new(format, invariants::BOTH, kind).update(body, &mut batch).map(|fault| (batch, fault))
}
