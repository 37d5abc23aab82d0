//! The link that a route came by, for policies that match on `interface`.
//!
//! It is kept in the route's next hop. So a route of our own that moves to another link is another route, and import
//! and export see it again.

use peregrine_common::Prefix;

use super::{Local, NextHopId, PeerId, Routes};
use crate::rib::settings::Settings;

impl Routes {
    /// The link of a connected network, or the first that a static or kernel route leaves by. It is looked for only
    /// if a policy in `settings` asks.
    pub fn link_of_local(&self, settings: &Settings, peer: PeerId, prefix: &Prefix) -> Option<u32> {
        let host = self.host();
        match Local::ALL.get(usize::from(peer.0)).filter(|_| settings.policies.reads_interface())? {
            Local::Connected => {
                let mut links = host.main_links().filter(|link| link.up);
                links.find(|link| link.addresses.iter().any(|own| own.network == *prefix)).map(|link| link.index)
            }
            Local::Static => {
                let route = settings.statics.get(prefix)?;
                let towards = || host.link_towards(*route.via.first()?);
                route.interface.as_ref().map_or_else(towards, |name| host.link_named(name)).map(|link| link.index)
            }
            Local::Kernel => host.route(prefix)?.gateways().first().map(|gateway| gateway.interface),
            Local::Announced | Local::Aggregate => None,
        }
    }

    /// The name of the link that the routes with a next hop came by.
    pub fn link_name(&self, next_hop: NextHopId) -> Option<&str> {
        let index = self.next_hops()[next_hop].key?.interface?;
        Some(&self.host().links.get(&index)?.name)
    }
}
