//! The released view of the host's links, addresses and routes. [`crate::linux`] has succeeded it.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::watch::{self, Receiver};

use crate::linux::{self, Target};
pub use crate::linux::{Address, Gateway, ROUTE_PROTOCOL};
use crate::{Prefix, process};

/// How this view shows a route that only the kernel can follow. The loopback is never a port.
const THROUGH_THE_KERNEL: Gateway = Gateway { address: None, interface: linux::LOOPBACK_INDEX, weight: 1 };

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Host {
    /// By interface index.
    pub links: BTreeMap<u32, Link>,
    /// The main table without Peregrine's own routes and without those that only restate a link's address:
    /// for each prefix, the route with the lowest metric. Shared between snapshots until it changes.
    pub routes: Arc<BTreeMap<Prefix, KernelRoute>>,
    /// Permanent neighbour entries, by interface index and address.
    pub static_neighbors: BTreeMap<(u32, IpAddr), [u8; 6]>,
}

impl Host {
    pub fn link_named(&self, name: &str) -> Option<&Link> {
        self.links.values().find(|link| link.name == name)
    }

    /// Whether the host holds `address`.
    pub fn is_local(&self, address: IpAddr) -> bool {
        self.links.values().any(|link| link.addresses.iter().any(|own| own.address == address))
    }

    /// The working link with the longest connected network that holds `address`.
    pub fn link_towards(&self, address: IpAddr) -> Option<(&Link, &Address)> {
        let up = self.links.values().filter(|link| link.up);
        up.flat_map(|link| link.addresses.iter().map(move |own| (link, own)))
            .filter(|(_, own)| own.network.contains(address))
            .max_by_key(|(_, own)| own.network.length())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// `None` where the link is not Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    /// Set up by the operator, and with carrier.
    pub up: bool,
    pub loopback: bool,
    /// As `ip -d link` names it: `veth`, `vlan`, `bond` and so on. `None` for hardware.
    pub kind: Option<String>,
    /// For an 802.1Q sub-interface: the parent's index and the tag.
    pub vlan: Option<(u32, u16)>,
    /// The bond or bridge that it belongs to.
    pub master: Option<u32>,
    pub addresses: Vec<Address>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelRoute {
    pub metric: u32,
    /// IPv4 only. Unlike the metric it is no part of a route's identity, so an IGP can change it in one step.
    pub realm: Option<u32>,
    pub protocol: u8,
    pub target: KernelTarget,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KernelTarget {
    Forward(Vec<Gateway>),
    Blackhole,
    Unreachable,
}

/// The calling thread's namespace, as it is now.
pub fn snapshot() -> io::Result<Host> {
    Ok(Host::from(&linux::snapshot()?))
}

/// Follows the calling thread's namespace until every receiver is dropped. The first value is already complete.
pub async fn watch() -> io::Result<Receiver<Arc<Host>>> {
    let mut changes = linux::watch()?;
    let (publish, receiver) = watch::channel(Arc::new(Host::from(&**changes.borrow_and_update())));
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let follow = async move {
        loop {
            let last = tokio::select! {
                () = publish.closed() => return,
                _ = changes.changed() => changes.borrow_and_update().clone(),
            };
            let (mut new, old) = (Host::from(&*last), publish.borrow().clone());
            if new.routes == old.routes {
                new.routes = old.routes.clone();
            }
            if new != *old {
                publish.send_replace(Arc::new(new));
            }
        }
    };
    process::spawn_without_signals("host-compat", move || runtime.block_on(follow))?;
    Ok(receiver)
}

impl From<&linux::Host> for Host {
    fn from(host: &linux::Host) -> Host {
        let link = |link: &linux::Link| {
            let linux::Link { index, name, mac, mtu, up, loopback, kind, vlan, master, addresses, .. } = link.clone();
            (index, Link { index, name, mac, mtu, up, loopback, kind, vlan, master, addresses })
        };
        let route = |route: &linux::Route| {
            let target = match &route.target {
                Target::Forward(all) => {
                    let working: Vec<_> = all.iter().filter(|gateway| host.is_up(gateway.interface)).copied().collect();
                    (!working.is_empty() && !route.is_connected()).then_some(KernelTarget::Forward(working))?
                }
                Target::Kernel => KernelTarget::Forward(vec![THROUGH_THE_KERNEL]),
                Target::Blackhole => KernelTarget::Blackhole,
                Target::Unreachable | Target::Prohibit => KernelTarget::Unreachable,
                Target::Local | Target::Broadcast => return None,
            };
            Some(KernelRoute { metric: route.metric, realm: route.realm, protocol: route.protocol, target })
        };
        let routes = host.routes.main.iter().filter_map(|(prefix, all)| Some((*prefix, all.iter().find_map(route)?)));
        let (links, static_neighbors) = (host.links.values().map(link).collect(), host.static_neighbors.clone());
        Host { links, routes: Arc::new(routes.collect()), static_neighbors }
    }
}

impl From<&Host> for linux::Host {
    fn from(host: &Host) -> linux::Host {
        let mut new = linux::Host::with_links(host.links.values().map(|link| {
            let Link { index, name, mac, mtu, up, loopback, kind, vlan, master, addresses } = link.clone();
            linux::Link { index, name, mac, mtu, up, loopback, kind, vlan, master, addresses, ..Default::default() }
        }));
        new.static_neighbors = host.static_neighbors.clone();
        let routes = Arc::make_mut(&mut new.routes);
        for (&prefix, KernelRoute { metric, realm, protocol, target }) in host.routes.iter() {
            let target = match target {
                KernelTarget::Forward(gateways) => Target::Forward(gateways.clone()),
                KernelTarget::Blackhole => Target::Blackhole,
                KernelTarget::Unreachable => Target::Unreachable,
            };
            routes
                .add(prefix, linux::Route { realm: *realm, protocol: *protocol, ..linux::Route::new(target, *metric) });
        }
        new
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{enter_new_namespace, ip};

    #[tokio::test]
    async fn the_released_view_follows_the_host_and_leaves_out_connected_routes() {
        enter_new_namespace();
        ip("link add e1 up type veth peer name far\nlink set far up\naddress add 10.0.1.1/24 dev e1");
        let mut changes = watch().await.unwrap();
        ip("route add prohibit 10.1.0.0/16\nroute add 10.2.0.0/16 via 10.0.1.2");
        let both = changes.wait_for(|host| host.routes.len() == 2);
        let host = tokio::time::timeout(std::time::Duration::from_secs(60), both).await.unwrap().unwrap().clone();
        assert_eq!(host.routes[&"10.1.0.0/16".parse().unwrap()].target, KernelTarget::Unreachable);
        assert_eq!(host.link_towards([10, 0, 1, 2].into()).unwrap().0.name, "e1");
        assert_eq!(snapshot().unwrap().routes, host.routes);
        assert_eq!(Host::from(&linux::Host::from(&*host)), *host);
    }
}
