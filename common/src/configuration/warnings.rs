//! Settings that are legal, and probably not what was meant.

use super::{Config, PeerKind, PolicyName};

impl Config {
    /// What `check` and the log say about a file that loads, a sentence each.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let mut unrestricted = Vec::new();
        for neighbor in &self.neighbors {
            if neighbor.kind(&self.router) == PeerKind::Internal || neighbor.relationship.is_some() {
                continue;
            }
            let external = neighbor.kind(&self.router) == PeerKind::External;
            let (consequence, mend) = match (&neighbor.import, &neighbor.export) {
                (None, None) => ("exchanges no routes", "`import` and `export`"),
                (None, _) => ("has all its routes rejected", "`import`"),
                (_, None) => ("is sent no routes", "`export`"),
                (_, Some(PolicyName::All)) if external && !neighbor.route_server_client => {
                    unrestricted.push(&neighbor.endpoint);
                    continue;
                }
                _ => continue,
            };
            let name = &neighbor.endpoint;
            warnings.push(format!("neighbor {name} {consequence} (RFC 8212): give it a `relationship`, or {mend}"));
        }
        let has_provider = self.neighbors.iter().any(|n| n.relationship == Some(super::Relationship::Provider));
        for name in unrestricted.into_iter().filter(|_| has_provider) {
            warnings
                .push(format!("neighbor {name} has no `relationship` and is sent everything, providers' routes too"));
        }

        let redistributed = [&self.redistribute.connected, &self.redistribute.statics, &self.redistribute.kernel];
        let used: Vec<_> =
            self.neighbors.iter().flat_map(|n| [&n.import, &n.export]).chain(redistributed).flatten().collect();
        for name in self.policies.keys() {
            if !used.iter().any(|used| matches!(used, PolicyName::Named(used) if used == name)) {
                warnings.push(format!("policy {name:?} is not used"));
            }
        }
        warnings
    }
}
