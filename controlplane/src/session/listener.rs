//! The listening sockets, and the TCP MD5 keys that they must have before a neighbour's SYN arrives.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::task::{Context, Poll};

use peregrine_common::configuration::{Router, Secret};
use peregrine_common::problems::{self, Problem};
use peregrine_common::{Family, Prefix};
use tokio::net::{TcpListener, TcpStream};

use super::socket;

pub(super) type Keys = BTreeMap<Prefix, Secret>;

/// The kind of [`Problem`] for an address that we cannot listen on.
const CANNOT_LISTEN: &str = "bgp-listen";

fn listen_problem(address: SocketAddr, error: &io::Error) -> Problem {
    let port = address.port();
    let problem =
        |cause| Problem::error(CANNOT_LISTEN, "BGP", format!("cannot listen on {address}: {cause}; retrying"));
    match error.kind() {
        ErrorKind::AddrInUse => problem(format!("port {port} is taken by another program"))
            .with_fix(format!("stop the program that `ss -ltnp sport = {port}` names, or change `listen` or `port`")),
        ErrorKind::PermissionDenied => problem("it needs root or CAP_NET_BIND_SERVICE".into()),
        _ => problem(error.to_string()),
    }
}

#[derive(Default)]
pub(super) struct Listeners {
    /// For each address, its socket once that is open.
    sockets: BTreeMap<SocketAddr, Option<TcpListener>>,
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
            self.sockets.entry(SocketAddr::new(address, router.port)).or_default();
        }
        self.retry();
    }

    /// Opens the sockets that are not open, and reports those that still cannot be opened.
    pub fn retry(&mut self) {
        self.paused = false;
        let mut failures = Vec::new();
        for (&address, socket) in self.sockets.iter_mut().filter(|(_, socket)| socket.is_none()) {
            let keys = self.keys.iter().filter(|(prefix, _)| prefix.family() == Family::of(address.ip()));
            match socket::listen(address, keys) {
                Ok(listener) => {
                    tracing::info!("listening on {address}");
                    *socket = Some(listener);
                }
                // A kernel without IPv6 has no IPv6 neighbours to listen for.
                Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) && address.ip().is_unspecified() => {}
                Err(error) => failures.push(listen_problem(address, &error)),
            }
        }
        // Other addresses most likely fail for the same reason, and are named once this one is mended.
        problems::replace(CANNOT_LISTEN, failures.into_iter().take(1));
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
