//! The delta channel's shared memory. The other process may write any of it at any time, so every access is atomic.

#![allow(unsafe_code, reason = "it maps memory that another process shares")]

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::MmapRaw;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};

use super::record::Record;
use super::{ChannelError, FORMAT_VERSION};

/// The number of records in the ring, which is also the size of the largest batch.
pub const CAPACITY: u64 = 1 << 16;

/// The upper half of the header's first word, in every format version. The lower half holds the version.
const MAGIC: u64 = (u32::from_be_bytes(*b"PGDC") as u64) << 32;

/// The layout of the shared memory. Positions count records from the start of the connection, and never wrap.
#[repr(C)]
pub struct Layout {
    pub format: CacheLine,
    /// The end of the last committed batch. Only the writer stores it.
    pub head: CacheLine,
    /// The position before which records may be overwritten. Only the reader stores it.
    pub tail: CacheLine,
    /// The last generation that packets can see. Only the reader stores it.
    pub acknowledged: CacheLine,
    records: [[AtomicU64; 4]; CAPACITY as usize],
}

#[repr(C, align(64))]
pub struct CacheLine(pub AtomicU64);

impl Layout {
    pub fn load(&self, position: u64) -> Record {
        self.records[(position % CAPACITY) as usize].each_ref().map(|word| word.load(Relaxed))
    }

    pub fn store(&self, position: u64, record: Record) {
        for (word, value) in self.records[(position % CAPACITY) as usize].iter().zip(record) {
            word.store(value, Relaxed);
        }
    }
}

pub struct Ring(MmapRaw);

impl Ring {
    pub fn create() -> io::Result<(Ring, File)> {
        let file = File::from(memfd_create(c"peregrine-deltas", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
        file.set_len(size_of::<Layout>() as u64)?;
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL))?;
        let ring = Ring(MmapRaw::map_raw(&file)?);
        ring.format.0.store(MAGIC | u64::from(FORMAT_VERSION), Relaxed);
        Ok((ring, file))
    }

    /// Maps the writer's memory, after checking that the writer cannot make an access to it fault.
    pub fn open(memory: OwnedFd) -> Result<Ring, ChannelError> {
        let file = File::from(memory);
        let seals = SealFlag::from_bits_truncate(fcntl(&file, FcntlArg::F_GET_SEALS).unwrap_or(0));
        if !seals.contains(SealFlag::F_SEAL_SHRINK) || fstatfs(&file)?.filesystem_type() != TMPFS_MAGIC {
            return Err(ChannelError::Corrupt("its memory is not a sealed memfd"));
        }
        let mut format = [0; 8];
        std::os::unix::fs::FileExt::read_at(&file, &mut format, 0)?;
        match u32::try_from(u64::from_ne_bytes(format) ^ MAGIC) {
            Ok(FORMAT_VERSION) => {}
            Ok(version) => return Err(ChannelError::Version(version)),
            Err(_) => return Err(ChannelError::Corrupt("its header is not Peregrine's")),
        }
        let map = MmapRaw::map_raw(&file)?;
        if map.len() != size_of::<Layout>() {
            return Err(ChannelError::Corrupt("its memory has the wrong size"));
        }
        Ok(Ring(map))
    }
}

impl std::ops::Deref for Ring {
    type Target = Layout;

    fn deref(&self) -> &Layout {
        // SAFETY: the mapping is page-aligned, as large as `Layout`, sealed against shrinking, and lives as long as
        // `self`. `Layout` is atomics and padding, for which any bytes and any concurrent writes are valid.
        unsafe { &*self.0.as_ptr().cast() }
    }
}
