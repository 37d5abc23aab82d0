//! What is checked, found and left behind on the host.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, ensure};
use nix::net::if_::if_indextoname;
use peregrine_common::{Capability, run_dir};
use peregrine_ebpf::layout::FORMAT;
use peregrine_ebpf::{Pins, RuleMemory};
use tracing::{info, warn};

use crate::classifier::Store;
use crate::device;
use crate::fib::{Capacity, Fib};

const PINS: &str = "bpf";

pub fn open_pins(run_dir: &Path) -> anyhow::Result<Pins> {
    let path = run_dir.join(PINS);
    if run_dir::is_squatted(&path) {
        run_dir::replace(&path, |fresh| DirBuilder::new().mode(0o700).create(fresh))
            .with_context(|| format!("cannot replace {}", path.display()))?;
    }
    Ok(Pins::open(&path)?)
}

/// Whether some dataplane has left its state in `run_dir`.
pub fn is_pinned(run_dir: &Path) -> bool {
    std::fs::read_dir(run_dir.join(PINS))
        .is_ok_and(|mut pins| pins.any(|pin| pin.is_ok_and(|pin| pin.file_name() == "fib")))
}

/// What the dataplane needs, once its BPF file system is mounted.
pub const CAPABILITIES: [Capability; 4] =
    [Capability::NetAdmin, Capability::NetRaw, Capability::Perfmon, Capability::Bpf];

/// Names the capabilities that are missing, which the kernel's own errors would not.
pub fn check_capabilities() -> anyhow::Result<()> {
    let missing = Capability::missing(CAPABILITIES);
    ensure!(missing.is_empty(), "the dataplane lacks {}; run it as root, or grant what it lacks", missing.join(", "));
    Ok(())
}

/// The FIB that an earlier process left forwarding, or else a new one, and which it is. It is pinned.
pub fn open_fib(pins: &Pins, capacity: Capacity) -> anyhow::Result<(Fib, bool)> {
    match adopt(pins, capacity) {
        Ok(Some(fib)) => {
            let usage = fib.usage();
            info!("adopted the pinned FIB: {} IPv4 and {} IPv6 prefixes", usage.prefixes.ipv4, usage.prefixes.ipv6);
            return Ok((fib, true));
        }
        Ok(None) => {}
        Err(error) => warn!("cold start: {error:#}"),
    }
    let fib = Fib::in_kernel(capacity)?;
    pins.set_fib(fib.memory())?;
    Ok((fib, false))
}

fn adopt(pins: &Pins, capacity: Capacity) -> anyhow::Result<Option<Fib>> {
    let Some(mut memory) = pins.fib()? else { return Ok(None) };
    if let Some(format) = memory.converted_from() {
        info!("converted the pinned FIB from format {format} to format {FORMAT}");
    }
    memory.state().owner.store(0, SeqCst);
    memory.state().traced.store(0, SeqCst);
    let (has, wanted) = (memory.regions(), capacity.regions());
    if wanted.trie > has.trie {
        info!("enlarging the FIB from {} to {} MiB", has.bytes().div_ceil(1 << 20), wanted.bytes().div_ceil(1 << 20));
        match memory.enlarged(wanted).and_then(|larger| pins.set_fib(&larger).map(|()| larger)) {
            Ok(larger) => memory = larger,
            Err(error) => warn!("the FIB keeps its size: {:#}", anyhow::Error::from(error)),
        }
    } else if wanted != has {
        info!("the FIB keeps its {} MiB until the dataplane is stopped", has.bytes().div_ceil(1 << 20));
    }
    Fib::adopt(Arc::new(memory), capacity).map(Some)
}

/// The pinned rule memory. If the FIB was adopted, it is the earlier process's with whatever is in force in it. `size`
/// says how large it should be, given the bytes that are in use.
pub fn open_rules(pins: &Pins, size: impl Fn(u32) -> u32, adopted: bool) -> anyhow::Result<Store> {
    let adopt = |memory| Store::adopt(Arc::new(memory)).context("the pinned rules are damaged");
    let earlier = || {
        let Some(mut store) = RuleMemory::open(pins)?.map(adopt).transpose()? else { return anyhow::Ok(None) };
        let bytes = size(store.used_bytes());
        if store.memory().size() < bytes {
            match store.memory().enlarged(pins, bytes) {
                Ok(larger) => store = adopt(larger)?,
                Err(error) => warn!("the rule memory keeps its size: {:#}", anyhow::Error::from(error)),
            }
        }
        Ok(Some(store))
    };
    match adopted.then(earlier) {
        Some(Ok(Some(store))) => return Ok(store),
        Some(Err(error)) => warn!("filters and FlowSpec start afresh: {error:#}"),
        _ => {}
    }
    Store::adopt(Arc::new(RuleMemory::create(pins, size(0))?)).context("new rule memory is not empty")
}

/// Leaves the host as it was found: no program, no FIB, and the offloads as they were.
pub fn release(pins: Pins) -> anyhow::Result<()> {
    let changed = pins.changed_offloads().unwrap_or_default();
    pins.remove()?;
    changed.into_iter().for_each(|(ifindex, offloads)| restore_offloads(ifindex, offloads));
    Ok(())
}

/// Turns on again the offloads that were turned off on a port. Does nothing if the device is gone.
pub fn restore_offloads(ifindex: u32, offloads: u64) {
    let name = (ifindex != 0).then(|| if_indextoname(ifindex).ok()?.into_string().ok()).flatten();
    if let Some(name) = name
        && let Err(error) = device::restore_vlan_stripping(&name, offloads)
        && error.raw_os_error() != Some(libc::ENODEV)
    {
        warn!("cannot turn VLAN stripping on again on {name}: {error}");
    }
}
