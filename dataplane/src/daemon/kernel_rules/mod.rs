//! Leaving to the kernel the transit that it would treat otherwise than by its main table: what an IPsec policy or
//! an `ip rule` selects. Where there is doubt a packet goes to the kernel, which then does what is right.

mod translate;

use peregrine_common::Family;
use peregrine_common::linux::{Host, Rule, RuleAction};
use peregrine_common::problems::{self, Problem};
use tracing::info;

use self::translate::{Found, translate};
use crate::fib::{Fib, NetInterface};

const NOT_FORWARDED: &str = "selected-not-forwarded";
const NO_ROUTES: &str = "selected-without-routes";

#[derive(Default)]
pub struct KernelRules {
    /// What the FIB has. It is not known of a FIB that was adopted.
    installed: Option<Found>,
}

impl KernelRules {
    /// Brings the FIB's selectors up to date, and marks the `interfaces` that they apply to. The selectors are written
    /// first, so that no interface forwards without them.
    pub fn apply(&mut self, host: &Host, interfaces: &mut [NetInterface], fib: &mut Fib) {
        let found = translate(host, interfaces);
        let applies_to_all = found.selectors.iter().any(|selector| selector.input.is_none());
        for interface in interfaces.iter_mut().filter(|interface| interface.routed) {
            interface.kernel_rules =
                applies_to_all || found.selectors.iter().any(|it| it.input == Some(interface.index));
        }
        if self.installed.as_ref() != Some(&found) {
            fib.set_selectors(&found.selectors);
            let had_some = self.installed.as_ref().is_some_and(|old| !old.selectors.is_empty());
            match (had_some, !found.selectors.is_empty()) {
                (false, true) => info!("transit that an IPsec policy or an `ip rule` selects is passed to the kernel"),
                (true, false) => info!("no IPsec policy or `ip rule` selects transit any more"),
                _ => {}
            }
            self.installed = Some(found);
        }
    }

    /// Reports selected transit that the kernel will not deliver. `export_table` is where it is given our routes.
    pub fn report(&self, host: &Host, fib: &Fib, export_table: Option<u32>) {
        let (generation, mut not_forwarded, mut no_routes) = (fib.generation(), Vec::new(), Vec::new());
        for family in Family::ALL {
            let Some(cause) = self.installed.as_ref().and_then(|found| found.to_deliver[family]) else { continue };
            let subject = format!("{family} transit that {cause} selects");
            let mut selected = generation.interfaces().map(|(_, it)| it).filter(|it| it.kernel_rules && it.up);
            if let Some(interface) = selected.find(|it| !host.settings.forwards(family, it.index)) {
                let why =
                    format!("it is passed to the kernel, which does not forward what arrives on {}", interface.name);
                let fix = format!("sysctl -w net.{family}.conf.all.forwarding=1");
                not_forwarded.push(Problem::error(NOT_FORWARDED, &subject, why).with_fix(fix));
            }
            // A rule may select transit for the very table that has our routes.
            let looks_there =
                |rule: &Rule| rule.family == family && Some(rule.action) == export_table.map(RuleAction::Lookup);
            if let Some(obstacle) = host.lacks_our_routes(export_table, family)
                && !host.routes.rules.iter().any(looks_there)
                && fib.usage().learned > 0
            {
                let why = format!("it is passed to the kernel, and may be lost because {}", obstacle.cause());
                no_routes.push(Problem::warning(NO_ROUTES, subject, why).with_fix(obstacle.fix()));
            }
        }
        problems::replace(NOT_FORWARDED, not_forwarded);
        problems::replace(NO_ROUTES, no_routes);
    }
}
