//! How the rules reach the dataplane: a stream of messages on a Unix socket that the control plane listens on.
//!
//! The stream starts with [`GREETING`]. The control plane sends every rule, then each change, and a sweep once it has
//! learned all its rules again. The dataplane trusts nothing in it, since the writer parses strangers' bytes.
//!
//! A message is a kind, a length of two bytes, and a body. That of a rule has the IP version, the length of the flow in
//! two bytes, the flow, the number of extended communities, those, and then any IPv6 address specific ones.

use super::{Actions, Flow};
use crate::Family;

/// A name, and the version of the format in its last byte.
pub const GREETING: [u8; 8] = *b"PGRNFLS\x01";

const SET: u8 = 1;
const REMOVE: u8 = 2;
const SWEEP: u8 = 3;
const COMMIT: u8 = 4;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Message {
    /// Adds a rule, or replaces its actions.
    Set(Flow, Actions),
    Remove(Flow),
    /// Removes the rules that were not set on this connection.
    Sweep,
    /// Puts the messages since the last commit in force together.
    Commit,
}

impl Message {
    /// Appends the message.
    pub fn write(&self, out: &mut Vec<u8>) {
        let of_flow = |flow: &Flow| {
            let version = if flow.family() == Family::Ipv4 { 4 } else { 6 };
            [&[version][..], &(flow.bytes().len() as u16).to_be_bytes(), flow.bytes()].concat()
        };
        let (kind, body) = match self {
            Message::Set(flow, actions) => {
                let (short, long): (Vec<_>, Vec<_>) = actions.communities().into_iter().partition(|it| it.len() == 8);
                (SET, [of_flow(flow), vec![short.len() as u8], short.concat(), long.concat()].concat())
            }
            Message::Remove(flow) => (REMOVE, of_flow(flow)),
            Message::Sweep => (SWEEP, Vec::new()),
            Message::Commit => (COMMIT, Vec::new()),
        };
        out.push(kind);
        out.extend((body.len() as u16).to_be_bytes());
        out.extend(body);
    }

    /// The message at the start of `bytes` and what follows it, or `None` if it is not all there yet.
    ///
    /// # Errors
    /// What is wrong with the message.
    pub fn split(bytes: &[u8]) -> Result<Option<(Message, &[u8])>, String> {
        let Some((&[kind, high, low], rest)) = bytes.split_first_chunk() else { return Ok(None) };
        let Some((body, rest)) = rest.split_at_checked(u16::from_be_bytes([high, low]).into()) else { return Ok(None) };
        let message = match (kind, body) {
            (SWEEP, []) => Message::Sweep,
            (COMMIT, []) => Message::Commit,
            (SET | REMOVE, &[version @ (4 | 6), high, low, ref body @ ..]) => {
                let length = u16::from_be_bytes([high, low]).into();
                let (flow, actions) = body.split_at_checked(length).ok_or("a rule is cut short")?;
                let family = if version == 4 { Family::Ipv4 } else { Family::Ipv6 };
                let flow = Flow::decode(family, flow).map_err(|error| error.to_string())?;
                if kind == SET { Message::Set(flow, read_actions(actions)?) } else { Message::Remove(flow) }
            }
            _ => return Err(format!("a message of kind {kind} and {} bytes is unknown", body.len())),
        };
        Ok(Some((message, rest)))
    }
}

fn read_actions(bytes: &[u8]) -> Result<Actions, String> {
    let split = bytes.split_first().and_then(|(&count, rest)| rest.split_at_checked(usize::from(count) * 8));
    let (short, long) =
        split.filter(|(_, long)| long.len().is_multiple_of(20)).ok_or("a rule's actions are cut short")?;
    match Actions::read(short.as_chunks().0, long.as_chunks().0) {
        (actions, None) => Ok(actions),
        (_, Some(obstacle)) => Err(format!("a rule was sent although {obstacle}")),
    }
}
