//! Taking FlowSpec rules from the control plane, and deciding how long they outlive it.

use std::io::{ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use peregrine_common::flowspec::channel::{GREETING, Message};
use peregrine_common::problems::{self, Problem};
use tokio::task::JoinHandle;
use tracing::{error, warn};

use super::feed::{self, Feed};
use super::watched::Watched;
use crate::classifier::Store;
use crate::fib::Fib;
use crate::flowspec::{Compiled, Enforcer, Job};

const PROBLEM: &str = "flowspec-not-in-force";
const OVERFLOW: &str = "flowspec-overflow";
/// The most bytes that are read in one turn.
const TURN: usize = 32 << 10;
/// How long after an error the rules are asked for again, or put in force again.
const RETRY: Duration = Duration::from_secs(1);
/// How long rules outlast the arrival of a control plane that sends routes and has no socket for rules.
const UNSUPPORTED: Duration = Duration::from_secs(10);

struct Connection {
    stream: Watched<UnixStream>,
    /// The start of a message whose end has not come.
    unread: Vec<u8>,
    greeted: bool,
    /// Changes have come since the last commit.
    uncommitted: bool,
    /// The control plane has sent all its rules.
    swept: bool,
}

pub enum Event {
    Readable,
    Compiled(anyhow::Result<Vec<Compiled>>),
}

pub struct RuleFeed {
    pub enforcer: Enforcer,
    socket: PathBuf,
    connection: Option<Connection>,
    compiling: Option<JoinHandle<anyhow::Result<Vec<Compiled>>>>,
    /// When the last connection ended, and since when routes have been coming without one.
    alone_since: Instant,
    unsupported_since: Option<Instant>,
    connect_at: Instant,
    compile_at: Instant,
    /// How many connections ended in an error.
    pub errors: u64,
}

impl Connection {
    fn new(stream: Watched<UnixStream>) -> Connection {
        Connection { stream, unread: Vec::new(), greeted: false, uncommitted: false, swept: false }
    }

    /// Gives the enforcer the next messages. Gives whether the control plane is still there.
    fn receive(&mut self, enforcer: &mut Enforcer) -> Result<bool, String> {
        let mut turn = [0; TURN];
        let read = (&self.stream.source).read(&mut turn);
        self.stream.unfinished = !read.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        match read {
            Ok(count @ 1..) => self.unread.extend(&turn[..count]),
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            _ => return Ok(false),
        }
        let mut rest = &self.unread[..];
        if !self.greeted {
            let Some((greeting, after)) = rest.split_first_chunk() else { return Ok(true) };
            (self.greeted, rest) = (*greeting == GREETING, after);
            self.greeted.then_some(()).ok_or("its format is unknown")?;
        }
        while let Some((message, after)) = Message::split(rest)? {
            (self.uncommitted, rest) = (message != Message::Commit, after);
            match message {
                Message::Set(flow, actions) => enforcer.set(flow, actions),
                Message::Remove(flow) => enforcer.remove(&flow),
                Message::Sweep => (self.swept, _) = (true, enforcer.sweep()),
                _ => {}
            }
        }
        self.unread.drain(..self.unread.len() - rest.len());
        Ok(true)
    }
}

impl RuleFeed {
    pub fn new(socket: PathBuf, enforcer: Enforcer) -> RuleFeed {
        let now = Instant::now();
        RuleFeed {
            enforcer,
            socket,
            connection: None,
            compiling: None,
            alone_since: now,
            unsupported_since: None,
            connect_at: now,
            compile_at: now,
            errors: 0,
        }
    }

    pub fn has_backlog(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.stream.unfinished)
    }

    /// It is safe to cancel.
    pub async fn next_event(&mut self) -> Event {
        let readable = async {
            match &self.connection {
                Some(connection) => connection.stream.ready().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            () = readable => Event::Readable,
            compiled = super::finished(&mut self.compiling) => Event::Compiled(compiled),
        }
    }

    /// Gives whether the rules in force may have changed.
    pub fn handle(&mut self, event: Event, store: &mut Store, fib: &mut Fib) -> bool {
        let is_compiled = matches!(event, Event::Compiled(_));
        match event {
            Event::Readable => self.receive(),
            Event::Compiled(compiled) => {
                let problem = match compiled.and_then(|compiled| Ok(self.enforcer.install(compiled, store, fib)?)) {
                    Ok(()) => self.enforcer.listing(store).problem(PROBLEM),
                    Err(error) => {
                        self.enforcer.mark_changed();
                        self.compile_at = Instant::now() + RETRY;
                        Some(Problem::error(
                            PROBLEM,
                            "FlowSpec",
                            format!("the rules in force cannot be changed: {error}"),
                        ))
                    }
                };
                problems::replace(PROBLEM, Vec::from_iter(problem));
            }
        }
        self.start_jobs(store, fib);
        is_compiled
    }

    fn receive(&mut self) {
        let Some(connection) = &mut self.connection else { return };
        match connection.receive(&mut self.enforcer) {
            Ok(true) => return,
            Ok(false) => {}
            Err(fault) => {
                error!("the control plane's FlowSpec rules will be asked for again: {fault}");
                (self.errors, self.connect_at) = (self.errors + 1, Instant::now() + RETRY);
            }
        }
        self.disconnect();
    }

    fn disconnect(&mut self) {
        // A connection that never gave a whole set of rules does not vouch for any.
        if self.connection.take().is_some_and(|ended| ended.swept) {
            (self.alone_since, self.unsupported_since) = (Instant::now(), None);
        }
        self.enforcer.make_stale();
    }

    fn start_jobs(&mut self, store: &Store, fib: &Fib) {
        let (now, is_committed) = (Instant::now(), self.connection.as_ref().is_none_or(|it| !it.uncommitted));
        if self.compiling.is_none() && is_committed && now >= self.compile_at {
            let jobs = Some(self.enforcer.take_jobs(store, fib, now)).filter(|jobs| !jobs.is_empty());
            self.compiling = jobs.map(|it| tokio::task::spawn_blocking(|| Ok(it.into_iter().map(Job::run).collect())));
        }
    }

    /// Connects, or else removes the rules that nobody has vouched for in too long. They last as long as `routes` do.
    pub fn tick(&mut self, routes: &Feed, store: &Store, fib: &Fib, now: Instant) {
        if self.enforcer.forget_refused() {
            self.disconnect();
        }
        let overflow = (self.enforcer.refused() > 0).then(|| {
            let message =
                format!("{} rules are not in force, as the dataplane can hold no more", self.enforcer.refused());
            Problem::warning(OVERFLOW, "FlowSpec", message)
                .with_fix("lower `max-flowspec-rules` of the neighbor that sends most")
        });
        problems::replace(OVERFLOW, overflow);
        if self.connection.is_none() {
            self.unsupported_since = routes.is_connected().then(|| self.unsupported_since.unwrap_or(now));
            let is_orphan = routes.orphan_time.is_some_and(|time| now >= self.alone_since + time);
            if !self.enforcer.is_empty()
                && (is_orphan || self.unsupported_since.is_some_and(|it| now >= it + UNSUPPORTED))
            {
                let count = self.enforcer.sweep();
                warn!("no control plane has renewed the FlowSpec rules; removing all {count}");
            }
            let stream = (now >= self.connect_at).then(|| feed::connect_to(&self.socket).and_then(Watched::new));
            self.connection = stream.and_then(Result::ok).map(Connection::new);
        }
        self.start_jobs(store, fib);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixListener;
    use std::sync::Arc;

    use peregrine_ebpf::RuleMemory;

    use super::*;
    use crate::fib::Capacity;
    use crate::flowspec::tests::rule;

    #[tokio::test]
    async fn a_bad_stream_changes_no_rule_and_rules_go_when_nobody_vouches_for_them() {
        let directory = tempfile::tempdir().unwrap();
        let [rules_at, routes_at] = ["rules", "routes"].map(|name| directory.path().join(name));
        let mut fib = Fib::in_memory(Capacity::new(10, 10)).unwrap();
        let store = Store::adopt(Arc::new(RuleMemory::anonymous(1 << 20).unwrap())).unwrap();
        let (mut feed, mut routes) =
            (RuleFeed::new(rules_at.clone(), Enforcer::default()), Feed::new(routes_at.clone()));
        let (flow, actions) = rule("destination 10.0.0.1", "discard");
        let mut good = GREETING.to_vec();
        [Message::Set(flow, actions), Message::Sweep, Message::Commit].iter().for_each(|it| it.write(&mut good));
        let later = |seconds| Instant::now() + Duration::from_secs(seconds);
        let send = |feed: &mut RuleFeed, routes: &Feed, fib: &Fib, bytes: &[u8]| {
            let listener = UnixListener::bind(&rules_at).unwrap();
            feed.tick(routes, &store, fib, later(2));
            listener.accept().unwrap().0.write_all(bytes).unwrap();
            std::fs::remove_file(&rules_at).unwrap();
            while feed.connection.is_some() {
                feed.receive();
            }
        };

        routes.orphan_time = Some(Duration::from_secs(100));
        send(&mut feed, &routes, &fib, &good);
        send(&mut feed, &routes, &fib, b"PGRNFLS\x02\x03\0\0");
        send(&mut feed, &routes, &fib, &[&GREETING[..], &[1, 0, 6, 4, 0, 2, 1, 33, 0, 3, 0, 0]].concat());
        feed.tick(&routes, &store, &fib, later(90));
        assert_eq!((feed.errors, feed.enforcer.is_empty()), (2, false));
        feed.tick(&routes, &store, &fib, later(101));
        assert!(feed.enforcer.is_empty());

        // A control plane from before FlowSpec has only the socket for routes.
        send(&mut feed, &routes, &fib, &good);
        let _listener = UnixListener::bind(&routes_at).unwrap();
        routes.tick(&mut fib);
        [0, 9].into_iter().for_each(|seconds| feed.tick(&routes, &store, &fib, later(seconds)));
        assert!(!feed.enforcer.is_empty());
        feed.tick(&routes, &store, &fib, later(11));
        assert!(feed.enforcer.is_empty());
    }
}
