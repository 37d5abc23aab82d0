//! One neighbour's task: it feeds the state machine from sockets, timers and commands, and carries out its actions.

mod control;
mod messages;
mod stall;

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::Bytes;
use peregrine_common::api::controlplane::{NeighborAction, State};
use peregrine_common::configuration::{Endpoint, Neighbor};
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};

use self::stall::Progress;
use super::connection::{Connection, Ready};
use super::diagnosis::{KernelDrops, Refusal};
use super::established::{Established, PeerInfo};
use super::fsm::{Action, CloseReason, Event, Fsm, Slot, Timer, Timing};
use super::location::Location;
use super::profile::Profile;
use super::status::Status;
use super::{Shared, Startup, socket};
use crate::bfd;
use crate::link::Down;
use crate::wire::encode;
use crate::wire::negotiation::Open;

/// A `[[neighbor]]` table, and what follows from it.
#[derive(Debug, PartialEq)]
pub(super) struct Settings {
    pub neighbor: Neighbor,
    pub profile: Profile,
}

impl Settings {
    fn timing(&self) -> Timing {
        let neighbor = &self.neighbor;
        Timing {
            passive: neighbor.passive || matches!(neighbor.endpoint, Endpoint::Range(_)),
            connect_retry: Duration::from_secs(neighbor.connect_retry_seconds.max(1).into()),
            send_hold: neighbor.send_hold_seconds.map(|seconds| Duration::from_secs(seconds.into())),
        }
    }
}

/// What a neighbour's task is told. It drops the `oneshot` sender of a command when it has carried that out.
pub(super) enum Command {
    Accepted(TcpStream),
    Configure(Arc<Settings>, oneshot::Sender<()>),
    LocationChanged(Location),
    Operator(NeighborAction, oneshot::Sender<()>),
    BfdFailed(bfd::Failure),
    /// The manager has reset a connection from the neighbour.
    Refused(Refusal),
    /// Look for the reason why the session is not up.
    Diagnose(KernelDrops),
    /// Ends the task.
    Quit(CloseReason),
}

/// Why a neighbour is held down.
#[derive(Clone, Copy, PartialEq)]
enum Stopped {
    ByOperator,
    /// With the limit that the neighbour went past.
    ByPrefixLimit(u32),
}

type Dial = Pin<Box<dyn Future<Output = io::Result<TcpStream>> + Send>>;

pub(super) struct Peer {
    shared: Arc<Shared>,
    status: Arc<Status>,
    commands: mpsc::UnboundedSender<Command>,
    settings: Arc<Settings>,
    location: Location,
    fsm: Fsm,
    stopped: Option<Stopped>,
    dial: Option<Dial>,
    /// A connection that the machine is being told of.
    offered: Option<Connection>,
    connections: [Option<Connection>; 2],
    /// The last OPEN or NOTIFICATION on each connection, for BMP.
    last_message: [Bytes; 2],
    established: Option<Established>,
    /// Our address in the last session.
    local_address: Option<std::net::IpAddr>,
    bfd: Option<bfd::SessionHandle>,
    progress: Progress,
}

impl Peer {
    pub fn new(
        shared: Arc<Shared>,
        status: Arc<Status>,
        commands: mpsc::UnboundedSender<Command>,
        settings: Arc<Settings>,
        location: Location,
    ) -> Peer {
        let mut peer = Peer {
            shared,
            status,
            commands,
            location,
            fsm: Fsm::new(settings.profile.clone(), settings.timing(), fastrand::Rng::new()),
            stopped: settings.neighbor.disabled.then_some(Stopped::ByOperator),
            settings,
            dial: None,
            offered: None,
            connections: [None, None],
            last_message: Default::default(),
            established: None,
            local_address: None,
            bfd: None,
            progress: Progress::new(),
        };
        peer.publish();
        peer
    }

    pub async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        async fn ready(connection: &mut Option<Connection>) -> Ready {
            let Some(connection) = connection else { return std::future::pending().await };
            connection.ready().await
        }
        async fn dialled(dial: &mut Option<Dial>) -> io::Result<TcpStream> {
            let Some(dial) = dial else { return std::future::pending().await };
            dial.await
        }

        if self.stopped.is_none() {
            self.handle(Event::Start);
        }
        let mut alarm = pin!(tokio::time::sleep(Duration::ZERO));
        loop {
            let due = self.fsm.next_timer().map(|(at, _)| tokio::time::Instant::from_std(at));
            if let Some(due) = due.filter(|&due| due != alarm.deadline()) {
                alarm.as_mut().reset(due);
            }
            let [first, second] = &mut self.connections;
            let busy = tokio::select! {
                command = commands.recv() => match command {
                    Some(Command::Quit(close)) => return self.quit(close).await,
                    Some(command) => self.handle_command(command),
                    None => return,
                },
                () = &mut alarm, if due.is_some() => self.expire(),
                result = dialled(&mut self.dial) => self.dial_ended(result),
                ready = ready(first) => self.serve(0, ready),
                ready = ready(second) => self.serve(1, ready),
            };
            if busy == Busy::Yes {
                tokio::task::yield_now().await;
            }
        }
    }

    async fn quit(mut self, close: CloseReason) {
        let restarting = close.graceful;
        self.stop(close, None);
        // Some routers take AdminDown for a failure, so they must have seen the connection close before it comes.
        if restarting && self.bfd.is_some() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    fn stop(&mut self, close: CloseReason, pause: Option<Duration>) {
        self.handle(Event::Stop { close, pause });
    }

    fn accept(&mut self, stream: TcpStream) {
        let transport = &self.settings.profile.transport;
        let configure =
            |remote: std::net::SocketAddr| socket::configure(&SockRef::from(&stream), remote.ip(), transport);
        match stream.peer_addr().and_then(configure).and_then(|()| Connection::new(stream)) {
            Ok(connection) => self.offer(connection, false),
            Err(error) => tracing::debug!("neighbor {}: cannot take a connection: {error}", self.status.name),
        }
    }

    fn dial_ended(&mut self, result: io::Result<TcpStream>) -> Busy {
        self.dial = None;
        if !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
            self.progress.dialling_since = None;
        }
        match result.and_then(Connection::new) {
            Ok(connection) => self.offer(connection, true),
            Err(error) => {
                let far = self.settings.profile.transport.direct && self.location.link.is_none();
                let hint =
                    if far && self.location.address.is_some() { "; it is not on a connected network" } else { "" };
                self.handle(Event::DialFailed(format!("cannot connect: {error}{hint}")));
            }
        }
        Busy::No
    }

    fn offer(&mut self, connection: Connection, dialled: bool) {
        let Startup { restarting, forwarding_preserved } = self.shared.startup;
        let still_restarting = self.shared.restarting.load(Ordering::Relaxed);
        // The F bit speaks of the routes that the neighbour may still hold from us. It may be clear only while they
        // can be from before a start that lost our forwarding state.
        let kept_since = self.status.established.get() > 0
            || restarting && !still_restarting
            || self.shared.started.elapsed().as_secs() > self.settings.neighbor.restart_seconds.into();
        let startup =
            Startup { restarting: still_restarting, forwarding_preserved: forwarding_preserved || kept_since };
        self.offered = Some(connection);
        self.handle(Event::Connected { dialled, open: self.settings.profile.open(startup) });
        if self.offered.take().is_some() {
            self.shared.metrics.refused.with_label_values(&["idle"]).inc();
        }
    }

    fn expire(&mut self) -> Busy {
        let now = Instant::now();
        for (slot, connection) in self.connections.iter_mut().enumerate() {
            let Some(connection) = connection else { continue };
            // We may be out of credit, or have been off the processor. Neither is the neighbour's silence.
            if connection.has_unread() {
                self.fsm.restart_hold_timer(slot, now);
            }
            if connection.is_making_send_progress() {
                self.fsm.restart_send_hold_timer(slot, now);
            }
        }
        if let Some((_, timer)) = self.fsm.next_timer().filter(|&(at, _)| at <= now) {
            if timer == Timer::IdleHold && self.stopped.take().is_some() {
                self.publish();
            }
            self.handle(Event::Expired(timer));
        }
        Busy::No
    }

    fn handle(&mut self, event: Event) {
        self.fsm.handle(event, Instant::now());
        while let Some(action) = self.fsm.poll() {
            let mut message = Vec::new();
            match action {
                Action::Dial => {
                    self.dial = Some(self.new_dial());
                    self.progress.dialling_since.get_or_insert_with(Instant::now);
                }
                Action::CancelDial => (self.dial, self.progress.dialling_since) = (None, None),
                Action::Adopt(slot, open) => {
                    self.connections[slot] = self.offered.take();
                    open.write(&mut message);
                    self.queue(slot, &message);
                }
                Action::SendKeepalive(slot) => {
                    encode::keepalive(&mut message);
                    self.queue(slot, &message);
                }
                Action::Establish(slot, opens) => self.establish(slot, &opens),
                Action::Close(slot, close) => self.close(slot, close),
                Action::Log { from, to, cause } => self.log(from, to, cause),
            }
        }
    }

    fn new_dial(&self) -> Dial {
        let transport = self.settings.profile.transport.clone();
        let Some(remote) = self.location.socket_address(transport.port) else {
            let interface = transport.interface.unwrap_or_default();
            let problem =
                if self.location.link.is_some() { "no neighbor has answered on" } else { "there is no interface" };
            return Box::pin(std::future::ready(Err(io::Error::other(format!("{problem} {interface}")))));
        };
        Box::pin(socket::dial(remote, transport))
    }

    fn queue(&mut self, slot: Slot, message: &[u8]) {
        if self.connections[slot].as_mut().is_some_and(|connection| connection.queue(message)) {
            self.status.sent.inc();
        }
    }

    fn establish(&mut self, slot: Slot, opens: &(Open, Open)) {
        let Some(connection) = &self.connections[slot] else { return };
        let info = PeerInfo {
            status: &self.status,
            endpoint: self.settings.neighbor.endpoint.clone(),
            kind: self.settings.profile.kind,
            interface: self.location.link,
            received_open: std::mem::take(&mut self.last_message[slot]),
        };
        self.established = Some(Established::new(slot, connection, opens, info, self.shared.inbox.clone()));
        self.local_address = Some(connection.local.ip());
        self.publish();
    }

    fn close(&mut self, slot: Slot, CloseReason { cause, send, graceful, lost }: CloseReason) {
        let mut last = Vec::new();
        if let Some(notification) = &send {
            notification.write(&mut last);
            self.status.notifications_sent.inc();
            self.status.sent.inc();
        }
        let received = std::mem::take(&mut self.last_message[slot]);
        if let Some(established) = self.established.take_if(|established| established.slot == slot) {
            let notification = match send {
                Some(_) => Some((Bytes::copy_from_slice(&last), true)),
                None => (!received.is_empty()).then_some((received, false)),
            };
            established.end(Down { cause, graceful, notification, lost }, &self.status);
        }
        if let Some(connection) = self.connections[slot].take().filter(|_| !last.is_empty()) {
            self.shared.linger(connection.close(&last));
        }
    }

    fn log(&self, from: State, to: State, cause: String) {
        let name = &self.status.name;
        if from == State::Established {
            tracing::warn!("neighbor {name}: {from:?} -> {to:?}: {cause}");
        } else {
            tracing::info!("neighbor {name}: {from:?} -> {to:?}: {cause}");
        }
        self.status.edit(|shown| {
            shown.state = to;
            // A NOTIFICATION says more than the failures to connect that follow it.
            let is_notification = |cause: &str| cause.starts_with("received") || cause.starts_with("sent");
            let says_less = !is_notification(&cause) && shown.last_error.as_deref().is_some_and(is_notification);
            let failed = to < from && (to == State::Idle || from >= State::OpenSent);
            if failed && (from == State::Established || !says_less) {
                shown.last_error = Some(cause);
            }
        });
    }
}

/// Whether a step did so much that other tasks should have their turn.
#[derive(Clone, Copy, PartialEq)]
enum Busy {
    Yes,
    No,
}
