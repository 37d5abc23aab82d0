//! Telling the XDP program, at once, that the workers are gone.
//!
//! A killed process keeps its sockets for tens of milliseconds while the kernel takes it apart, and they would
//! swallow traffic meanwhile. So the program looks at a robust futex instead, which the kernel clears as the
//! first step of a thread's death.

#![allow(unsafe_code, reason = "it registers a robust futex")]

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use crate::{Context, Memory, Result};

/// While this lives, the XDP program may send packets to the workers.
pub struct Presence {
    release: Option<mpsc::Sender<()>>,
    holder: Option<JoinHandle<()>>,
}

/// The kernel's `robust_list_head`, with no entries but the one that is "being locked".
#[repr(C)]
struct RobustList {
    next: usize,
    futex_offset: isize,
    pending: usize,
}

impl Presence {
    pub fn announce(memory: Arc<Memory>) -> Result<Presence> {
        let what = "tell the XDP program of the workers";
        let (release, released) = mpsc::channel();
        let (report, reported) = mpsc::channel();
        // A thread has one robust list, so this one has a thread to itself.
        let hold = move || {
            let owner = &memory.state().owner;
            let mut list = RobustList { next: 0, futex_offset: 0, pending: owner.as_ptr() as usize };
            list.next = &raw const list as usize;
            let registered = set_robust_list(&raw const list);
            if registered.is_ok() {
                owner.store(nix::unistd::gettid().as_raw() as u32, SeqCst);
            }
            let _ = report.send(registered);
            let _ = released.recv();
            owner.store(0, SeqCst);
            let _ = set_robust_list(std::ptr::null());
        };
        let holder = thread::Builder::new().name("presence".into()).spawn(hold).cannot(what)?;
        let presence = Presence { release: Some(release), holder: Some(holder) };
        reported.recv().cannot(what)?.cannot(what)?;
        Ok(presence)
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.release = None;
        let _ = self.holder.take().map(JoinHandle::join);
    }
}

fn set_robust_list(list: *const RobustList) -> io::Result<()> {
    // SAFETY: the kernel only records the address. The one caller withdraws it before the list goes away.
    let result = unsafe { libc::syscall(libc::SYS_set_robust_list, list, size_of::<RobustList>()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
