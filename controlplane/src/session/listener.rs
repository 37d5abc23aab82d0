//! The listening sockets, and the TCP MD5 keys that they must have before a neighbour's SYN arrives.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::task::{Context, Poll};

use peregrine_common::configuration::{Router, Secret};
use peregrine_common::{Family, Prefix};
use tokio::net::{TcpListener, TcpStream};

use super::socket;

pub(super) type Keys = BTreeMap<Prefix, Secret>;

#[derive(Default)]
pub(super) struct Listeners {
    /// For each address, its socket or why there is none.
    sockets: BTreeMap<SocketAddr, Result<TcpListener, String>>,
    keys: Keys,
    /// `accept` has failed for want of descriptors or memory, and would only fail again at once.
    paused: bool,
}

impl Listeners {
    pub fn configure(&mut self, router: &Router) {
        let all = Family::ALL.map(Family::unspecified);
        let addresses = if router.listen.is_empty() { &all[..] } else { &router.listen };
        self.sockets.retain(|address, _| address.port() == router.port && addresses.contains(&address.ip()));
        for &address in addresses {
            self.sockets.entry(SocketAddr::new(address, router.port)).or_insert(Err(String::new()));
        }
        self.retry();
    }

    /// Opens the sockets that are not open. Each new failure is logged once.
    pub fn retry(&mut self) {
        self.paused = false;
        for (&address, socket) in &mut self.sockets {
            let Err(before) = socket else { continue };
            let keys = self.keys.iter().filter(|(prefix, _)| prefix.family() == Family::of(address.ip()));
            let result = socket::listen(address, keys).map_err(|error| match error.kind() {
                std::io::ErrorKind::AddrInUse => format!("port {} is taken by another program", address.port()),
                std::io::ErrorKind::PermissionDenied => "it needs root or CAP_NET_BIND_SERVICE".into(),
                _ => error.to_string(),
            });
            match &result {
                Ok(_) => tracing::info!("listening on {address}"),
                Err(error) if error != before => tracing::error!("cannot listen on {address}: {error}; retrying"),
                Err(_) => {}
            }
            *socket = result;
        }
    }

    pub fn set_keys(&mut self, keys: Keys) {
        let gone = self.keys.keys().filter(|prefix| !keys.contains_key(prefix)).map(|prefix| (prefix, None));
        let changed = keys.iter().filter(|(prefix, key)| self.keys.get(prefix) != Some(key));
        for (&prefix, key) in changed.map(|(prefix, key)| (prefix, Some(key))).chain(gone) {
            let sockets = self.sockets.iter().filter(|(address, _)| Family::of(address.ip()) == prefix.family());
            for socket in sockets.flat_map(|(_, socket)| socket) {
                if let Err(error) = socket::set_key(socket, prefix, key) {
                    tracing::error!("neighbor {prefix}: {error}");
                }
            }
        }
        self.keys = keys;
    }

    /// The key that the kernel demands of the addresses in `prefix`.
    pub fn key_for(&self, prefix: Prefix) -> Option<&Secret> {
        (0..=prefix.length()).rev().find_map(|length| self.keys.get(&prefix.shortened(length)))
    }

    pub fn poll_accept(&mut self, context: &mut Context<'_>) -> Poll<(TcpStream, SocketAddr)> {
        for socket in self.sockets.values().flatten() {
            while !self.paused {
                match socket.poll_accept(context) {
                    Poll::Ready(Ok(accepted)) => return Poll::Ready(accepted),
                    Poll::Ready(Err(error)) => {
                        let scarce = [libc::EMFILE, libc::ENFILE, libc::ENOBUFS, libc::ENOMEM];
                        if error.raw_os_error().is_some_and(|code| scarce.contains(&code)) {
                            tracing::error!("cannot accept a connection: {error}");
                            self.paused = true;
                        }
                    }
                    Poll::Pending => break,
                }
            }
        }
        Poll::Pending
    }
}
