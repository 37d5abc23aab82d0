//! DPDK's rte_acl, where DPDK is installed.

#![allow(unsafe_code, reason = "it calls DPDK")]

use std::ffi::{c_int, c_void};

use anyhow::{Result, ensure};

use super::rules::{Flow, Rule};
use crate::dpdk::Library;

const HEAP_BYTES: usize = 1 << 30;

/// rte_acl's lookup methods, by their numbers.
pub(super) const METHODS: [(c_int, &str); 6] =
    [(1, "scalar"), (2, "SSE"), (3, "AVX2"), (4, "NEON"), (6, "AVX-512 x16"), (7, "AVX-512 x32")];

/// The mirror of `struct tuple` in dpdk/acl.c.
#[repr(C)]
pub(super) struct Tuple {
    protocol: u8,
    addresses: [u32; 2],
    ports: [u16; 2],
}

impl From<&Flow> for Tuple {
    fn from(flow: &Flow) -> Tuple {
        Tuple { protocol: flow.protocol, addresses: flow.addresses.map(u32::to_be), ports: flow.ports.map(u16::to_be) }
    }
}

/// The functions of dpdk/acl.c.
pub(super) struct Acl {
    pub version: String,
    build: unsafe extern "C" fn(*const [[u32; 2]; 5], u32, *mut usize) -> *mut c_void,
    choose: unsafe extern "C" fn(*mut c_void, c_int) -> c_int,
    classify: unsafe extern "C" fn(*mut c_void, *const &Tuple, *mut u32, u32) -> c_int,
    destroy: unsafe extern "C" fn(*mut c_void),
}

/// An `rte_acl_ctx`. There can be only one at a time.
pub(super) struct Context<'a> {
    acl: &'a Acl,
    context: *mut c_void,
    pub bytes: usize,
}

impl Acl {
    /// `None` if DPDK's development files are not installed.
    pub fn start() -> Result<Option<Acl>> {
        let Some(library) = Library::start(include_str!("../../dpdk/acl.c"), "-lrte_acl", HEAP_BYTES)? else {
            return Ok(None);
        };
        // SAFETY: each type is that of the function of that name in dpdk/acl.c.
        unsafe {
            Ok(Some(Acl {
                build: library.function(c"build")?,
                choose: library.function(c"choose")?,
                classify: library.function(c"classify")?,
                destroy: library.function(c"destroy")?,
                version: library.version,
            }))
        }
    }

    pub fn build(&self, rules: &[Rule]) -> Result<Context<'_>> {
        let fields = |rule: &Rule| {
            let [source, destination] = rule.prefixes.map(|(address, length)| [address, length.into()]);
            let [from, to] = rule.ports.map(|range| range.map(u32::from));
            [rule.protocol.map_or([0, 0], |protocol| [protocol.into(), 255]), source, destination, from, to]
        };
        let (fields, mut bytes) = (Vec::from_iter(rules.iter().map(fields)), 0);
        // SAFETY: `fields` has so many rules, and both pointers outlive the call.
        let context = unsafe { (self.build)(fields.as_ptr(), fields.len() as u32, &mut bytes) };
        ensure!(!context.is_null(), "rte_acl cannot build these {} rules", rules.len());
        Ok(Context { acl: self, context, bytes })
    }
}

impl Context<'_> {
    /// Chooses one of the [`METHODS`]. False if this processor or this build of DPDK lacks it.
    pub fn choose(&self, method: c_int) -> bool {
        // SAFETY: the context is live.
        unsafe { (self.acl.choose)(self.context, method) == 0 }
    }

    /// Gives one more than the number of each tuple's rule, or 0.
    pub fn classify(&self, tuples: &[&Tuple], results: &mut [u32]) {
        let count = tuples.len().min(results.len()) as u32;
        // SAFETY: the context is live, and both slices hold `count` items. DPDK only reads the tuples.
        unsafe { (self.acl.classify)(self.context, tuples.as_ptr(), results.as_mut_ptr(), count) };
    }
}

impl Drop for Context<'_> {
    fn drop(&mut self) {
        // SAFETY: the context is live, and is not used again.
        unsafe { (self.acl.destroy)(self.context) }
    }
}
