//! Says in words what a reload changes.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::PathBuf;

use peregrine_common::configuration::{Config, Metrics};

/// The keys that are read only when the process starts.
pub struct StartupKeys {
    run_dir: PathBuf,
    control_group: Option<String>,
    metrics: Metrics,
}

impl StartupKeys {
    pub fn of(config: &Config) -> StartupKeys {
        let (run_dir, control_group) = (config.router.run_dir.clone(), config.router.control_group.clone());
        StartupKeys { run_dir, control_group, metrics: config.metrics.clone() }
    }

    /// The names of those that have another value in `new`.
    pub fn changed_in(&self, new: &Config) -> impl Iterator<Item = &'static str> + use<> {
        let keys = [
            ("[router] run-dir", self.run_dir == new.router.run_dir),
            ("[router] control-group", self.control_group == new.router.control_group),
            ("[metrics]", self.metrics == new.metrics),
        ];
        keys.into_iter().filter(|(_, same)| !same).map(|(key, _)| key)
    }
}

/// The order of tables in the file means nothing.
pub fn differences(old: &Config, new: &Config) -> Vec<String> {
    fn compare<'a, K: Ord + Display, V: 'a>(
        what: &str,
        [old, new]: [BTreeMap<K, V>; 2],
        how: impl Fn(&V, &V) -> Option<String>,
    ) -> Vec<String> {
        let keys: BTreeSet<&K> = old.keys().chain(new.keys()).collect();
        let sentences = keys.into_iter().filter_map(|key| match (old.get(key), new.get(key)) {
            (Some(old), Some(new)) => how(old, new).map(|detail| format!("{what} {key} changes{detail}")),
            (None, _) => Some(format!("{what} {key} is added")),
            (_, None) => Some(format!("{what} {key} is removed")),
        });
        sentences.collect()
    }
    fn plain<V: PartialEq>(old: &V, new: &V) -> Option<String> {
        (old != new).then(String::new)
    }

    let both = [old, new];
    let mut changes = Vec::new();
    let (was, is) = (&old.router, &new.router);
    let set = |asns: &[_]| asns.iter().copied().collect::<BTreeSet<peregrine_common::Asn>>();
    for (key, same) in [
        ("[router] asn", was.asn == is.asn),
        ("[router] id", was.id == is.id),
        ("[router] listen", was.listen == is.listen),
        ("[router] port", was.port == is.port),
        ("[router] cluster-id", was.cluster_id.unwrap_or(was.id) == is.cluster_id.unwrap_or(is.id)),
        ("[router] confederation-id", was.confederation_id == is.confederation_id),
        ("[router] confederation-members", set(&was.confederation_members) == set(&is.confederation_members)),
        ("[router] multipath", (was.multipath, was.multipath_any_as) == (is.multipath, is.multipath_any_as)),
        ("[router] always-compare-med", was.always_compare_med == is.always_compare_med),
        ("[router] max-paths", was.max_paths == is.max_paths),
        ("[restart]", old.restart == new.restart),
        ("[hijack]", old.hijack == new.hijack),
        ("[rpki]", old.rpki == new.rpki),
        ("[damping]", old.damping == new.damping),
        ("[flowspec]", old.flowspec == new.flowspec),
        ("[redistribute]", old.redistribute == new.redistribute),
        ("[irr]", old.irr == new.irr),
        ("[kernel]", old.kernel == new.kernel),
        ("[[bmp]]", old.bmp == new.bmp),
        ("[mrt]", old.mrt == new.mrt),
    ] {
        changes.extend((!same).then(|| format!("{key} changes")));
    }
    changes.extend(StartupKeys::of(old).changed_in(new).map(|key| format!("{key} changes at the next restart")));
    changes.extend(compare("announcement", both.map(|c| c.router.announce.iter().map(|p| (p, ())).collect()), plain));
    changes.extend(compare("static route", both.map(|c| c.statics.iter().map(|s| (s.prefix, s)).collect()), plain));
    changes.extend(compare("aggregate", both.map(|c| c.aggregates.iter().map(|a| (a.prefix, a)).collect()), plain));
    changes.extend(compare("prefix set", both.map(|c| c.prefix_sets.iter().collect()), plain));
    changes.extend(compare("AS set", both.map(|c| c.as_sets.iter().collect()), plain));
    changes.extend(compare("policy", both.map(|c| c.policies.iter().collect()), plain));
    changes.extend(old.filter_differences(new));
    let neighbors = both.map(|c| c.neighbors.iter().map(|neighbor| (&neighbor.endpoint, neighbor)).collect());
    changes.extend(compare("neighbor", neighbors, |old, new| {
        Some(old.differences(new)).filter(|keys| !keys.is_empty()).map(|keys| format!(" {}", keys.join(", ")))
    }));
    changes
}
