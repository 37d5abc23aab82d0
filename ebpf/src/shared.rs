//! The maps of sampling and of self-protection that the dataplane reads and writes in place.

#![allow(unsafe_code, reason = "it maps memory that the XDP program shares")]

use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd};

use aya::maps::{Map, MapData, RingBuf};
use memmap2::{MmapOptions, MmapRaw};

use crate::layout::{Sample, Sampling};
use crate::program::take;
use crate::{Context, Program, Result};

/// The one value of an array, in this process's memory. Everything in it is atomic.
pub struct Shared<T>(MmapRaw, PhantomData<T>);

impl<T> Shared<T> {
    /// # Safety
    ///
    /// `T` must hold nothing but atomic integers.
    pub(crate) unsafe fn take(program: &mut Program, name: &str) -> Result<Shared<T>> {
        let what = format!("map the array {name} into memory");
        let Some(Map::Array(map)) = program.object.take_map(name) else { return Err("it is taken").cannot(what) };
        if map.info().cannot(&what)?.value_size() as usize != size_of::<T>() {
            return Err("its size is wrong").cannot(what);
        }
        let mapping = MmapOptions::new().len(size_of::<T>()).map_raw(map.fd().as_fd().as_raw_fd()).cannot(what)?;
        Ok(Shared(mapping, PhantomData))
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the mapping is page-aligned and has the size of a `T`, and any bytes are valid atomic integers.
        unsafe { &*self.0.as_ptr().cast() }
    }
}

/// The packets that the program has sampled. Nothing signals a new one.
pub struct Samples(RingBuf<MapData>);

impl Iterator for Samples {
    type Item = Sample;

    fn next(&mut self) -> Option<Sample> {
        let item = self.0.next().filter(|item| item.len() >= size_of::<Sample>())?;
        // SAFETY: the item is long enough, and any bytes are a valid `Sample`.
        Some(unsafe { item.as_ptr().cast::<Sample>().read_unaligned() })
    }
}

impl Program {
    /// Takes the ring of samples, and the sampler's settings and losses.
    pub fn take_sampling(&mut self) -> Result<(Samples, Shared<Sampling>)> {
        // SAFETY: every field of `Sampling` is made of atomic integers.
        Ok((Samples(take(&mut self.object, "samples")?), unsafe { Shared::take(self, "sampling") }?))
    }
}
