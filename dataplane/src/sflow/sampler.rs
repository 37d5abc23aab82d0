//! Sampling the packets that a worker receives. The XDP program's `sampling.h` is this file's twin.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::SyncSender;

use peregrine_ebpf::Shared;
use peregrine_ebpf::layout::*;

use crate::fib::Generation;
use crate::pipeline::{Frame, Outcome};

/// The way from the workers to the exporter.
#[derive(Clone)]
pub struct Intake {
    pub(super) samples: SyncSender<Sample>,
    pub(super) shared: Arc<Shared<Sampling>>,
}

/// The way to a port's next sample.
#[derive(Clone, Copy, Default)]
struct Countdown {
    /// The rate that it was drawn for.
    one_in: u32,
    /// How many packets lie between the last sample and the next, that one included.
    pool: u32,
    /// How many of them are still to be skipped.
    left: u32,
}

impl Countdown {
    /// The gap between samples is drawn evenly from 1 to `2 * one_in - 1`, so that no pattern in the traffic can fall
    /// into step with it.
    fn draw(one_in: u32) -> Countdown {
        let pool = fastrand::u32(1..2 * one_in);
        Countdown { one_in, pool, left: pool - 1 }
    }

    /// Counts down `packets`, and calls `chosen` with the place and the pool of each that is to be sampled.
    #[inline]
    fn advance(&mut self, one_in: u32, packets: u32, mut chosen: impl FnMut(usize, u32)) {
        if self.one_in != one_in {
            *self = Countdown::draw(one_in);
        }
        let mut next = self.left;
        while next < packets {
            chosen(next as usize, self.pool);
            *self = Countdown::draw(one_in);
            next += self.pool;
        }
        self.left = next - packets;
    }
}

/// One worker's sampler.
pub struct Sampler {
    countdowns: [Countdown; MAX_PORTS],
    /// The samples of the batch that is in the pipeline, each with its frame's place.
    waiting: Vec<(usize, Sample)>,
    intake: Intake,
}

impl Sampler {
    pub fn new(intake: Intake) -> Sampler {
        Sampler { countdowns: [Countdown::default(); _], waiting: Vec::new(), intake }
    }

    /// Copies the frames of a batch that are to be sampled, before the pipeline rewrites them.
    #[inline]
    pub fn choose(&mut self, generation: &Generation, port: PortId, frames: &[Frame]) {
        let one_in = generation.interface_by_id(port.into()).map_or(0, |port| port.sample_one_in);
        if one_in == 0 {
            return;
        }
        self.countdowns[port.index()].advance(one_in, frames.len() as u32, |at, pool| {
            let (frame, mut sample) = (frames[at].bytes(), Sample::default());
            (sample.source, sample.one_in, sample.pool) = (port.get().into(), one_in, pool);
            sample.length = frame.len() as u32;
            sample.interface = generation.arrival_interface(port, frame).get().into();
            let copied = frame.len().min(SNAP_BYTES);
            sample.frame[..copied].copy_from_slice(&frame[..copied]);
            self.waiting.push((at, sample));
        });
    }

    /// Hands in what [`Sampler::choose`] copied, with the batch's outcomes.
    #[inline]
    pub fn submit(&mut self, outcomes: &[Outcome]) {
        for (at, mut sample) in self.waiting.drain(..) {
            let (outcome, adjacency, egress) = match outcomes[at] {
                Outcome::Forward { adjacency, .. } | Outcome::Fragmented { adjacency } => {
                    (COUNTER_FORWARDED, adjacency.get(), 0)
                }
                Outcome::Hold { interface } => (COUNTER_FORWARDED, 0, interface.get() + 1),
                // Only the XDP program can pass a packet to the kernel.
                Outcome::Host => (DropReason::RouteChanged.counter(), 0, 0),
                Outcome::Drop(reason) => (reason.counter(), 0, 0),
            };
            (sample.outcome, sample.adjacency, sample.egress) = (outcome as u32, adjacency.into(), egress.into());
            let (lost, pool) = (&self.intake.shared.lost[sample.source as usize], sample.pool);
            if self.intake.samples.try_send(sample).is_err() {
                lost.samples.fetch_add(1, Relaxed);
                lost.pool.fetch_add(pool.into(), Relaxed);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_place_in_a_repeating_pattern_is_sampled_at_the_rate_and_the_pools_add_up() {
        fastrand::seed(1);
        // One countdown serves all the rates, as it does across reloads.
        let mut countdown = Countdown::default();
        for one_in in [100_000, 1, 8, 64] {
            let (mut by_place, mut pools, mut seen, mut last) = ([0u32; 8], 0, 0, 0);
            while seen < 400_000 {
                let batch = fastrand::u32(1..=64);
                countdown.advance(one_in, batch, |at, pool| {
                    by_place[(seen as usize + at) % 8] += 1;
                    (pools, last) = (pools + pool, seen + at as u32 + 1);
                });
                seen += batch;
            }
            let expected = f64::from(seen) / f64::from(8 * one_in);
            let is_near = |&count: &u32| (f64::from(count) - expected).abs() <= 5.0 * expected.sqrt();
            assert!(by_place.iter().all(is_near), "one in {one_in}: {by_place:?}");
            assert_eq!(pools, last, "one in {one_in}");
        }
    }
}
