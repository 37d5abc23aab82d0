//! The delta channel from the control plane to the dataplane.
//!
//! A single-producer ring of fixed-size records in a sealed memfd. The control plane hands the memfd, and an eventfd
//! that wakes the reader, over a Unix socket. The socket then stays open: a byte on it wakes the writer when there
//! is new room, and its closing tells either side that the other has gone. Every connection has a fresh ring, so
//! a process that dies at any instruction leaves nothing to repair, and hanging up is how the reader asks for a resync.

mod delta;
mod reader;
pub(crate) mod record;
mod ring;
#[cfg(test)]
mod tests;
mod writer;

pub use delta::*;
pub use reader::Reader;
pub use writer::{Full, Writer};

/// The version of the ring's layout and of its records.
pub const FORMAT_VERSION: u32 = 1;

/// Why a connection cannot go on. Drop the end that reported it, and connect again.
#[derive(Debug, thiserror::Error)]
pub enum ChannelError {
    #[error("the other process closed the delta channel")]
    Closed,
    #[error("the delta channel has format version {0}, and this build reads version {FORMAT_VERSION}")]
    Version(u32),
    #[error("the delta channel is corrupt: {0}")]
    Corrupt(&'static str),
    #[error("the delta channel failed: {0}")]
    Io(#[from] std::io::Error),
}

impl From<nix::Error> for ChannelError {
    fn from(error: nix::Error) -> Self {
        match error {
            nix::Error::ECONNRESET | nix::Error::EPIPE => Self::Closed,
            _ => Self::Io(error.into()),
        }
    }
}
