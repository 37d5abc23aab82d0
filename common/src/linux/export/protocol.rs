//! What the control plane and the writer say to each other: lines of JSON, and deltas in the channel's records.

use std::io::{self, BufRead, Read, Write};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::Family;
use crate::channel::{Delta, record};

const MAX_LINE_BYTES: u64 = 4096;
/// The most records in one order. Every group of a connection at once, with a few gateways each, is far fewer.
const MAX_RECORDS: usize = 1 << 22;
const RECORD_BYTES: usize = size_of::<record::Record>();

/// Where and how routes are written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    pub table: u32,
    /// The preferred source of the host's own packets, at most one for each family.
    pub sources: Vec<IpAddr>,
    /// Whether a large main table may do without the routes that their covers make redundant.
    pub omit_redundant: bool,
}

impl Settings {
    pub fn new(table: u32, sources: Vec<IpAddr>, omit_redundant: bool) -> Settings {
        Settings { table, sources, omit_redundant }
    }
}

/// What the control plane tells the writer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// The first order of a connection. The routes of earlier connections stay until a [`Delta::Sweep`].
    Start(Settings),
    Changes(Vec<Delta>),
    /// Remove every route and next-hop object of ours from the table.
    Clear,
}

/// The line that starts an order.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Heading {
    Start(Settings),
    Changes { records: usize },
    Clear,
}

impl Order {
    /// The bytes to send.
    pub fn encode(&self) -> Vec<u8> {
        let (heading, deltas) = match self {
            Order::Start(settings) => (Heading::Start(settings.clone()), &[][..]),
            Order::Changes(deltas) => {
                (Heading::Changes { records: deltas.iter().map(record::count).sum() }, &deltas[..])
            }
            Order::Clear => (Heading::Clear, &[][..]),
        };
        let mut bytes = line(&heading);
        for delta in deltas {
            record::encode(delta, |record| bytes.extend_from_slice(record.map(u64::to_ne_bytes).as_flattened()));
        }
        bytes
    }

    /// The next order, or `None` if the control plane has gone.
    pub(super) fn read(stream: &mut impl BufRead) -> io::Result<Option<Order>> {
        use io::ErrorKind::{ConnectionReset, UnexpectedEof};
        match Order::read_whole(stream) {
            Err(error) if matches!(error.kind(), UnexpectedEof | ConnectionReset) => Ok(None),
            result => result.map(Some),
        }
    }

    fn read_whole(stream: &mut impl BufRead) -> io::Result<Order> {
        let invalid = |why: &str| io::Error::new(io::ErrorKind::InvalidData, why);
        let mut text = Vec::new();
        stream.take(MAX_LINE_BYTES).read_until(b'\n', &mut text)?;
        let count = match serde_json::from_slice(&text)? {
            Heading::Start(settings) => return Ok(Order::Start(settings)),
            Heading::Clear => return Ok(Order::Clear),
            Heading::Changes { records: records @ ..=MAX_RECORDS } => records,
            Heading::Changes { .. } => return Err(invalid("an order has too many changes")),
        };
        let mut bytes = vec![0; count * RECORD_BYTES];
        stream.read_exact(&mut bytes)?;
        let words = bytes.as_chunks::<8>().0.as_chunks::<4>().0;
        let (mut records, mut deltas) = (words.iter().map(|record| record.map(u64::from_ne_bytes)), Vec::new());
        while let Some(first) = records.next() {
            deltas.push(record::decode(first, &mut records).map_err(invalid)?);
        }
        Ok(Order::Changes(deltas))
    }
}

/// How one family's part of the table stands. The writer sends one, as a line of JSON, when that has changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    pub family: Family,
    /// The routes that the kernel has from us.
    pub installed: u64,
    /// The routes that have yet to be written or removed.
    pub pending: u64,
    /// [`Order::Clear`] has been carried out.
    pub cleared: bool,
    /// Why routes are missing from the kernel.
    pub fault: Option<String>,
}

impl Report {
    /// The report of a writer that has done nothing yet.
    pub fn new(family: Family) -> Report {
        Report { family, installed: 0, pending: 0, cleared: false, fault: None }
    }

    pub(super) fn write(&self, stream: &mut impl Write) -> io::Result<()> {
        stream.write_all(&line(self))
    }
}

fn line(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec(value).expect("these types have no map, and so always serialize");
    bytes.push(b'\n');
    bytes
}
