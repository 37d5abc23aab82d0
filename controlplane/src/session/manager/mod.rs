//! The one task that knows every neighbour. It starts and ends their tasks, and hands each its connections, its
//! settings and the changes of its link.

mod admission;
mod forecast;
mod tables;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use peregrine_common::Prefix;
use peregrine_common::api::controlplane::{self as api, NeighborAction, State};
use peregrine_common::configuration::{Config, Endpoint};
use peregrine_common::linux::Host;
use peregrine_common::problems::{self, Problem};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;

use self::tables::Tables;
use super::Shared;
use super::diagnosis::{Diagnosis, KernelDrops};
use super::discovery::Discovery;
use super::fsm::CloseReason;
use super::listener::Listeners;
use super::location::Location;
use super::peer::{Command, Peer, Settings};
use super::status::{LogRateLimit, Status};
use crate::peering::Forecast;
use crate::wire::notification::{Notification, reason};

/// How often we retry listeners, probe unnumbered links, look for stalled sessions and forget dynamic neighbours.
const TICK: Duration = Duration::from_secs(1);

// The kinds of `Problem` that the manager reports.
const SESSION_BLOCKED: &str = "session-blocked";
const PASSWORD_CONFLICT: &str = "password-conflict";
const CANNOT_DISCOVER: &str = "unnumbered-discovery";

pub(super) enum Request {
    Reconfigure(Arc<Config>, oneshot::Sender<()>),
    Command(String, NeighborAction, oneshot::Sender<Result<String, String>>),
    Forecast(Arc<Config>, oneshot::Sender<Vec<Forecast>>),
    KeepStopped(String, oneshot::Sender<()>),
    Neighbors(oneshot::Sender<Vec<api::Neighbor>>),
    Shutdown { cease: bool, done: oneshot::Sender<()> },
}

/// The manager's hold on one neighbour's task.
struct Handle {
    settings: Arc<Settings>,
    location: Location,
    status: Arc<Status>,
    commands: mpsc::UnboundedSender<Command>,
    task: JoinHandle<()>,
    /// When the neighbour's task was last handed a connection.
    accepted_at: Instant,
}

impl Handle {
    fn send(&self, command: Command) {
        // The task runs until it is told to quit, and the handle goes with that.
        let _ = self.commands.send(command);
    }

    fn is_dynamic(&self) -> bool {
        matches!(self.settings.neighbor.endpoint, Endpoint::Range(_))
    }

    fn locate(&mut self, host: &Host, key: &Endpoint, address: Option<IpAddr>) {
        let location = Location::find(host, address, interface_of(key, &self.settings));
        if std::mem::replace(&mut self.location, location) != location {
            self.send(Command::LocationChanged(location));
        }
    }
}

fn interface_of<'a>(key: &'a Endpoint, settings: &'a Settings) -> Option<&'a str> {
    match key {
        Endpoint::LinkLocal(_, interface) | Endpoint::Interface(interface) => Some(interface),
        _ => settings.neighbor.interface.as_deref(),
    }
}

fn address_of(key: &Endpoint) -> Option<IpAddr> {
    match *key {
        Endpoint::Address(address) | Endpoint::LinkLocal(address, _) => Some(address),
        _ => None,
    }
}

pub(super) struct Manager {
    shared: Arc<Shared>,
    host: Arc<Host>,
    tables: Tables,
    /// The running neighbours, by endpoint. A dynamic neighbour's endpoint is its address.
    peers: BTreeMap<Endpoint, Handle>,
    listeners: Listeners,
    discovery: Option<Discovery>,
    log_limit: LogRateLimit,
    drops: KernelDrops,
    /// When the configuration was last applied.
    configured: Instant,
}

impl Manager {
    pub fn new(shared: Arc<Shared>, host: Arc<Host>, config: &Config) -> Manager {
        let mut manager = Manager {
            shared,
            host,
            tables: Tables::new(config),
            peers: BTreeMap::new(),
            listeners: Listeners::default(),
            discovery: None,
            log_limit: LogRateLimit::default(),
            drops: KernelDrops::default(),
            configured: Instant::now(),
        };
        manager.drops.refresh(manager.configured);
        manager.start_configured(config);
        manager
    }

    pub async fn run(mut self, mut requests: mpsc::Receiver<Request>, mut host: watch::Receiver<Arc<Host>>) {
        async fn next_address(discovery: Option<&Discovery>) -> (IpAddr, u32) {
            let Some(discovery) = discovery else { return std::future::pending().await };
            discovery.next_address().await
        }

        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                request = requests.recv() => match request {
                    Some(Request::Reconfigure(config, _done)) => self.reconfigure(&config).await,
                    Some(Request::Command(name, action, reply)) => drop(reply.send(self.command(&name, action).await)),
                    Some(Request::Forecast(config, reply)) => drop(reply.send(self.forecast(&config))),
                    Some(Request::KeepStopped(name, _done)) => self.keep_stopped(&name).await,
                    Some(Request::Neighbors(reply)) => {
                        drop(reply.send(self.peers.values().map(|peer| peer.status.show()).collect()));
                    }
                    Some(Request::Shutdown { cease, done: _done }) => return self.shut_down(cease).await,
                    None => return self.shut_down(false).await,
                },
                Ok(()) = host.changed() => self.host_changed(host.borrow_and_update().clone()),
                (stream, remote) = std::future::poll_fn(|context| self.listeners.poll_accept(context)) => {
                    self.accept(stream, remote);
                }
                (address, link) = next_address(self.discovery.as_ref()) => self.discovered(address, link),
                _ = tick.tick() => {
                    self.listeners.retry();
                    self.probe();
                    self.diagnose();
                    self.remove_idle_dynamic_peers().await;
                }
            }
        }
    }

    fn start_configured(&mut self, config: &Config) {
        let is_new = |key: &Endpoint| !matches!(key, Endpoint::Range(_)) && !self.peers.contains_key(key);
        let new: Vec<_> =
            self.tables.all.iter().filter(|(key, _)| is_new(key)).map(|(k, s)| (k.clone(), s.clone())).collect();
        self.set_keys();
        self.listeners.configure(&config.router);
        for (key, settings) in new {
            self.start_peer(key, settings);
        }
        let unnumbered = self.tables.all.keys().any(|key| matches!(key, Endpoint::Interface(_)));
        self.discovery = self.discovery.take().filter(|_| unnumbered);
        let mut problem = None;
        if unnumbered && self.discovery.is_none() {
            let complain = |error| {
                let message = format!("cannot discover unnumbered neighbors without CAP_NET_RAW: {error}");
                problem = Some(Problem::error(CANNOT_DISCOVER, "BGP", message).with_fix("grant it, and restart"));
            };
            self.discovery = Discovery::open().map_err(complain).ok();
        }
        problems::replace(CANNOT_DISCOVER, problem);
        self.probe();
    }

    fn start_peer(&mut self, key: Endpoint, settings: Arc<Settings>) {
        let location = Location::find(&self.host, address_of(&key), interface_of(&key, &settings));
        let status = Arc::new(Status::new(key.to_string(), self.shared.metrics.clone()));
        let (commands, receiver) = mpsc::unbounded_channel();
        let peer = Peer::new(self.shared.clone(), status.clone(), commands.clone(), settings.clone(), location);
        let task = tokio::spawn(peer.run(receiver));
        self.peers.insert(key, Handle { settings, location, status, commands, task, accepted_at: Instant::now() });
    }

    /// Ends each neighbour for which `close` returns a reason. When it returns, the RIB has been told.
    async fn end_peers(&mut self, close: impl Fn(&Manager, &Endpoint, &Handle) -> Option<CloseReason>) {
        let closes = self.peers.iter().filter_map(|(key, peer)| Some((key.clone(), close(self, key, peer)?)));
        let mut ended = Vec::new();
        for (key, close) in closes.collect::<Vec<_>>() {
            ended.extend(self.peers.remove(&key).inspect(|peer| peer.send(Command::Quit(close))));
        }
        for peer in ended {
            let _ = peer.task.await;
        }
    }

    async fn reconfigure(&mut self, config: &Config) {
        // Drops so far happened under the old settings, and say nothing of the new ones.
        self.configured = Instant::now();
        self.drops.refresh(self.configured);
        self.tables = Tables::new(config);
        self.end_peers(|manager, key, peer| match manager.tables.find(key) {
            Some(new) if new.neighbor.endpoint == peer.settings.neighbor.endpoint => None,
            Some(new) if new.neighbor.disabled => Some(CloseReason::with(reason::ADMINISTRATIVE_SHUTDOWN, false)),
            Some(_) => Some(CloseReason::with(reason::CONFIGURATION_CHANGE, false)),
            None => Some(CloseReason::with(reason::DECONFIGURED, false)),
        })
        .await;
        // The listener must have a new key before the neighbour is made to connect again.
        self.set_keys();
        let tables: Vec<_> = self.peers.keys().map(|key| self.tables.find(key).cloned()).collect();
        let mut pending = Vec::new();
        for ((key, peer), settings) in self.peers.iter_mut().zip(tables) {
            if let Some(settings) = settings.filter(|settings| *settings != peer.settings) {
                let (done, wait) = oneshot::channel();
                peer.settings = settings.clone();
                peer.send(Command::Configure(settings, done));
                peer.locate(&self.host, key, peer.location.address);
                pending.push(wait);
            }
        }
        self.start_configured(config);
        for wait in pending {
            let _ = wait.await;
        }
    }

    fn set_keys(&mut self) {
        let passwords = self.tables.all.iter().filter_map(|(key, settings)| {
            let prefix = match key {
                Endpoint::Range(range) => *range,
                _ => Prefix::host(address_of(key).or_else(|| self.peers.get(key)?.location.address)?),
            };
            Some((key, prefix, settings.neighbor.password.as_ref()))
        });
        self.listeners
            .set_keys(passwords.clone().filter_map(|(_, prefix, key)| Some((prefix, key?.clone()))).collect());
        // Linux finds a listener's key by address alone, and has no way to say that an address has none.
        let shadowed = passwords.filter(|&(_, prefix, password)| self.listeners.key_for(prefix) != password);
        let message = "cannot connect to us, as another table sets a different password for its address";
        let conflicts =
            shadowed.map(|(key, ..)| Problem::warning(PASSWORD_CONFLICT, format!("neighbor {key}"), message));
        problems::replace(PASSWORD_CONFLICT, conflicts);
    }

    async fn command(&self, name: &str, action: NeighborAction) -> Result<String, String> {
        let address = name.parse::<IpAddr>().ok();
        let named = self.peers.values().find(|peer| peer.status.name.eq_ignore_ascii_case(name));
        let mut found = self.peers.values().filter(|peer| address.is_some() && peer.location.address == address);
        let peer = match (named, found.next(), found.next()) {
            (Some(peer), ..) | (_, Some(peer), None) => peer,
            (_, Some(one), Some(other)) => {
                return Err(format!("{name} may mean {} or {}: name one", one.status.name, other.status.name));
            }
            _ => return Err(format!("there is no neighbor {name:?}")),
        };
        match &action {
            NeighborAction::Stop(Some(text)) | NeighborAction::Reset(Some(text))
                if text.len() > Notification::MAX_TEXT =>
            {
                return Err(format!(
                    "the message has {} bytes, and at most {} fit",
                    text.len(),
                    Notification::MAX_TEXT
                ));
            }
            _ => {}
        }
        let (done, wait) = oneshot::channel();
        peer.send(Command::Operator(action, done));
        let _ = wait.await;
        Ok(peer.status.name.clone())
    }

    async fn keep_stopped(&mut self, name: &str) {
        let key = match name.split_once('%') {
            Some((address, interface)) => address.parse().map(|address| Endpoint::LinkLocal(address, interface.into())),
            None => name.parse().map(Endpoint::Address),
        };
        if let Ok(key) = key
            && !self.peers.contains_key(&key)
            && let Some(settings) = self.tables.find(&key).cloned()
        {
            self.start_peer(key, settings);
        }
        // The file may no longer have the neighbour.
        let _ = self.command(name, NeighborAction::Stop(None)).await;
    }

    async fn shut_down(mut self, cease: bool) {
        self.listeners = Listeners::default();
        let close = if cease {
            CloseReason::with(reason::ADMINISTRATIVE_SHUTDOWN, false)
        } else {
            CloseReason::silent("we are restarting", true)
        };
        self.end_peers(|_, _, _| Some(close.clone())).await;
        self.shared.wait_for_lingering().await;
    }

    fn host_changed(&mut self, host: Arc<Host>) {
        let links_changed = host.links != self.host.links;
        self.host = host;
        for (key, peer) in &mut self.peers {
            peer.locate(&self.host, key, peer.location.address);
        }
        if links_changed {
            self.probe();
        }
    }

    fn probe(&self) {
        let Some(discovery) = &self.discovery else { return };
        let unnumbered =
            self.peers.iter().filter(|(key, peer)| matches!(key, Endpoint::Interface(_)) && peer.location.up);
        for (_, peer) in unnumbered.filter(|(_, peer)| peer.status.state() < State::OpenConfirm) {
            peer.location.link.into_iter().for_each(|link| discovery.solicit(link));
        }
    }

    fn discovered(&mut self, address: IpAddr, link: u32) {
        // The same link-local address may be ours on another link.
        let Some(link) = self.host.links.get(&link) else { return };
        let (key, is_ours) =
            (Endpoint::Interface(link.name.clone()), link.addresses.iter().any(|own| own.address == address));
        let Some(peer) = self.peers.get_mut(&key) else { return };
        if !is_ours && peer.location.address != Some(address) && peer.status.state() < State::OpenConfirm {
            if let Some(note) = self.log_limit.admit() {
                tracing::info!("neighbor {key}: discovered at {address}{note}");
            }
            peer.locate(&self.host, &key, Some(address));
            self.set_keys();
        }
    }

    /// Has each neighbour that is down or newly up look for a stall, and reports the causes found since the last tick.
    fn diagnose(&mut self) {
        let now = Instant::now();
        self.drops.refresh(now);
        let mut found = Vec::new();
        for peer in self.peers.values().filter(|peer| !peer.status.is_settled()) {
            peer.send(Command::Diagnose(self.drops));
            found.extend(peer.status.diagnosis().map(|diagnosis| (peer.status.name.clone(), diagnosis)));
        }
        // A neighbour in a range has no task until it has connected. The range is blamed if nobody else is.
        for (range, settings) in self.tables.ranges.iter().filter(|(_, settings)| !settings.neighbor.disabled) {
            let dropped = self.drops.latest_for(&settings.profile.transport, self.configured, now);
            let unexplained = dropped.map(Diagnosis::Dropped).filter(|new| found.iter().all(|(_, known)| known != new));
            found.extend(unexplained.map(|diagnosis| (range.to_string(), diagnosis)));
        }
        let blocked = found.into_iter().filter_map(|(name, diagnosis)| {
            let problem = Problem::warning(SESSION_BLOCKED, format!("neighbor {name}"), diagnosis.message());
            Some(problem.with_fix(diagnosis.fix()?))
        });
        problems::replace(SESSION_BLOCKED, blocked);
    }

    /// Forgets the dynamic neighbours that have no connection, are not being held down and have no routes left. One
    /// whose routes are kept for its restart thus counts towards `max-sessions`, is listed, and can be stopped.
    async fn remove_idle_dynamic_peers(&mut self) {
        self.end_peers(|_, _, peer| {
            let idle = peer.is_dynamic() && peer.accepted_at.elapsed() > TICK && peer.status.state() == State::Active;
            (idle && !peer.status.is_in_rib()).then(|| CloseReason::silent("it has not come back", false))
        })
        .await;
    }
}
