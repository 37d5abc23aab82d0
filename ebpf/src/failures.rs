//! Learning of the redirects that fail after the XDP program has counted them.

use std::os::unix::fs::MetadataExt;

use aya::maps::{MapData, PerCpuArray};
use aya::programs::RawTracePoint;
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};

use crate::layout::{FAILURE_KINDS, MAX_PORTS};
use crate::program::take;
use crate::{Context, Pins, Result};

/// Each port's counts, by the `FAILED_` constants of [`layout`](crate::layout).
pub type FailureCounts = [[u64; FAILURE_KINDS]; MAX_PORTS];

/// Programs on the kernel's XDP tracepoints, which stay attached for as long as this lives.
pub struct Failures {
    _object: Ebpf,
    counts: PerCpuArray<MapData, FailureCounts>,
}

impl Failures {
    /// Starts counting for the ports of the FIB in `pins`, in the calling thread's network namespace.
    ///
    /// # Errors
    ///
    /// If the kernel has no BTF or no BPF tracepoints, or is locked down against reading its memory.
    pub fn watch(pins: &Pins) -> Result<Failures> {
        let what = "watch the kernel's XDP tracepoints";
        std::fs::metadata("/sys/kernel/btf/vmlinux").cannot("find the kernel's BTF")?;
        let namespace = std::fs::metadata("/proc/thread-self/ns/net").cannot(what)?.ino() as u32;
        let mut object = EbpfLoader::new()
            .map_pin_path("fib", pins.fib_path())
            .override_global("our_namespace", &namespace, true)
            .load(include_bytes_aligned!(concat!(env!("OUT_DIR"), "/failures.o")))
            .cannot(what)?;
        // Each program has its tracepoint's name.
        for (name, program) in object.programs_mut() {
            let program: &mut RawTracePoint = program.try_into().cannot(what)?;
            program.load().cannot(what)?;
            program.attach(name).cannot(what)?;
        }
        Ok(Failures { counts: take(&mut object, "failures")?, _object: object })
    }

    /// The counts so far, summed over the CPUs.
    pub fn read(&self) -> Result<FailureCounts> {
        let mut sums: FailureCounts = [[0; _]; _];
        for cpu in self.counts.get(&0, 0).cannot("read the counts of failed redirects")?.iter() {
            sums.as_flattened_mut().iter_mut().zip(cpu.as_flattened()).for_each(|(sum, count)| *sum += count);
        }
        Ok(sums)
    }
}
