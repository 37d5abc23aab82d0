//! Writes the best routes to a kernel table, for the host's own traffic.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::HashSet;
use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt};
use peregrine_common::host::{Gateway, KernelTarget, ROUTE_PROTOCOL};
use peregrine_common::{Family, Prefix};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use rtnetlink::{RouteMessageBuilder, RouteNextHopBuilder};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tracing::{error, warn};

use crate::rib::{Handle, KernelChange};

/// Above the metrics that `ip`, DHCP and IGPs use, so that our routes neither replace nor hide theirs.
const METRIC: u32 = 65_536;
/// The least time between two checks that the table still has our routes.
const AUDIT: Duration = Duration::from_secs(10);
/// Requests on their way at once. Their answers must fit the socket's buffer.
const IN_FLIGHT: usize = 64;

pub struct Export(Option<JoinHandle<()>>);

impl Export {
    pub fn start(table: Option<u32>, rib: &Handle) -> Export {
        Export(table.map(|table| {
            let (sender, changes) = mpsc::channel(2);
            rib.connect_kernel(Some(sender));
            let rib = rib.clone();
            tokio::spawn(async move {
                if let Err(error) = write(table, changes, &rib).await {
                    error!("cannot write routes to kernel table {table}: {error}");
                }
            })
        }))
    }

    /// Waits until our routes are out of the table. The RIB must have been disconnected from it.
    pub async fn finish(&mut self) {
        if let Some(task) = self.0.take() {
            let _ = task.await;
        }
    }
}

async fn write(table: u32, mut changes: mpsc::Receiver<KernelChange>, rib: &Handle) -> Result<()> {
    let (connection, netlink, _) = rtnetlink::new_connection()?;
    tokio::spawn(connection);
    let mut table = Table { netlink, id: table, failures: 0, last_complaint: None };
    let mut stale = table.ours().await?;
    let mut next_audit = Instant::now() + AUDIT;
    loop {
        // Linux drops routes without a word when a link or an address goes, however briefly.
        if Instant::now() >= next_audit {
            let (start, present) = (Instant::now(), table.ours().await?);
            next_audit = Instant::now() + AUDIT.max(50 * start.elapsed());
            rib.audit_kernel(present);
        }
        let change = match tokio::time::timeout_at(next_audit.into(), changes.recv()).await {
            Ok(Some(change)) => change,
            Ok(None) => break,
            Err(_) => continue,
        };
        // That made room in the queue.
        rib.wake();
        match change {
            KernelChange::Routes(routes) => {
                routes.iter().for_each(|(prefix, _)| _ = stale.remove(prefix));
                table.apply(&routes).await;
            }
            KernelChange::Sweep => table.remove(std::mem::take(&mut stale)).await,
        }
    }
    table.remove(table.ours().await?).await;
    Ok(())
}

struct Table {
    netlink: rtnetlink::Handle,
    id: u32,
    failures: u64,
    last_complaint: Option<Instant>,
}

impl Table {
    async fn ours(&self) -> Result<HashSet<Prefix>> {
        let mut prefixes = HashSet::default();
        for family in Family::ALL {
            let mut request = RouteMessage::default();
            request.header.address_family = self.message(Prefix::default_route(family), None)?.header.address_family;
            let mut routes = self.netlink.route().get(request).execute().boxed();
            while let Some(route) = routes.try_next().await? {
                let mut address = family.unspecified();
                for attribute in &route.attributes {
                    match *attribute {
                        RouteAttribute::Destination(RouteAddress::Inet(found)) => address = found.into(),
                        RouteAttribute::Destination(RouteAddress::Inet6(found)) => address = found.into(),
                        _ => {}
                    }
                }
                if u8::from(route.header.protocol) == ROUTE_PROTOCOL
                    && route.attributes.contains(&RouteAttribute::Table(self.id))
                {
                    prefixes.extend(Prefix::new(address, route.header.destination_prefix_length));
                }
            }
        }
        Ok(prefixes)
    }

    /// Without a target, a message that deletes our route of whatever kind.
    fn message(&self, prefix: Prefix, target: Option<&KernelTarget>) -> Result<RouteMessage> {
        let mut route = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(prefix.address(), prefix.length())?
            .table_id(self.id)
            .protocol(RouteProtocol::from(ROUTE_PROTOCOL))
            .priority(METRIC);
        let family = route.get_mut().header.address_family;
        let route = match target {
            None => route.kind(RouteType::Unspec).scope(RouteScope::NoWhere),
            Some(KernelTarget::Blackhole) => route.kind(RouteType::BlackHole),
            Some(KernelTarget::Unreachable) => route.kind(RouteType::Unreachable),
            Some(KernelTarget::Forward(gateways)) => match gateways[..] {
                [Gateway { address: None, interface, .. }] => route.output_interface(interface).scope(RouteScope::Link),
                [Gateway { address: Some(address), interface, .. }] => {
                    route.output_interface(interface).gateway(address)?
                }
                _ => {
                    let hops = gateways.iter().map(|gateway| {
                        let weight = u8::try_from(gateway.weight - 1).unwrap_or(u8::MAX);
                        let hop = RouteNextHopBuilder::new(family).interface(gateway.interface).weight(weight);
                        Ok(if let Some(address) = gateway.address { hop.via(address)? } else { hop }.build())
                    });
                    route.multipath(hops.collect::<Result<_>>()?)
                }
            },
        };
        Ok(route.build())
    }

    async fn set(&self, prefix: Prefix, target: Option<&KernelTarget>) -> Result<()> {
        let (routes, message) = (self.netlink.route(), self.message(prefix, target)?);
        let result = match target {
            Some(_) => routes.add(message).replace().execute().await,
            None => routes.del(message).execute().await,
        };
        let code = |error: &rtnetlink::Error| match error {
            rtnetlink::Error::NetlinkError(message) => -message.raw_code(),
            _ => 0,
        };
        match result {
            // Linux drops a route by itself when its link goes down.
            Err(error) if code(&error) == libc::ESRCH => Ok(()),
            Err(error) if code(&error) == libc::EPERM => anyhow::bail!("it needs CAP_NET_ADMIN"),
            result => Ok(result?),
        }
    }

    async fn apply(&mut self, routes: &[(Prefix, Option<KernelTarget>)]) {
        for some in routes.chunks(IN_FLIGHT) {
            let results = join_all(some.iter().map(|(prefix, target)| self.set(*prefix, target.as_ref()))).await;
            for ((prefix, _), error) in some.iter().zip(results).filter_map(|(route, r)| Some((route, r.err()?))) {
                self.failures += 1;
                if self.last_complaint.is_none_or(|time| time.elapsed() > Duration::from_secs(10)) {
                    warn!("cannot write {prefix} to kernel table {}: {error} ({} so far)", self.id, self.failures);
                    self.last_complaint = Some(Instant::now());
                }
            }
        }
    }

    async fn remove(&mut self, prefixes: HashSet<Prefix>) {
        self.apply(&prefixes.into_iter().map(|prefix| (prefix, None)).collect::<Vec<_>>()).await;
    }
}
