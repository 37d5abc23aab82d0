//! Why a session does not come up, where TCP reports no error.
//!
//! A segment with the wrong MD5 signature or too low a TTL is dropped without an answer, so the connection only stalls.
//! The kernel counts such drops for the whole network namespace and not by sender. A count that rises is therefore
//! taken as the probable cause for each stalled neighbour whose settings could lead to it.

use std::time::{Duration, Instant};

use super::profile::Transport;

/// How long a drop or a refused connection is taken as a cause. Routers commonly dial every 120 s.
const EVIDENCE_LIFETIME: Duration = Duration::from_secs(150);

/// A reason for which the kernel drops TCP segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DropReason {
    WrongSignature,
    MissingSignature,
    UnexpectedSignature,
    LowTtl,
}

impl DropReason {
    const ALL: [DropReason; 4] =
        [DropReason::WrongSignature, DropReason::MissingSignature, DropReason::UnexpectedSignature, DropReason::LowTtl];

    /// The name of the kernel's counter, among the `TcpExt` ones.
    fn counter(self) -> &'static str {
        ["TCPMD5Failure", "TCPMD5NotFound", "TCPMD5Unexpected", "TCPMinTTLDrop"][self as usize]
    }

    /// Whether the segments of a session with these settings can be dropped for this reason.
    fn applies_to(self, transport: &Transport) -> bool {
        match self {
            DropReason::WrongSignature | DropReason::MissingSignature => transport.password.is_some(),
            DropReason::UnexpectedSignature => transport.password.is_none(),
            DropReason::LowTtl => transport.min_ttl.is_some(),
        }
    }
}

/// When each of the kernel's drop counters last rose.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct KernelDrops {
    counts: [Option<u64>; 4],
    last_rise: [Option<Instant>; 4],
}

impl KernelDrops {
    /// Reads the counters again. Where they cannot be read, no drop is ever seen.
    pub fn refresh(&mut self, now: Instant) {
        self.update(&std::fs::read_to_string("/proc/self/net/netstat").unwrap_or_default(), now);
    }

    fn update(&mut self, netstat: &str, now: Instant) {
        let mut lines = netstat.lines().filter(|line| line.starts_with("TcpExt:")).map(str::split_whitespace);
        let Some((names, values)) = lines.next().zip(lines.next()) else { return };
        for (name, value) in names.zip(values) {
            let Some(index) = DropReason::ALL.iter().position(|reason| reason.counter() == name) else { continue };
            let count = value.parse().ok();
            if std::mem::replace(&mut self.counts[index], count).is_some_and(|before| count > Some(before)) {
                self.last_rise[index] = Some(now);
            }
        }
    }

    /// The most recent drop after `since` that a session with these settings could have suffered.
    pub fn latest_for(&self, transport: &Transport, since: Instant, now: Instant) -> Option<DropReason> {
        let applying = DropReason::ALL.into_iter().filter(|reason| reason.applies_to(transport));
        let risen = applying.filter_map(|reason| Some((reason, self.last_rise[reason as usize]?)));
        let recent = risen.filter(|&(_, at)| at > since && now.saturating_duration_since(at) < EVIDENCE_LIFETIME);
        // A wrong signature says the most, as only a neighbour that is running and has a password can cause it.
        recent.max_by_key(|&(reason, at)| (reason == DropReason::WrongSignature, at)).map(|(reason, _)| reason)
    }
}

/// Why we reset a connection as soon as we had accepted it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    Unknown,
    Password,
    Ttl,
    LocalAddress,
    MaxSessions,
}

impl Refusal {
    /// The `reason` label of `peregrine_connections_refused_total`.
    pub fn label(self) -> &'static str {
        ["unknown", "password", "ttl", "local-address", "max-sessions"][self as usize]
    }

    /// The reason as a clause about the connection.
    pub fn text(self) -> &'static str {
        match self {
            Refusal::Unknown => "it is not a neighbor",
            Refusal::Password => "it was not made with the neighbor's password",
            Refusal::Ttl => "it came from too far away for ttl-security",
            Refusal::LocalAddress => "it was not made to the neighbor's local-address",
            Refusal::MaxSessions => "its range has reached max-sessions",
        }
    }
}

/// How far a neighbour's connection gets before nothing more happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stall {
    /// We do not dial, and it has not connected.
    NoConnection,
    /// Our SYN has no answer.
    NoAnswer,
    /// The connection is open, and the neighbour's kernel does not acknowledge what we send.
    Unacknowledged,
    /// The connection is open, and the neighbour's next message does not come.
    NoMessage,
}

/// The cause of a stall.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Diagnosis {
    Refused(Refusal),
    Dropped(DropReason),
    /// The neighbour's end is dropping our segments, or is not there.
    Ignored {
        connected: bool,
        has_password: bool,
        full_ttl: bool,
    },
}

impl Diagnosis {
    /// The cause of a neighbour's stall, if it has one and anything points to a cause. `last_heard` is when it last
    /// sent a message or we began to wait for one, and `refused` is the last connection from it that we reset.
    pub fn find(
        transport: &Transport,
        stall: Option<Stall>,
        refused: Option<(Refusal, Instant)>,
        (drops, last_heard): (&KernelDrops, Instant),
        now: Instant,
    ) -> Option<Diagnosis> {
        if let Some((refusal, at)) = refused
            && at > last_heard
            && now.saturating_duration_since(at) < EVIDENCE_LIFETIME
        {
            return Some(Diagnosis::Refused(refusal));
        }
        let stall = stall?;
        let connected = matches!(stall, Stall::Unacknowledged | Stall::NoMessage);
        // A completed handshake shows that the passwords match.
        let dropped = drops.latest_for(transport, last_heard, now).filter(|&it| !connected || it == DropReason::LowTtl);
        let (has_password, full_ttl) = (transport.password.is_some(), transport.ttl == u8::MAX);
        let ignored = matches!(stall, Stall::NoAnswer | Stall::Unacknowledged);
        dropped.map(Diagnosis::Dropped).or(ignored.then_some(Diagnosis::Ignored { connected, has_password, full_ttl }))
    }

    /// The cause in words.
    pub fn message(self) -> String {
        match self {
            Diagnosis::Refused(refusal) => format!("we refused its connection: {}", refusal.text()),
            Diagnosis::Dropped(reason) => {
                let (segments, cause) = match reason {
                    DropReason::WrongSignature => ("with a wrong MD5 signature", "the passwords probably differ"),
                    DropReason::MissingSignature => {
                        ("that lack an MD5 signature", "the neighbor probably has no password, or is not running")
                    }
                    DropReason::UnexpectedSignature => {
                        ("with an unexpected MD5 signature", "the neighbor probably has a password, and we have none")
                    }
                    DropReason::LowTtl => (
                        "whose TTL is too low for ttl-security",
                        "the neighbor probably lacks ttl-security, is more hops away than allowed, or is not running",
                    ),
                };
                format!("the kernel is dropping TCP segments {segments} ({}): {cause}", reason.counter())
            }
            Diagnosis::Ignored { connected, has_password, full_ttl } => {
                let what = if connected { "it does not acknowledge what we send" } else { "our SYN has no answer" };
                let password = match (connected, has_password) {
                    (true, _) => "",
                    (_, true) => ", have another MD5 password or none",
                    (_, false) => ", demand an MD5 password",
                };
                let ttl = if full_ttl { "" } else { ", demand ttl-security" };
                format!("{what}: it may be down{password}{ttl}, or be behind a firewall")
            }
        }
    }

    /// What the operator can do, if the cause is a setting of which we have evidence.
    pub fn fix(self) -> Option<&'static str> {
        match self {
            Diagnosis::Dropped(DropReason::LowTtl) | Diagnosis::Refused(Refusal::Ttl) => {
                Some("set `ttl-security` at both ends or at neither, and `multihop` to the distance")
            }
            Diagnosis::Dropped(_) | Diagnosis::Refused(Refusal::Password) => Some("give both ends the same `password`"),
            Diagnosis::Refused(Refusal::LocalAddress) => Some("have the neighbor connect to `local-address`"),
            Diagnosis::Ignored { connected: true, full_ttl: false, .. } => {
                Some("if the neighbor has ttl-security, set `ttl-security = true`")
            }
            Diagnosis::Refused(Refusal::Unknown | Refusal::MaxSessions) | Diagnosis::Ignored { .. } => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use peregrine_common::configuration::Config;

    use super::*;
    use crate::session::profile::Profile;

    fn transport(settings: &str) -> Transport {
        let file =
            format!("[router]\nasn = 1\nid = '10.0.0.1'\n[[neighbor]]\naddress = '10.0.0.2'\nasn = 2\n{settings}");
        let config = Config::parse(&file).unwrap();
        Profile::new(&config.router, &config.neighbors[0]).transport
    }

    /// The counters at `start`, and a second later with one more drop for `reason`.
    fn one_drop(reason: DropReason, start: Instant) -> KernelDrops {
        let mut drops = KernelDrops::default();
        for (seconds, more) in [(0, 0), (1, 1)] {
            let names = DropReason::ALL.map(DropReason::counter).join(" ");
            let counts = DropReason::ALL.map(|each| (7 + more * u8::from(each == reason)).to_string()).join(" ");
            drops.update(&format!("TcpExt: Other {names}\nTcpExt: 0 {counts}\n"), start + Duration::from_secs(seconds));
        }
        drops
    }

    #[test]
    fn a_drop_is_blamed_only_on_stalled_neighbors_whose_settings_could_cause_it_and_only_for_a_while() {
        let start = Instant::now();
        let find = |reason, settings, stall, [heard, now]: [u64; 2]| {
            let at = |seconds| start + Duration::from_secs(seconds);
            Diagnosis::find(&transport(settings), stall, None, (&one_drop(reason, start), at(heard)), at(now))
        };
        let waiting = Some(Stall::NoConnection);
        for (reason, suspect, innocent) in [
            (DropReason::WrongSignature, "password = 'a'", ""),
            (DropReason::MissingSignature, "password = 'a'", ""),
            (DropReason::UnexpectedSignature, "", "password = 'a'"),
            (DropReason::LowTtl, "ttl-security = true", ""),
        ] {
            assert_eq!(find(reason, suspect, waiting, [0, 5]), Some(Diagnosis::Dropped(reason)));
            assert_eq!(find(reason, innocent, waiting, [0, 5]), None, "{reason:?}");
            assert_eq!(find(reason, suspect, None, [0, 5]), None, "{reason:?} with no stall");
            assert_eq!(find(reason, suspect, waiting, [2, 5]), None, "{reason:?} before its last message");
            assert_eq!(find(reason, suspect, waiting, [0, 200]), None, "{reason:?} long ago");
        }
        assert_eq!(find(DropReason::WrongSignature, "password = 'a'", Some(Stall::NoMessage), [0, 5]), None);
    }
}
