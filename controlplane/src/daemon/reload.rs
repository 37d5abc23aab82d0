//! Applies the file again: at once, as a dry run, or until it is rolled back for want of confirmation.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use peregrine_common::api::controlplane::{Reload, State};
use peregrine_common::configuration::{Config, Endpoint};
use tracing::{info, warn};

use super::differences::differences;
use super::{Daemon, kernel};
use crate::monitor::Monitors;
use crate::rib::Settings;
use crate::session;

pub struct Running {
    pub settings: Arc<Settings>,
    pub kernel: kernel::Export,
    pub monitors: Monitors,
    /// The last confirmed settings, while a reload awaits confirmation.
    fallback: Option<Arc<Settings>>,
    /// Counts reloads, so that a rollback's timer knows whether it still applies.
    serial: u64,
}

impl Running {
    pub fn new(settings: Arc<Settings>, kernel: kernel::Export, monitors: Monitors) -> Running {
        Running { settings, kernel, monitors, fallback: None, serial: 0 }
    }
}

impl Daemon {
    pub(super) async fn reload(
        self: &Arc<Self>,
        dry_run: bool,
        confirm_seconds: Option<u32>,
    ) -> Result<Reload, String> {
        let mut running = self.running.lock().await;
        let (file, old) = (self.file.clone(), running.settings.clone());
        let before = old.config.clone();
        let load = tokio::task::spawn_blocking(move || {
            Config::load(&file).map(|config| (differences(&before, &config), Settings::new(Arc::new(config))))
        });
        let (changes, new) = load.await.map_err(|error| error.to_string())?.map_err(|error| error.to_string())?;
        let resets = self.resets(&old.config, &new.config).await;
        let mut outcome = Reload { applied: !dry_run, changes, resets, ..Reload::default() };
        if dry_run {
            outcome.routes = self.rib.preview(new).await;
            return Ok(outcome);
        }

        new.config.warnings().iter().for_each(|warning| warn!("{warning}"));
        self.apply(&mut running, new).await;
        info!(
            "reloaded: {}",
            if outcome.changes.is_empty() { "nothing changed".into() } else { outcome.changes.join("; ") }
        );
        running.fallback = confirm_seconds.map(|_| running.fallback.take().unwrap_or(old));
        if let Some(seconds) = confirm_seconds {
            tokio::spawn(self.clone().roll_back(running.serial, seconds));
        }
        Ok(Reload { confirm_seconds, ..outcome })
    }

    /// Applies the kept IRR answers to the configuration that is in force. The file may be half edited, so it is not
    /// read, and a reload that awaits confirmation goes on waiting.
    pub(super) async fn reload_irr(&self) -> Result<Vec<String>, String> {
        let mut running = self.running.lock().await;
        let before = running.settings.config.clone();
        let load = tokio::task::spawn_blocking(move || {
            let config = before.with_current_irr()?;
            let changes = differences(&before, &config);
            Ok::<_, String>(((!changes.is_empty()).then(|| Settings::new(Arc::new(config))), changes))
        });
        let (settings, changes) = load.await.map_err(|error| error.to_string())??;
        if let Some(settings) = settings {
            let serial = running.serial;
            self.apply(&mut running, settings).await;
            running.serial = serial;
            info!("read the IRR lists again: {}", changes.join("; "));
        }
        Ok(changes)
    }

    async fn apply(&self, running: &mut Running, settings: Arc<Settings>) {
        let (old, config) = (std::mem::replace(&mut running.settings, settings.clone()), settings.config.clone());
        running.serial += 1;
        // The RIB goes first, so that it knows each neighbour before its session can come up.
        self.rib.reconfigure(settings).await;
        self.rpki.reconfigure(config.rpki.as_ref());
        running.monitors.configure(&config, &self.rib);
        self.sessions.apply(config.clone()).await;
        if old.config.kernel.export_table != config.kernel.export_table {
            self.rib.connect_kernel(None);
            running.kernel.finish().await;
            running.kernel = kernel::Export::start(config.kernel.export_table, &self.rib);
        }
        // Large prefix sets take a while to free.
        tokio::task::spawn_blocking(|| drop(old));
    }

    async fn roll_back(self: Arc<Self>, serial: u64, seconds: u32) {
        tokio::time::sleep(Duration::from_secs(seconds.into())).await;
        let mut running = self.running.lock().await;
        if running.serial == serial
            && let Some(settings) = running.fallback.take()
        {
            self.apply(&mut running, settings).await;
            warn!(
                "rolled back the reload, which was not confirmed in {seconds} s; {} still has it",
                self.file.display()
            );
        }
    }

    pub(super) async fn confirm(&self) -> Result<(), String> {
        self.running.lock().await.fallback.take().ok_or("no reload is waiting for confirmation")?;
        info!("the reload is confirmed");
        Ok(())
    }

    /// The names of the sessions that `new` would reset or end.
    async fn resets(&self, old: &Config, new: &Config) -> Vec<String> {
        let endpoints = session::planned_resets(old, new);
        let mut established = self.sessions.neighbors().await;
        established.retain(|neighbor| neighbor.state == State::Established);
        let listed: BTreeSet<String> = old.neighbors.iter().map(|neighbor| neighbor.endpoint.to_string()).collect();
        let names = endpoints.iter().flat_map(|endpoint| match endpoint {
            Endpoint::Range(range) => {
                let dynamic = established.iter().filter(|neighbor| !listed.contains(&neighbor.name));
                dynamic.filter(|n| n.address.is_some_and(|a| range.contains(a))).map(|n| n.name.clone()).collect()
            }
            single => vec![single.to_string()],
        });
        names.collect()
    }
}
