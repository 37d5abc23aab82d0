//! Times the whole pipeline on the smallest UDP frames: parsing, checks, lookup and rewriting, without any socket.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use peregrine_dataplane::pipeline::{Frame, Outcome, Pipeline};

use super::BATCH;
use super::router::{INGRESS, INGRESS_MAC, Router, VLAN_IN, VLAN_OUT};
use crate::forward::edge;
use crate::traffic::packet::{ETHERNET, Packet, set_ipv4_checksum};

/// The distance between frames: an AF_XDP buffer plus one cache line, so that the frames do not all share a cache set.
const STRIDE: usize = 2048 + 64;

/// The length of a tagged frame's Ethernet header.
const TAGGED: usize = ETHERNET + 4;

/// Measures the pipeline on plain traffic, in millions of packets a second.
pub(super) fn rate(router: &Router, destinations: &[IpAddr], duration: Duration) -> Result<f64> {
    let (source, data) = if destinations[0].is_ipv4() { ("10.1.0.2", 18) } else { ("fd00:1::2", 0) };
    let template = Packet::udp(source.parse()?, destinations[0], (9, 9), &vec![0; data]).frame([2; 6], INGRESS_MAC);
    let write = |_, &destination: &IpAddr, buffer: &mut [u8]| {
        buffer[..template.len()].copy_from_slice(&template);
        set_addresses(&mut buffer[ETHERNET..], None, destination);
        template.len()
    };
    time(router, destinations, duration, write, |_| true)
}

/// Measures the pipeline on the edge case's traffic, between pairs of a source and a destination.
pub(super) fn edge_rate(router: &Router, pairs: &[(IpAddr, IpAddr)], duration: Duration) -> Result<f64> {
    let templates = [0, 1, 2].map(|index| edge::frame(index, pairs[0], ([2; 6], INGRESS_MAC), Some(VLAN_IN)));
    let write = |index: usize, &(source, destination): &(IpAddr, IpAddr), buffer: &mut [u8]| {
        let template = &templates[index % templates.len()];
        buffer[..template.len()].copy_from_slice(template);
        set_addresses(&mut buffer[TAGGED..], Some(source), destination);
        template.len()
    };
    let is_right = |frame: &[u8]| {
        let number = |at: usize| usize::from(u16::from_be_bytes([frame[at], frame[at + 1]]));
        let length = if pairs[0].0.is_ipv4() { number(TAGGED + 2) } else { 40 + number(TAGGED + 4) };
        number(ETHERNET) == usize::from(VLAN_OUT) && frame.len() == TAGGED + length
    };
    time(router, pairs, duration, write, is_right)
}

fn set_addresses(packet: &mut [u8], source: Option<IpAddr>, destination: IpAddr) {
    for (place, address) in [source, Some(destination)].into_iter().enumerate() {
        match address {
            Some(IpAddr::V4(address)) => packet[12 + 4 * place..][..4].copy_from_slice(&address.octets()),
            Some(IpAddr::V6(address)) => packet[8 + 16 * place..][..16].copy_from_slice(&address.octets()),
            None => {}
        }
    }
    if destination.is_ipv4() {
        set_ipv4_checksum(packet);
    }
}

/// Times the pipeline on a frame for each of `flows`. `write` makes it, given its place in the batch, and gives its
/// length. That is a NIC's work and is not timed, and neither is asking `is_right` about each forwarded frame.
fn time<Flow>(
    router: &Router,
    flows: &[Flow],
    duration: Duration,
    write: impl Fn(usize, &Flow, &mut [u8]) -> usize,
    is_right: impl Fn(&[u8]) -> bool,
) -> Result<f64> {
    let generation = router.fib.generation();
    let port = generation.port_id(INGRESS).context("the FIB has no ingress")?;
    let (mut pipeline, mut buffers, mut outcomes) =
        (Pipeline::new(0), vec![0; (BATCH + 1) * STRIDE], [Outcome::Host; BATCH]);
    let aligned = buffers.as_ptr().align_offset(64);

    let (start, mut timed, mut total, mut forwarded) = (Instant::now(), Duration::ZERO, 0, 0);
    for batch in flows.chunks_exact(BATCH).cycle().take_while(|_| start.elapsed() < duration) {
        let filled =
            buffers[aligned..].chunks_exact_mut(STRIDE).zip(batch).enumerate().map(|(index, (buffer, flow))| {
                let length = write(index, flow, buffer);
                Frame::new(buffer, length)
            });
        let mut frames: Vec<_> = filled.collect();

        let now = Instant::now();
        pipeline.process(&generation, port, &mut frames, &mut outcomes, now);
        timed += now.elapsed();
        total += BATCH;
        let left = |(frame, outcome): &(&Frame, &Outcome)| {
            matches!(outcome, Outcome::Forward { .. }) && is_right(frame.bytes())
        };
        forwarded += frames.iter().zip(&outcomes).filter(left).count();
    }
    // A table may hold a few prefixes that nothing is forwarded to, such as multicast ones.
    ensure!(forwarded * 100 >= total * 99, "the pipeline rightly forwarded only {forwarded} of {total} packets");
    Ok(total as f64 / timed.as_secs_f64() / 1e6)
}
