//! What a neighbour's task does for the operator, for a reload, and on news of its link or of BFD.

use std::sync::Arc;
use std::time::{Duration, Instant};

use peregrine_common::api::controlplane::{NeighborAction, State};
use peregrine_common::configuration::Neighbor;

use super::stall::Progress;
use super::{Busy, Command, Peer, Settings, Stopped};
use crate::session::fsm::{CloseReason, Event};
use crate::session::location::Location;
use crate::wire::notification::{Notification, reason};
use crate::{bfd, peering};

/// For this long after a session comes up, a neighbour that signals BFD Down does not end it.
const BFD_STARTUP_GRACE: Duration = Duration::from_secs(2);

impl Peer {
    pub(super) fn handle_command(&mut self, command: Command) -> Busy {
        match command {
            Command::Accepted(stream) => self.accept(stream),
            Command::Configure(settings, _done) => self.configure(settings),
            Command::LocationChanged(location) => self.location_changed(location),
            Command::Operator(action, _done) => self.handle_operator(action),
            Command::BfdFailed(failure) => self.bfd_failed(failure),
            Command::Refused(refusal) => self.progress.refused = Some((refusal, Instant::now())),
            Command::Diagnose(drops) => self.diagnose(&drops),
            Command::Quit(_) => {}
        }
        Busy::No
    }

    fn bfd_failed(&mut self, failure: bfd::Failure) {
        match &self.established {
            // FRR replaces its BFD session as BGP comes up, and says Down on the old one. A neighbour that has really
            // lost us by then closes the connection too, and we hear that as we heard this.
            Some(up) if failure.signaled && up.since.elapsed() < BFD_STARTUP_GRACE => {}
            Some(_) => self.stop(CloseReason::with(reason::BFD_DOWN, false), Some(Duration::ZERO)),
            // Without the C bit, the failure may be only part of the neighbour's restart (RFC 5882 section 4.3.2).
            None if failure.independent => (self.shared.inbox)(peering::Event::Failed(self.status.name.clone())),
            None => {}
        }
    }

    fn handle_operator(&mut self, action: NeighborAction) {
        let cease =
            |reason, text: Option<String>| CloseReason::with(Notification::with_text(reason, text.as_deref()), false);
        match action {
            NeighborAction::Stop(text) => {
                self.stopped = Some(Stopped::ByOperator);
                self.stop(cease(reason::ADMINISTRATIVE_SHUTDOWN, text), None);
            }
            NeighborAction::Reset(_) if self.stopped == Some(Stopped::ByOperator) => {}
            NeighborAction::Reset(text) => {
                // A reset removes the neighbour's routes, also those that are kept for its restart.
                if self.established.is_none() {
                    (self.shared.inbox)(peering::Event::Failed(self.status.name.clone()));
                }
                self.restart(cease(reason::ADMINISTRATIVE_RESET, text));
            }
            NeighborAction::Start => {
                self.stopped = None;
                self.handle(Event::Reachable);
                self.handle(Event::Start);
            }
            NeighborAction::Refresh | NeighborAction::Prefer(_) => {}
        }
        self.publish();
    }

    /// Ends the session and comes back after the usual short wait, by when the neighbour has read why.
    fn restart(&mut self, close: CloseReason) {
        self.stopped = None;
        self.handle(Event::Reachable);
        self.stop(close, Some(Duration::ZERO));
    }

    fn configure(&mut self, settings: Arc<Settings>) {
        let old = std::mem::replace(&mut self.settings, settings.clone());
        let (before, after) = (&old.neighbor, &settings.neighbor);
        (self.fsm.profile, self.fsm.timing) = (settings.profile.clone(), settings.timing());
        if settings.profile.transport != old.profile.transport {
            self.progress = Progress::new();
            self.status.set_diagnosis(None);
        }
        // The RIB has the new settings first, and may just have found the neighbour past a new limit.
        if let Some(why) = self.established.as_ref().and_then(|up| up.session.outbox.closed()) {
            self.closed_by_rib(why);
        }
        let limits = |neighbor: &Neighbor| [neighbor.max_prefixes, neighbor.max_accepted_prefixes];
        let released = match self.stopped {
            Some(Stopped::ByOperator) => before.disabled && !after.disabled,
            Some(Stopped::ByPrefixLimit(limit)) => {
                limits(after) != limits(before) && !limits(after).contains(&Some(limit))
            }
            None => false,
        };
        let pause = after.max_prefixes_restart_seconds;
        if after.disabled && !before.disabled {
            self.handle_operator(NeighborAction::Stop(None));
        } else if released {
            self.handle_operator(NeighborAction::Start);
        } else if matches!(self.stopped, Some(Stopped::ByPrefixLimit(_)))
            && pause != before.max_prefixes_restart_seconds
        {
            let pause = pause.map(|seconds| Duration::from_secs(seconds.into()));
            self.stop(CloseReason::silent("it is past its prefix limit", false), pause);
        } else if self.stopped.is_none() && settings.profile != old.profile {
            self.restart(CloseReason::with(reason::CONFIGURATION_CHANGE, old.profile.continues_in(&settings.profile)));
        } else if after.passive != before.passive {
            self.handle(Event::Reachable);
        }
        self.publish();
    }

    fn location_changed(&mut self, location: Location) {
        let before = std::mem::replace(&mut self.location, location);
        let cut = before.up && !(location.up && location.link == before.link);
        if cut && self.settings.profile.transport.direct && self.fsm.state() >= State::OpenSent {
            self.stop(CloseReason::silent("the link went down", false), Some(Duration::ZERO));
        }
        if location.up {
            self.handle(Event::Reachable);
        }
        self.publish();
    }

    /// Brings what is shown, and BFD, in line with the settings.
    pub(super) fn publish(&mut self) {
        let Settings { neighbor, profile } = &*self.settings;
        self.status.edit(|shown| {
            (shown.address, shown.kind) = (self.location.address, Some(profile.kind));
            (shown.description, shown.relationship) = (neighbor.description.clone(), neighbor.relationship);
            (shown.asn, shown.stopped) = (profile.asn.or(shown.asn), self.stopped.is_some());
        });
        // BFD starts with the first session. FRR resets BGP if it finds BFD up before that.
        let wanted = self.location.socket_address(0).filter(|_| neighbor.bfd && self.stopped.is_none());
        let Some((remote, local)) = wanted.zip(self.local_address) else { return self.bfd = None };
        let path = bfd::Path {
            remote,
            local,
            multihop: profile.transport.multihop || self.location.link.is_none() && !profile.transport.direct,
        };
        let timers = bfd::Timers::new(neighbor.bfd_interval_ms, neighbor.bfd_multiplier);
        let session = self.bfd.get_or_insert_with(|| {
            let commands = self.commands.clone();
            self.shared
                .bfd
                .add_session(&self.status.name, path, timers, move |how| drop(commands.send(Command::BfdFailed(how))))
        });
        session.change(path, timers);
    }
}
