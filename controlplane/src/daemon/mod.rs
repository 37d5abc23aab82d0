//! The control plane's process: starts the parts, joins them up, and ends them in order.

mod api;
mod channel;
mod differences;
mod flowspec;
mod host_problems;
mod kernel;
mod metrics;
mod reload;
mod restart_state;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use peregrine_common::configuration::Config;
use peregrine_common::process::{self, Lock, Role, Signal, Signals};
use peregrine_common::{control, linux};
use tokio::sync::Mutex;
use tracing::{error, info, warn};

use crate::monitor::Monitors;
use crate::rib::{Handle, Settings};
use crate::rpki;
use crate::session::Sessions;

/// How long a stop waits for the dataplane to drop our routes.
const FIB_TIMEOUT: Duration = Duration::from_secs(5);

struct Daemon {
    file: PathBuf,
    rib: Handle,
    sessions: Sessions,
    rpki: rpki::Clients,
    /// Held throughout a reload.
    running: Mutex<reload::Running>,
}

/// Runs the control plane with the configuration in `file` until a signal ends it.
///
/// # Errors
/// The file is faulty, another control plane has the run directory, or a socket in it cannot be made.
pub fn run(file: &Path) -> Result<()> {
    // Partly used huge pages make a full table half as large again, and no faster to load.
    let _ = nix::sys::prctl::set_thp_disable(true);
    // The RIB has a core to itself. Sessions decode on the others.
    let workers = std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).clamp(1, 8));
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(workers).thread_name("sessions").enable_all().build()?;
    let outcome = runtime.block_on(serve(file));
    runtime.shutdown_background();
    outcome
}

async fn serve(file: &Path) -> Result<()> {
    let mut signals = Signals::new()?;
    let config = Arc::new(Config::load(file)?);
    let router = &config.router;
    let _lock = Lock::acquire(&router.run_dir, Role::Controlplane)?;
    config.warnings().iter().for_each(|warning| warn!("{warning}"));
    let control = control::bind(&router.controlplane_socket(), router.control_group.as_deref())?;
    let deltas = control::bind(&router.channel_socket(), None)?;
    let rules = control::bind(&router.flowspec_socket(), None)?;
    let mut host = linux::watch().context("cannot follow the host's links and routes")?;

    let (state, startup) = restart_state::load(&config);
    let stopped = state.as_ref().map(|state| state.overrides.stopped.clone()).unwrap_or_default();
    let settings = Settings::new(config.clone());
    let rib = Handle::spawn(settings.clone(), host.borrow_and_update().clone(), state)?;
    let keeper = restart_state::Keeper::start(&router.run_dir, rib.clone()).await;

    let registry = prometheus::Registry::new();
    let sessions = Sessions::spawn(config.clone(), host.clone(), startup, rib.inbox(), &registry);
    for name in stopped {
        sessions.keep_stopped(name).await;
    }
    let to_rib = rib.clone();
    let rpki = rpki::Clients::start(config.rpki.as_ref(), Arc::new(move |change| to_rib.rpki_changed(change)));
    let mut kernel = kernel::Export::new(&config, &rib, host.clone(), &registry)?;
    kernel.configure(&config).await;
    let mut monitors = Monitors::default();
    monitors.configure(&config, &rib);
    let running = Mutex::new(reload::Running::new(settings, kernel, monitors));
    let daemon = Arc::new(Daemon { file: file.into(), rib: rib.clone(), sessions, rpki, running });

    let tasks = [
        tokio::spawn(channel::serve(deltas, rib.clone())),
        tokio::spawn(flowspec::serve(rules, rib.clone())),
        tokio::spawn(host_problems::follow(rib.clone(), host.clone())),
        tokio::spawn(daemon.clone().follow_host(host)),
        tokio::spawn(daemon.clone().finish_restart()),
        tokio::spawn(metrics::serve(config.metrics.controlplane, registry, daemon.clone())),
        tokio::spawn(api::serve(control, daemon.clone())),
    ];
    let probed = rib.clone();
    tokio::spawn(process::watchdog(move || {
        let rib = probed.clone();
        async move { rib.ping().await }
    }));
    let how = if startup.restarting { "restarted" } else { "started" };
    info!("{how} as AS{} with router id {} and {} neighbors", router.asn, router.id, config.neighbors.len());
    process::ready();

    let ending = loop {
        match signals.next().await {
            Signal::Reload => {
                if let Err(error) = daemon.reload(false, None).await {
                    error!("the configuration is unchanged: {error}");
                }
            }
            ending => break ending,
        }
    };
    if ending == Signal::Restart {
        info!("exiting for a restart: neighbors and the dataplane keep our routes");
        keeper.leave().await;
        // Our own going must not look like the neighbours', or the FIB would be emptied.
        rib.freeze().await;
        daemon.sessions.shutdown(false).await;
    } else {
        keeper.erase().await;
        daemon.stop(&mut signals).await;
    }
    tasks.iter().for_each(|task| task.abort());
    let export = linux::export::socket(&router.run_dir);
    for socket in [router.controlplane_socket(), router.channel_socket(), router.flowspec_socket(), export] {
        let _ = std::fs::remove_file(socket);
    }
    Ok(())
}

impl Daemon {
    async fn follow_host(self: Arc<Self>, mut host: tokio::sync::watch::Receiver<Arc<linux::Host>>) {
        while host.changed().await.is_ok() {
            let snapshot = host.borrow_and_update().clone();
            self.rib.host_changed(snapshot).await;
        }
    }

    async fn finish_restart(self: Arc<Self>) {
        wait_for(|| self.rib.may_advertise()).await;
        self.sessions.restart_finished();
    }

    /// Drains if so configured, sends Cease, and takes our routes out of the FIB and the kernel.
    async fn stop(&self, signals: &mut Signals) {
        let mut running = self.running.lock().await;
        let seconds = running.settings.config.restart.drain_seconds;
        if seconds > 0 {
            info!("draining for {seconds} s; signal again to stop at once");
            self.rib.drain(true).await;
            let _ = tokio::time::timeout(Duration::from_secs(seconds.into()), signals.next()).await;
        }
        info!("stopping");
        self.sessions.shutdown(true).await;
        running.monitors = Monitors::default();
        self.rib.connect_kernel(None);
        self.rib.stop_forwarding();
        let _ = tokio::time::timeout(FIB_TIMEOUT, wait_for(|| self.rib.fib_is_settled())).await;
        running.kernel.clear().await;
    }
}

/// Asks `condition` again and again until it holds.
async fn wait_for<F: Future<Output = bool>>(condition: impl Fn() -> F) {
    while !condition().await {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
