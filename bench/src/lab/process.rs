//! Child processes that cannot outlive the lab, and whose errors quote their logs.

#![allow(unsafe_code, reason = "it runs code between fork and exec")]

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Mutex, PoisonError, mpsc};
use std::thread;

use anyhow::{Context, Result, anyhow, bail, ensure};
pub use nix::sys::signal::Signal;
use nix::sys::signal::{kill, killpg};
use nix::unistd::Pid;

use super::wait::{Fatal, wait_for, wait_until};

const TAIL_LINES: usize = 40;

/// A process in the background. Dropping it kills it and its children.
#[must_use = "dropping a process kills it"]
pub struct Process {
    name: String,
    pid: Pid,
    child: Mutex<Child>,
    log: PathBuf,
    /// Keeps alive the thread that started the child: the kernel sends the parent-death signal when that thread ends.
    _parent: mpsc::Sender<()>,
}

impl Process {
    pub(super) fn start(name: String, mut command: Command, log: PathBuf) -> Result<Process> {
        let file = File::options().create(true).append(true).open(&log)?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0);
        // SAFETY: the closure makes one system call.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGTERM)?)) };

        let (give_child, child) = mpsc::channel();
        let (parent, dropped) = mpsc::channel();
        thread::spawn(move || {
            let _ = give_child.send(command.spawn().map_err(|error| cannot_start(&command, error)));
            let _ = dropped.recv();
        });
        let child = child.recv()??;
        Ok(Process { name, pid: Pid::from_raw(child.id() as i32), child: Mutex::new(child), log, _parent: parent })
    }

    pub fn pid(&self) -> u32 {
        self.pid.as_raw() as u32
    }

    /// The process's exit status, if it has ended.
    pub fn status(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap_or_else(PoisonError::into_inner).try_wait().ok().flatten()
    }

    /// Fails, quoting the log, if the process has ended. Inside a wait, that error ends the wait at once.
    pub fn ensure_running(&self) -> Result<()> {
        match self.status() {
            Some(status) => bail!(Fatal(format!("{} ended ({status}):\n{}", self.name, tail(&self.log)))),
            None => Ok(()),
        }
    }

    /// Sends a signal. After SIGSTOP, it returns once every thread has stopped.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.ensure_running()?;
        kill(self.pid, signal)?;
        if signal != Signal::SIGSTOP {
            return Ok(());
        }
        wait_until(&format!("{} to pause", self.name), || {
            self.ensure_running()?;
            let mut threads = fs::read_dir(format!("/proc/{}/task", self.pid))?.flatten();
            Ok(threads.all(|it| fs::read_to_string(it.path().join("status")).is_ok_and(|it| it.contains("State:\tT"))))
        })
    }

    /// Waits for the process to end.
    pub fn wait(&self) -> Result<ExitStatus> {
        wait_for(&format!("{} to end", self.name), || Ok(self.status()))
    }

    /// Sends a signal and waits for the process to end.
    pub fn stop(&self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        self.wait()
    }

    /// Everything that this process, and earlier ones of the same name, have printed.
    pub fn log(&self) -> String {
        read_log(&self.log)
    }

    /// Waits until the log contains `text`.
    pub fn wait_log(&self, text: &str) -> Result<()> {
        wait_until(&format!("{} to log {text:?}", self.name), || {
            let running = self.ensure_running();
            if self.log().contains(text) {
                return Ok(true);
            }
            running?;
            bail!("its log ends:\n{}", tail(&self.log))
        })
    }

    /// A size from `/proc/PID/status`, such as `VmRSS` or `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        let kilobytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        Ok(kilobytes.with_context(|| format!("{} has no {field}", self.name))? * 1024)
    }

    /// The CPU time that all the process's threads have used, in seconds.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let clock = nix::time::clock_getcpuclockid(self.pid)?;
        Ok(std::time::Duration::from(clock.now()?).as_secs_f64())
    }

    /// The number of file descriptors that the process has open.
    pub fn descriptors(&self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.pid))?.count())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once the child has been reaped, its id may belong to another process.
        if self.status().is_none() {
            let _ = killpg(self.pid, Signal::SIGKILL);
            let _ = self.child.get_mut().unwrap_or_else(PoisonError::into_inner).wait();
        }
    }
}

/// Runs a command to its end and returns its standard output. A failure quotes all that it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let done = command.stdin(Stdio::null()).output().map_err(|error| cannot_start(command, error))?;
    let (out, errors) = (String::from_utf8_lossy(&done.stdout), String::from_utf8_lossy(&done.stderr));
    ensure!(done.status.success(), "{command:?} failed ({}): {out}{}", done.status, errors.trim_end());
    Ok(out.into_owned())
}

/// Whether a program of this name is on the `PATH`.
pub fn installed(program: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|dir| dir.join(program).is_file())
}

fn cannot_start(command: &Command, error: std::io::Error) -> anyhow::Error {
    let hint = if error.kind() == std::io::ErrorKind::NotFound { " (is it installed?)" } else { "" };
    anyhow!(Fatal(format!("cannot start {}{hint}: {error}", command.get_program().display())))
}

pub(super) fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

pub(super) fn tail(path: &Path) -> String {
    let log = read_log(path);
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
}
