//! Keeps a [`Host`] up to date.
//!
//! One thread applies announcements and publishes them at once, because failover waits on it. Another lists the
//! routes, which can take long, a third the IPsec policies, and a fourth what is never announced. None is on a runtime,
//! so a busy one delays no news.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio::sync::watch::{Receiver, Sender};

use super::listing::{Lister, tables_in_use};
use super::netlink::{Netlink, ROUTE_PROTOCOL_AT, TABLE_AT};
use super::{Host, Ipsec, Rule, Unannounced, announcements};
use crate::process::spawn_without_signals;

/// How often an idle watcher looks whether anyone still listens, and how soon a failed listing is tried again.
const TICK: Duration = Duration::from_secs(1);
/// Datagrams that are applied before a burst is published.
const BURST: usize = 64;
/// Causes that may wait for a listing. Past that they are summed up as [`Cause::Overrun`].
const QUEUED_CAUSES: usize = 1024;

/// Why the routes must be listed again.
enum Cause {
    Route { protocol: u8 },
    Other,
    Overrun,
}

/// The calling thread's namespace, as it is now.
///
/// # Errors
/// If a netlink socket cannot be opened, or the kernel refuses a listing.
pub fn snapshot() -> io::Result<Host> {
    complete(&announcements::dump(&mut Netlink::open()?)?, &mut Lister::new()?)
}

fn complete(links: &Host, lister: &mut Lister) -> io::Result<Host> {
    let (routes, ipsec) = (Arc::new(lister.list(None)?), Arc::new(Ipsec::list()?));
    Ok(Host { routes, ipsec, unannounced: Arc::new(Unannounced::list(links)?), ..links.clone() })
}

/// Follows the calling thread's namespace until every receiver is dropped. The first value is already complete.
///
/// # Errors
/// As for [`snapshot`].
pub fn watch() -> io::Result<Receiver<Arc<Host>>> {
    // Subscribing comes before listing, so that no change falls between the two.
    let ((news, tables), ipsec_news) = (subscribe()?, Ipsec::subscribe(TICK)?);
    let mut lister = Lister::new()?;
    let mut host = announcements::dump(&mut Netlink::open()?)?;
    let (publish, receiver) = tokio::sync::watch::channel(Arc::new(complete(&host, &mut lister)?));
    if let Some(news) = ipsec_news {
        let publish = publish.clone();
        spawn_without_signals("host-ipsec", move || follow_ipsec(news, &publish))?;
    }
    let polled = publish.clone();
    spawn_without_signals("host-poll", move || follow_unannounced(&polled))?;
    let (relist, causes) = mpsc::sync_channel(QUEUED_CAUSES);
    let mut follower = Follower { news, tables, publish: publish.clone(), relist, overrun: false, unlisted: false };
    spawn_without_signals("host-links", move || follower.run(&mut host))?;
    spawn_without_signals("host-routes", move || follow_routes(lister, &causes, &publish))?;
    Ok(receiver)
}

/// A socket for announcements, and the tables whose routes it hears of.
fn subscribe() -> io::Result<(Netlink, BTreeSet<u8>)> {
    let news = Netlink::subscribe(TICK)?;
    let tables = tables_in_use(&Rule::list(&mut Netlink::open()?)?);
    let tables = tables.into_iter().map(|table| table.try_into().unwrap_or(libc::RT_TABLE_COMPAT)).collect();
    news.hear_tables(&tables)?;
    Ok((news, tables))
}

struct Follower {
    news: Netlink,
    tables: BTreeSet<u8>,
    publish: Sender<Arc<Host>>,
    relist: mpsc::SyncSender<Cause>,
    /// Announcements were lost, and the links have yet to be listed again.
    overrun: bool,
    /// A cause was lost, and the route thread has yet to be told.
    unlisted: bool,
}

impl Follower {
    fn run(&mut self, host: &mut Host) {
        while !self.publish.is_closed() {
            let tables = self.tables.len();
            let mut changed = self.apply_burst(host);
            if self.tables.len() != tables {
                // What happened in the new table before now was not heard.
                self.overrun |= self.news.hear_tables(&self.tables).is_err();
                self.unlisted = true;
            }
            if self.overrun {
                changed |= self.reconcile(host).inspect_err(|e| tracing::warn!("cannot list the links: {e}")).is_ok();
            }
            if changed {
                self.publish.send_modify(|old| {
                    let (routes, ipsec, unannounced) = (old.routes.clone(), old.ipsec.clone(), old.unannounced.clone());
                    *old = Arc::new(Host { routes, ipsec, unannounced, ..host.clone() })
                });
            }
            self.unlisted = self.unlisted && self.relist.try_send(Cause::Overrun).is_err();
        }
    }

    fn apply_burst(&mut self, host: &mut Host) -> bool {
        let mut changed = false;
        for datagram in 0..BURST {
            let messages = match self.news.receive(datagram == 0) {
                Ok(messages) => messages,
                Err(error) => {
                    self.overrun |= error.kind() != ErrorKind::WouldBlock;
                    break;
                }
            };
            for message in messages {
                let (kind, payload) = (message.message_type(), message.payload());
                changed |= announcements::apply(host, kind, payload);
                self.tables.extend(payload.get(TABLE_AT).filter(|&&table| kind == libc::RTM_NEWRULE && table != 0));
                let cause = match (kind, payload.get(ROUTE_PROTOCOL_AT)) {
                    (libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH | libc::RTM_GETNEIGH, _) => continue,
                    (libc::RTM_NEWROUTE, Some(&protocol)) => Cause::Route { protocol },
                    _ => Cause::Other,
                };
                self.unlisted |= self.relist.try_send(cause).is_err();
            }
        }
        changed
    }

    fn reconcile(&mut self, host: &mut Host) -> io::Result<()> {
        tracing::info!("netlink announcements were lost; listing the host again");
        // What is still queued is older than the gap, and would undo the listing.
        (self.news, self.tables) = subscribe()?;
        *host = announcements::dump(&mut Netlink::open()?)?;
        (self.overrun, self.unlisted) = (false, true);
        Ok(())
    }
}

fn follow_routes(mut lister: Lister, causes: &mpsc::Receiver<Cause>, publish: &Sender<Arc<Host>>) {
    loop {
        let wait = lister.expiry.map_or(Duration::MAX, |expiry| expiry.saturating_duration_since(Instant::now()));
        let first = match causes.recv_timeout(wait) {
            Ok(cause) => cause,
            Err(RecvTimeoutError::Timeout) => Cause::Other,
            Err(RecvTimeoutError::Disconnected) => return,
        };
        let mut announced = Some(BTreeSet::new());
        for cause in std::iter::once(first).chain(causes.try_iter().take(QUEUED_CAUSES)) {
            match (cause, &mut announced) {
                (Cause::Route { protocol }, Some(protocols)) => _ = protocols.insert(protocol),
                (Cause::Overrun, _) => announced = None,
                _ => {}
            }
        }
        let started = Instant::now();
        let routes = loop {
            match lister.list(announced.take()) {
                Ok(routes) => break Arc::new(routes),
                Err(_) if publish.is_closed() => return,
                Err(error) => tracing::warn!("cannot list the kernel's routes: {error}"),
            }
            std::thread::sleep(TICK);
            // The failed socket may still hold part of an answer.
            lister = Lister::new().unwrap_or(lister);
        };
        // Comparing and freeing a large table happen outside the lock that link changes need.
        let known = publish.borrow().routes.clone();
        if known != routes {
            publish.send_modify(|host| Arc::make_mut(host).routes = routes);
        }
        // A table that never stops changing gets at most half of a core.
        std::thread::sleep(started.elapsed().min(TICK));
    }
}

/// Lists the policies again after any news of them, and after an overrun.
fn follow_ipsec(mut news: Netlink, publish: &Sender<Arc<Host>>) {
    let mut due = false;
    while !publish.is_closed() {
        let mut heard = |wait| news.receive(wait).err().is_none_or(|error| error.kind() != ErrorKind::WouldBlock);
        due |= heard(true);
        if !due {
            continue;
        }
        (0..QUEUED_CAUSES).take_while(|_| heard(false)).for_each(drop);
        let Ok(ipsec) = Ipsec::list().inspect_err(|error| tracing::warn!("cannot list the IPsec policies: {error}"))
        else {
            continue;
        };
        due = false;
        let known = publish.borrow().ipsec.clone();
        if *known != ipsec {
            publish.send_modify(|host| Arc::make_mut(host).ipsec = Arc::new(ipsec));
        }
    }
}

/// Asks every second, or less often if that would take more than 1% of a core.
fn follow_unannounced(publish: &Sender<Arc<Host>>) {
    while !publish.is_closed() {
        let (started, host) = (Instant::now(), publish.borrow().clone());
        match Unannounced::list(&host) {
            Ok(found) if found == *host.unannounced => {}
            Ok(found) => publish.send_modify(|host| Arc::make_mut(host).unannounced = Arc::new(found)),
            Err(error) => tracing::warn!("cannot list the links' IPv6 settings and MAC addresses: {error}"),
        }
        drop(host);
        std::thread::sleep((100 * started.elapsed()).clamp(TICK, 10 * TICK));
    }
}
