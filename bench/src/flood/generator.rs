//! Loads bpf/flood.c, which makes a flood from a closed loop of a few packets.

#![allow(unsafe_code, reason = "it shares a struct with a BPF program")]

use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use aya::Ebpf;
use aya::maps::{DevMap, Map};
use aya::programs::{Xdp, XdpMode};
use memmap2::{MmapOptions, MmapRaw};

use crate::lab::{Node, wait_within};
use crate::traffic::Wire;

pub(super) const FRAMES: usize = 4096;
pub(super) const CARRIER_PORT: u16 = 9;
const FRAME_WORDS: usize = 12;
const COPIES: u32 = 12;
/// With their copies they leave a fifth of a veth's ring for the packets that must get through.
const CARRIERS: u64 = 17;
const DRAIN: Duration = Duration::from_secs(2);

#[repr(C)]
struct Frame {
    words: [AtomicU64; FRAME_WORDS],
    tail: AtomicU64,
}

impl Frame {
    /// A shorter frame is padded. A longer one must end in zeros.
    fn set(&self, frame: &[u8]) {
        for (at, word) in self.words.iter().enumerate() {
            word.store(
                u64::from_ne_bytes(std::array::from_fn(|byte| *frame.get(8 * at + byte).unwrap_or(&0))),
                Relaxed,
            );
        }
        self.tail.store(frame.len().saturating_sub(8 * FRAME_WORDS) as u64, Relaxed);
    }
}

/// The Rust mirror of `struct state` in bpf/flood.c.
#[repr(C)]
struct State {
    running: AtomicU64,
    frame_count: AtomicU64,
    carrier: Frame,
    flood: [Frame; FRAMES],
    copies: AtomicU64,
    flooded: AtomicU64,
    retired: AtomicU64,
}

/// The programs are detached when it is dropped, or this process ends.
pub(super) struct Generator {
    _object: Ebpf,
    state: MmapRaw,
    wire: Wire,
}

impl Generator {
    /// Carriers leave by one interface of one node, and the router brings them to another's.
    pub fn attach((sender, exit): (&Node, &str), (receiver, entrance): (&Node, &str)) -> Result<Generator> {
        let mut object = Ebpf::load(aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/flood.o")))?;
        for (name, program) in object.programs_mut() {
            <&mut Xdp>::try_from(program)?.load().with_context(|| format!("the kernel refused {name}"))?;
        }
        let Some(Map::Array(map)) = object.map("state") else { bail!("the generator has no state") };
        ensure!(map.info()?.value_size() as usize == size_of::<State>(), "the generator's state has another layout");
        let state = MmapOptions::new().len(size_of::<State>()).map_raw(map.fd().as_fd().as_raw_fd())?;

        let (shape, index) =
            (object.program("shape").context("no such program")?.fd()?.try_clone()?, sender.ifindex(exit)?);
        let mut exits = DevMap::try_from(object.map_mut("exits").context("no such device map")?)?;
        sender.enter(|| Ok((0..COPIES).try_for_each(|copy| exits.set(copy, index, Some(&shape), 0))?))?;
        let multiply: &mut Xdp = object.program_mut("multiply").context("no such program")?.try_into()?;
        receiver.enter(|| Ok(multiply.attach(entrance, XdpMode::Driver)?))?;
        Ok(Generator { _object: object, state, wire: Wire::sender(sender, exit)? })
    }

    fn state(&self) -> &State {
        // SAFETY: the mapping is page-aligned, has the size of `State` and lives as long as `self`. Any bytes are
        // valid atomic integers.
        unsafe { &*self.state.as_ptr().cast() }
    }

    /// How many frames of floods have been sent.
    pub fn flooded(&self) -> u64 {
        self.state().flooded.load(Relaxed)
    }

    /// Sends `flood` over and over for as long as `meanwhile` takes. Also gives how many carriers were lost.
    pub fn run<T>(&self, carrier: &[u8], flood: &[Vec<u8>], meanwhile: impl FnOnce() -> Result<T>) -> Result<(T, u64)> {
        let (state, mut carrier) = (self.state(), carrier.to_vec());
        carrier.resize(8 * FRAME_WORDS, 0);
        state.carrier.set(&carrier);
        state.flood.iter().zip(flood).for_each(|(slot, frame)| slot.set(frame));
        state.frame_count.store(flood.len().min(FRAMES) as u64, Relaxed);
        [&state.copies, &state.retired].into_iter().for_each(|count| count.store(0, Relaxed));
        state.running.store(1, SeqCst);
        let outcome = (0..CARRIERS).try_for_each(|_| self.wire.send(&carrier)).and_then(|()| meanwhile());
        state.running.store(0, SeqCst);
        let missing = || CARRIERS.saturating_sub(state.retired.load(Relaxed));
        // A timeout here only means that some were lost.
        let _ = wait_within(DRAIN, "the loop to empty", || Ok((missing() == 0).then_some(())));
        Ok((outcome?, missing()))
    }
}
