//! A UMEM, and who owns each of its frames.

#![allow(unsafe_code, reason = "it shares frames with the kernel")]

use std::error::Error;
use std::io;
use std::num::NonZeroU32;
use std::ptr::NonNull;

use anyhow::{Context, anyhow};
use nix::sys::mman::{MmapAdvise, madvise};
use nix::sys::resource::{Resource, getrlimit};
use xsk_rs::config::{FrameSize, QueueSize, UmemConfig};
use xsk_rs::{FrameDesc, Umem};

use super::free_frames::FreeFrames;
use super::plan::PoolPlan;

/// What the kernel keeps free at the start of each frame.
const HEADROOM: usize = 256;
/// How far a driver may have moved the start of a frame's data.
const SLACK: usize = 128;

/// One UMEM, shared by some or all of a worker's sockets.
///
/// xsk-rs's descriptors are `Copy`, so ownership is a rule of this module's users: a descriptor that was taken
/// from the pool or from a ring is put in exactly one of the two again.
pub struct Pool {
    pub umem: Umem,
    base: *mut u8,
    /// A power of two.
    frame_bytes: usize,
    pub free: FreeFrames,
    /// How many frames are in use.
    pub total: usize,
    /// How many frames the UMEM has. It is more than `total` where it was rounded up to whole huge pages.
    pub capacity: usize,
}

/// The size of the huge pages that xsk-rs maps, which is the system's default.
fn huge_page_bytes() -> usize {
    let meminfo = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let line = meminfo.lines().find_map(|line| line.strip_prefix("Hugepagesize:"));
    line.and_then(|line| line.split_whitespace().next()?.parse::<usize>().ok()).map_or(2 << 20, |kib| kib << 10)
}

/// The kernel's error behind one of xsk-rs's.
pub fn os_error(error: &dyn Error) -> Option<i32> {
    error.source()?.downcast_ref::<io::Error>()?.raw_os_error()
}

impl Pool {
    pub fn new(plan: &PoolPlan, huge_pages: bool) -> anyhow::Result<Pool> {
        let (total, frame_bytes) = (plan.frames(), plan.binding.frame_bytes());
        // The kernel unmaps only whole huge pages, so a part of one would never be freed.
        let page_bytes = if huge_pages { huge_page_bytes() } else { frame_bytes };
        let bytes = (total * frame_bytes).next_multiple_of(page_bytes);
        let (capacity, mib) = (bytes / frame_bytes, bytes >> 20);
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(frame_bytes as u32)?)
            .fill_queue_size(QueueSize::new(plan.fill_ring() as u32)?)
            .comp_queue_size(QueueSize::new(plan.ring as u32)?)
            .build()?;
        let count = NonZeroU32::new(capacity as u32).context("a worker needs a port")?;
        let (umem, mut free) = Umem::new(config, count, huge_pages).map_err(|error| match os_error(&error) {
            Some(libc::ENOMEM) if huge_pages => {
                let (pages, size) = (bytes / page_bytes, page_bytes >> 20);
                anyhow!("huge-pages is on, and a worker needs {pages} more free pages of {size} MiB; raise vm.nr_hugepages")
            }
            Some(libc::ENOBUFS) => anyhow!(
                "a worker must lock {mib} MiB and the memlock limit is {} KiB; raise it (ulimit -l) or grant CAP_IPC_LOCK",
                getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft >> 10)
            ),
            _ => anyhow::Error::from(error).context(format!("cannot set up {mib} MiB of packet buffers")),
        })?;
        // SAFETY: nothing else has this frame yet.
        let start = unsafe { umem.data(&free[0]) }.contents().as_ptr().addr() - free[0].addr();
        // A pointer that is derived from one frame's slice may not reach the others, so it is made from the address.
        let base =
            NonNull::new(std::ptr::with_exposed_provenance_mut::<u8>(start)).context("the UMEM is not mapped")?;
        // Other people's packets do not belong in a core file, and writing them out would delay a restart.
        // SAFETY: the range is the UMEM's mapping, and the advice does not change its contents.
        let _ = unsafe { madvise(base.cast(), bytes, MmapAdvise::MADV_DONTDUMP) };
        free.truncate(total);
        let free = FreeFrames::new(free, frame_bytes, plan.usual_frames());
        Ok(Pool { umem, base: base.as_ptr(), frame_bytes, free, total, capacity })
    }

    /// A frame from the start of its data to its end.
    ///
    /// # Safety
    ///
    /// The caller must own the frame, and have no other reference into it, for as long as it uses the result.
    #[inline(always)]
    pub unsafe fn buffer<'a>(&self, frame: &FrameDesc) -> &'a mut [u8] {
        let room = self.frame_bytes - (frame.addr() & (self.frame_bytes - 1));
        // SAFETY: a descriptor's address is within the UMEM, whose frames are aligned.
        unsafe { std::slice::from_raw_parts_mut(self.base.add(frame.addr()), room) }
    }

    #[inline(always)]
    pub fn set_length(&self, frame: &mut FrameDesc, length: usize) {
        // SAFETY: only the descriptor is written. The frame's bytes are not touched.
        unsafe { self.umem.data_mut(frame) }.cursor().set_pos(length);
    }

    /// Copies a packet into a chain of free frames, and appends them to `chain`. There must be enough.
    pub fn scatter(&mut self, packet: &[u8], chain: &mut Vec<FrameDesc>) {
        const CONTINUED: u32 = 1;
        let mut pieces = packet.chunks(self.piece_bytes()).peekable();
        while let (Some(piece), more) = (pieces.next(), pieces.peek().is_some()) {
            let mut frame = self.free.pop().expect("the caller counted the free frames");
            // SAFETY: the frame was free until now.
            let buffer = unsafe { self.buffer(&frame) };
            buffer[..piece.len()].copy_from_slice(piece);
            self.set_length(&mut frame, piece.len());
            frame.set_options(if more { CONTINUED } else { 0 });
            chain.push(frame);
        }
    }

    /// How much of a packet [`Pool::scatter`] puts in each frame.
    pub fn piece_bytes(&self) -> usize {
        self.frame_bytes - HEADROOM - SLACK
    }
}
