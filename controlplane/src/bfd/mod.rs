//! Bidirectional forwarding detection for neighbours.
//!
//! It has a thread of its own, outside the runtime and ahead of it in priority, so that a full table arriving on every
//! session does not make a packet late. The thread runs only while a neighbour has BFD.

mod fsm;
mod packet;
mod priority;
mod table;
mod transport;

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use peregrine_common::api::controlplane as api;

pub(crate) use self::fsm::{Failure, Timers};
use self::table::Table;
pub(crate) use self::transport::Path;

/// A handle to all BFD sessions.
#[derive(Clone)]
pub(crate) struct Bfd(Arc<Mutex<Shared>>);

struct Shared {
    table: Table,
    /// Wakes the thread, if there is one.
    wake: Option<Arc<EventFd>>,
}

/// One neighbour's BFD session. Dropping it ends the session with AdminDown.
pub(crate) struct SessionHandle {
    bfd: Bfd,
    discriminator: u32,
}

impl Bfd {
    pub fn new(registry: &prometheus::Registry) -> Bfd {
        Bfd(Arc::new(Mutex::new(Shared { table: Table::new(registry), wake: None })))
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the table, and has the thread look at it again.
    fn edit<T>(&self, edit: impl FnOnce(&mut Table) -> T) -> T {
        let mut shared = self.lock();
        let result = edit(&mut shared.table);
        match &shared.wake {
            Some(wake) => drop(wake.write(1)),
            None if shared.table.is_empty() => {}
            None => shared.wake = self.spawn().map_err(|error| tracing::error!("cannot start BFD: {error}")).ok(),
        }
        result
    }

    /// Starts a session. `failed` is called each time that it was up and the path fails.
    pub fn add_session(
        &self,
        name: &str,
        path: Path,
        timers: Timers,
        failed: impl Fn(Failure) + Send + 'static,
    ) -> SessionHandle {
        SessionHandle {
            discriminator: self.edit(|table| table.add(name, path, timers, Box::new(failed))),
            bfd: self.clone(),
        }
    }

    pub fn show(&self) -> Vec<api::Bfd> {
        let mut sessions = self.lock().table.show();
        sessions.sort_by_key(|session| session.address);
        sessions
    }

    fn spawn(&self) -> std::io::Result<Arc<EventFd>> {
        let wake = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        let (bfd, woken) = (self.clone(), wake.clone());
        std::thread::Builder::new().name("bfd".into()).spawn(move || bfd.run(&woken))?;
        Ok(wake)
    }

    fn run(&self, wake: &EventFd) {
        priority::raise();
        loop {
            let _ = wake.read();
            let mut shared = self.lock();
            let deadline = shared.table.run();
            if shared.table.is_empty() {
                shared.wake = None;
                return;
            }
            let receivers = shared.table.receivers();
            drop(shared);
            let sources = receivers.iter().map(AsFd::as_fd).chain([wake.as_fd()]);
            let mut sources: Vec<_> = sources.map(|source| PollFd::new(source, PollFlags::POLLIN)).collect();
            let wait = deadline.map(|at| at.saturating_duration_since(Instant::now()).as_micros().div_ceil(1000));
            let _ = poll(&mut sources, PollTimeout::from(wait.map(|wait| u16::try_from(wait).unwrap_or(u16::MAX))));
        }
    }
}

impl SessionHandle {
    /// Changes the path or the timers. New timers alone do not take a session down.
    pub fn change(&self, path: Path, timers: Timers) {
        self.bfd.edit(|table| table.change(self.discriminator, path, timers));
    }
}

impl Drop for SessionHandle {
    fn drop(&mut self) {
        self.bfd.edit(|table| table.remove(self.discriminator));
    }
}
