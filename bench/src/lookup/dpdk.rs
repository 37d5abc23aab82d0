//! DPDK's tables, where DPDK is installed: dpdk/fib.c is compiled on the spot and loaded into this process.

#![allow(unsafe_code, reason = "it calls DPDK")]

use std::ffi::{CStr, CString, c_int, c_void};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use peregrine_common::{Family, Prefix};

use super::Key;
use crate::lab::output;

/// The bytes of a group of 256 four-byte entries, and a generous allowance for a route's nodes in DPDK's RIB.
const GROUP_BYTES: usize = 1024;
const ROUTE_BYTES: usize = 512;

/// The functions of dpdk/fib.c.
pub(super) struct Dpdk {
    pub version: String,
    create: unsafe extern "C" fn(c_int, c_int, u32) -> *mut c_void,
    add: unsafe extern "C" fn(*mut c_void, c_int, *const c_void, u8, u64) -> c_int,
    choose: unsafe extern "C" fn(*mut c_void, c_int, c_int) -> c_int,
    lookup: unsafe extern "C" fn(*mut c_void, c_int, *const c_void, *mut u64, c_int),
}

/// An rte_fib or rte_fib6. It lasts as long as the process.
pub(super) struct Table<'a, K> {
    dpdk: &'a Dpdk,
    fib: *mut c_void,
    key: std::marker::PhantomData<K>,
}

impl Dpdk {
    /// Starts DPDK with room for `table`. `None` if its development files are not installed.
    pub fn start(table: &[Prefix]) -> Result<Option<Dpdk>> {
        let ask = |what| output(Command::new("pkg-config").args([what, "libdpdk"]));
        let Ok(version) = ask("--modversion") else { return Ok(None) };
        let dir = tempfile::tempdir()?;
        let (source, library) = (dir.path().join("fib.c"), dir.path().join("fib.so"));
        std::fs::write(&source, include_str!("../../dpdk/fib.c"))?;
        let flags = ask("--cflags")? + &ask("--libs-only-L")?;
        let mut compile = Command::new("cc");
        compile.args(["-O2", "-Wall", "-Werror", "-shared", "-fPIC", "-o"]).args([&library, &source]);
        output(compile.args(flags.split_whitespace()).args(["-lrte_fib", "-lrte_eal"]))?;

        let path = CString::new(library.into_os_string().into_vec())?;
        // SAFETY: the path is a terminated string, and names the library that was just built.
        let handle = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW | libc::RTLD_GLOBAL) };
        if handle.is_null() {
            // SAFETY: after a failure `dlerror` gives a terminated string.
            bail!("cannot load DPDK: {}", unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy());
        }

        let groups: usize = Family::ALL.iter().map(|&family| groups(table, family)).sum();
        let heap = (256 << 20) + groups * GROUP_BYTES + table.len() * ROUTE_BYTES;
        // SAFETY: each type is that of the function of that name in dpdk/fib.c, and `start` is called once.
        unsafe {
            let start: unsafe extern "C" fn(usize) -> c_int = symbol(handle, c"start")?;
            // DPDK pins the thread that starts it.
            check(std::thread::spawn(move || start(heap)).join().unwrap_or(-libc::EIO)).context("cannot start DPDK")?;
            Ok(Some(Dpdk {
                version: version.trim().into(),
                create: symbol(handle, c"create")?,
                add: symbol(handle, c"add")?,
                choose: symbol(handle, c"choose")?,
                lookup: symbol(handle, c"lookup")?,
            }))
        }
    }

    /// A table of `routes`, which are all of the key's family. Addresses with no route give 0.
    pub fn table<K: Key>(&self, routes: &[(Prefix, u32)]) -> Result<Table<'_, K>> {
        let prefixes: Vec<_> = routes.iter().map(|route| route.0).collect();
        // SAFETY: `create` takes only integers.
        let fib = unsafe { (self.create)(ipv6::<K>(), routes.len() as c_int + 1, groups(&prefixes, K::FAMILY) as u32) };
        ensure!(!fib.is_null(), "DPDK cannot make a table of {} routes", routes.len());
        for &(prefix, next_hop) in routes {
            let key = K::new(prefix.address());
            // SAFETY: `fib` is a table of the key's family, and `key` has the form that `add` reads.
            let status =
                unsafe { (self.add)(fib, ipv6::<K>(), (&raw const key).cast(), prefix.length(), next_hop.into()) };
            check(status).with_context(|| format!("DPDK refused {prefix}"))?;
        }
        Ok(Table { dpdk: self, fib, key: std::marker::PhantomData })
    }
}

impl<K: Key> Table<'_, K> {
    /// Chooses the scalar or the AVX-512 lookup. False if this processor or this build of DPDK lacks it.
    pub fn choose(&self, vector: bool) -> bool {
        // SAFETY: `fib` is a table of the key's family.
        unsafe { (self.dpdk.choose)(self.fib, ipv6::<K>(), vector.into()) == 0 }
    }

    pub fn lookup(&self, keys: &[K], next_hops: &mut [u64]) {
        let count = keys.len().min(next_hops.len()) as c_int;
        // SAFETY: `fib` is a table of the keys' family, and both slices hold `count` items. DPDK only reads the keys.
        unsafe { (self.dpdk.lookup)(self.fib, ipv6::<K>(), keys.as_ptr().cast(), next_hops.as_mut_ptr(), count) }
    }
}

fn ipv6<K: Key>() -> c_int {
    (K::FAMILY == Family::Ipv6).into()
}

/// Enough groups for a family's prefixes: DPDK may reserve one for each byte of a prefix past the third.
fn groups(table: &[Prefix], family: Family) -> usize {
    let lengths = table.iter().filter(|prefix| prefix.family() == family).map(Prefix::length);
    256 + lengths.map(|length| usize::from(length.saturating_sub(24).div_ceil(8))).sum::<usize>()
}

/// # Safety
///
/// `handle` must come from `dlopen`, and `F` must be the type of a pointer to the function called `name`.
unsafe fn symbol<F>(handle: *mut c_void, name: &CStr) -> Result<F> {
    // SAFETY: the caller vouches for the handle.
    let address = unsafe { libc::dlsym(handle, name.as_ptr()) };
    ensure!(!address.is_null(), "the DPDK shim has no {name:?}");
    // SAFETY: the caller vouches for the type.
    Ok(unsafe { std::mem::transmute_copy(&address) })
}

fn check(status: c_int) -> io::Result<()> {
    if status < 0 { Err(io::Error::from_raw_os_error(-status)) } else { Ok(()) }
}
