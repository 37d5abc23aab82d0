//! The control plane's end of the delta channel.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::Ordering::{Acquire, Release};

use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{self, ControlMessage, MsgFlags, Shutdown};

use super::record::{self, Checksum};
use super::ring::{CAPACITY, Ring};
use super::{ChannelError, Delta};

/// The ring has no room. Commit, keep the change, and try again after [`Writer::poll`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the delta channel is full")]
pub struct Full;

/// Writes batches of deltas, and never blocks. Its descriptor is readable when [`Writer::poll`] has news.
pub struct Writer {
    pub(super) ring: Ring,
    socket: OwnedFd,
    wake_reader: EventFd,
    position: u64,
    committed_position: u64,
    generation: u64,
    checksum: Checksum,
}

impl Writer {
    /// Makes a ring and hands it to the dataplane at the other end of `stream`.
    pub fn offer(stream: &impl AsFd) -> io::Result<Writer> {
        let (ring, memory) = Ring::create()?;
        let socket = stream.as_fd().try_clone_to_owned()?;
        let wake_reader = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        hand_over(&socket, &[memory.as_raw_fd(), wake_reader.as_raw_fd()])?;
        let checksum = Checksum::default();
        Ok(Writer { ring, socket, wake_reader, position: 0, committed_position: 0, generation: 0, checksum })
    }

    /// How many more routes or withdrawals fit now. A group takes one record, plus one for each gateway.
    pub fn room(&self) -> usize {
        let used = self.position.wrapping_sub(self.ring.tail.0.load(Acquire));
        (CAPACITY - 1).saturating_sub(used) as usize
    }

    /// Adds `delta` to the open batch, whole or not at all. There is always room left to commit.
    pub fn push(&mut self, delta: &Delta) -> Result<(), Full> {
        if record::count(delta) > self.room() {
            return Err(Full);
        }
        record::encode(delta, |record| {
            self.checksum.add(&record);
            self.ring.store(self.position, record);
            self.position += 1;
        });
        Ok(())
    }

    /// Publishes the open batch, if there is one. Returns the last batch's generation, counted from 1.
    pub fn commit(&mut self) -> u64 {
        if self.position != self.committed_position {
            self.generation += 1;
            self.ring.store(self.position, record::commit(self.generation, std::mem::take(&mut self.checksum)));
            self.position += 1;
            self.committed_position = self.position;
            self.ring.head.0.store(self.position, Release);
            let _ = self.wake_reader.write(1);
        }
        self.generation
    }

    /// The generation of the last committed batch.
    pub fn committed(&self) -> u64 {
        self.generation
    }

    /// The latest generation that the dataplane has begun to forward with.
    pub fn acknowledged(&self) -> u64 {
        self.ring.acknowledged.0.load(Acquire).min(self.generation)
    }

    /// Clears the descriptor's readiness. [`Writer::room`] may have risen since.
    ///
    /// # Errors
    /// [`ChannelError::Closed`] once the dataplane has gone or asks for a resync.
    pub fn poll(&self) -> Result<(), ChannelError> {
        loop {
            match socket::recv(self.socket.as_raw_fd(), &mut [0; 512], MsgFlags::MSG_DONTWAIT) {
                Ok(0) => return Err(ChannelError::Closed),
                Ok(_) | Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN) => return Ok(()),
                Err(error) => return Err(error.into()),
            }
        }
    }
}

pub(super) fn hand_over(socket: &impl AsRawFd, fds: &[RawFd]) -> nix::Result<usize> {
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
    socket::sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(&[0])], &[ControlMessage::ScmRights(fds)], flags, None)
}

impl Drop for Writer {
    fn drop(&mut self) {
        // The caller may still hold its own descriptor for the socket.
        let _ = socket::shutdown(self.socket.as_raw_fd(), Shutdown::Both);
    }
}

impl AsFd for Writer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for Writer {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
