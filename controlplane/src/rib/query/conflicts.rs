//! Where the RIB's routes and the kernel's get in each other's way, as problems for the operator.

use peregrine_common::channel::Source;
use peregrine_common::linux::{EXPORT_METRIC, Obstacle};
use peregrine_common::problems::Problem;
use peregrine_common::{Family, Prefix};

use super::RibView;
use crate::rib::decision::Resolver;
use crate::rib::table::Reach;

/// The kinds of problem that [`RibView::conflicts_with_the_kernel`] finds.
pub const CONFLICTS: [&str; 3] = ["undeliverable-routes", "kernel-hides-bgp", "bgp-overrides-kernel"];
/// How many of the kernel's routes are looked at.
const MAX_KERNEL_ROUTES: usize = 20_000;

impl RibView<'_> {
    pub fn conflicts_with_the_kernel(&self) -> Vec<Problem> {
        if self.routes.settings().config.dataplane.is_none() {
            return self.hidden_defaults().collect();
        }
        self.undeliverable().into_iter().chain(self.hidden_defaults()).chain(self.overridden()).collect()
    }

    fn link_name(&self, index: u32) -> &str {
        self.routes.host().links.get(&index).map_or("?", |link| &link.name)
    }

    fn undeliverable(&self) -> Vec<Problem> {
        let routes = self.routes;
        let problem = |subject: String, what: String, link, obstacle: Obstacle| {
            let (link, cause) = (self.link_name(link), obstacle.cause());
            let message = format!(
                "{what} neither used nor advertised: {link} is not a port, so the traffic is the kernel's to forward, \
                 and {cause}"
            );
            Problem::error("undeliverable-routes", subject, message).with_fix(obstacle.fix())
        };
        let of_peers = routes.peers_beyond_ports().into_iter().filter_map(|peer| {
            let (prefix, link, obstacle) = routes.first_undeliverable(peer)?;
            Some(problem(
                routes.peers()[peer].name.clone(),
                format!("its routes, such as {prefix}, are"),
                link,
                obstacle,
            ))
        });
        let statics = self.decision.recursion().undeliverable_statics().iter().filter_map(|prefix| {
            let route = routes.settings().statics.get(prefix)?;
            let Reach::Gateways(gateways) = Resolver::new(routes).static_reach(route) else { return None };
            let obstacle = routes.obstacle(prefix, &gateways)?;
            Some(problem(prefix.to_string(), "the static route is".into(), gateways.first()?.interface, obstacle))
        });
        of_peers.chain(statics).collect()
    }

    fn has_bgp_route(&self, prefix: &Prefix) -> bool {
        let route = self.routes.table().find(prefix).and_then(|id| self.fib.target(self.routes.table().fib_route(id)));
        route.is_some_and(|(source, _)| source == Source::Bgp)
    }

    fn hidden_defaults(&self) -> impl Iterator<Item = Problem> {
        Family::ALL.into_iter().map(Prefix::default_route).filter(|it| self.has_bgp_route(it)).filter_map(|prefix| {
            let host = self.routes.host();
            let route = host.route(&prefix).filter(|route| host.beats_bgp(route, |link| self.routes.is_port(link)))?;
            let by = route.gateways().first().map(|gateway| format!(" by {}", self.link_name(gateway.interface)));
            let message = format!(
                "the kernel's default route{}, of metric {}, hides BGP's",
                by.unwrap_or_default(),
                route.metric
            );
            let fix = format!("give the kernel's route a metric above {EXPORT_METRIC}, which makes it a fallback");
            Some(Problem::warning("kernel-hides-bgp", prefix.to_string(), message).with_fix(fix))
        })
    }

    /// The kernel's routes that Linux would prefer to BGP's, and that transit does not take as they leave by no port.
    fn overridden(&self) -> impl Iterator<Item = Problem> {
        let host = self.routes.host();
        host.main_routes().take(MAX_KERNEL_ROUTES).filter_map(move |(prefix, route)| {
            let overridden = route.metric <= EXPORT_METRIC
                && !host.beats_bgp(route, |link| self.routes.is_port(link))
                && self.has_bgp_route(&prefix);
            let link = self.link_name(route.gateways().first().filter(|_| overridden)?.interface);
            let message = format!(
                "transit follows BGP's route, and only what the kernel sends follows the kernel's by {link}, which is not a port"
            );
            let fix = format!("to have both follow BGP's, give the kernel's route a metric above {EXPORT_METRIC}");
            Some(Problem::warning("bgp-overrides-kernel", prefix.to_string(), message).with_fix(fix))
        })
    }
}
