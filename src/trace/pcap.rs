//! The classic pcap file format, which every capture tool reads.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use peregrine_common::api::dataplane::TracedPacket;

const MICROSECOND_MAGIC: u32 = 0xa1b2_c3d4;
/// The pcap format's version, 2.4, as two little-endian halves.
const VERSION: u32 = 2 | 4 << 16;
const SNAP_BYTES: u32 = 65_535;
const ETHERNET: u32 = 1;

/// A pcap file being written. Each packet is one write, so the file is valid whenever the trace is interrupted.
pub struct Writer(File);

impl Writer {
    /// Creates the file so that only its owner can read it, since it holds other people's traffic.
    pub fn create(path: &Path) -> io::Result<Writer> {
        let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        file.write_all([MICROSECOND_MAGIC, VERSION, 0, 0, SNAP_BYTES, ETHERNET].map(u32::to_le_bytes).as_flattened())?;
        Ok(Writer(file))
    }

    pub fn write(&mut self, packet: &TracedPacket) -> io::Result<()> {
        let (time, captured) = (packet.time_microseconds, packet.frame.len() as u32);
        let header = [(time / 1_000_000) as u32, (time % 1_000_000) as u32, captured, packet.length.max(captured)];
        self.0.write_all(&[header.map(u32::to_le_bytes).as_flattened(), &packet.frame].concat())
    }
}
