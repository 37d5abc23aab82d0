//! Which neighbour an incoming connection is from, and whether it may have it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use peregrine_common::configuration::{Endpoint, Secret};
use peregrine_common::{Prefix, is_link_local};
use tokio::net::TcpStream;

use super::{Handle, Manager};
use crate::session::diagnosis::Refusal;
use crate::session::peer::Command;
use crate::session::socket;

impl Manager {
    /// Hands a connection to its neighbour's task, or resets it.
    pub(super) fn accept(&mut self, stream: TcpStream, remote: SocketAddr) {
        // Discovery may set a key for this address, which the connection was not made with.
        let key_in_force = self.listeners.key_for(Prefix::host(remote.ip())).cloned();
        let key = self.endpoint_of(remote);
        let admitted = key.as_ref().ok_or(Refusal::Unknown).and_then(|key| self.admit(key, &stream, key_in_force));
        let refusal = match admitted {
            Ok(peer) => {
                peer.accepted_at = Instant::now();
                return peer.send(Command::Accepted(stream));
            }
            Err(refusal) => refusal,
        };
        // A reset leaves no state behind in our kernel.
        let _ = socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO));
        self.shared.metrics.refused.with_label_values(&[refusal.label()]).inc();
        if let Some(note) = self.log_limit.admit() {
            tracing::info!("refused a connection from {}: {}{note}", remote.ip(), refusal.text());
        }
        if let Some(peer) = key.and_then(|key| self.peers.get(&key)) {
            peer.send(Command::Refused(refusal));
        }
    }

    /// The endpoint that a neighbour at `remote` would have.
    fn endpoint_of(&mut self, remote: SocketAddr) -> Option<Endpoint> {
        let address = remote.ip();
        let link = match remote {
            SocketAddr::V6(remote) if is_link_local(address) => remote.scope_id(),
            _ => return Some(Endpoint::Address(address)),
        };
        let interface = self.host.links.get(&link)?.name.clone();
        let (numbered, unnumbered) = (Endpoint::LinkLocal(address, interface.clone()), Endpoint::Interface(interface));
        self.discovered(address, link);
        let is_there = self.peers.get(&unnumbered).is_some_and(|peer| peer.location.address == Some(address));
        Some(if is_there && !self.tables.all.contains_key(&numbered) { unnumbered } else { numbered })
    }

    /// The neighbour at `key`, started if it is a new one of a range, unless the connection does not fit its settings.
    fn admit(&mut self, key: &Endpoint, stream: &TcpStream, password: Option<Secret>) -> Result<&mut Handle, Refusal> {
        let settings = self.tables.find(key).ok_or(Refusal::Unknown)?.clone();
        let transport = &settings.profile.transport;
        if transport.password.is_some() && transport.password != password {
            return Err(Refusal::Password);
        }
        if transport.min_ttl.is_some_and(|least| socket::syn_ttl(stream).is_some_and(|ttl| ttl < least)) {
            return Err(Refusal::Ttl);
        }
        if transport.local_address.is_some_and(|wanted| !stream.local_addr().is_ok_and(|local| local.ip() == wanted)) {
            return Err(Refusal::LocalAddress);
        }
        if !self.peers.contains_key(key) {
            let range = &settings.neighbor.endpoint;
            let members = self.peers.values().filter(|peer| peer.settings.neighbor.endpoint == *range).count();
            if members >= settings.neighbor.max_sessions as usize {
                return Err(Refusal::MaxSessions);
            }
            self.start_peer(key.clone(), settings);
        }
        self.peers.get_mut(key).ok_or(Refusal::Unknown)
    }
}
