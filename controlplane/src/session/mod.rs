//! BGP sessions, from the listening socket to Established.
//!
//! ```text
//! Sessions ─requests─▶ manager ─connections, settings, link state─▶ a task for each neighbour ◀─▶ RIB (see peering.rs)
//!                      listeners, discovery                        state machine, sockets     ◀── BFD thread
//! ```

mod connection;
mod diagnosis;
mod discovery;
mod established;
mod fsm;
mod listener;
mod location;
mod manager;
mod peer;
mod profile;
pub(crate) mod socket;
pub(crate) mod status;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use peregrine_common::api::controlplane::{self as api, NeighborAction};
use peregrine_common::configuration::Config;
use peregrine_common::linux::Host;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

use self::manager::{Manager, Request};
pub(crate) use self::profile::planned_resets;
use self::status::Metrics;
use crate::bfd::Bfd;
pub use crate::compat::resets;
use crate::peering::{Forecast, Inbox};

/// How many closed connections may be waiting for their neighbour to read a NOTIFICATION.
const MAX_LINGERING: u32 = 16_384;

/// What our OPENs say of how this process began (RFC 4724).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Startup {
    /// The R bit: this process follows one that did not stop its sessions.
    pub restarting: bool,
    /// The F bit: the forwarding state of that process is still in force.
    pub forwarding_preserved: bool,
}

/// What all the tasks have in common.
struct Shared {
    inbox: Inbox,
    startup: Startup,
    started: Instant,
    restarting: AtomicBool,
    metrics: Arc<Metrics>,
    bfd: Bfd,
    lingering: Arc<Semaphore>,
}

impl Shared {
    /// Lets a connection finish sending its NOTIFICATION in the background.
    fn linger(&self, closing: impl Future<Output = ()> + Send + 'static) {
        if let Ok(permit) = self.lingering.clone().try_acquire_owned() {
            tokio::spawn(async move {
                closing.await;
                drop(permit);
            });
        }
    }

    async fn wait_for_lingering(&self) {
        let _ = self.lingering.acquire_many(MAX_LINGERING).await;
    }
}

/// A handle to all sessions. After [`Sessions::shutdown`] there are none.
#[derive(Clone)]
pub struct Sessions {
    shared: Arc<Shared>,
    requests: mpsc::Sender<Request>,
}

impl Sessions {
    /// Listens, and starts every configured neighbour. It must be called inside the runtime.
    pub(crate) fn spawn(
        config: Arc<Config>,
        mut host: watch::Receiver<Arc<Host>>,
        startup: Startup,
        inbox: Inbox,
        registry: &prometheus::Registry,
    ) -> Sessions {
        // The usual soft limit of 1,024 descriptors is less than a route server needs.
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
        }
        let shared = Arc::new(Shared {
            inbox,
            startup,
            started: Instant::now(),
            restarting: AtomicBool::new(startup.restarting),
            metrics: Arc::new(Metrics::new(registry)),
            bfd: Bfd::new(registry),
            lingering: Arc::new(Semaphore::new(MAX_LINGERING as usize)),
        });
        let (requests, receiver) = mpsc::channel(16);
        let manager = Manager::new(shared.clone(), host.borrow_and_update().clone(), &config);
        tokio::spawn(manager.run(receiver, host));
        Sessions { shared, requests }
    }

    async fn ask<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(request(reply)).await.ok()?;
        answer.await.ok()
    }

    /// Clears the R bit in the OPENs that we send from now on.
    pub fn restart_finished(&self) {
        self.shared.restarting.store(false, Ordering::Relaxed);
    }

    /// Applies `config`. When it returns, the RIB has been told of each session that [`Sessions::forecast`] names.
    pub(crate) async fn apply(&self, config: Arc<Config>) {
        self.ask(|done| Request::Reconfigure(config, done)).await;
    }

    /// The established sessions that `config` would end.
    pub(crate) async fn forecast(&self, config: Arc<Config>) -> Vec<Forecast> {
        self.ask(|reply| Request::Forecast(config, reply)).await.unwrap_or_default()
    }

    /// Starts, stops or resets a neighbour, and returns its name. For the other actions it only finds the name.
    ///
    /// # Errors
    /// There is no such neighbour, or the shutdown message is too long.
    pub async fn command(&self, neighbor: &str, action: &NeighborAction) -> Result<String, String> {
        let answer = self.ask(|reply| Request::Command(neighbor.into(), action.clone(), reply)).await;
        answer.unwrap_or_else(|| Err("the router is shutting down".into()))
    }

    /// Stops a neighbour that the operator had stopped before this process began. That of a `range` need not have
    /// connected yet.
    pub(crate) async fn keep_stopped(&self, name: String) {
        self.ask(|done| Request::KeepStopped(name, done)).await;
    }

    /// Every neighbour, without its route counts.
    pub async fn neighbors(&self) -> Vec<api::Neighbor> {
        self.ask(Request::Neighbors).await.unwrap_or_default()
    }

    pub async fn bfd(&self) -> Vec<api::Bfd> {
        self.shared.bfd.show()
    }

    /// Ends every session: with a Cease for a stop, and without for a restart, so that neighbours keep our routes.
    /// Either way BFD then says AdminDown, which is not a failure (RFC 5882 section 3.2).
    pub async fn shutdown(&self, cease: bool) {
        self.ask(|done| Request::Shutdown { cease, done }).await;
    }
}
