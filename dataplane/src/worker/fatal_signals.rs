//! Handing forwarding back to the XDP program before a core dump.
//!
//! The kernel clears the robust futex that says that workers are present only after it has written the core file.
//! Until then the program would send packets to sockets that nobody reads.

#![allow(unsafe_code, reason = "it installs signal handlers")]

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};
use peregrine_ebpf::Memory;

/// The signals whose default action dumps core.
const FATAL: [Signal; 10] = {
    use Signal::*;
    [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGQUIT, SIGSEGV, SIGSYS, SIGTRAP, SIGXCPU, SIGXFSZ]
};

static MEMORY: OnceLock<Arc<Memory>> = OnceLock::new();
/// The handlers that were replaced, such as the one with which Rust reports a stack overflow.
static EARLIER: OnceLock<Vec<(Signal, SigAction)>> = OnceLock::new();

/// From now on, a signal that dumps core first tells the XDP program that the workers are gone.
pub fn withdraw_on_fatal_signals(memory: &Arc<Memory>) {
    if MEMORY.set(memory.clone()).is_err() {
        return;
    }
    let flags = SaFlags::SA_RESETHAND | SaFlags::SA_ONSTACK;
    let action = SigAction::new(SigHandler::SigAction(withdraw), flags, SigSet::empty());
    // SAFETY: the handler uses only atomics and system calls that are safe in a handler.
    let replace = |signal| Some((signal, unsafe { sigaction(signal, &action) }.ok()?));
    let _ = EARLIER.set(FATAL.into_iter().filter_map(replace).collect());
}

extern "C" fn withdraw(number: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    if let Some(memory) = MEMORY.get() {
        memory.state().owner.store(0, SeqCst);
    }
    let Ok(signal) = Signal::try_from(number) else { return };
    // SAFETY: the kernel passes a valid `siginfo_t`.
    let is_fault = matches!(signal, Signal::SIGSEGV | Signal::SIGBUS) && unsafe { (*info).si_code } > 0;
    match EARLIER.get().into_iter().flatten().find(|(own, _)| *own == signal && is_fault) {
        // The instruction faults again on return, and meets the earlier handler.
        // SAFETY: that handler was installed for this signal before.
        Some((_, earlier)) => drop(unsafe { sigaction(signal, earlier) }),
        // The action is the default again, and takes effect on return.
        None => drop(raise(signal)),
    }
}
