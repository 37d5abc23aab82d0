//! Applies the file again: at once, as a dry run, or until it is rolled back for want of confirmation. It also
//! says what is in force.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use peregrine_common::api::controlplane::Reload;
use peregrine_common::api::reload::{FullReload, RunningConfig};
use peregrine_common::configuration::Config;
use tracing::{info, warn};

use super::differences::{StartupKeys, differences};
use super::{Daemon, kernel};
use crate::monitor::Monitors;
use crate::rib::{Scope, Settings};

pub struct Running {
    pub settings: Arc<Settings>,
    pub kernel: kernel::Export,
    pub monitors: Monitors,
    startup: StartupKeys,
    fallback: Option<Fallback>,
    /// Counts reloads, so that a rollback's timer knows whether it still applies.
    serial: u64,
}

/// What comes back if a reload is not confirmed, and when.
struct Fallback {
    /// The last confirmed settings.
    settings: Arc<Settings>,
    at: Instant,
}

impl Running {
    pub fn new(settings: Arc<Settings>, kernel: kernel::Export, monitors: Monitors) -> Running {
        Running { startup: StartupKeys::of(&settings.config), settings, kernel, monitors, fallback: None, serial: 0 }
    }
}

impl Daemon {
    pub(super) async fn reload(
        self: &Arc<Self>,
        dry_run: bool,
        confirm_seconds: Option<u32>,
    ) -> Result<FullReload, String> {
        let mut running = self.running.lock().await;
        let (file, old) = (self.file.clone(), running.settings.clone());
        let before = old.config.clone();
        let load = tokio::task::spawn_blocking(move || {
            Config::load(&file).map(|config| (differences(&before, &config), Settings::new(Arc::new(config))))
        });
        let (changes, new) = load.await.map_err(|error| error.to_string())?.map_err(|error| error.to_string())?;
        let forecasts = self.sessions.forecast(new.config.clone()).await;
        let scope = if dry_run { Scope::ResetsAndRoutes } else { Scope::Resets };
        let (resets, routes) = self.rib.preview(new.clone(), forecasts, scope).await;
        let outcome = Reload { applied: !dry_run, changes, routes, ..Reload::default() };
        if dry_run {
            return Ok(FullReload::new(outcome, resets));
        }

        new.config.warnings().iter().for_each(|warning| warn!("{warning}"));
        self.apply(&mut running, new).await;
        info!(
            "reloaded: {}",
            if outcome.changes.is_empty() { "nothing changed".into() } else { outcome.changes.join("; ") }
        );
        running.fallback = confirm_seconds.map(|seconds| Fallback {
            settings: running.fallback.take().map_or(old, |earlier| earlier.settings),
            at: Instant::now() + Duration::from_secs(seconds.into()),
        });
        if let Some(seconds) = confirm_seconds {
            tokio::spawn(self.clone().roll_back(running.serial, seconds));
        }
        Ok(FullReload::new(Reload { confirm_seconds, ..outcome }, resets))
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
        running.kernel.configure(&config).await;
        // Large prefix sets take a while to free.
        tokio::task::spawn_blocking(|| drop(old));
    }

    async fn roll_back(self: Arc<Self>, serial: u64, seconds: u32) {
        tokio::time::sleep(Duration::from_secs(seconds.into())).await;
        let mut running = self.running.lock().await;
        if running.serial == serial
            && let Some(Fallback { settings, .. }) = running.fallback.take()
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

    /// The configuration that is in force, and what operators have put over it.
    pub(super) async fn running_config(&self) -> Result<RunningConfig, String> {
        let mut shown = RunningConfig::default();
        let config = {
            let running = self.running.lock().await;
            let left = running.fallback.as_ref().map(|fallback| fallback.at.saturating_duration_since(Instant::now()));
            shown.confirm_seconds = left.map(|left| left.as_secs_f64().ceil() as u32);
            shown.need_restart = running.startup.changed_in(&running.settings.config).map(Into::into).collect();
            running.settings.config.clone()
        };
        (shown.file, shown.text) = (self.file.clone(), config.text().into());

        let (kept, overrides) = (self.rib.restart_state().await.overrides, &mut shown.overrides);
        overrides.announced = kept.announced.into_values().collect();
        (overrides.withdrawn, overrides.preferred, overrides.stopped) = (kept.withdrawn, kept.preferred, kept.stopped);
        (overrides.accepted_origins, overrides.draining) = (kept.accepted, kept.draining);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        for rule in kept.flowspec.into_values() {
            let (left, mut announcement) = (rule.seconds_left(now), rule.announcement);
            announcement.expire_seconds = left.map(|seconds| seconds.clamp(1, u32::MAX.into()) as u32);
            overrides.flowspec.push(announcement);
        }
        let disabled =
            BTreeSet::from_iter(config.neighbors.iter().filter(|it| it.disabled).map(|it| it.endpoint.to_string()));
        let neighbors = self.sessions.neighbors().await.into_iter();
        overrides.started =
            neighbors.filter(|it| !it.stopped && disabled.contains(&it.name)).map(|it| it.name).collect();

        let file = self.file.clone();
        let load = tokio::task::spawn_blocking(move || Config::load(&file).ok().map(|new| differences(&config, &new)));
        shown.file_changes = load.await.map_err(|error| error.to_string())?;
        Ok(shown)
    }
}
