//! Keeps the tester's work on one core and the router's on another, and reads how idle each was.

use std::fs;

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, SysconfVar, sysconf};

use crate::lab::Node;

/// The two cores of a closed loop.
#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Cores {
    /// The core that runs the tester
    #[arg(long = "tester-cpu", value_name = "N", default_value_t = 0)]
    pub tester: usize,
    /// The core that forwards
    #[arg(long = "router-cpu", value_name = "N", default_value_t = 1)]
    pub router: usize,
}

impl Cores {
    pub fn check(self) -> Result<()> {
        ensure!(self.tester != self.router, "the tester and the router need different cores");
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        for core in [self.tester, self.router] {
            ensure!(allowed.is_set(core) == Ok(true), "core {core} is not available to this process");
        }
        Ok(())
    }
}

/// Moves an interface's receive processing to kernel threads on `core`, and returns them.
///
/// The threads are found by their names, so no other namespace may have an interface of this name.
pub(crate) fn pin_receiving(node: &Node, interface: &str, core: usize) -> Result<Vec<Pid>> {
    node.enter(|| Ok(fs::write(format!("/sys/class/net/{interface}/threaded"), "1")?))
        .with_context(|| format!("cannot turn on threaded NAPI for {interface}"))?;
    let (name, mut only) = (format!("napi/{interface}-"), CpuSet::new());
    only.set(core)?;

    let mut threads = Vec::new();
    for entry in fs::read_dir("/proc")?.flatten() {
        let Ok(pid) = entry.file_name().to_string_lossy().parse().map(Pid::from_raw) else { continue };
        if fs::read_to_string(entry.path().join("comm")).is_ok_and(|comm| comm.starts_with(&name)) {
            sched_setaffinity(pid, &only).context("cannot pin a NAPI thread")?;
            threads.push(pid);
        }
    }
    ensure!(!threads.is_empty(), "cannot see the kernel's NAPI threads; a container needs the host's PID namespace");
    Ok(threads)
}

/// The time in which a core did no work, in seconds since boot or as shares of a period.
#[derive(Clone, Copy)]
pub(crate) struct Unused {
    pub idle: f64,
    /// The time in which the core had work, but the virtual machine's host ran something else.
    pub stolen: f64,
}

impl Unused {
    /// Reads a core's unused time since boot, to the nearest clock tick.
    pub fn read(core: usize) -> Result<Unused> {
        let stat = fs::read_to_string("/proc/stat")?;
        let line = stat.lines().find_map(|line| line.strip_prefix(&format!("cpu{core} ")));
        let fields = line.with_context(|| format!("/proc/stat has no core {core}"))?.split_whitespace();
        let ticks: Vec<f64> = fields.filter_map(|field| field.parse().ok()).collect();
        let [_user, _nice, _system, idle, waiting, _irq, _softirq, stolen, ..] = ticks[..] else {
            bail!("/proc/stat has too few fields");
        };
        let per_second = sysconf(SysconfVar::CLK_TCK)?.unwrap_or(100) as f64;
        Ok(Unused { idle: (idle + waiting) / per_second, stolen: stolen / per_second })
    }

    pub fn shares_since(self, before: Unused, seconds: f64) -> Unused {
        let share = |now: f64, then: f64| ((now - then) / seconds).min(1.0);
        Unused { idle: share(self.idle, before.idle), stolen: share(self.stolen, before.stolen) }
    }
}
