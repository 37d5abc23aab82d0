//! The few `bpf` commands that aya does not offer.

#![allow(unsafe_code, reason = "it makes system calls that no library wraps")]

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use zerocopy::{Immutable, IntoBytes};

const MAP_CREATE: u32 = 0;
const MAP_UPDATE_ELEM: u32 = 2;
const OBJ_GET: u32 = 7;
const LINK_DETACH: u32 = 34;

const ARRAY: u32 = 2;
const ARRAY_OF_MAPS: u32 = 12;
const MMAPABLE: u32 = 1 << 10;

/// # Safety
///
/// Any pointer in `attributes` must be valid for what `command` does with it.
unsafe fn bpf(command: u32, attributes: &(impl IntoBytes + Immutable)) -> io::Result<i32> {
    let bytes = attributes.as_bytes();
    // SAFETY: these commands only read `bytes`, and the caller vouches for the pointers in it.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, bytes.as_ptr(), bytes.len()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

fn create_map(kind: u32, name: &str, value_bytes: u32, entries: u32, flags: u32, inner: u32) -> io::Result<OwnedFd> {
    let mut attributes = [kind, 4, value_bytes, entries, flags, inner, 0, 0, 0, 0, 0];
    attributes[7..].as_mut_bytes()[..name.len()].copy_from_slice(name.as_bytes());
    // SAFETY: the attributes hold no pointer, and the result is a new descriptor.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(MAP_CREATE, &attributes)?)) }
}

pub fn create_mappable_array(name: &str, value_bytes: u32) -> io::Result<OwnedFd> {
    create_mappable_values(name, value_bytes, 1)
}

pub fn create_mappable_values(name: &str, value_bytes: u32, entries: u32) -> io::Result<OwnedFd> {
    create_map(ARRAY, name, value_bytes, entries, MMAPABLE, 0)
}

pub fn create_array_of_maps(name: &str, like: BorrowedFd) -> io::Result<OwnedFd> {
    create_map(ARRAY_OF_MAPS, name, 4, 1, 0, like.as_raw_fd() as u32)
}

/// Puts `inner` in a map from [`create_array_of_maps`].
pub fn store_map(outer: BorrowedFd, inner: BorrowedFd) -> io::Result<()> {
    let (key, value) = (0u32, inner.as_raw_fd());
    let attributes = [outer.as_raw_fd() as u64, &raw const key as u64, &raw const value as u64, 0];
    // SAFETY: the map's key and value are four bytes each, and both outlive the call.
    unsafe { bpf(MAP_UPDATE_ELEM, &attributes) }.map(drop)
}

/// Detaches a pinned link now. Unpinning alone would do it some time later.
pub fn detach_link(pin: &Path) -> io::Result<()> {
    let path = CString::new(pin.as_os_str().as_bytes())?;
    // SAFETY: the path outlives the call, and the result is a new descriptor.
    let link = unsafe { OwnedFd::from_raw_fd(bpf(OBJ_GET, &[path.as_ptr() as u64, 0])?) };
    // SAFETY: the attributes hold no pointer.
    unsafe { bpf(LINK_DETACH, &link.as_raw_fd()) }.map(drop)
}
