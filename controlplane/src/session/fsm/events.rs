//! What goes into the state machine and what comes out.

use std::time::Duration;

use peregrine_common::api::controlplane::State;

use crate::wire::frame::Kind;
use crate::wire::negotiation::Open;
use crate::wire::notification::Notification;

/// Which of a neighbour's two connections.
pub(crate) type Slot = usize;

/// The settings that may change under a live session.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub passive: bool,
    pub connect_retry: Duration,
    /// The send hold time: `None` for the default of RFC 9687, and zero for no timer.
    pub send_hold: Option<Duration>,
}

#[derive(Clone, Debug)]
pub(crate) enum Event {
    Start,
    /// Ends every connection, and stays Idle for `pause`, or until the next start.
    Stop {
        close: CloseReason,
        pause: Option<Duration>,
    },
    /// The way to the neighbour has just opened, so there is no point in waiting to dial.
    Reachable,
    Expired(Timer),
    /// A connection that we `dialled`, or accepted, and the OPEN for it.
    Connected {
        dialled: bool,
        open: Open,
    },
    DialFailed(String),
    /// The connection ended without a NOTIFICATION.
    Lost(Slot, String),
    Open(Slot, Open),
    Keepalive(Slot),
    /// One or more UPDATE messages. An established session reports its ROUTE-REFRESH messages this way too.
    Update(Slot),
    RouteRefresh(Slot),
    Notification(Slot, Notification),
    /// A malformed message arrived, which this NOTIFICATION answers.
    Malformed(Slot, Notification),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timer {
    ConnectRetry,
    IdleHold,
    Hold(Slot),
    Keepalive(Slot),
    SendHold(Slot),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Start a TCP connection, abandoning any attempt in progress.
    Dial,
    CancelDial,
    /// Put the connection just reported in this slot, and send it this OPEN. Without this action it is refused.
    Adopt(Slot, Open),
    SendKeepalive(Slot),
    /// The session is established, with our OPEN and the neighbour's.
    Establish(Slot, Box<(Open, Open)>),
    Close(Slot, CloseReason),
    Log {
        from: State,
        to: State,
        cause: String,
    },
}

/// How a connection ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CloseReason {
    pub cause: String,
    /// The NOTIFICATION to send first.
    pub send: Option<Notification>,
    /// The routes may be kept as stale. The machine clears it where the OPENs do not allow that.
    pub graceful: bool,
    /// The neighbour closed the connection without a NOTIFICATION.
    pub lost: bool,
}

impl Event {
    /// The type of the message that this event reports, if it reports one that could be unexpected.
    pub fn message_type(&self) -> Option<Kind> {
        match self {
            Event::Open(..) | Event::Malformed(_, Notification { reason: (2, _), .. }) => Some(Kind::Open),
            Event::Update(_) | Event::Malformed(_, Notification { reason: (3, _), .. }) => Some(Kind::Update),
            Event::RouteRefresh(_) | Event::Malformed(_, Notification { reason: (7, _), .. }) => Some(Kind::Refresh),
            Event::Keepalive(_) => Some(Kind::Keepalive),
            _ => None,
        }
    }
}

impl CloseReason {
    /// A close for which we send no NOTIFICATION.
    pub fn silent(cause: impl Into<String>, graceful: bool) -> CloseReason {
        CloseReason { cause: cause.into(), send: None, graceful, lost: false }
    }

    /// A close by the neighbour, with no NOTIFICATION.
    pub fn lost(cause: impl Into<String>) -> CloseReason {
        CloseReason { lost: true, ..CloseReason::silent(cause, true) }
    }

    /// A close for which we send `notification`.
    pub fn with(notification: impl Into<Notification>, graceful: bool) -> CloseReason {
        let notification = notification.into();
        CloseReason { cause: format!("sent {notification}"), send: Some(notification), graceful, lost: false }
    }
}
