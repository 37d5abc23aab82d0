//! Settings that are legal, and probably not what was meant.

use super::{Config, PeerKind, PolicyName, filter, policy};
use crate::Prefix;
use crate::linux::Host;

impl Config {
    /// What `check` and the log say about a file that loads, a sentence each.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.include_warnings.clone();
        let mut unrestricted = Vec::new();
        for neighbor in &self.neighbors {
            let no_effect = match neighbor.kind(&self.router) {
                PeerKind::Internal if neighbor.damping => Some("is internal, so its routes are not damped (RFC 2439)"),
                PeerKind::Confederation if neighbor.relationship.is_some() => {
                    Some("is in our confederation, where a `relationship` filters no routes")
                }
                _ => None,
            };
            warnings.extend(no_effect.map(|why| format!("neighbor {} {why}", neighbor.endpoint)));
            if neighbor.kind(&self.router) == PeerKind::Internal || neighbor.relationship.is_some() {
                continue;
            }
            let external = neighbor.kind(&self.router) == PeerKind::External;
            let (consequence, mend) = match (&neighbor.import, &neighbor.export) {
                (None, None) => ("exchanges no routes", "`import` and `export`"),
                (None, _) => ("has all its routes rejected", "`import`"),
                (_, None) => ("is sent no routes", "`export`"),
                (_, Some(export)) if export.is(&PolicyName::All) && external && !neighbor.route_server_client => {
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

        warnings.extend(policy::warnings::warnings(self));
        warnings.extend(filter::warnings::warnings(self));
        warnings.extend(self.irr_warnings());
        if let Some(file) = self.rpki.as_ref().and_then(|rpki| rpki.file.as_ref())
            && let Err(error) = std::fs::metadata(file)
        {
            warnings.push(format!("the RPKI file {} validates no route until it can be read: {error}", file.display()));
        }
        warnings
    }

    /// [`Config::warnings`], and those that depend on the host's own networks and routes.
    pub fn warnings_on(&self, host: &Host) -> Vec<String> {
        let connected = host.links.values().flat_map(|link| &link.addresses).map(|own| own.network);
        let routed =
            self.statics.iter().map(|route| route.prefix).chain(host.routes.main.keys().copied()).chain(connected);
        let routed: std::collections::HashSet<Prefix> =
            routed.chain(self.aggregates.iter().map(|it| it.prefix)).collect();
        // A default route does not count: it is what sends the traffic back to where it came from.
        let is_routed =
            |prefix: &Prefix| (1..=prefix.length()).any(|length| routed.contains(&prefix.shortened(length)));
        let forwards = self.dataplane.is_some() || self.kernel.export_table.is_some();
        let unrouted =
            self.router.announce.iter().filter(|prefix| forwards && prefix.length() > 0 && !is_routed(prefix));
        let unrouted = unrouted.map(|prefix| {
            format!(
                "{prefix} is in `announce` and no route covers it, so its traffic is lost or sent back upstream: add a \
                 [[static]] route for it, with type = \"unreachable\" if only parts of it are in use"
            )
        });
        self.warnings().into_iter().chain(unrouted).chain(filter::warnings::session_warnings(self, host)).collect()
    }
}
