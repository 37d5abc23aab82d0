//! Waiting on a descriptor that is read a bounded amount at a time, so that no source starves the others.

#![allow(unsafe_code, reason = "it registers a descriptor with tokio")]

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub struct Watched<T> {
    pub source: T,
    readiness: AsyncFd<OwnedFd>,
    /// The last read stopped before the end, so no event will come for the rest.
    pub unfinished: bool,
}

impl<T: AsFd> Watched<T> {
    pub fn new(source: T) -> io::Result<Watched<T>> {
        // SAFETY: a copy of the descriptor is registered, which stays open for as long as it is.
        let readiness =
            unsafe { AsyncFd::register_with_interest(source.as_fd().try_clone_to_owned()?, Interest::READABLE) }?;
        Ok(Watched { source, readiness, unfinished: false })
    }

    pub async fn ready(&self) {
        if !self.unfinished
            && let Ok(mut readiness) = self.readiness.readable().await
        {
            readiness.clear_ready();
        }
    }
}

impl<T: Iterator> Watched<T> {
    /// The next few items.
    pub fn take(&mut self) -> Vec<T::Item> {
        const TURN: usize = 256;
        let items: Vec<_> = self.source.by_ref().take(TURN).collect();
        self.unfinished = items.len() == TURN;
        items
    }
}
