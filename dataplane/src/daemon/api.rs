//! Answering the control socket. A slow client holds up only its own task.

use std::sync::Arc;
use std::time::Duration;

use nix::unistd::{Uid, User};
use peregrine_common::api::AnyRequest;
use peregrine_common::api::dataplane::{ExtraRequest, Neighbor, Request, TraceFilter};
use peregrine_common::api::filters::{FilterExplanation, Traffic};
use peregrine_common::control::Reply;
use peregrine_common::{Family, Prefix, problems};
use serde::Serialize;
use tokio::sync::Semaphore;

use super::Handle;
use super::filters::Snapshot;
use super::loader::{Loader, Scope};
use crate::neighbor::Table;
use crate::packet::mac_text;

/// Each listing of the FIB holds a copy of its prefixes, some 30 MB for a full table.
const MAX_LISTINGS: usize = 4;

/// The user as which the package runs the control plane.
const PACKAGED_USER: &str = "peregrine";

#[derive(Clone)]
pub struct Api {
    router: Handle,
    loader: Loader,
    neighbors: Table,
    listings: Arc<Semaphore>,
}

async fn send_all(reply: &Reply, items: impl IntoIterator<Item: Serialize>) -> Result<(), String> {
    for item in items {
        reply.item(&item).await?;
    }
    Ok(())
}

impl Api {
    pub fn new(router: Handle, loader: Loader, neighbors: Table) -> Api {
        Api { router, loader, neighbors, listings: Arc::new(Semaphore::new(MAX_LISTINGS)) }
    }

    pub async fn answer(self, request: AnyRequest<Request, ExtraRequest>, reply: Reply) -> Result<(), String> {
        match request {
            AnyRequest::Basic(request) => self.answer_basic(request, reply).await,
            AnyRequest::Extra(ExtraRequest::Problems) => send_all(&reply, problems::current()).await,
            AnyRequest::Extra(ExtraRequest::Flowspec { to }) => {
                let listing = self.router.ask(|router| router.flowspec.enforcer.listing(&router.rules)).await?;
                let rules = tokio::task::spawn_blocking(move || listing.rules(to));
                send_all(&reply, rules.await.map_err(|error| error.to_string())?).await
            }
            AnyRequest::Extra(ExtraRequest::Flows(query)) => {
                self.check_may_trace(&reply).await?;
                send_all(&reply, [self.router.ask(|router| router.sflow.flows(query)).await?.await?]).await
            }
            AnyRequest::Extra(ExtraRequest::Protection) => {
                send_all(&reply, self.router.ask(|router| router.protection_classes()).await?).await
            }
            AnyRequest::Extra(ExtraRequest::Filters) => {
                let snapshot = self.filters().await?;
                let rules = tokio::task::spawn_blocking(move || snapshot.rules().collect::<Vec<_>>());
                send_all(&reply, rules.await.map_err(|error| error.to_string())?).await
            }
            AnyRequest::Extra(ExtraRequest::ExplainFilters { traffic }) => {
                send_all(&reply, self.explain_filters(traffic).await?).await
            }
            AnyRequest::Extra(ExtraRequest::TryFilters { confirm_seconds }) => {
                self.loader.reload(Scope::FiltersFor(Duration::from_secs(confirm_seconds.into()))).await.map(drop)
            }
            AnyRequest::Extra(ExtraRequest::ReloadIrr) => self.loader.reload_irr().await,
            AnyRequest::Extra(_) => Err("this build does not answer that request".into()),
        }
    }

    async fn answer_basic(self, request: Request, reply: Reply) -> Result<(), String> {
        let router = &self.router;
        match request {
            Request::Status => send_all(&reply, [router.ask(|router| router.full_status()).await?]).await,
            Request::Lookup { address } => {
                send_all(
                    &reply,
                    [router.ask(move |router| router.fib.entry_for(router.topology.host(), address)).await?],
                )
                .await
            }
            Request::Match { addresses } => {
                let generation = router.ask(|router| router.fib.generation()).await?;
                let matches = tokio::task::spawn_blocking(move || generation.matches(&addresses));
                send_all(&reply, [matches.await.map_err(|error| error.to_string())?]).await
            }
            Request::Interfaces => send_all(&reply, router.ask(|router| router.interfaces()).await?).await,
            Request::Reload { dry_run } => {
                let scope = if dry_run { Scope::Nothing } else { Scope::Everything };
                send_all(&reply, [self.loader.reload(scope).await?]).await
            }
            Request::Arp => send_all(&reply, self.arp().await?).await,
            Request::Fib { within } => self.list_fib(within, &reply).await,
            Request::Trace(filter) => self.trace(filter, &reply).await,
        }
    }

    async fn filters(&self) -> Result<Snapshot, String> {
        self.router.ask(|router| router.filters.snapshot(&router.rules, &router.fib.generation())).await
    }

    async fn explain_filters(&self, traffic: Traffic) -> Result<Vec<FilterExplanation>, String> {
        let address = traffic.destination.address();
        let route = self.router.ask(move |router| router.fib.entry_for(router.topology.host(), address)).await?;
        let (snapshot, egresses) =
            (self.filters().await?, Vec::from_iter(route.next_hops.into_iter().map(|it| it.interface)));
        tokio::task::spawn_blocking(move || snapshot.explain(&traffic, &egresses))
            .await
            .map_err(|error| error.to_string())?
    }

    async fn arp(&self) -> Result<Vec<Neighbor>, String> {
        let host = self.router.ask(|router| router.topology.host().clone()).await?;
        let describe = self.neighbors.iter().map(|entry| Neighbor {
            address: entry.key().1,
            interface: host.links.get(&entry.key().0).map(|link| link.name.clone()).unwrap_or_default(),
            mac: entry.mac.map(mac_text),
            state: entry.state,
            gateway: entry.gateway,
            age_seconds: entry.since.elapsed().as_secs(),
            held_packets: entry.held.len(),
        });
        let mut neighbors: Vec<_> = describe.collect();
        neighbors.sort_by(|a, b| (&a.interface, a.address).cmp(&(&b.interface, b.address)));
        Ok(neighbors)
    }

    /// The routes are copied out first, because a generation that is held keeps memory from being reused.
    async fn list_fib(&self, within: Option<Prefix>, reply: &Reply) -> Result<(), String> {
        let _listing = self
            .listings
            .try_acquire()
            .map_err(|_| format!("{MAX_LISTINGS} listings of the FIB are running already"))?;
        let (generation, legend) = self
            .router
            .ask(|router| (router.fib.generation(), router.fib.group_legend(router.topology.host())))
            .await?;
        let parts = within.map_or_else(|| Family::ALL.map(Prefix::default_route).to_vec(), |within| vec![within]);
        let copy = tokio::task::spawn_blocking(move || {
            parts.into_iter().map(|part| generation.routes(part)).collect::<Vec<_>>()
        });
        let routes = copy.await.map_err(|error| error.to_string())?;
        send_all(reply, routes.into_iter().flatten().map(|route| legend.describe(route))).await
    }

    /// The control plane parses strangers' bytes, so its user must not be able to read other people's traffic.
    async fn check_may_trace(&self, reply: &Reply) -> Result<(), String> {
        let uid = reply.client_uid().ok_or("cannot tell which user asks")?;
        if uid == 0 || uid == Uid::effective().as_raw() {
            return Ok(());
        }
        let packaged = tokio::task::spawn_blocking(|| User::from_name(PACKAGED_USER)).await;
        let is_packaged = matches!(packaged, Ok(Ok(Some(user))) if user.uid.as_raw() == uid);
        if is_packaged || self.router.ask(move |router| router.feed.has_run_as(uid)).await? {
            return Err("the control plane's user may not trace packets or see flows; ask as root, or as another member of the socket's group".into());
        }
        Ok(())
    }

    async fn trace(&self, filter: TraceFilter, reply: &Reply) -> Result<(), String> {
        self.check_may_trace(reply).await?;
        let mut packets = self.router.ask(|router| router.start_trace(filter)).await??;
        loop {
            tokio::select! {
                Some(packet) = packets.recv() => reply.item(&packet).await?,
                () = reply.closed() => return Ok(()),
            }
        }
    }
}
