//! The file by which a control plane knows that it is a restart, and what its predecessor had been told.
//!
//! A stop removes it. It is in the run directory, so a reboot does too.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io};

use peregrine_common::api::dataplane;
use peregrine_common::configuration::Config;
use peregrine_common::control;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tracing::warn;

use crate::rib::{Handle, RestartState};
use crate::session::Startup;

const NAME: &str = "controlplane.state";
const VERSION: u32 = 1;
/// The file is touched this often, so that its age says how long no control plane has run.
const HEARTBEAT: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
struct File<T> {
    version: u32,
    #[serde(rename = "memory")]
    state: T,
}

fn read(path: &Path) -> io::Result<(RestartState, SystemTime)> {
    let file: File<serde_json::Value> = serde_json::from_slice(&fs::read(path)?)?;
    if file.version != VERSION {
        return Err(io::Error::other(format!("its version is {}, and this build reads {VERSION}", file.version)));
    }
    Ok((serde_json::from_value(file.state)?, fs::metadata(path)?.modified()?))
}

/// What the last process left, and what our OPENs should therefore say.
pub fn load(config: &Config) -> (Option<RestartState>, Startup) {
    let path = config.router.run_dir.join(NAME);
    match read(&path) {
        Ok((state, last_alive)) => {
            let forwarding_preserved = fib_survived(config, &state, last_alive);
            (Some(state), Startup { restarting: true, forwarding_preserved })
        }
        Err(error) => {
            if error.kind() != io::ErrorKind::NotFound {
                warn!("starting cold, as {} cannot be read: {error}", path.display());
            }
            (None, Startup::default())
        }
    }
}

fn fib_survived(config: &Config, state: &RestartState, last_alive: SystemTime) -> bool {
    if config.dataplane.is_none() {
        return true;
    }
    let status = control::request::<dataplane::Status>(&config.router.dataplane_socket(), &dataplane::Request::Status)
        .and_then(|items| items.patience(Duration::from_secs(1)));
    if let Some(Ok(status)) = status.ok().and_then(|mut items| items.next()) {
        return status.controlplane_routes > 0 || !state.had_routes;
    }
    // The dataplane is down too, or is not ours to ask. What it pinned forwards until it is orphaned.
    let limit = config.restart.orphan_seconds;
    // One that is still starting may have pinned a new, empty FIB.
    let pin = fs::metadata(config.router.run_dir.join("bpf/fib")).and_then(|pin| pin.modified());
    let pinned = pin.map_or_else(|error| error.kind() == io::ErrorKind::PermissionDenied, |made| made <= last_alive);
    pinned && (limit == 0 || last_alive.elapsed().unwrap_or_default() < Duration::from_secs(limit.into()))
}

/// Keeps the file up to date.
pub struct Keeper {
    path: PathBuf,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

async fn save(path: &Path, rib: &Handle) {
    let (path, state) = (path.to_owned(), rib.restart_state().await);
    let write = move || {
        let (draft, text) = (path.with_extension("new"), serde_json::to_vec(&File { version: VERSION, state }));
        let result = text.map_err(io::Error::from).and_then(|text| fs::write(&draft, text));
        if let Err(error) = result.and_then(|()| fs::rename(&draft, &path)) {
            warn!("cannot write {}, so a restart may not be graceful: {error}", path.display());
        }
    };
    let _ = tokio::task::spawn_blocking(write).await;
}

impl Keeper {
    pub async fn start(run_dir: &Path, rib: Handle) -> Keeper {
        let (path, (stop, mut stopped)) = (run_dir.join(NAME), oneshot::channel());
        let changed = rib.restart_state_changed().await;
        save(&path, &rib).await;
        let file = path.clone();
        let task = tokio::spawn(async move {
            let mut not_before = Instant::now();
            loop {
                tokio::select! {
                    _ = &mut stopped => return save(&file, &rib).await,
                    () = async { tokio::time::sleep_until(not_before.into()).await; changed.notified().await } => {
                        // However many routes a controller announces, saving them takes a tenth of the time.
                        let start = Instant::now();
                        save(&file, &rib).await;
                        not_before = start + 10 * start.elapsed();
                    }
                    () = tokio::time::sleep(HEARTBEAT) => {
                        let _ = fs::File::open(&file).and_then(|file| file.set_modified(SystemTime::now()));
                    }
                }
            }
        });
        Keeper { path, stop, task }
    }

    /// Saves once more, for a successor.
    pub async fn leave(self) {
        drop(self.stop);
        let _ = self.task.await;
    }

    pub async fn erase(self) {
        let path = self.path.clone();
        self.leave().await;
        let _ = fs::remove_file(path);
    }
}
