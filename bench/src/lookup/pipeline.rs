//! Times the whole pipeline on the smallest UDP frames: parsing, checks, lookup and rewriting, without any socket.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use peregrine_dataplane::pipeline::{Frame, Outcome, Pipeline};

use super::BATCH;
use super::router::{INGRESS, INGRESS_MAC, Router};
use crate::traffic::packet::{ETHERNET, Packet, set_ipv4_checksum};

/// The distance between frames: an AF_XDP buffer plus one cache line, so that the frames do not all share a cache set.
const STRIDE: usize = 2048 + 64;

/// Measures the pipeline, in millions of packets a second. Writing the frames, which is a NIC's work, is not timed.
pub(super) fn rate(router: &Router, destinations: &[IpAddr], duration: Duration) -> Result<f64> {
    let (source, data) = if destinations[0].is_ipv4() { ("10.1.0.2", 18) } else { ("fd00:1::2", 0) };
    let template = Packet::udp(source.parse()?, destinations[0], (9, 9), &vec![0; data]).frame([2; 6], INGRESS_MAC);
    let generation = router.fib.generation();
    let port = generation.port_id(INGRESS).context("the FIB has no ingress")?;
    let (mut pipeline, mut buffers, mut outcomes) =
        (Pipeline::new(0), vec![0; (BATCH + 1) * STRIDE], [Outcome::Host; BATCH]);
    let aligned = buffers.as_ptr().align_offset(64);

    let (start, mut timed, mut total, mut forwarded) = (Instant::now(), Duration::ZERO, 0, 0);
    for batch in destinations.chunks_exact(BATCH).cycle().take_while(|_| start.elapsed() < duration) {
        let filled = buffers[aligned..].chunks_exact_mut(STRIDE).zip(batch).map(|(buffer, destination)| {
            buffer[..template.len()].copy_from_slice(&template);
            let packet = &mut buffer[ETHERNET..];
            match destination {
                IpAddr::V4(address) => {
                    packet[16..20].copy_from_slice(&address.octets());
                    set_ipv4_checksum(packet);
                }
                IpAddr::V6(address) => packet[24..40].copy_from_slice(&address.octets()),
            }
            Frame::new(buffer, template.len())
        });
        let mut frames: Vec<_> = filled.collect();

        let now = Instant::now();
        pipeline.process(&generation, port, &mut frames, &mut outcomes, now);
        timed += now.elapsed();
        total += BATCH;
        forwarded += outcomes.iter().filter(|outcome| matches!(outcome, Outcome::Forward { .. })).count();
    }
    // A table may hold a few prefixes that nothing is forwarded to, such as multicast ones.
    ensure!(forwarded * 100 >= total * 99, "the pipeline forwarded only {forwarded} of {total} packets");
    Ok(total as f64 / timed.as_secs_f64() / 1e6)
}
