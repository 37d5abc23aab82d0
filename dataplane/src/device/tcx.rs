//! Counting the BPF programs on a link's tcx hooks, which `tc` does not list.

#![allow(unsafe_code, reason = "it makes a system call that no library wraps")]

use std::io;

const BPF_PROG_QUERY: u32 = 16;
/// Each hook's `bpf_attach_type`, and its name.
pub const HOOKS: [(u32, &str); 2] = [(46, "ingress"), (47, "egress")];

/// # Safety
///
/// Any pointer in `attributes` must be valid for what `command` does with it.
unsafe fn bpf(command: u32, attributes: &mut [u32; 16]) -> io::Result<u32> {
    // SAFETY: the kernel reads and writes at most these 64 bytes, and the caller vouches for the pointers in them.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), size_of_val(attributes)) };
    u32::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// How many programs are on one of a link's [`HOOKS`].
pub fn programs(link: u32, hook: u32) -> io::Result<u32> {
    let mut query = [0; 16];
    query[..2].copy_from_slice(&[link, hook]);
    // SAFETY: with null pointers the kernel only counts.
    match unsafe { bpf(BPF_PROG_QUERY, &mut query) } {
        Ok(_) => Ok(query[6]),
        // The link has just gone, or the kernel was built without these hooks.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENODEV | libc::ENOENT | libc::EINVAL)) => Ok(0),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use nix::sched::{CloneFlags, unshare};
    use peregrine_common::linux::LOOPBACK_INDEX;

    use super::*;

    /// Attaches a program that lets every packet go on.
    fn attach(hook: u32) {
        const BPF_PROG_LOAD: u32 = 5;
        const BPF_PROG_ATTACH: u32 = 8;
        const SCHED_CLS: u32 = 3;
        let instructions: [[u8; 8]; 2] = [[0xb7, 0, 0, 0, 255, 255, 255, 255], [0x95, 0, 0, 0, 0, 0, 0, 0]];
        let [code, licence] = [instructions.as_ptr() as u64, c"MIT".as_ptr() as u64];
        let (mut load, mut attach) = ([0; 16], [0; 16]);
        load[..6].copy_from_slice(&[
            SCHED_CLS,
            2,
            code as u32,
            (code >> 32) as u32,
            licence as u32,
            (licence >> 32) as u32,
        ]);
        // SAFETY: the instructions and the licence outlive the call.
        let program = unsafe { bpf(BPF_PROG_LOAD, &mut load) }.unwrap();
        attach[..3].copy_from_slice(&[LOOPBACK_INDEX, program, hook]);
        // SAFETY: the attributes hold no pointer.
        unsafe { bpf(BPF_PROG_ATTACH, &mut attach) }.unwrap();
    }

    #[test]
    fn a_program_on_either_hook_is_named_as_bypassed() {
        let in_a_new_namespace = || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            let found = || super::super::bypassed_rules(&[(LOOPBACK_INDEX, "lo".into())]).unwrap();
            for (before, (hook, name)) in HOOKS.into_iter().enumerate() {
                assert_eq!(found().len(), before);
                attach(hook);
                assert_eq!(found()[before].subject, format!("tcx programs on lo, {name}"));
            }
        };
        std::thread::spawn(in_a_new_namespace).join().unwrap();
    }
}
