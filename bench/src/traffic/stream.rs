//! A steady one-way stream of numbered UDP packets, which tells exactly which were lost and when they were sent.

#![allow(unsafe_code, reason = "it sets a thread's priority")]

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::unix::thread::JoinHandleExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};

use super::wire::RECEIVE_BUFFER;
use crate::lab::{Node, PATIENCE, wait_within};

/// The sender stops by itself after this many seconds' worth of packets.
const LONGEST_SECONDS: usize = 900;
/// The most packets sent at once to catch up after the sender was kept off the processor.
const LARGEST_BURST: u32 = 32;
/// How long packets may still be on their way when the stream ends.
const STRAGGLERS: Duration = Duration::from_secs(2);

/// A running stream. Dropping it ends it.
#[must_use = "dropping a stream ends it"]
pub struct Stream {
    shared: Arc<Shared>,
    /// The sending thread, which returns the time at which it sent each packet.
    sender: Option<JoinHandle<Vec<Instant>>>,
    sinks: usize,
}

/// The state that the sender and the sinks share. It has no lock, so that nothing can delay the sender.
#[derive(Default)]
struct Shared {
    sent: AtomicUsize,
    /// For each packet, the index of the sink that it reached plus one, or 0 if it has not arrived.
    arrivals: Vec<AtomicU8>,
    stop_sending: AtomicBool,
    stop_receiving: AtomicBool,
}

/// What became of a stream's packets.
pub struct Outcome {
    pub sent: usize,
    /// When each lost packet was sent.
    pub lost: Vec<Instant>,
    /// How many packets each sink received.
    pub received: Vec<usize>,
    /// When each packet was sent, and the sink that it reached.
    pub packets: Vec<(Instant, Option<u8>)>,
}

impl Stream {
    /// Sends `rate` packets a second from `source` to each of `destinations` in turn. They may be of both families,
    /// and each must be an address of the `sinks`.
    pub fn start(source: &Node, sinks: &[&Node], destinations: &[IpAddr], rate: u32) -> Result<Stream> {
        ensure!(!destinations.is_empty() && rate > 0, "a stream needs a destination and a rate");
        let arrivals = (0..rate as usize * LONGEST_SECONDS).map(|_| AtomicU8::new(0)).collect();
        let shared = Arc::new(Shared { arrivals, ..Shared::default() });
        let mut stream = Stream { shared, sender: None, sinks: sinks.len() };
        let mut port = 0;
        for (index, sink) in (0..u8::MAX).zip(sinks) {
            let socket = sink.enter(|| Ok(UdpSocket::bind((Ipv6Addr::UNSPECIFIED, port))?))?;
            port = socket.local_addr()?.port();
            setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)?;
            socket.set_read_timeout(Some(Duration::from_millis(100)))?;
            let shared = stream.shared.clone();
            thread::spawn(move || shared.receive(&socket, index));
        }

        let socket = source.enter(|| Ok(UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?))?;
        let targets: Vec<_> = destinations.iter().map(|&address| SocketAddr::new(address, port)).collect();
        let shared = stream.shared.clone();
        stream.sender = Some(thread::spawn(move || shared.send(&socket, &targets, Duration::from_secs(1) / rate)));
        Ok(stream)
    }

    /// Gives the sender real-time priority, so that it keeps its pace on a busy machine. False if that is not allowed.
    pub fn make_punctual(&self) -> bool {
        self.sender.as_ref().is_some_and(|sender| {
            let priority = libc::sched_param { sched_priority: 1 };
            // SAFETY: the thread has not been joined, so its id is valid, and the pointer is to a live value.
            unsafe { libc::pthread_setschedparam(sender.as_pthread_t(), libc::SCHED_FIFO, &priority) == 0 }
        })
    }

    /// Waits until `count` packets in a row, all sent after this call, have arrived.
    pub fn wait_flowing(&self, count: usize) -> Result<()> {
        self.wait_run(PATIENCE, count, |sink| sink.is_some())
    }

    /// Like [`Stream::wait_flowing`], but they must arrive at one sink, within `limit`.
    pub fn wait_flowing_to(&self, sink: u8, count: usize, limit: Duration) -> Result<()> {
        self.wait_run(limit, count, |reached| reached == Some(sink))
    }

    fn wait_run(&self, limit: Duration, count: usize, wanted: impl Fn(Option<u8>) -> bool) -> Result<()> {
        let mut from = self.shared.sent.load(Relaxed);
        wait_within(limit, &format!("{count} packets in a row to arrive"), || {
            let recent = &self.shared.arrivals[from..self.shared.sent.load(Relaxed)];
            from += recent.len().saturating_sub(4 * count + 1000);
            Ok(recent.split(|arrival| !wanted(sink_of(arrival))).any(|run| run.len() >= count).then_some(()))
        })
    }

    /// Stops sending, and waits for the packets that are on their way.
    pub fn finish(mut self) -> Result<Outcome> {
        self.shared.stop_sending.store(true, Relaxed);
        let times = self.sender.take().and_then(|sender| sender.join().ok()).context("the sender failed")?;
        let arrivals = self.shared.arrivals[..times.len()].iter().map(sink_of);
        // A timeout here only means that some packets were lost.
        let _ = wait_within(STRAGGLERS, "the last packets", || {
            Ok(arrivals.clone().rev().take(1000).all(|sink| sink.is_some()).then_some(()))
        });

        let packets: Vec<_> = times.into_iter().zip(arrivals).collect();
        let reaching = |sink| packets.iter().filter(move |packet| packet.1 == sink);
        Ok(Outcome {
            sent: packets.len(),
            lost: reaching(None).map(|packet| packet.0).collect(),
            received: (0..self.sinks).map(|sink| reaching(Some(sink as u8)).count()).collect(),
            packets,
        })
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shared.stop_sending.store(true, Relaxed);
        self.shared.stop_receiving.store(true, Relaxed);
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} sent, {} lost, received {:?}", self.sent, self.lost.len(), self.received)
    }
}

fn sink_of(arrival: &AtomicU8) -> Option<u8> {
    arrival.load(Relaxed).checked_sub(1)
}

impl Shared {
    fn send(&self, socket: &UdpSocket, targets: &[SocketAddr], interval: Duration) -> Vec<Instant> {
        let (mut due, mut times) = (Instant::now(), Vec::with_capacity(self.arrivals.len()));
        for (number, target) in (0..self.arrivals.len()).zip(targets.iter().cycle()) {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if self.stop_sending.load(Relaxed) {
                break;
            }
            let now = Instant::now();
            due = due.max(now - interval * LARGEST_BURST) + interval;
            times.push(now);
            self.sent.store(times.len(), Relaxed);
            // A packet that the source cannot send counts as lost.
            let _ = socket.send_to(&(number as u64).to_be_bytes(), target);
        }
        times
    }

    fn receive(&self, socket: &UdpSocket, sink: u8) {
        let mut number = [0; 8];
        while !self.stop_receiving.load(Relaxed) {
            if let Ok(8) = socket.recv(&mut number)
                && let Some(arrival) = self.arrivals.get(u64::from_be_bytes(number) as usize)
            {
                arrival.store(sink + 1, Relaxed);
            }
        }
    }
}
