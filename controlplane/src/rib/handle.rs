//! All that other threads can ask of the RIB. Each request runs on the RIB's thread, between two rounds.

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Instant;

use peregrine_common::api::controlplane::{self as api, Announcement, Explanation, RouteChange, Summary};
use peregrine_common::api::flows::BestPath;
use peregrine_common::api::flowspec;
use peregrine_common::api::reload::Reset;
use peregrine_common::channel::{ChannelError, Delta, Writer};
use peregrine_common::flowspec::Flow;
use peregrine_common::linux::Host;
use peregrine_common::problems::Problem;
use peregrine_common::{Asn, Prefix, configuration};
use tokio::sync::{Notify, oneshot};

use super::inbound::{Batch, ImportThread, SessionImports};
use super::monitor::Dump;
use super::query::{Listing, RibView, Stats};
use super::restart::RestartState;
use super::settings::Settings;
use super::thread::{self, Message};
use super::{Backlog, Rib, RuleStats, Scope};
use crate::peering::{Event, Forecast, Inbox};
use crate::rpki;

/// The way to the RIB's thread. Its queue needs no bound: sessions send on credit, and callers wait for their answers.
#[derive(Clone)]
pub struct Handle(Sender<Message>, ImportThread);

impl Handle {
    /// Starts the RIB on its threads, which end with the last handle. `state` is what the previous process left, if
    /// this is a restart.
    pub fn spawn(settings: Arc<Settings>, host: Arc<Host>, state: Option<RestartState>) -> std::io::Result<Handle> {
        let (sender, receiver) = mpsc::channel();
        let imports = SessionImports::default();
        let import_thread = ImportThread::spawn(imports.clone())?;
        std::thread::Builder::new().name("rib".into()).spawn(move || {
            let run = || {
                let mut rib = Rib::new(settings, host, state, Instant::now());
                rib.inbound.publish_in(imports);
                thread::run(rib, &receiver);
            };
            // Sessions must not keep a router looking alive that has stopped routing.
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)).inspect_err(|_| std::process::abort());
        })?;
        Ok(Handle(sender, import_thread))
    }

    /// Queues `work` without waiting for it.
    fn post(&self, work: impl FnOnce(&mut Rib) + Send + 'static) {
        let _ = self.0.send(Message::Call(Box::new(work)));
    }

    /// Queues `work` and waits for its result.
    async fn call<T: Send + 'static>(&self, work: impl FnOnce(&mut Rib) -> T + Send + 'static) -> T {
        let (sender, receiver) = oneshot::channel();
        self.post(move |rib| drop(sender.send(work(rib))));
        match receiver.await {
            Ok(answer) => answer,
            Err(_) => std::future::pending().await,
        }
    }

    /// Like [`Handle::call`], for work that only reads.
    async fn read<T: Send + 'static>(&self, work: impl FnOnce(RibView<'_>) -> T + Send + 'static) -> T {
        self.call(|rib| work(rib.view())).await
    }
}

/// Input from sessions, the RPKI, the host and the configuration.
impl Handle {
    /// Where sessions send their events.
    pub fn inbox(&self) -> Inbox {
        let Handle(sender, import_thread) = self.clone();
        Arc::new(move |event| {
            let message = match event {
                Event::Updates(session, updates, credit) => {
                    let batch = Batch::new(updates);
                    import_thread.offer(session, &batch);
                    Message::Backlog(Backlog::Updates(session, batch, credit))
                }
                other => Message::Session(other),
            };
            let _ = sender.send(message);
        })
    }

    pub fn rpki_changed(&self, change: rpki::Change) {
        self.post(|rib| rib.rpki_changed(change));
    }

    pub async fn host_changed(&self, host: Arc<Host>) {
        self.call(|rib| rib.host_changed(host)).await;
    }

    pub async fn reconfigure(&self, settings: Arc<Settings>) {
        self.call(|rib| rib.reconfigure(settings)).await;
    }

    /// The sessions that `settings` would end, beginning with `forecasts`, and the routes that each neighbour would gain
    /// and lose if `scope` asks for those.
    pub async fn preview(
        &self,
        settings: Arc<Settings>,
        forecasts: Vec<Forecast>,
        scope: Scope,
    ) -> (Vec<Reset>, Vec<RouteChange>) {
        let (mut finished, mut preview) =
            (false, self.call(move |rib| rib.preview().begin(settings, forecasts, scope)).await);
        while !finished {
            (finished, preview) = self.call(move |rib| (rib.preview().advance(&mut preview), preview)).await;
        }
        preview.finish()
    }
}

/// The operator's commands.
impl Handle {
    pub async fn announce(&self, announcement: Announcement) -> Result<(), String> {
        self.call(|rib| rib.announce_route(announcement)).await
    }

    /// Withdraws a route announced at run time or in the file.
    pub async fn withdraw(&self, prefix: Prefix) -> Result<(), String> {
        self.call(move |rib| rib.withdraw_route(prefix)).await
    }

    pub async fn accept_hijack(&self, prefix: Prefix, origin: Asn) -> Result<(), String> {
        self.call(move |rib| rib.accept_hijack(prefix, origin)).await
    }

    /// Begins or ends graceful shutdown of every session.
    pub async fn drain(&self, on: bool) {
        self.call(move |rib| rib.drain(on)).await;
    }

    /// Asks a neighbour for its routes again, and sends it ours again.
    pub async fn refresh(&self, name: String) -> Result<(), String> {
        self.call(move |rib| rib.refresh(&name)).await
    }

    /// Gives a neighbour's routes one local preference, or ends that.
    pub async fn prefer(&self, name: String, preference: Option<u32>) {
        self.call(move |rib| rib.prefer(name, preference)).await;
    }

    /// Notes that the operator stopped or started a neighbour.
    pub async fn set_stopped(&self, name: String, stopped: bool) {
        self.call(move |rib| rib.set_stopped(name, stopped)).await;
    }
}

/// Questions.
impl Handle {
    /// Returns once the RIB has shown that it still answers.
    pub async fn ping(&self) {
        self.read(|_| ()).await;
    }

    pub async fn summary(&self) -> Summary {
        self.read(|rib| rib.summary()).await
    }

    pub async fn stats(&self) -> Stats {
        self.read(|rib| rib.stats()).await
    }

    /// Whether a neighbour of that name is up, or has routes kept for its restart.
    pub async fn has_neighbor(&self, name: String) -> bool {
        self.read(move |rib| rib.has_neighbor(&name)).await
    }

    pub async fn explain(&self, prefix: Prefix) -> Vec<Explanation> {
        self.read(move |rib| rib.explain(&prefix)).await
    }

    /// The best path of each prefix, for the dataplane's packet samples.
    pub async fn best_paths(&self, prefixes: Vec<Prefix>) -> Result<Vec<Option<BestPath>>, String> {
        if prefixes.len() > BestPath::MAX_PREFIXES {
            return Err(format!("a request may name at most {} prefixes", BestPath::MAX_PREFIXES));
        }
        Ok(self.read(move |rib| rib.best_paths(&prefixes)).await)
    }

    /// The next page of a listing, and the listing to go on with.
    pub async fn list_routes(&self, mut listing: Listing) -> (Vec<api::RouteDetails>, Listing) {
        self.read(move |rib| (rib.list_routes(&mut listing), listing)).await
    }

    /// The page of suspected hijacks after `cursor`, which it advances. The page is empty at the end.
    pub async fn list_hijacks(&self, cursor: &mut Option<(u32, Asn)>) -> Vec<api::Hijack> {
        let mut next = *cursor;
        let page;
        (page, *cursor) = self.read(move |rib| (rib.list_hijacks(&mut next), next)).await;
        page
    }
}

/// Those who follow the table.
impl Handle {
    /// Adds a watcher, which lasts as long as the result. That is notified when there may be more for it.
    pub async fn add_watcher(&self) -> Result<Arc<Notify>, String> {
        self.call(|rib| rib.watchers.add(rib.routes.table())).await
    }

    /// The next changes for a watcher, and whether there are more.
    pub async fn watcher_page(&self, watcher: Arc<Notify>) -> (Vec<api::RouteDetails>, bool) {
        self.call(move |rib| rib.watchers.page(&rib.routes, &watcher)).await
    }

    /// Adds a BMP collector, which lasts as long as the result. That is notified when there may be more for it.
    pub async fn add_collector(&self, settings: configuration::Bmp) -> Arc<Notify> {
        self.call(move |rib| {
            let wake = rib.collectors.add(&rib.routes, &settings);
            rib.inform_collectors();
            wake
        })
        .await
    }

    /// The next messages for a BMP collector, and whether there may be more.
    pub async fn collector_page(&self, collector: Arc<Notify>) -> Result<(Vec<u8>, bool), String> {
        self.call(move |rib| rib.collectors.page(&rib.routes, &collector)).await
    }

    /// Begins an MRT dump, and returns its first page too.
    pub async fn begin_dump(&self) -> (Dump, Vec<u8>) {
        self.read(|rib| Dump::begin(rib.routes)).await
    }

    /// The next page of a dump, and the dump to go on with.
    pub async fn dump_page(&self, mut dump: Dump) -> (Vec<u8>, Dump) {
        self.read(move |rib| (dump.page(rib.routes), dump)).await
    }
}

/// The dataplane and the kernel's table.
impl Handle {
    /// Starts sending the whole table to a dataplane, in place of any before it.
    pub fn connect_dataplane(&self, writer: Writer) {
        self.post(|rib| rib.fib.connect_dataplane(rib.routes.table(), writer));
    }

    /// Takes note of new room in the dataplane's ring. After an error the dataplane is disconnected.
    pub async fn poll_dataplane(&self) -> Result<(), ChannelError> {
        self.call(|rib| rib.fib.poll_dataplane()).await
    }

    /// Starts sending the whole table to the kernel's writer, or stops.
    pub fn connect_kernel(&self, writer: Option<tokio::sync::mpsc::Sender<Vec<Delta>>>) {
        self.post(|rib| rib.fib.connect_kernel(rib.routes.table(), writer));
    }

    /// The configuration in force.
    pub async fn config(&self) -> Arc<configuration::Config> {
        self.call(|rib| rib.routes.settings().config.clone()).await
    }

    /// The problems between our routes and the kernel's, and how long it took to find them.
    pub async fn conflicts_with_the_kernel(&self) -> (Vec<Problem>, std::time::Duration) {
        self.call(|rib| {
            let began = Instant::now();
            (rib.view().conflicts_with_the_kernel(), began.elapsed())
        })
        .await
    }

    /// Starts a round, since a consumer has made room in its queue.
    pub fn wake(&self) {
        self.post(|_| ());
    }

    /// For a deliberate stop: takes every route out of the FIB.
    pub fn stop_forwarding(&self) {
        self.post(Rib::stop_forwarding);
    }

    /// Whether the dataplane has applied all that it is due, or there is none.
    pub async fn fib_is_settled(&self) -> bool {
        self.read(|rib| !rib.fib.is_connected() || rib.fib_is_settled()).await
    }
}

/// FlowSpec.
impl Handle {
    pub async fn announce_rule(&self, announcement: flowspec::Announcement) -> Result<(), String> {
        self.call(|rib| rib.announce_rule(announcement)).await
    }

    pub async fn withdraw_rule(&self, flow: String) -> Result<(), String> {
        self.call(move |rib| rib.withdraw_rule(&flow)).await
    }

    /// The page of rules after `cursor`, and the cursor for the next page if there may be one.
    pub async fn list_rules(&self, to: Option<Prefix>, cursor: Option<Flow>) -> (Vec<flowspec::Path>, Option<Flow>) {
        self.call(move |rib| {
            rib.flowspec.decide(&mut rib.routes);
            rib.flowspec.list((&rib.routes, &rib.overrides), to, cursor)
        })
        .await
    }

    pub async fn rule_stats(&self) -> RuleStats {
        self.read(|rib| rib.flowspec.stats()).await
    }

    /// Starts sending every rule to a dataplane, for as long as the result is kept. That is notified when there may be
    /// more for it.
    pub async fn connect_rule_feed(&self) -> Arc<Notify> {
        self.call(|rib| rib.flowspec.connect_dataplane()).await
    }

    /// The next messages for the dataplane. There are none if it is up to date.
    pub async fn rule_feed_page(&self, feed: Arc<Notify>) -> Vec<u8> {
        self.call(move |rib| rib.flowspec.dataplane_page(&rib.routes, &rib.restart, &feed)).await
    }
}

/// Graceful restart.
impl Handle {
    /// What a successor of this process needs to know.
    pub async fn restart_state(&self) -> RestartState {
        self.read(|rib| rib.restart_state()).await
    }

    /// What is notified whenever [`Handle::restart_state`] has changed.
    pub async fn restart_state_changed(&self) -> Arc<Notify> {
        self.read(|rib| rib.restart.state_changed().clone()).await
    }

    /// Whether routes are advertised. After a restart they are held back until they have been learned again.
    pub async fn may_advertise(&self) -> bool {
        self.read(|rib| rib.restart.may_advertise()).await
    }

    /// For a restart: leaves the FIB and the kernel's table as they are, whatever happens from now on.
    pub async fn freeze(&self) {
        self.call(|rib| rib.restart.freeze()).await;
    }
}
