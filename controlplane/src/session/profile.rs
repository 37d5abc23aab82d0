//! The settings that a session is built on: those in its OPEN, and those of its TCP connection.
//!
//! A reload resets a session exactly when its profile differs, so whatever is not here must apply to a live session.

use std::net::IpAddr;

use peregrine_common::configuration::{AddPath, Config, Endpoint, Neighbor, PeerKind, Relationship, Router, Secret};
use peregrine_common::{AfiSafi, Asn, PerAfiSafi};

use super::Startup;
use crate::wire::capabilities::{Capabilities, GracefulRestart, role};
use crate::wire::negotiation::Open;
use crate::wire::notification::{Notification, reason};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Profile {
    pub kind: PeerKind,
    /// The neighbour's AS. `None` accepts any external AS.
    pub asn: Option<Asn>,
    /// Our own AS numbers, which a neighbour without `asn` may not have.
    own_asns: Vec<Asn>,
    /// Our OPEN, with the R and F bits clear.
    open: Open,
    require_role: bool,
    pub transport: Transport,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Transport {
    pub port: u16,
    pub local_address: Option<IpAddr>,
    pub interface: Option<String>,
    /// The neighbour must be on a link of ours.
    pub direct: bool,
    /// The neighbour is configured as more than one hop away.
    pub multihop: bool,
    pub ttl: u8,
    /// The least TTL that we accept, with GTSM (RFC 5082).
    pub min_ttl: Option<u8>,
    pub password: Option<Secret>,
}

impl Profile {
    pub fn new(router: &Router, neighbor: &Neighbor) -> Profile {
        let kind = neighbor.kind(router);
        let own_asn = neighbor.own_asn(router);
        let capabilities = capabilities(neighbor, kind);
        let mut own_asns = Vec::new();
        if neighbor.asn.is_none() {
            own_asns.extend([own_asn, router.asn].iter().chain(&router.confederation_members));
            own_asns.sort();
        }
        let hops = neighbor.multihop.map(|hops| hops.max(1));
        Profile {
            kind,
            asn: neighbor.asn,
            own_asns,
            require_role: neighbor.require_role && capabilities.role.is_some(),
            open: Open {
                asn: own_asn,
                hold_seconds: neighbor.hold_seconds,
                id: router.id,
                capabilities,
                extended_parameters: neighbor.extended_parameters,
            },
            transport: Transport {
                port: neighbor.port,
                local_address: neighbor.local_address,
                interface: neighbor.interface.clone(),
                direct: kind != PeerKind::Internal && hops.unwrap_or(1) == 1,
                multihop: hops.unwrap_or(1) > 1,
                ttl: match kind {
                    _ if neighbor.ttl_security => u8::MAX,
                    PeerKind::Internal => hops.unwrap_or(u8::MAX),
                    _ => hops.unwrap_or(1),
                },
                min_ttl: neighbor.ttl_security.then(|| u8::MAX - (hops.unwrap_or(1) - 1)),
                password: neighbor.password.clone(),
            },
        }
    }

    /// Our OPEN, with the R and F bits of `startup`.
    pub fn open(&self, startup: Startup) -> Open {
        let mut open = self.open.clone();
        let Capabilities { restart, long_lived, .. } = &mut open.capabilities;
        for &family in AfiSafi::ALL {
            if let Some(restart) = restart {
                restart.restarting = startup.restarting;
                restart.forwarding[family] = restart.forwarding[family].map(|_| startup.forwarding_preserved);
            }
            if let Some((_, forwarding)) = long_lived.as_mut().and_then(|families| families[family].as_mut()) {
                *forwarding = startup.forwarding_preserved;
            }
        }
        open
    }

    /// Whether routes exchanged under this profile may be kept while the session comes back under `new`.
    pub fn continues_in(&self, new: &Profile) -> bool {
        let identity =
            |profile: &Profile| (profile.kind, profile.asn, profile.open.asn, profile.open.capabilities.role);
        identity(self) == identity(new) && new.open.capabilities.restart.is_some()
    }

    /// Checks the neighbour's OPEN against the configuration, or says what to send and why.
    pub fn accepts(&self, theirs: &Open) -> Result<(), (Notification, String)> {
        let refuse = |reason, why: String| Err((Notification::from(reason), why));
        match self.asn {
            Some(asn) if asn != theirs.asn => {
                return refuse(reason::BAD_PEER_AS, format!("it is AS {}, not {asn}", theirs.asn));
            }
            None if self.own_asns.contains(&theirs.asn) => {
                return refuse(reason::BAD_PEER_AS, format!("it is AS {}, which is not external", theirs.asn));
            }
            _ => {}
        }
        // Only an external neighbour may share our identifier (RFC 6286 section 2.2).
        if self.kind != PeerKind::External && theirs.id == self.open.id {
            return refuse(reason::BAD_IDENTIFIER, format!("it has our own router ID, {}", theirs.id));
        }
        // The two roles must be counterparts (RFC 9234 section 4.2).
        match (self.open.capabilities.role, theirs.capabilities.role) {
            (Some(ours), Some(theirs)) if theirs != counterpart(ours) => {
                let (said, wanted) = (role_name(theirs), role_name(counterpart(ours)));
                return refuse(reason::ROLE_MISMATCH, format!("it calls itself our {said}, not our {wanted}"));
            }
            (_, None) if self.require_role => return refuse(reason::ROLE_MISMATCH, "it sent no role".into()),
            _ => {}
        }
        if !self.open.agree(theirs).families.any() {
            let refusal =
                Notification::new(reason::UNSUPPORTED_CAPABILITY, &self.open.capabilities.multiprotocol_bytes());
            return Err((refusal, "it carries none of the configured families".into()));
        }
        Ok(())
    }
}

fn capabilities(neighbor: &Neighbor, kind: PeerKind) -> Capabilities {
    let families = PerAfiSafi::from_fn(|family| neighbor.families.contains(&family));
    let only_if =
        |wanted: bool| if wanted { PerAfiSafi::from_unicast(neighbor.family_set()) } else { PerAfiSafi::default() };
    let link_local = match neighbor.endpoint {
        Endpoint::LinkLocal(..) | Endpoint::Interface(_) => true,
        Endpoint::Range(range) => peregrine_common::is_link_local(range.address()),
        Endpoint::Address(_) => false,
    };
    let stale_seconds = neighbor.long_lived_stale_seconds;
    Capabilities {
        families: Some(families),
        four_octet_asn: neighbor.four_octet_asn,
        route_refresh: true,
        enhanced_refresh: true,
        extended_messages: neighbor.extended_messages,
        extended_next_hop: families[AfiSafi::Ipv4Unicast] && neighbor.extended_next_hop.unwrap_or(link_local),
        add_path_receive: only_if(matches!(neighbor.add_path, AddPath::Receive | AddPath::Both)),
        add_path_send: only_if(matches!(neighbor.add_path, AddPath::Send | AddPath::Both)),
        role: neighbor.relationship.filter(|_| kind == PeerKind::External).map(|theirs| match theirs {
            Relationship::Customer => role::PROVIDER,
            Relationship::Provider => role::CUSTOMER,
            Relationship::Peer => role::PEER,
            Relationship::Rs => role::RS_CLIENT,
            Relationship::RsClient => role::RS,
        }),
        restart: neighbor.graceful_restart.then(|| GracefulRestart {
            restarting: false,
            notification: true,
            seconds: neighbor.restart_seconds,
            forwarding: PerAfiSafi::from_fn(|family| families[family].then_some(false)),
        }),
        long_lived: (neighbor.graceful_restart && stale_seconds > 0)
            .then(|| PerAfiSafi::from_fn(|family| families[family].then_some((stale_seconds, false)))),
    }
}

fn counterpart(ours: u8) -> u8 {
    match ours {
        role::PROVIDER => role::CUSTOMER,
        role::CUSTOMER => role::PROVIDER,
        role::RS => role::RS_CLIENT,
        role::RS_CLIENT => role::RS,
        _ => role::PEER,
    }
}

fn role_name(role: u8) -> String {
    match role {
        role::PROVIDER => "provider".into(),
        role::RS => "route server".into(),
        role::RS_CLIENT => "route server client".into(),
        role::CUSTOMER => "customer".into(),
        role::PEER => "peer".into(),
        _ => format!("role {role}"),
    }
}

/// The `[[neighbor]]` tables of `old` whose sessions would reset or end under `new`.
pub fn planned_resets(old: &Config, new: &Config) -> Vec<Endpoint> {
    let running = new.neighbors.iter().filter(|neighbor| !neighbor.disabled);
    let profiles: foldhash::HashMap<_, _> =
        running.map(|neighbor| (&neighbor.endpoint, Profile::new(&new.router, neighbor))).collect();
    let differs = |neighbor: &&Neighbor| profiles.get(&neighbor.endpoint) != Some(&Profile::new(&old.router, neighbor));
    let reset = old.neighbors.iter().filter(|neighbor| !neighbor.disabled).filter(differs);
    reset.map(|neighbor| neighbor.endpoint.clone()).collect()
}
