//! Applying the configuration, at the start and on a reload.

use std::time::Duration;

use peregrine_common::api::dataplane::Reloaded;
use peregrine_common::configuration::{Config, Dataplane, InterfaceSettings};
use tracing::{info, warn};

use super::Router;
use super::loader::{Loaded, Scope};
use super::selection::select_ports;
use crate::fib::Capacity;

/// The keys of two `[dataplane]` tables that differ.
macro_rules! differing {
    ($old:expr, $new:expr, $($key:ident),*) => {
        [$((stringify!($key), $old.$key != $new.$key)),*].into_iter().filter(|(_, differs)| *differs).map(|(key, _)| key.replace('_', "-"))
    };
}

/// The interfaces' settings, without their filters.
fn but_for_filters(config: &Dataplane) -> impl Iterator<Item = (&String, InterfaceSettings)> {
    config.interface.iter().filter_map(|(name, settings)| {
        let mut settings = settings.clone();
        (settings.filter_in, settings.filter_out) = (None, None);
        (settings != InterfaceSettings::default()).then_some((name, settings))
    })
}

impl Router {
    /// Takes on the settings that need nothing to be attached or bound again.
    pub(super) fn configure(&mut self, file: &Config, config: Dataplane) {
        self.fib.set_export_table(file.kernel.export_table);
        self.fib.set_limits(Capacity::of(&config).prefixes);
        self.fib.set_flow_seed(config.hash_seed.unwrap_or(file.router.id.to_bits()));
        self.feed.orphan_time =
            Some(Duration::from_secs(file.restart.orphan_seconds.into())).filter(|time| !time.is_zero());
        self.export_table = file.kernel.export_table;
        self.sflow.configure(file);
        self.protection.configure(file, self.topology.host(), &mut self.rules);
        self.resolver.configure(&config);
        self.engine.choose(config.engine);
        self.filters.limit_rejects(config.icmp_per_second, &mut self.rules);
        self.config = config;
    }

    /// Applies a file. If it names an interface that cannot be used, or its filters do not fit, nothing changes.
    pub(super) fn reload(&mut self, Loaded { file, filters }: Loaded, scope: Scope) -> Result<Reloaded, String> {
        let mut new = file.dataplane.clone().ok_or("the file has no [dataplane] table; stop the dataplane instead")?;
        if let Some((name, why)) = select_ports(self.topology.host(), &new)
            .refused
            .into_iter()
            .find(|(name, _)| !self.topology.faults().contains_key(name))
        {
            return Err(format!("{name} cannot be used: {why}"));
        }
        let filters = filters.map(|it| self.filters.install(it, &mut self.rules, &mut self.fib)).transpose()?;
        let old = &self.config;
        let mut changed: Vec<_> =
            differing!(old, new, interfaces, engine, cpus, zero_copy, huge_pages, busy_poll).collect();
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
        changed.extend((!but_for_filters(old).eq(but_for_filters(&new))).then(|| "interface".to_owned()));
        changed.extend(filters.is_some().then(|| "filters".to_owned()));
        let mut need_restart: Vec<_> = differing!(old, new, xdp_mode).collect();
        let outgrown = Capacity::of(&new).regions().trie > self.fib.memory().regions().trie;
        need_restart.extend(outgrown.then(|| "fib-memory-mib".to_owned()));
        need_restart.extend((file.metrics.dataplane != self.metrics_address).then(|| "metrics.dataplane".to_owned()));
        let more_rules = new.rule_memory_mib.is_some_and(|mib| mib << 20 > self.rules.memory().size());
        need_restart.extend(more_rules.then(|| "rule-memory-mib".to_owned()));
        if let Scope::FiltersFor(time) = scope {
            // Ports change only on confirmation, and one that the file leaves out must not forward unfiltered till then.
            self.filters.replace(filters.filter(|_| old.interfaces == new.interfaces), Some(time));
            self.reconcile();
        } else if scope == Scope::Nothing {
            self.filters.release_meters(&mut self.rules, &mut self.fib);
        } else {
            info!(
                "reloaded the configuration; changed: {}",
                if changed.is_empty() { "nothing".into() } else { changed.join(", ") }
            );
            if !need_restart.is_empty() {
                warn!("a restart is needed for: {}", need_restart.join(", "));
            }
            new.xdp_mode = old.xdp_mode;
            self.filters.replace(filters, None);
            self.configure(&file, new);
            self.topology.retry_failed_ports();
            self.engine.retry();
            self.reconcile();
        }
        Ok(Reloaded { changed, need_restart })
    }
}
