//! What makes each half of the router a daemon: one instance for a run directory, signals, and systemd.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::{SigSet, SigmaskHow};
use sd_notify::NotifyState;
use tokio::signal::unix::{self, SignalKind};

/// One of the router's two processes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Controlplane,
    Dataplane,
}

impl Role {
    /// The process's name in commands, file names and the log.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Controlplane => "controlplane",
            Self::Dataplane => "dataplane",
        }
    }

    /// The path of the process's control socket.
    pub fn socket(self, run_dir: &Path) -> PathBuf {
        run_dir.join(format!("{}.sock", self.name()))
    }

    /// The id of the process that has this role now. A file that a dead process left does not count.
    pub fn pid(self, run_dir: &Path) -> Option<u32> {
        let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(self.pid_file(run_dir)).ok()?;
        if lock_held_on(&file) != Some(libc::F_WRLCK) {
            return None;
        }
        io::read_to_string(file.take(16)).ok()?.trim().parse().ok()
    }

    fn pid_file(self, run_dir: &Path) -> PathBuf {
        run_dir.join(format!("{}.pid", self.name()))
    }
}

const WHOLE_FILE: libc::flock =
    libc::flock { l_type: libc::F_WRLCK as _, l_whence: libc::SEEK_SET as _, l_start: 0, l_len: 0, l_pid: 0 };

/// The kind of lock that someone else has on `file`. Only a process in its role holds a write lock.
fn lock_held_on(file: &File) -> Option<i32> {
    let mut holder = WHOLE_FILE;
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut holder)).ok().map(|_| holder.l_type.into())
}

/// Proof that this is the only process in its role for a run directory. The kernel releases it if the process dies.
#[derive(Debug)]
pub struct Lock {
    path: PathBuf,
    _file: File,
}

impl Lock {
    /// Creates the run directory if it is missing, and locks the role's pid file in it.
    ///
    /// # Errors
    /// The error names the process that holds the lock, or the path that could not be written.
    pub fn acquire(run_dir: &Path, role: Role) -> io::Result<Self> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(run_dir)
            .map_err(|error| failed("create the run directory", run_dir, &error))?;
        let path = role.pid_file(run_dir);
        let mut locked = Self::lock(&path);
        if role == Role::Dataplane && !matches!(locked, Ok(Some(_))) && Self::is_obstructed(&path) {
            locked = crate::run_dir::replace(&path, Self::lock);
        }
        match locked {
            Ok(Some(file)) => Ok(Self { path, _file: file }),
            Ok(None) => {
                let pid = role.pid(run_dir).map(|pid| format!(" (pid {pid})")).unwrap_or_default();
                let message = format!("a {} is already running in {}{pid}", role.name(), run_dir.display());
                Err(io::Error::new(io::ErrorKind::ResourceBusy, message))
            }
            Err(error) => Err(failed("lock", &path, &error)),
        }
    }

    /// Whether another user has taken the pid file's name, or holds a read lock on it, which any reader can.
    fn is_obstructed(path: &Path) -> bool {
        let opened = || OpenOptions::new().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path);
        crate::run_dir::is_squatted(path) || opened().is_ok_and(|file| lock_held_on(&file) == Some(libc::F_RDLCK))
    }

    fn lock(path: &Path) -> io::Result<Option<File>> {
        loop {
            // The unprivileged process can write this directory, so the privileged one must not follow symlinks in it.
            let mut options = OpenOptions::new();
            options.write(true).create(true).truncate(false).mode(0o644);
            let mut file = options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
            match fcntl(&file, FcntlArg::F_OFD_SETLK(&WHOLE_FILE)) {
                Err(Errno::EAGAIN | Errno::EACCES) => return Ok(None),
                result => result?,
            };
            // The last holder may have removed the file between our opening and locking it.
            if file.metadata()?.nlink() > 0 {
                file.set_len(0)?;
                file.write_all(format!("{}\n", std::process::id()).as_bytes())?;
                return Ok(Some(file));
            }
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// An I/O error that says what was being done to which path.
pub(crate) fn failed(doing: &str, path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {doing} {}: {error}", path.display()))
}

/// What a signal asks of a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// SIGTERM or SIGINT: send Cease, detach, and leave the host as it was.
    Stop,
    /// SIGUSR2: exit and leave forwarding in place for a successor.
    Restart,
    /// SIGHUP: apply the configuration file again.
    Reload,
}

/// The signals that a daemon handles. Create this early, because until then each of them kills the process.
pub struct Signals {
    terminate: unix::Signal,
    interrupt: unix::Signal,
    restart: unix::Signal,
    reload: unix::Signal,
}

impl Signals {
    /// Installs the handlers. Needs a tokio runtime.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            terminate: unix::signal(SignalKind::terminate())?,
            interrupt: unix::signal(SignalKind::interrupt())?,
            restart: unix::signal(SignalKind::user_defined2())?,
            reload: unix::signal(SignalKind::hangup())?,
        })
    }

    /// Waits for the next signal. This is cancel-safe: no signal is lost.
    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            biased;
            _ = self.terminate.recv() => Signal::Stop,
            _ = self.interrupt.recv() => Signal::Stop,
            _ = self.restart.recv() => Signal::Restart,
            _ = self.reload.recv() => Signal::Reload,
        }
    }
}

/// Starts a helper thread that leaves every signal to the threads which handle them.
pub(crate) fn spawn_without_signals(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let spawned = std::thread::Builder::new().name(name.into()).spawn(work);
    mask.thread_set_mask()?;
    spawned.map(drop)
}

/// Tells systemd, if it started this process, that start-up is complete.
pub fn ready() {
    notify(NotifyState::Ready);
}

/// Feeds systemd's watchdog for as long as `alive` keeps completing, and never returns.
///
/// `alive` should make a round trip through the part of the process whose hanging would matter.
pub async fn watchdog<F: Future<Output = ()>>(alive: impl Fn() -> F) {
    let mut microseconds = 0;
    if !sd_notify::watchdog_enabled(false, &mut microseconds) {
        return std::future::pending().await;
    }
    loop {
        alive().await;
        notify(NotifyState::Watchdog);
        tokio::time::sleep(Duration::from_micros(microseconds / 4)).await;
    }
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(false, &[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_process_in_a_role_is_refused_and_told_who_has_it() {
        let dir = tempfile::tempdir().unwrap();
        let run_dir = dir.path().join("made/on/demand");
        let first = Lock::acquire(&run_dir, Role::Dataplane).unwrap();
        let error = Lock::acquire(&run_dir, Role::Dataplane).unwrap_err().to_string();
        assert!(error.contains(&format!("(pid {})", std::process::id())), "{error}");
        Lock::acquire(&run_dir, Role::Controlplane).unwrap();
        drop(first);
        Lock::acquire(&run_dir, Role::Dataplane).unwrap();
    }

    #[test]
    fn the_file_of_a_dead_process_neither_counts_nor_blocks() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("dataplane.pid"), "123456789\n").unwrap();
        assert_eq!(Role::Dataplane.pid(dir.path()), None);
        let _lock = Lock::acquire(dir.path(), Role::Dataplane).unwrap();
        assert_eq!(Role::Dataplane.pid(dir.path()), Some(std::process::id()));
    }

    #[test]
    fn a_read_lock_on_the_pid_file_does_not_keep_the_dataplane_from_starting() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("dataplane.pid"), "1\n").unwrap();
        let reader = File::open(dir.path().join("dataplane.pid")).unwrap();
        fcntl(&reader, FcntlArg::F_OFD_SETLK(&libc::flock { l_type: libc::F_RDLCK as _, ..WHOLE_FILE })).unwrap();
        assert_eq!(Role::Dataplane.pid(dir.path()), None);
        let _lock = Lock::acquire(dir.path(), Role::Dataplane).unwrap();
        assert!(Lock::acquire(dir.path(), Role::Dataplane).is_err());
    }

    #[test]
    fn a_link_in_place_of_the_pid_file_is_not_written_through() {
        let dir = tempfile::tempdir().unwrap();
        let other = dir.path().join("other");
        fs::write(&other, "precious").unwrap();
        std::os::unix::fs::symlink(&other, dir.path().join("dataplane.pid")).unwrap();
        assert!(Lock::acquire(dir.path(), Role::Dataplane).is_err());
        assert_eq!(fs::read_to_string(other).unwrap(), "precious");
    }
}
