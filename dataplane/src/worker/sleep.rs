//! How an idle worker waits for a frame, or for the bell.

use std::os::fd::AsFd;
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::EventFd;
use smallvec::SmallVec;

use super::socket::SocketInfo;

pub struct Sleep {
    /// Unlike `poll`, this visits only the sockets that are ready. Each visit to a zero-copy socket wakes its driver.
    epoll: Epoll,
    /// The sockets that send in copy mode. An epoll counts as a waiter even while the worker is busy, and the kernel
    /// would lock and walk such a socket's waiters for each packet that it has sent.
    polled: Vec<Arc<SocketInfo>>,
}

impl Sleep {
    pub fn new(bell: &EventFd) -> nix::Result<Sleep> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        // Nobody reads the bell, so each ring must count once for every worker.
        epoll.add(bell, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))?;
        Ok(Sleep { epoll, polled: Vec::new() })
    }

    pub fn add(&mut self, socket: &Arc<SocketInfo>, sends: bool) -> nix::Result<()> {
        if sends && !socket.zero_copy {
            self.polled.push(socket.clone());
            return Ok(());
        }
        self.epoll.add(&socket.fd, EpollEvent::new(EpollFlags::EPOLLIN, 0))
    }

    /// It may return early.
    pub fn wait(&self, mut milliseconds: Option<u8>) {
        if !self.polled.is_empty() {
            let descriptors = [self.epoll.0.as_fd()].into_iter().chain(self.polled.iter().map(|it| it.fd.as_fd()));
            let mut descriptors: SmallVec<[_; 16]> = descriptors.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            let _ = poll(&mut descriptors, milliseconds);
            if descriptors[0].any() == Some(false) {
                return;
            }
            milliseconds = Some(0);
        }
        let _ = self.epoll.wait(&mut [EpollEvent::empty(); 8], milliseconds);
    }
}
