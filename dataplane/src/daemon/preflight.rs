//! Checks that come before the program is attached, since attaching and detaching it resets most NICs.

use std::thread;

use anyhow::{Context, bail, ensure};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use peregrine_common::configuration::{Dataplane, XdpMode};
use peregrine_common::linux::Host;

use super::selection::{Selection, select_ports};
use crate::device::{self, Profile};
use crate::fib::NetInterface;

/// Finds, without changing anything, what would make a cold start fail.
pub fn check_start(host: &Host, config: &Dataplane) -> anyhow::Result<()> {
    let selection = select_ports(host, config);
    if let Some((name, why)) = selection.refused.first_key_value() {
        bail!("{name} cannot be used: {why}");
    }
    let mut workers = config.cpus.len();
    for port in selection.interfaces.values().filter(|interface| interface.is_port()) {
        let profile = check_port(host, &selection, port, config.xdp_mode);
        workers = workers.min(profile.with_context(|| format!("{} cannot be used", port.name))?.queue_pairs() as usize);
    }
    config.cpus[..workers].iter().try_for_each(|&cpu| check_cpu(cpu))
}

/// The profile of a port that has no program of ours, or why it cannot have one.
pub fn check_port(host: &Host, selection: &Selection, port: &NetInterface, wanted: XdpMode) -> anyhow::Result<Profile> {
    let link = host.links.get(&port.index).context("it has gone")?;
    let profile = Profile::read(link, selection.with_vlans.contains(&port.index)).context("cannot examine it")?;
    if let Some(refusal) = profile.refusal(wanted) {
        bail!("{}{}", refusal.message, refusal.fix.map(|fix| format!(" (fix: {fix})")).unwrap_or_default());
    }
    let taken = device::has_program(port.index).context("cannot examine it")?;
    ensure!(!taken, "another XDP program is attached; `bpftool net` names it");
    Ok(profile)
}

/// Pins a thread of its own, since a CPU outside this thread's affinity may still be allowed.
fn check_cpu(cpu: usize) -> anyhow::Result<()> {
    let pin = move || {
        let mut set = CpuSet::new();
        set.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
    };
    let pinned = thread::Builder::new().spawn(pin).context("cannot start a thread")?.join().unwrap_or(Ok(()));
    pinned.with_context(|| format!("cannot pin a worker to CPU {cpu}, which `cpus` lists"))
}
