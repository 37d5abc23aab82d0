//! Applying the configuration, at the start and on a reload.

use std::time::Duration;

use peregrine_common::api::dataplane::Reloaded;
use peregrine_common::configuration::{Config, Dataplane};
use tracing::{info, warn};

use super::Router;
use super::selection::select_ports;
use crate::fib::Capacity;

/// The keys of two `[dataplane]` tables that differ.
macro_rules! differing {
    ($old:expr, $new:expr, $($key:ident),*) => {
        [$((stringify!($key), $old.$key != $new.$key)),*].into_iter().filter(|(_, differs)| *differs).map(|(key, _)| key.replace('_', "-"))
    };
}

impl Router {
    /// Takes on the settings that need nothing to be attached or bound again.
    pub(super) fn configure(&mut self, file: Config, config: Dataplane) {
        self.fib.set_export_table(file.kernel.export_table);
        self.fib.set_limits(Capacity::of(&config).prefixes);
        self.fib.set_flow_seed(config.hash_seed.unwrap_or(file.router.id.to_bits()));
        self.feed.orphan_time =
            Some(Duration::from_secs(file.restart.orphan_seconds.into())).filter(|time| !time.is_zero());
        self.export_table = file.kernel.export_table;
        self.sflow.configure(&file);
        self.protection.configure(&file, self.topology.host(), &mut self.rules);
        self.resolver.configure(&config);
        self.engine.choose(config.engine);
        self.config = config;
    }

    /// Reads the file again. If it is bad, or names an interface that cannot be used, nothing changes.
    pub(super) fn reload(&mut self, dry_run: bool) -> Result<Reloaded, String> {
        let file = Config::load_settings(&self.path).map_err(|error| error.to_string())?;
        let mut new = file.dataplane.clone().ok_or("the file has no [dataplane] table; stop the dataplane instead")?;
        if let Some((name, why)) = select_ports(self.topology.host(), &new)
            .refused
            .into_iter()
            .find(|(name, _)| !self.topology.faults().contains_key(name))
        {
            return Err(format!("{name} cannot be used: {why}"));
        }
        let old = &self.config;
        let mut changed: Vec<_> =
            differing!(old, new, interfaces, engine, cpus, interface, zero_copy, huge_pages, busy_poll).collect();
        changed.extend(differing!(
            old,
            new,
            max_ipv4_prefixes,
            max_ipv6_prefixes,
            max_neighbors,
            neighbor_reachable_seconds,
            icmp_per_second,
            hash_seed
        ));
        changed.extend((file.sflow != self.sflow.table()).then(|| "[sflow]".to_owned()));
        changed.extend((file.protection != *self.protection.settings()).then(|| "[protection]".to_owned()));
        let mut need_restart: Vec<_> = differing!(old, new, xdp_mode).collect();
        let outgrown = Capacity::of(&new).regions().trie > self.fib.memory().regions().trie;
        need_restart.extend(outgrown.then(|| "fib-memory-mib".to_owned()));
        need_restart.extend((file.metrics.dataplane != self.metrics_address).then(|| "metrics.dataplane".to_owned()));
        if !dry_run {
            info!(
                "reloaded the configuration; changed: {}",
                if changed.is_empty() { "nothing".into() } else { changed.join(", ") }
            );
            if !need_restart.is_empty() {
                warn!("a restart is needed for: {}", need_restart.join(", "));
            }
            new.xdp_mode = old.xdp_mode;
            self.configure(file, new);
            self.topology.retry_failed_ports();
            self.engine.retry();
            self.reconcile();
        }
        Ok(Reloaded { changed, need_restart })
    }
}
