//! Packet sampling: sFlow as real collectors decode it, and `show flows`.

mod collectors;
mod samples;

use std::net::UdpSocket;

use anyhow::Result;
use peregrine_bench::lab::{Node, Peregrine, Plane, wait_until};
use peregrine_bench::traffic::Wire;

/// Sends a frame `count` times, in bursts that no ring on its way can overflow with. `port` is where it arrives.
fn send(router: &Peregrine, port: &str, wire: &Wire, frame: &[u8], count: u64) -> Result<()> {
    const BURST: u64 = 1000;
    let ended = || {
        let counters = router.port(port)?.counters;
        anyhow::Ok(counters.forwarded + counters.to_host + counters.drops.values().sum::<u64>())
    };
    for burst in (0..count).step_by(BURST as usize).map(|sent| BURST.min(count - sent)) {
        let goal = ended()? + burst;
        (0..burst).try_for_each(|_| wire.send(frame))?;
        wait_until("a burst to be dealt with", || Ok(ended()? >= goal))?;
    }
    Ok(())
}

/// A socket that takes the test's packets, so that its host does not answer them.
fn sink(node: &Node, port: u16) -> Result<UdpSocket> {
    node.enter(|| Ok(UdpSocket::bind(("::", port))?))
}

fn metric(router: &Peregrine, name: &str) -> Result<f64> {
    Ok(router.metrics(Plane::Data)?.sum(&format!("peregrine_{name}"), &[]))
}

/// Whether an estimate from one sample in `one_in` is within six standard deviations of the truth.
fn is_near(estimate: u64, sent: u64, one_in: u64) -> bool {
    estimate.abs_diff(sent) as f64 <= 6.0 * ((sent * one_in) as f64).sqrt()
}
