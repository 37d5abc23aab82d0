//! Waiting on conditions. Every wait has a deadline, and gives way to Ctrl-C so that destructors clean up.

#![allow(unsafe_code, reason = "it installs a signal handler")]

use std::fmt::{self, Debug, Display};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

/// The default deadline of a wait. It is long enough for a busy machine, and only a failing test reaches it.
pub const PATIENCE: Duration = Duration::from_secs(60);

const LONGEST_NAP: Duration = Duration::from_millis(200);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// An error that waiting longer cannot mend.
#[derive(Debug)]
pub(super) struct Fatal(pub String);

impl Display for Fatal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// From now on SIGINT, SIGTERM and SIGHUP make every wait fail, instead of ending the process.
pub fn catch_interrupts() -> Result<()> {
    extern "C" fn note(_: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    let action = SigAction::new(SigHandler::Handler(note), SaFlags::SA_RESTART, SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { sigaction(signal, &action) }?;
    }
    Ok(())
}

/// Whether one of the signals of [`catch_interrupts`] has come.
pub fn interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// Sleeps, unless interrupted.
pub fn pause(duration: Duration) -> Result<()> {
    let start = Instant::now();
    loop {
        ensure!(!interrupted(), Fatal("interrupted".into()));
        match duration.checked_sub(start.elapsed()) {
            Some(left) => thread::sleep(left.min(LONGEST_NAP)),
            None => return Ok(()),
        }
    }
}

/// Tries `probe` until it gives a value. An error counts as "not yet", and the last one is quoted at the deadline.
pub fn wait_within<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        let late = start.elapsed() >= limit;
        match probe() {
            Ok(Some(value)) => return Ok(value),
            Err(error) if error.is::<Fatal>() => return Err(error.context(format!("while waiting for {what}"))),
            Err(error) if late => return Err(error.context(format!("waited {limit:?} for {what}"))),
            Ok(None) if late => bail!("waited {limit:?} for {what}"),
            _ => pause((start.elapsed() / 4).clamp(Duration::from_millis(5), LONGEST_NAP))?,
        }
    }
}

/// Like [`wait_within`], with the default deadline.
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    wait_within(PATIENCE, what, probe)
}

/// Waits until `condition` holds.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(condition()?.then_some(())))
}

/// Waits until `probe` gives `wanted`. A failure shows what it gave last.
pub fn wait_eq<T, W>(what: &str, wanted: W, mut probe: impl FnMut() -> Result<T>) -> Result<()>
where
    T: PartialEq<W> + Debug,
    W: Debug,
{
    wait_until(what, || {
        let found = probe()?;
        ensure!(found == wanted, "wanted {wanted:?}, found {found:?}");
        Ok(true)
    })
}
