//! Traffic from host 1 through a guest's router and to it, with every byte checked.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use peregrine_bench::lab::{Node, wait_until};
use socket2::{Domain, Protocol, Socket, Type};

use crate::machine::Guest;
use crate::router::{BEYOND, ECHO_PORT, ROUTER};

pub const TIMEOUT: Duration = Duration::from_secs(60);
/// How many pings are on their way at once. Every emulated NIC's ring holds that many.
const WINDOW: usize = 16;
const TCP_BYTES: usize = 256 << 10;

fn random_bytes(count: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(count as u64);
    (0..count).map(|_| random.u8(..)).collect()
}

/// Sends small and full-size pings, and TCP, in both families, through the router and to it.
pub fn check(guest: &Guest, mtu: usize) -> Result<()> {
    ping_sizes(guest, &[64, 1100, mtu - 1, mtu])?;
    for address in ROUTER {
        let server = SocketAddr::new(address.parse()?, ECHO_PORT);
        echo_by_tcp(guest.host(1), server).with_context(|| format!("TCP to {server}"))?;
    }
    for address in BEYOND {
        let listener = guest.host(2).enter(|| Ok(TcpListener::bind((address, 0))?))?;
        let server = listener.local_addr()?;
        // If no connection comes, the thread is left waiting, as the test has failed.
        thread::spawn(move || {
            let (stream, _) = listener.accept()?;
            std::io::copy(&mut &stream, &mut &stream)
        });
        echo_by_tcp(guest.host(1), server).with_context(|| format!("TCP to {server}"))?;
    }
    Ok(())
}

fn echo_by_tcp(from: &Node, server: SocketAddr) -> Result<()> {
    let stream = from.enter(|| Ok(TcpStream::connect_timeout(&server, TIMEOUT)?))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let (sent, mut echoed) = (random_bytes(TCP_BYTES), Vec::new());
    thread::scope(|scope| {
        scope.spawn(|| (&stream).write_all(&sent).and_then(|()| stream.shutdown(Shutdown::Write)));
        (&stream).read_to_end(&mut echoed)
    })
    .with_context(|| format!("{} of {TCP_BYTES} bytes came back", echoed.len()))?;
    ensure!(echoed == sent, "other bytes came back, {} of them", echoed.len());
    Ok(())
}

/// Sends one ping of each size of IP packet, in both families, through the router and to it. None may be lost.
pub fn ping_sizes(guest: &Guest, sizes: &[usize]) -> Result<()> {
    let ping = |address: &str, tries| {
        ping(guest.host(1), address.parse()?, sizes, tries).with_context(|| format!("pinging {address}"))
    };
    BEYOND.iter().try_for_each(|address| ping(address, 1).map(drop))?;
    // Linux leaves out a reply while an emulated NIC is slow to give its earlier ones back. So a ping to the router may
    // be repeated, but every request must have arrived.
    let before = requests_received(guest)?;
    let sent = ROUTER.iter().map(|address| ping(address, 30)).sum::<Result<u64>>()?;
    wait_until("every request to reach the router", || {
        let arrived = requests_received(guest)? - before;
        ensure!(arrived >= sent, "{arrived} of {sent} did");
        Ok(true)
    })
}

/// How many echo requests the guest's kernel has received.
fn requests_received(guest: &Guest) -> Result<u64> {
    let counters = guest.sh("nstat -asz IcmpInEchos Icmp6InEchos")?;
    Ok(counters.lines().filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok()).sum())
}

/// Sends a ping of each size up to `tries` times, until it is answered, and gives how many it sent. Sizes too small
/// for the headers are left out.
pub fn ping(from: &Node, to: IpAddr, sizes: &[usize], tries: u32) -> Result<u64> {
    const ICMP_BYTES: usize = 8;
    let (domain, protocol, request, ip_bytes) = match to {
        IpAddr::V4(_) => (Domain::IPV4, Protocol::ICMPV4, 8, 20),
        IpAddr::V6(_) => (Domain::IPV6, Protocol::ICMPV6, 128, 40),
    };
    // The kernel fills in the identifier and checksum of a ping socket's requests, and checks those of the replies.
    from.enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/ping_group_range", "0 0")?))?;
    let socket = from.enter(|| Ok(Socket::new(domain, Type::DGRAM, Some(protocol))?))?;
    socket.connect(&SocketAddr::new(to, 0).into())?;
    socket.set_read_timeout(Some(TIMEOUT / tries))?;
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(4 << 20))?;
    let (data, mut reply) = (random_bytes(1 << 14), vec![0; 1 << 16]);
    let sizes: Vec<_> = sizes.iter().copied().filter(|&size| size >= ip_bytes + ICMP_BYTES).collect();
    let payload = |size: usize| data.get(..size - ip_bytes - ICMP_BYTES);
    let mut sent = 0;
    for window in sizes.chunks(WINDOW) {
        let mut awaited = window.to_vec();
        for _ in 0..tries {
            for &size in &awaited {
                socket.send(&[&[request, 0, 0, 0, 0, 0, 0, 0], payload(size).context("too large")?].concat())?;
                sent += 1;
            }
            while !awaited.is_empty()
                && let Ok(length) = (&socket).read(&mut reply)
            {
                let size = ip_bytes + length;
                ensure!(Some(&reply[ICMP_BYTES..length]) == payload(size), "a reply of {size} bytes has other bytes");
                awaited.retain(|&other| other != size);
            }
        }
        ensure!(awaited.is_empty(), "no reply of {awaited:?} bytes");
    }
    Ok(sent)
}
