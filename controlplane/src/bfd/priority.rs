//! The scheduling priority of the BFD thread.

#![allow(unsafe_code, reason = "nix does not wrap setpriority")]

/// Puts the calling thread ahead of the process's others. Without CAP_SYS_NICE it does nothing.
pub(super) fn raise() {
    // SAFETY: it takes no pointers. On Linux it concerns only this thread.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -15) };
}
