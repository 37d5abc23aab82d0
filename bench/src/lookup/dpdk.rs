//! DPDK's tables, where DPDK is installed.

#![allow(unsafe_code, reason = "it calls DPDK")]

use std::ffi::{c_int, c_void};

use anyhow::{Context, Result, ensure};
use peregrine_common::{Family, Prefix};

use super::Key;
use crate::dpdk::{Library, check};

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
        let groups: usize = Family::ALL.iter().map(|&family| groups(table, family)).sum();
        let heap = (256 << 20) + groups * GROUP_BYTES + table.len() * ROUTE_BYTES;
        let Some(library) = Library::start(include_str!("../../dpdk/fib.c"), "-lrte_fib", heap)? else {
            return Ok(None);
        };
        // SAFETY: each type is that of the function of that name in dpdk/fib.c.
        unsafe {
            Ok(Some(Dpdk {
                create: library.function(c"create")?,
                add: library.function(c"add")?,
                choose: library.function(c"choose")?,
                lookup: library.function(c"lookup")?,
                version: library.version,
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
