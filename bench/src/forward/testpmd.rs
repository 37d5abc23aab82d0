//! DPDK's testpmd as a contender: it moves frames from one AF_XDP socket to another, untouched.
//!
//! It never sleeps, and shares its core with the thread that receives for it. It measured fastest with that thread at
//! the highest priority and the driver's busy polling off, so that is how it runs.

#![allow(unsafe_code, reason = "it sets a thread's priority")]

use anyhow::Result;
use nix::errno::Errno;

use super::cores::{Cores, pin_receiving};
use super::rig::{OUT, Rig};
use crate::lab::{Process, Signal};

pub(super) const PROGRAM: &str = "dpdk-testpmd";

/// A testpmd that is suspended between its rounds, since it never sleeps.
pub(super) struct Testpmd(Process);

/// A guard that keeps testpmd running, and suspends it again when dropped.
pub(super) struct Awake<'a>(&'a Process);

impl Testpmd {
    pub fn start(rig: &Rig, cores: Cores) -> Result<Testpmd> {
        let mut command = rig.router.command("stdbuf");
        command.args(["-oL", PROGRAM, "--no-pci", "--no-huge", "-m", "256", "--no-shconf", "--no-telemetry"]);
        command.arg(format!("--lcores=0@{},1@{}", cores.tester, cores.router));
        for (port, interface) in [rig.ingress.as_str(), OUT].iter().enumerate() {
            command.arg(format!("--vdev=net_af_xdp{port},iface={interface},busy_budget=0"));
        }
        command.args(["--", "--forward-mode=io", "--total-num-mbufs=16384", "--stats-period=3600", "--no-mlockall"]);
        command.arg("--burst=64");
        command.env("RUNTIME_DIRECTORY", rig.router.dir());
        // libxdp pins its dispatcher in /sys/fs/bpf.
        rig.router.sh("mount -t bpf bpf /sys/fs/bpf")?;
        let process = rig.router.start("testpmd", command)?;
        process.wait_log("packets/burst")?;
        process.signal(Signal::SIGSTOP)?;

        for thread in pin_receiving(&rig.router, &rig.ingress, cores.router)? {
            // SAFETY: `setpriority` takes only integers.
            Errno::result(unsafe { libc::setpriority(libc::PRIO_PROCESS, thread.as_raw() as u32, -20) })?;
        }
        Ok(Testpmd(process))
    }

    pub fn wake(&self) -> Result<Awake<'_>> {
        self.0.signal(Signal::SIGCONT).map(|()| Awake(&self.0))
    }
}

impl Drop for Awake<'_> {
    fn drop(&mut self) {
        let _ = self.0.signal(Signal::SIGSTOP);
    }
}
