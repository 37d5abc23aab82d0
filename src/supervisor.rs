//! `peregrine run`: starts the two processes, passes signals on, and restarts one that dies.
//!
//! It holds no state of the router's. Under systemd each process has a unit of its own instead.

#![allow(unsafe_code, reason = "a child asks for a signal at its parent's death, between fork and exec")]

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal as Unix, kill};
use nix::unistd::Pid;
use peregrine_common::configuration::Config;
use peregrine_common::process::{Role, Signal, Signals};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{error, info, warn};

/// A process that has run for this long is considered to have started successfully.
const SETTLED: Duration = Duration::from_secs(10);
const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(5);

pub fn run(file: &Path) -> Result<()> {
    peregrine_common::log::init("run");
    let config = Config::load(file)?;
    let run_dir = &config.router.run_dir;
    let roles = [Role::Controlplane, Role::Dataplane];
    if let Some((role, pid)) = roles.iter().find_map(|role| Some((role.name(), role.pid(run_dir)?))) {
        bail!("a {role} is already running in {} (pid {pid})", run_dir.display());
    }
    let mut supervisor = Supervisor {
        // The path is kept, so that a restart runs whatever an upgrade has put there.
        program: std::env::current_exe().context("cannot find this program's own file")?,
        file: file.into(),
        processes: roles.map(Process::new),
        inherited: peregrine_dataplane::is_pinned(run_dir),
        left_attached: false,
        ending: None,
        failure: None,
    };
    supervisor.adjust_to(config);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(supervisor.supervise())
}

struct Supervisor {
    program: PathBuf,
    file: PathBuf,
    /// The two processes, in the order in which they stop. The control plane is first, so that it drains while the
    /// dataplane still forwards.
    processes: [Process; 2],
    /// Whether an earlier router's XDP program was already forwarding when the supervisor started.
    inherited: bool,
    /// Whether the last dataplane to exit left the XDP program forwarding.
    left_attached: bool,
    /// The signal with which the processes are being shut down, once shutdown has begun.
    ending: Option<Unix>,
    failure: Option<anyhow::Error>,
}

struct Process {
    role: Role,
    /// Whether the configuration calls for this process.
    wanted: bool,
    child: Option<Child>,
    /// When the process was started or, while it is not running, when it is due to start.
    start: Instant,
    delay: Duration,
    /// Whether this is the process's first start. A failure then is for the operator to fix, so it is not retried.
    first_run: bool,
    /// The signal that has been sent to make the process exit, if any.
    told: Option<Unix>,
}

impl Supervisor {
    async fn supervise(mut self) -> Result<()> {
        let mut signals = Signals::new()?;
        let mut exits = signal(SignalKind::child())?;
        loop {
            self.reap()?;
            self.detach_if_abandoned();
            if let Some(signal) = self.ending {
                match self.processes.iter_mut().find(|process| process.child.is_some()) {
                    Some(process) if process.told != Some(signal) => process.tell_to_exit(signal),
                    Some(_) => {}
                    None => return self.failure.map_or(Ok(()), Err),
                }
            }
            let mut due = None;
            for process in self.processes.iter_mut().filter(|process| process.wanted && self.ending.is_none()) {
                process.start_if_due(&self.program, &self.file);
                due = due.into_iter().chain(process.child.is_none().then_some(process.start)).min();
            }
            tokio::select! {
                signal = signals.next() => self.obey(signal),
                _ = exits.recv() => {}
                () = tokio::time::sleep_until(due.unwrap_or_else(Instant::now).into()), if due.is_some() => {}
            }
        }
    }

    fn obey(&mut self, signal: Signal) {
        if signal == Signal::Stop {
            // Pass a repeated signal on again, which cuts a drain short.
            self.processes.iter_mut().for_each(|process| process.told = None);
            self.ending = Some(Unix::SIGTERM);
        }
        if self.ending.is_some() {
            return;
        }
        match Config::load(&self.file) {
            Ok(config) => self.adjust_to(config),
            Err(fault) => return error!("nothing was changed: {fault}"),
        }
        for process in &mut self.processes {
            process.first_run = false;
            match signal {
                _ if !process.wanted => process.tell_to_exit(Unix::SIGTERM),
                Signal::Restart => process.tell_to_exit(Unix::SIGUSR2),
                _ => process.signal(Unix::SIGHUP),
            }
        }
    }

    fn adjust_to(&mut self, config: Config) {
        let [controlplane, dataplane] = &mut self.processes;
        (controlplane.wanted, dataplane.wanted) = (true, config.dataplane.is_some());
    }

    fn reap(&mut self) -> Result<()> {
        for process in &mut self.processes {
            let Some(status) = process.child.as_mut().map(Child::try_wait).transpose()?.flatten() else { continue };
            process.child = None;
            if process.role == Role::Dataplane {
                self.left_attached = !status.success() || process.told != Some(Unix::SIGTERM);
            }
            let never_started = process.first_run && process.start.elapsed() < SETTLED && status.code() == Some(1);
            if self.ending.is_some() || !process.wanted {
                info!("the {} has exited", process.role.name());
                process.told = None;
            } else if never_started {
                self.failure = Some(anyhow::anyhow!("the {} could not start", process.role.name()));
                // A failed start must not stop the forwarding that it inherited.
                self.ending = Some(if self.inherited { Unix::SIGUSR2 } else { Unix::SIGTERM });
            } else {
                process.schedule_restart(status);
            }
        }
        Ok(())
    }

    /// Detaches the XDP program on a stop if the dataplane could not, because it was dead or had only just started.
    fn detach_if_abandoned(&mut self) {
        let [controlplane, dataplane] = &self.processes;
        let stopped = self.ending == Some(Unix::SIGTERM) && controlplane.child.is_none() && self.failure.is_none();
        if dataplane.child.is_none()
            && (stopped || !dataplane.wanted)
            && std::mem::take(&mut self.left_attached)
            && let Err(fault) = peregrine_dataplane::detach(&self.file)
        {
            error!("the XDP program is still attached: {fault:#}");
        }
    }
}

impl Process {
    fn new(role: Role) -> Process {
        let (start, delay) = (Instant::now(), Duration::ZERO);
        Process { role, wanted: false, child: None, start, delay, first_run: true, told: None }
    }

    fn start_if_due(&mut self, program: &Path, file: &Path) {
        if self.child.is_some() || self.start > Instant::now() {
            return;
        }
        let mut command = Command::new(program);
        // A separate process group keeps Ctrl-C from reaching both children at once, which would stop them out of
        // order.
        command.arg(self.role.name()).arg("-c").arg(file).env_remove("NOTIFY_SOCKET").process_group(0);
        // If this process is killed, that is a crash and not a stop: the children exit and forwarding stays.
        // SAFETY: the closure makes one system call, which is safe between fork and exec.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Unix::SIGUSR2)?)) };
        self.start = Instant::now();
        match command.spawn() {
            Ok(child) => {
                info!("started the {} as pid {}", self.role.name(), child.id());
                self.child = Some(child);
            }
            Err(fault) => {
                error!("cannot run {}: {fault}; trying again", program.display());
                self.start += LONGEST_DELAY;
            }
        }
    }

    fn schedule_restart(&mut self, status: ExitStatus) {
        if self.told.is_some() || self.start.elapsed() >= SETTLED {
            self.delay = Duration::ZERO;
        }
        if self.told.take().is_none() {
            warn!("the {} ended ({status}); restarting it in {} ms", self.role.name(), self.delay.as_millis());
        }
        self.start = Instant::now() + self.delay;
        self.delay = (self.delay * 2).clamp(FIRST_DELAY, LONGEST_DELAY);
        self.first_run = false;
    }

    fn tell_to_exit(&mut self, signal: Unix) {
        self.told = self.child.is_some().then_some(signal);
        self.signal(signal);
    }

    fn signal(&self, signal: Unix) {
        // The child has not been reaped, so the id is still its own.
        if let Some(child) = &self.child {
            let _ = kill(Pid::from_raw(child.id().cast_signed()), signal);
        }
    }
}
