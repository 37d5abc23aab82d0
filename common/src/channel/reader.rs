//! The dataplane's end of the delta channel. The writer cannot make it block, fault or return half a batch.

#![allow(unsafe_code, reason = "it takes ownership of passed descriptors")]

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::{Acquire, Release};

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{self, ControlMessageOwned, MsgFlags};

use super::ChannelError::{self, Closed, Corrupt};
use super::record::{self, Checksum};
use super::ring::{CAPACITY, Ring};
use super::{Delta, MAX_GROUPS, Target};

const SOCKET: u64 = 0;
const WAKE_UP: u64 = 1;
/// The kernel's SCM_MAX_FD. A buffer for this many descriptors ensures that none arrives unseen and leaks.
const MAX_PASSED_FDS: usize = 253;
/// How many records the reader frees before it wakes the writer. The writer waits only when the ring is nearly full, so
/// it is woken long before the ring is empty.
const WORTH_A_WAKE_UP: u64 = CAPACITY / 8;

/// Reads whole batches. Its descriptor is readable when [`Reader::next_batch`] has news.
pub struct Reader {
    socket: UnixStream,
    events: Epoll,
    /// The ring and the eventfd, once the writer has sent them.
    offer: Option<(Ring, OwnedFd)>,
    position: u64,
    /// The position at which the writer was last woken.
    announced: u64,
    generation: u64,
    defined_groups: Vec<bool>,
}

impl Reader {
    /// Starts reading from a connection to the control plane. This does not wait for the ring to arrive, because the
    /// other process may be stalled.
    pub fn accept(socket: UnixStream) -> io::Result<Reader> {
        let events = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        events.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, SOCKET))?;
        let defined_groups = vec![false; MAX_GROUPS as usize];
        Ok(Reader { socket, events, offer: None, position: 0, announced: 0, generation: 0, defined_groups })
    }

    /// Replaces the contents of `batch` with the next committed batch, and returns its generation.
    /// Call it until it returns `None` before waiting on the descriptor again.
    ///
    /// # Errors
    /// Any error ends the connection and leaves `batch` empty. Batches committed before a hang-up are returned first.
    pub fn next_batch(&mut self, batch: &mut Vec<Delta>) -> Result<Option<u64>, ChannelError> {
        batch.clear();
        if self.offer.is_none() && !self.receive_offer()? {
            return Ok(None);
        }
        let mut read = self.read(batch);
        if matches!(read, Ok(None)) {
            // Clear the wake-up and then look again, so that a commit between the two steps is not missed.
            let hung_up = self.clear_events()?;
            read = self.read(batch);
            if hung_up && matches!(read, Ok(None)) {
                return Err(Closed);
            }
        }
        read.inspect_err(|_| batch.clear()).map_err(Corrupt)
    }

    /// Tells the writer that packets now see `generation`, and wakes it if reading has made much room.
    pub fn acknowledge(&mut self, generation: u64) {
        let Some((ring, _)) = &self.offer else { return };
        ring.acknowledged.0.store(generation, Release);
        if self.position - self.announced >= WORTH_A_WAKE_UP {
            self.announced = self.position;
            // Errors are safe to ignore: a full socket already holds a wake-up, and the next read reports a closed one.
            let _ = socket::send(self.socket.as_raw_fd(), &[0], MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL);
        }
    }

    fn read(&mut self, batch: &mut Vec<Delta>) -> Result<Option<u64>, &'static str> {
        let Some((ring, _)) = &self.offer else { return Ok(None) };
        let head = ring.head.0.load(Acquire);
        match head.wrapping_sub(self.position) {
            0 => return Ok(None),
            1..=CAPACITY => {}
            _ => return Err("the write position is outside the ring"),
        }
        let mut positions = self.position..head;
        let mut checksum = Checksum::default();
        // Each record is copied once, so what is checked is what is used.
        let mut records = positions.by_ref().map(|position| ring.load(position)).inspect(|record| {
            if !record::is_commit(record) {
                checksum.add(record);
            }
        });
        let commit = loop {
            let record = records.next().ok_or("a batch has no commit record")?;
            if record::is_commit(&record) {
                break record;
            }
            let delta = record::decode(record, &mut records)?;
            track_groups(&mut self.defined_groups, &delta)?;
            batch.push(delta);
        };
        if commit != record::commit(self.generation + 1, checksum) {
            return Err("a batch has the wrong checksum or generation");
        }
        self.generation += 1;
        self.position = positions.start;
        ring.tail.0.store(self.position, Release);
        Ok(Some(self.generation))
    }

    /// Returns whether the socket is readable, which after the offer can only be a hang-up.
    fn clear_events(&self) -> nix::Result<bool> {
        let mut events = [EpollEvent::empty(); 2];
        let count = self.events.wait(&mut events, EpollTimeout::ZERO)?;
        Ok(events[..count].iter().any(|event| event.data() == SOCKET))
    }

    fn receive_offer(&mut self) -> Result<bool, ChannelError> {
        let mut space = nix::cmsg_space!([RawFd; MAX_PASSED_FDS]);
        let mut byte = [0];
        let mut data = [IoSliceMut::new(&mut byte)];
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
        let message = match socket::recvmsg::<()>(self.socket.as_raw_fd(), &mut data, Some(&mut space), flags) {
            Err(Errno::EAGAIN) => return Ok(false),
            Ok(message) if message.bytes == 0 => return Err(Closed),
            message => message?,
        };
        let mut fds = Vec::new();
        for control in message.cmsgs()? {
            if let ControlMessageOwned::ScmRights(passed) = control {
                // SAFETY: the kernel has just opened these descriptors for us, and nothing else knows of them.
                fds.extend(passed.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
            }
        }
        let [memory, wake_up] = fds.try_into().map_err(|_| Corrupt("the offer is not a memfd and an eventfd"))?;
        let ring = Ring::open(memory)?;
        // Edge-triggered, so that the eventfd is never read: the writer shares its flags and could make a read block.
        self.events.add(&wake_up, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, WAKE_UP))?;
        self.offer = Some((ring, wake_up));
        Ok(true)
    }
}

fn track_groups(defined: &mut [bool], delta: &Delta) -> Result<(), &'static str> {
    match delta {
        Delta::Route { target: Target::Group(id), .. } | Delta::FreeGroup(id) if !defined[id.0 as usize] => {
            return Err("a record names a group that is not defined");
        }
        Delta::Group(id, _) => defined[id.0 as usize] = true,
        Delta::FreeGroup(id) => defined[id.0 as usize] = false,
        _ => {}
    }
    Ok(())
}

impl AsFd for Reader {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.0.as_fd()
    }
}

impl AsRawFd for Reader {
    fn as_raw_fd(&self) -> RawFd {
        self.events.0.as_raw_fd()
    }
}
