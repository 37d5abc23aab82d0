//! The dataplane process.
//!
//! One task, the [`Router`], does one bounded piece of work for each event. No packet that has a resolved route
//! waits for it. Each of its parts owns the state of one job:
//!
//! | Part | Job |
//! |---|---|
//! | `feed` | Takes routes from the control plane |
//! | `flowspec` | Takes FlowSpec rules from the control plane, and puts them in force |
//! | `topology` | Follows the host's links, and attaches the XDP program to the ports |
//! | `filters` | Keeps the filters in force |
//! | `engine` | Starts and replaces the AF_XDP workers |
//! | `resolver` | Runs ARP and neighbour discovery |
//! | `statistics` | Adds up the packet counters |
//! | `loss` | Notices packets that a driver loses before or after the XDP program |
//! | `tracer` | Runs a packet trace |
//! | `sflow` | Hands the sFlow exporter its settings and the ports' counters |
//! | `protection` | Sets and reports the limits on floods |

mod api;
mod bypass;
mod engine;
mod feed;
mod filters;
mod flowspec;
mod handle;
mod kernel_rules;
mod loader;
mod loss;
mod metrics;
mod plan;
mod ports;
mod preflight;
mod probe;
mod reload;
mod report;
mod resolver;
mod router;
mod selection;
mod startup;
mod statistics;
mod topology;
mod tracer;
mod watched;

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use peregrine_common::configuration::Config;
use peregrine_common::control;
use peregrine_common::process::{self, Lock, Role, Signal, Signals};
use tokio::task::JoinHandle;
use tracing::{error, info};

#[cfg(test)]
pub(crate) use self::filters::Filters;
use self::handle::Handle;
use self::loader::Loader;
use self::router::Router;
pub use self::selection::select_ports;
pub use self::startup::{CAPABILITIES, is_pinned};

/// How long a start that failed after it had attached to a port waits before it exits, if a service manager will then
/// start it again. Each round resets the NICs twice.
const FAILED_START_PAUSE: Duration = Duration::from_secs(30);

/// Runs the dataplane of the file at `path` until a signal ends it.
///
/// After SIGTERM or SIGINT the host is as it was found. After SIGUSR2, or any other death, the XDP program goes on
/// forwarding by itself.
pub fn run(path: &Path) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(path));
    runtime.shutdown_background();
    result
}

/// Stops the forwarding that a dead dataplane left behind, as its own stop would have.
pub fn detach(path: &Path) -> anyhow::Result<()> {
    let run_dir = Config::run_dir_of(path)?;
    let _lock = Lock::acquire(&run_dir, Role::Dataplane)?;
    startup::release(startup::open_pins(&run_dir)?)
}

async fn serve(path: &Path) -> anyhow::Result<()> {
    let mut signals = Signals::new()?;
    let file = Config::load_for_dataplane(path)?;
    let config = file.dataplane.clone().with_context(|| format!("{} has no [dataplane] table", path.display()))?;
    startup::check_capabilities()?;
    let settings = file.router.clone();
    let _lock = Lock::acquire(&settings.run_dir, Role::Dataplane)?;
    let listener = control::bind(&settings.dataplane_socket(), settings.control_group.as_deref())?;
    let pins = startup::open_pins(&settings.run_dir)?;
    let was_forwarding = !pins.links()?.is_empty();
    let mut router = match Router::start(&file, config, pins.clone()).await {
        Ok(router) => router,
        Err(error) if was_forwarding => return Err(error),
        Err(error) => {
            let touched_a_port = !pins.links()?.is_empty();
            startup::release(pins)?;
            if touched_a_port && std::env::var_os("NOTIFY_SOCKET").is_some() {
                error!(
                    "{error:#}; waiting {} s, so that restarts do not keep resetting the ports",
                    FAILED_START_PAUSE.as_secs()
                );
                let _ = tokio::time::timeout(FAILED_START_PAUSE, signals.next()).await;
            }
            return Err(error);
        }
    };

    let (handle, queries) = Handle::new();
    tokio::spawn(bypass::follow(handle.clone()));
    let neighbors = router.resolver.table();
    let loader = Loader::new(handle.clone(), path, &file, router.filters.current().ruleset.clone());
    drop(file);
    let api = api::Api::new(handle.clone(), loader.clone(), neighbors.clone());
    tokio::spawn(control::serve(listener, move |request, reply| api.clone().answer(request, reply)));
    let registry = prometheus::Registry::new();
    registry.register(Box::new(metrics::Metrics::new(handle.clone(), neighbors)))?;
    let asker = handle.clone();
    tokio::spawn(peregrine_common::metrics::serve(router.metrics_address, registry, move || {
        asker.ask_blocking(|router| router.health())?
    }));
    tokio::spawn(process::watchdog(move || {
        let handle = handle.clone();
        async move {
            while handle.ask(|router| router.engine.has_stuck_worker()).await == Ok(true) {
                tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            }
        }
    }));
    process::ready();

    let signal = router.run(&mut signals, queries, loader).await;
    router.stop().await;
    let _ = std::fs::remove_file(settings.dataplane_socket());
    if signal == Signal::Restart {
        info!("exiting for a restart; the XDP program goes on forwarding");
        return Ok(());
    }
    info!("stopping");
    startup::release(pins)
}

/// The result of the job in `slot`, which is then emptied. It never completes while there is none.
async fn finished<T>(slot: &mut Option<JoinHandle<anyhow::Result<T>>>) -> anyhow::Result<T> {
    let Some(job) = slot else { return std::future::pending().await };
    let result = job.await;
    *slot = None;
    result?
}
