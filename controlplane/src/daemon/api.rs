//! Answers the control socket.

use std::sync::Arc;

use peregrine_common::api::AnyRequest;
use peregrine_common::api::controlplane::{ExtraRequest, Neighbor, NeighborAction, Request, RouteFilter};
use peregrine_common::control::{self, Reply};
use peregrine_common::{Prefix, problems};
use tokio::net::UnixListener;

use super::Daemon;
use crate::rib::Listing;

type Outcome = Result<(), String>;

pub async fn serve(listener: UnixListener, daemon: Arc<Daemon>) {
    let answer = move |request, reply| {
        let daemon = daemon.clone();
        async move {
            match request {
                AnyRequest::Basic(request) => daemon.answer(request, reply).await,
                AnyRequest::Extra(request) => daemon.answer_extra(request, reply).await,
            }
        }
    };
    control::serve(listener, answer).await;
}

async fn each<T: serde::Serialize>(reply: &Reply, items: Vec<T>) -> Outcome {
    for item in items {
        let sending = reply.item(&item);
        sending.await?;
    }
    Ok(())
}

impl Daemon {
    async fn answer(self: Arc<Self>, request: Request, reply: Reply) -> Outcome {
        let rib = &self.rib;
        match request {
            Request::ShowSummary => each(&reply, vec![rib.summary().await]).await,
            Request::ShowNeighbors => each(&reply, self.neighbors().await).await,
            Request::ShowRoutes(filter) => self.routes(filter, &reply).await,
            Request::ShowHijacks => self.hijacks(&reply).await,
            Request::ShowRpki => {
                let mut rpki = rib.stats().await.rpki;
                rpki.sources = self.rpki.status();
                each(&reply, vec![rpki]).await
            }
            Request::ShowBfd => each(&reply, self.sessions.bfd().await).await,
            Request::Explain { prefix } => each(&reply, rib.explain(prefix).await).await,
            Request::Announce(announcement) => rib.announce(announcement).await,
            Request::Withdraw { prefix } => rib.withdraw(prefix).await,
            Request::Neighbor { neighbor, action } => self.act(&neighbor, action).await,
            Request::AcceptHijack { prefix, origin } => rib.accept_hijack(prefix, origin).await,
            Request::Drain { on } => {
                rib.drain(on).await;
                Ok(())
            }
            // In a task of its own, so that a client that hangs up cannot leave a reload half done.
            Request::Reload { dry_run, confirm_seconds } => {
                let reload = tokio::spawn(async move { self.reload(dry_run, confirm_seconds).await });
                each(&reply, vec![reload.await.map_err(|error| error.to_string())??]).await
            }
            Request::Confirm => self.confirm().await,
            Request::Watch => self.watch(&reply).await,
        }
    }

    async fn answer_extra(&self, request: ExtraRequest, reply: Reply) -> Outcome {
        match request {
            ExtraRequest::BestPaths { prefixes } => each(&reply, vec![self.rib.best_paths(prefixes).await?]).await,
            ExtraRequest::ReloadIrr => each(&reply, self.reload_irr().await?).await,
            ExtraRequest::ShowConfig => each(&reply, vec![self.running_config().await?]).await,
            ExtraRequest::Problems => each(&reply, problems::current()).await,
            ExtraRequest::ShowFlowspec { to } => self.rules(to, &reply).await,
            ExtraRequest::AnnounceFlowspec(announcement) => self.rib.announce_rule(announcement).await,
            ExtraRequest::WithdrawFlowspec { flow } => self.rib.withdraw_rule(flow).await,
            _ => Err("this build does not answer that request".into()),
        }
    }

    async fn neighbors(&self) -> Vec<Neighbor> {
        let mut neighbors = self.sessions.neighbors().await;
        let counts = self.rib.stats().await.neighbors;
        neighbors
            .iter_mut()
            .for_each(|neighbor| neighbor.routes = counts.get(&neighbor.name).copied().unwrap_or_default());
        neighbors
    }

    async fn act(&self, neighbor: &str, action: NeighborAction) -> Outcome {
        let name = self.sessions.command(neighbor, &action).await?;
        match action {
            NeighborAction::Refresh => self.rib.refresh(name).await?,
            NeighborAction::Prefer(preference) => self.rib.prefer(name, preference).await,
            NeighborAction::Stop(_) => self.rib.set_stopped(name, true).await,
            NeighborAction::Start => self.rib.set_stopped(name, false).await,
            NeighborAction::Reset(_) => {}
        }
        Ok(())
    }

    async fn routes(&self, mut filter: RouteFilter, reply: &Reply) -> Outcome {
        if let Some(neighbor) = &mut filter.neighbor {
            // A dynamic neighbour that is restarting has routes and no session.
            if !self.rib.has_neighbor(neighbor.clone()).await {
                *neighbor = self.sessions.command(neighbor, &NeighborAction::Refresh).await?;
            }
        }
        let mut listing = Listing::new(filter)?;
        while !listing.is_finished() {
            let page;
            (page, listing) = self.rib.list_routes(listing).await;
            each(reply, page).await?;
        }
        Ok(())
    }

    async fn rules(&self, to: Option<Prefix>, reply: &Reply) -> Outcome {
        let mut cursor = None;
        loop {
            let page;
            (page, cursor) = self.rib.list_rules(to, cursor).await;
            each(reply, page).await?;
            if cursor.is_none() {
                return Ok(());
            }
        }
    }

    async fn hijacks(&self, reply: &Reply) -> Outcome {
        let mut cursor = None;
        loop {
            let page = self.rib.list_hijacks(&mut cursor).await;
            if page.is_empty() {
                return Ok(());
            }
            each(reply, page).await?;
        }
    }

    async fn watch(&self, reply: &Reply) -> Outcome {
        let wake = self.rib.add_watcher().await?;
        loop {
            let (changes, more) = self.rib.watcher_page(wake.clone()).await;
            each(reply, changes).await?;
            if !more {
                tokio::select! {
                    () = wake.notified() => {}
                    () = reply.closed() => return Ok(()),
                }
            }
        }
    }
}
