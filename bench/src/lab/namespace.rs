//! A network namespace paired with a mount namespace, both held by descriptors alone.
//!
//! The mount namespace gives the node a `/sys` that shows its own interfaces, and lets a BPF file system that a router
//! mounts outlive that router's process but not the lab.

#![allow(unsafe_code, reason = "it enters namespaces between fork and exec")]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

pub(super) struct Namespace {
    net: File,
    mount: File,
}

impl Namespace {
    pub fn new() -> Result<Arc<Namespace>> {
        on_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS).context("cannot make a namespace")?;
            let none = None::<&str>;
            mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_SLAVE, none).context("cannot separate the mounts")?;
            mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), none).context("cannot mount /sys")?;
            let (net, mount) = (File::open("/proc/thread-self/ns/net")?, File::open("/proc/thread-self/ns/mnt")?);
            Ok(Arc::new(Namespace { net, mount }))
        })
    }

    /// A path by which another process can open the network namespace.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.net.as_raw_fd()).into()
    }

    /// Runs `work` on a thread inside the namespaces.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_new_thread(|| {
            unshare(CloneFlags::CLONE_FS)?;
            self.join().context("cannot enter a namespace")?;
            work()
        })
    }

    /// Makes `command` start inside the namespaces.
    pub fn confine(self: &Arc<Self>, command: &mut Command) {
        let namespace = self.clone();
        // SAFETY: `join` makes system calls and nothing else: it neither allocates nor locks.
        unsafe { command.pre_exec(move || namespace.join()) };
    }

    fn join(&self) -> io::Result<()> {
        // Joining a mount namespace moves to its root, so the working directory is noted first.
        let mut directory = [0; libc::PATH_MAX as usize];
        // SAFETY: the pointer and the length describe `directory`.
        let known = !unsafe { libc::getcwd(directory.as_mut_ptr(), directory.len()) }.is_null();
        setns(&self.net, CloneFlags::CLONE_NEWNET)?;
        setns(&self.mount, CloneFlags::CLONE_NEWNS)?;
        // SAFETY: `getcwd` succeeded, so `directory` holds a terminated string.
        if known && unsafe { libc::chdir(directory.as_ptr()) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(())
    }
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
