//! Checks that come before the program is attached, since attaching and detaching it resets most NICs.

use std::{fs, thread};

use anyhow::{Context, bail, ensure};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::Pid;
use peregrine_common::Capability;
use peregrine_common::configuration::{Dataplane, XdpMode};
use peregrine_common::linux::Host;
use peregrine_ebpf::layout::{MAX_QUEUES, PortId};

use super::selection::{Selection, select_ports};
use crate::device::{self, Profile, Queues, Quirks};
use crate::fib::NetInterface;
use crate::worker::{Plan, PortPlan, Settings};

/// Finds, without changing anything, what would make a cold start fail.
pub fn check_start(host: &Host, config: &Dataplane) -> anyhow::Result<()> {
    let selection = select_ports(host, config);
    if let Some((name, why)) = selection.refused.first_key_value() {
        bail!("{name} cannot be used: {why}");
    }
    let mut ports = Vec::new();
    for port in selection.interfaces.values().filter(|interface| interface.is_port()) {
        let profile = check_port(host, &selection, port, config.xdp_mode);
        let pairs =
            profile.with_context(|| format!("{} cannot be used", port.name))?.queue_pairs().min(MAX_QUEUES as u32);
        let (number, queues) = (PortId::new(ports.len()), Queues { rx: pairs, tx: pairs });
        ports.push(PortPlan {
            number,
            ifindex: port.index,
            name: port.name.clone(),
            queues,
            quirks: Quirks::default(),
            nic_ring: 0,
        });
    }
    // Workers in copy mode need the least.
    let settings = Settings {
        cpus: config.cpus.clone(),
        zero_copy: false,
        huge_pages: config.huge_pages,
        busy_poll: config.busy_poll,
    };
    let plan = Plan { ports, largest_mtu: 0, settings, icmp_per_second: 0 };
    config.cpus.iter().take(plan.workers()).try_for_each(|&cpu| check_cpu(cpu))?;
    check_memory(&plan)
}

/// Checks that the workers' packet buffers can be had, and locked in memory.
fn check_memory(plan: &Plan) -> anyhow::Result<()> {
    let pools = (0..plan.workers()).flat_map(|worker| plan.pools(worker, false));
    let kib = pools.map(|pool| (pool.frames() * pool.binding.frame_bytes()) as u64).sum::<u64>() >> 10;
    let limit = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(u64::MAX, |(soft, _)| soft >> 10);
    let may_lock = kib <= limit || Capability::missing([Capability::IpcLock]).is_empty();
    ensure!(
        may_lock,
        "the workers must lock {kib} KiB and the memlock limit is {limit} KiB; raise it (ulimit -l) or grant CAP_IPC_LOCK"
    );
    if let Some(free) = plan.settings.huge_pages.then(huge_pages_kib).flatten().filter(|&free| free < kib) {
        bail!(
            "huge-pages is on, and the workers need {kib} KiB of them where {free} KiB are free; raise vm.nr_hugepages"
        );
    }
    Ok(())
}

/// How much memory can still be had in huge pages of the default size.
fn huge_pages_kib() -> Option<u64> {
    let meminfo = fs::read_to_string("/proc/meminfo").ok()?;
    let field =
        |name| meminfo.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse::<u64>().ok());
    let on_demand: u64 = fs::read_to_string("/proc/sys/vm/nr_overcommit_hugepages").ok()?.trim().parse().ok()?;
    Some(field("HugePages_Free:")?.saturating_add(on_demand).saturating_mul(field("Hugepagesize:")?))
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
