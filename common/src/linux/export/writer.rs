//! One family's writer: takes orders, follows the host, and sends the kernel one batch of requests at a time.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::super::listing::each_route;
use super::super::netlink::{Netlink, Refusal};
use super::super::route::{self, RTA_NH_ID};
use super::super::wire::number;
use super::super::{Host, MAIN_TABLE, ROUTE_PROTOCOL};
use super::groups::Groups;
use super::objects::Objects;
use super::requests::{Batch, Form};
use super::table::{Installed, Table, Wanted, prefixes_of};
use super::{Order, Report, Settings};
use crate::channel::Delta;
use crate::{Family, Prefix};

/// The most routes of one family. Past that the connection is ended.
const MAX_ROUTES: usize = 1 << 25;
/// The least time between two checks that the kernel still has our routes. A large table is checked less often.
const AUDIT: Duration = Duration::from_secs(10);
/// How long after a change to the links, or after a spell of work, a check may start.
const AUDIT_DELAY: Duration = Duration::from_secs(1);
/// How long routes are refused before that is reported. One is often refused just as its link goes down.
const FAULT_DELAY: Duration = Duration::from_secs(1);
const REPORT_INTERVAL: Duration = Duration::from_millis(250);

pub struct Writer {
    family: Family,
    settings: Settings,
    netlink: Netlink,
    host: Arc<Host>,
    host_changes: watch::Receiver<Arc<Host>>,
    /// The preferred source, while the host holds it.
    source: Option<IpAddr>,
    table: Table,
    groups: Groups,
    refused: Option<Refused>,
    next_audit: Instant,
    clearing: bool,
}

/// The routes that the kernel would not take. They are tried again at each audit.
struct Refused {
    prefixes: BTreeSet<Prefix>,
    reason: String,
    since: Instant,
}

/// Each route of ours in a table, with its next-hop object or 0.
fn list_ours(table: u32, family: Family) -> io::Result<Vec<(Prefix, u32)>> {
    let mut routes = Vec::new();
    each_route(&mut Netlink::open()?, (table, family, ROUTE_PROTOCOL), |payload| {
        routes.extend(route::prefix(payload).map(|prefix| (prefix, number(&payload[12..], RTA_NH_ID).unwrap_or(0))));
    })?;
    routes.sort_unstable();
    Ok(routes)
}

impl Writer {
    /// Takes over the routes and objects that earlier connections left.
    pub fn new(family: Family, settings: Settings, mut host_changes: watch::Receiver<Arc<Host>>) -> io::Result<Writer> {
        let mut netlink = Netlink::for_writing()?;
        let groups = Groups::new(Objects::adopt(&mut netlink, family, settings.table)?);
        let mut table = Table::default();
        for (prefix, object) in list_ours(settings.table, family)? {
            let entry = table.entries.entry(prefix).or_default();
            entry.wanted = Wanted::Stale;
            table.census.record(entry, Installed::Outdated, object);
        }
        let host = host_changes.borrow_and_update().clone();
        let (source, next_audit) = (source(&settings, family, &host), Instant::now() + AUDIT);
        let (refused, clearing) = (None, false);
        Ok(Writer {
            family,
            settings,
            netlink,
            host,
            host_changes,
            source,
            table,
            groups,
            refused,
            next_audit,
            clearing,
        })
    }

    /// Works until the orders end, and all that they asked for is done.
    pub fn run(mut self, mut orders: mpsc::Receiver<Order>, report: impl Fn(&Report)) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        let (mut audits, mut last_report) = (JoinSet::new(), (None, Instant::now()));
        let outcome = runtime.block_on(async {
            loop {
                // Orders are cheap beside writes, so a failover is not left waiting behind routes.
                for order in std::iter::from_fn(|| orders.try_recv().ok()).take(super::QUEUED_ORDERS) {
                    self.obey(order)?;
                }
                if self.host_changes.has_changed().unwrap_or(false) {
                    self.follow_host()?;
                }
                self.step()?;
                let busy = self.table.pending() > 0;
                if !busy || last_report.1.elapsed() >= REPORT_INTERVAL {
                    let now = Some(self.report());
                    now.iter().filter(|_| now != last_report.0).for_each(&report);
                    last_report = (now, Instant::now());
                }
                if busy {
                    self.next_audit = self.next_audit.max(Instant::now() + AUDIT_DELAY);
                    continue;
                }
                let (table, family) = (self.settings.table, self.family);
                tokio::select! {
                    order = orders.recv() => match order {
                        Some(order) => self.obey(order)?,
                        None => return Ok(()),
                    },
                    Ok(()) = self.host_changes.changed() => self.follow_host()?,
                    // Listing a full table takes a second, in which a failover may be needed.
                    () = tokio::time::sleep_until(self.next_audit.into()), if audits.is_empty() => {
                        self.next_audit = Instant::now() + Duration::from_secs(3600);
                        audits.spawn_blocking(move || (Instant::now(), list_ours(table, family)));
                    }
                    Some(audit) = audits.join_next() => {
                        let (began, present) = audit?;
                        self.next_audit = self.next_audit.min(Instant::now() + AUDIT.max(50 * began.elapsed()));
                        self.restore(&present?)?;
                    }
                }
            }
        });
        runtime.shutdown_background();
        outcome
    }

    fn obey(&mut self, order: Order) -> io::Result<()> {
        match order {
            Order::Start(_) => {}
            Order::Changes(deltas) => deltas.into_iter().for_each(|delta| self.apply(delta)),
            Order::Clear => {
                self.clearing = true;
                self.groups.free_all();
                self.withdraw_where(|_| true);
            }
        }
        if self.table.entries.len() > MAX_ROUTES {
            return Err(io::Error::other(format!("there are more than {MAX_ROUTES} {} routes", self.family)));
        }
        Ok(())
    }

    fn apply(&mut self, delta: Delta) {
        let (prefix, wanted) = match delta {
            Delta::Group(id, definition) => return self.groups.define(id, *definition),
            Delta::FreeGroup(id) => return self.groups.free(id),
            Delta::Sweep => {
                self.groups.orphan_unused_objects();
                return self.withdraw_where(|wanted| wanted == Wanted::Stale);
            }
            Delta::Route { prefix, target, .. } => (prefix, target.into()),
            Delta::Withdraw(prefix) => (prefix, Wanted::Nothing),
        };
        let old = self.table.want(prefix, wanted);
        wanted.group().into_iter().for_each(|id| self.groups.count(id, 1));
        old.group().into_iter().for_each(|id| self.groups.count(id, -1));
    }

    fn withdraw_where(&mut self, goes: impl Fn(Wanted) -> bool) {
        self.table.revise(|_, entry, _| {
            let goes = goes(entry.wanted);
            if goes {
                entry.wanted = Wanted::Nothing;
                entry.outdate();
            }
            goes
        });
    }

    fn outdate_where(&mut self, is_outdated: impl Fn(Wanted) -> bool) {
        self.table.revise(|_, entry, _| is_outdated(entry.wanted).then(|| entry.outdate()).is_some());
    }

    fn follow_host(&mut self) -> io::Result<()> {
        let old = std::mem::replace(&mut self.host, self.host_changes.borrow_and_update().clone());
        self.note_lost_objects()?;
        let source = source(&self.settings, self.family, &self.host);
        if std::mem::replace(&mut self.source, source) != source {
            self.outdate_where(|wanted| wanted.group().is_some());
        }
        if !Arc::ptr_eq(&old.routes, &self.host.routes) && self.omits_redundant() {
            let [old, new] = [&old, &self.host].map(|host| HashSet::from_iter(prefixes_of(&host.routes)));
            old.symmetric_difference(&new).for_each(|&prefix| self.table.touch_covers(prefix));
        }
        // Linux drops routes without a word when a link or an address goes, however briefly.
        if old.links != self.host.links || self.table.census.all < 10_000 {
            self.next_audit = self.next_audit.min(Instant::now() + AUDIT_DELAY);
        }
        Ok(())
    }

    fn note_lost_objects(&mut self) -> io::Result<()> {
        let lost = self.groups.refresh(&mut self.netlink)?;
        if !lost.is_empty() {
            self.note_gone(|_, object| lost.contains(&object));
        }
        Ok(())
    }

    /// Takes note of routes that the kernel no longer has, which `is_gone` knows by prefix or by object.
    fn note_gone(&mut self, is_gone: impl Fn(&Prefix, u32) -> bool) {
        self.table.revise(|prefix, entry, census| {
            let gone = entry.installed != Installed::No && is_gone(prefix, entry.object);
            if gone {
                census.record(entry, Installed::No, 0);
            }
            gone
        });
    }

    /// Queues again what the kernel has lost or refused. `present` is sorted.
    fn restore(&mut self, present: &[(Prefix, u32)]) -> io::Result<()> {
        self.note_lost_objects()?;
        // A route that was written during the listing may be missing from it, and is only written once more.
        let is_missing = |prefix: &Prefix| present.binary_search_by_key(prefix, |route| route.0).is_err();
        self.table.revise(|prefix, entry, _| {
            (entry.installed == Installed::Current && is_missing(prefix)).then(|| entry.outdate()).is_some()
        });
        self.refused.iter().flat_map(|refused| &refused.prefixes).for_each(|&prefix| self.table.touch(prefix));
        Ok(())
    }

    fn omits_redundant(&self) -> bool {
        self.settings.omit_redundant && self.settings.table == MAIN_TABLE
    }

    /// Brings the objects up to date, and then sends one batch of writes, or of deletes.
    fn step(&mut self) -> io::Result<()> {
        let rewrite = self.groups.synchronize(&mut self.netlink, &self.host)?;
        if !rewrite.is_empty() {
            self.outdate_where(|wanted| wanted.group().is_some_and(|id| rewrite.contains(&id)));
        }
        if self.table.writes.is_empty() {
            self.table.plan(Some(&*self.host.routes).filter(|_| self.omits_redundant()));
        }
        self.write()?;
        if self.table.writes.is_empty() {
            self.delete_orphans()?;
            self.delete()?;
        }
        Ok(())
    }

    fn write(&mut self) -> io::Result<()> {
        let (mut batch, mut sent) = (Batch::default(), Vec::new());
        while !batch.is_full()
            && let Some(prefix) = self.table.writes.pop()
        {
            let Some(entry) = self.table.entries.get_mut(&prefix).filter(|entry| entry.needs_writing()) else {
                continue;
            };
            let form = match entry.wanted.group() {
                Some(id) => self.groups.form(id),
                None if entry.wanted == Wanted::Blackhole => Form::Blackhole,
                None => Form::Unreachable,
            };
            batch.set_route(self.settings.table, prefix, form, self.source);
            sent.push((prefix, entry.installed, entry.object));
            self.table.census.record(entry, Installed::Current, if let Form::Object(id) = form { id } else { 0 });
        }
        for Refusal { request, code, reason } in batch.send(&mut self.netlink)? {
            let Some(&(prefix, installed, object)) = sent.get(request) else { continue };
            if code == libc::EPERM {
                return Err(io::Error::other("writing routes needs CAP_NET_ADMIN"));
            }
            if let Some(entry) = self.table.entries.get_mut(&prefix) {
                self.table.census.record(entry, installed, object);
            }
            let refused = self.refused.get_or_insert_with(|| {
                self.next_audit = self.next_audit.min(Instant::now() + FAULT_DELAY);
                Refused { prefixes: BTreeSet::new(), reason: String::new(), since: Instant::now() }
            });
            refused.prefixes.insert(prefix);
            refused.reason = reason;
        }
        Ok(())
    }

    fn delete(&mut self) -> io::Result<()> {
        let (mut batch, mut sent) = (Batch::default(), Vec::new());
        while !batch.is_full()
            && let Some(prefix) = self.table.deletes.pop_front()
        {
            if let Some(entry) = self.table.entries.get_mut(&prefix).filter(|entry| entry.needs_deleting()) {
                batch.delete_route(self.settings.table, prefix);
                self.table.census.record(entry, Installed::No, 0);
                sent.push(prefix);
            }
        }
        self.table.forget(&sent);
        // Linux drops a route by itself when its link goes down.
        if let Some(refusal) = batch.send(&mut self.netlink)?.into_iter().find(|it| it.code != libc::ESRCH) {
            return Err(io::Error::other(format!("the kernel refuses to delete routes: {}", refusal.reason)));
        }
        if self.table.deletes.is_empty() { self.delete_orphans() } else { Ok(()) }
    }

    /// Deletes the objects that serve no route that is wanted. The kernel deletes their routes in one pass over the
    /// table, which for a good part of it is several times faster than a request for each.
    fn delete_orphans(&mut self) -> io::Result<()> {
        let (census, planned) = (&self.table.census, self.table.is_planned());
        let goes = |&mut id: &mut u32| match census.with_object(id) {
            0 => true,
            routes => planned && (routes > census.all / 16 || self.table.deletes.is_empty()),
        };
        let doomed: Vec<u32> = self.groups.orphans.extract_if(.., goes).collect();
        if doomed.is_empty() {
            return Ok(());
        }
        self.groups.objects.delete(&mut self.netlink, &doomed)?;
        if doomed.iter().any(|&id| self.table.census.with_object(id) > 0) {
            let doomed = HashSet::from_iter(doomed);
            self.note_gone(|_, object| doomed.contains(&object));
        }
        Ok(())
    }

    fn report(&mut self) -> Report {
        let pending = self.table.pending();
        if pending == 0 {
            let still_missing = |prefix: &Prefix| self.table.entries.get(prefix).is_some_and(|it| it.needs_writing());
            self.refused.iter_mut().for_each(|refused| refused.prefixes.retain(still_missing));
            self.refused.take_if(|refused| refused.prefixes.is_empty());
        }
        let fault =
            self.refused.as_ref().filter(|refused| refused.since.elapsed() >= FAULT_DELAY).and_then(|refused| {
                let (count, first) = (refused.prefixes.len(), refused.prefixes.first()?);
                Some(format!("the kernel refuses {count} {} routes, such as {first}: {}", self.family, refused.reason))
            });
        let (installed, cleared) = (self.table.census.all as u64, self.clearing && pending == 0);
        Report { family: self.family, installed, pending: pending as u64, cleared, fault }
    }
}

/// The kernel refuses a route whose preferred source the host does not hold.
fn source(settings: &Settings, family: Family, host: &Host) -> Option<IpAddr> {
    settings.sources.iter().copied().find(|&address| Family::of(address) == family && host.is_local(address))
}
