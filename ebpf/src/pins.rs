//! The directory in which the FIB and the XDP links outlive the process.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use aya::maps::MapData;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use crate::layout::MAX_PORTS;
use crate::{Context, Memory, Result, memory, rule_memory, sys, upgrade};

const GENERAL_PREFIX: &str = "general-";

/// Where a link runs the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Native,
    Generic,
}

impl Mode {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Mode::Native => "native",
            Mode::Generic => "generic",
        }
    }
}

/// A BPF file system that holds `fib`, `rule_memory`, `meters`, `general-ID`, and `link-IFINDEX-MODE` for each port.
#[derive(Clone)]
pub struct Pins {
    directory: PathBuf,
}

impl Pins {
    /// Mounts a BPF file system at `directory` unless one is there.
    pub fn open(directory: &Path) -> Result<Pins> {
        let shown = directory.display();
        fs::DirBuilder::new().recursive(true).mode(0o700).create(directory).cannot(format_args!("create {shown}"))?;
        if statfs(directory).cannot(format_args!("examine {shown}"))?.filesystem_type() != BPF_FS_MAGIC {
            let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
            mount(Some("bpf"), directory, Some("bpf"), flags, Some("mode=0700"))
                .cannot(format_args!("mount a BPF file system at {shown}, which needs CAP_SYS_ADMIN"))?;
        }
        Ok(Pins { directory: directory.to_owned() })
    }

    pub(crate) fn fib_path(&self) -> PathBuf {
        self.directory.join("fib")
    }

    pub(crate) fn link_path(&self, ifindex: u32, mode: Mode) -> PathBuf {
        self.directory.join(format!("link-{ifindex}-{}", mode.name()))
    }

    /// Where the relay that runs on a port is pinned, if it has one.
    pub(crate) fn relay_path(&self, ifindex: u32) -> PathBuf {
        self.directory.join(format!("relay-{ifindex}"))
    }

    /// Where the array is pinned by which a program reaches its general path, which has this id.
    pub(crate) fn general_path(&self, id: u32) -> PathBuf {
        self.directory.join(format!("{GENERAL_PREFIX}{id}"))
    }

    /// The ids of the general paths that are pinned, oldest first.
    pub(crate) fn general_paths(&self) -> Vec<u32> {
        let id = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(GENERAL_PREFIX)?.parse().ok();
        let mut ids: Vec<u32> = fs::read_dir(&self.directory).into_iter().flatten().flatten().filter_map(id).collect();
        ids.sort_unstable();
        ids
    }

    pub(crate) fn remove_general_paths(&self, ids: &[u32]) {
        ids.iter().for_each(|&id| drop(fs::remove_file(self.general_path(id))));
    }

    pub(crate) fn relay_target_path(&self) -> PathBuf {
        self.directory.join("relay-target")
    }

    /// The FIB that an earlier process left, or an error if it is in a format that this build does not know.
    ///
    /// One in an earlier format is converted into a new array, which is pinned in its place. The program that is
    /// attached goes on forwarding from the old array until it is replaced.
    pub fn fib(&self) -> Result<Option<Memory>> {
        let Some(found) = self.fib_as_found()? else { return Ok(None) };
        if found.converted_from().is_none() {
            return Ok(Some(found));
        }
        let converted = upgrade::convert(&found)?;
        self.set_fib(&converted)?;
        Ok(Some(converted))
    }

    /// The interface index of each port in the pinned FIB, with the offloads that were turned off on it.
    pub fn changed_offloads(&self) -> Result<Vec<(u32, u64)>> {
        let found = self.fib_as_found()?;
        let ports = found.iter().flat_map(|memory| &memory.state().interfaces[..MAX_PORTS]);
        let ports = ports.map(|port| (port.ifindex.load(Relaxed), port.offloads.load(Relaxed)));
        Ok(ports.filter(|&(ifindex, _)| ifindex != 0).collect())
    }

    fn fib_as_found(&self) -> Result<Option<Memory>> {
        let path = self.fib_path();
        path.exists().then(|| Memory::open(&path)).transpose()
    }

    /// Pins `memory` in place of any earlier FIB, in one step. Programs that use the earlier one keep it.
    pub fn set_fib(&self, memory: &Memory) -> Result<()> {
        self.pin_fib(memory.map().ok_or("it is not a BPF array").cannot("pin the FIB")?)
    }

    /// Pins the stored bytes of a FIB, as if the process that wrote them had just died. Tests of upgrades use it.
    pub fn set_fib_image(&self, image: &[u8]) -> Result<()> {
        self.pin_fib(&memory::array_of(image)?)
    }

    fn pin_fib(&self, map: &MapData) -> Result<()> {
        self.pin(map, "fib")
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    /// Pins a map in place of any other of that name, in one step.
    pub(crate) fn pin(&self, map: &MapData, name: &str) -> Result<()> {
        let (what, staged) = (format!("pin the map {name}"), self.path(&format!("next-{name}")));
        let _ = fs::remove_file(&staged);
        map.pin(&staged).cannot(&what)?;
        fs::rename(&staged, self.path(name)).cannot(&what)
    }

    /// The interface index and mode of each pinned link.
    pub fn links(&self) -> Result<Vec<(u32, Mode)>> {
        let parse = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let (ifindex, mode) = name.strip_prefix("link-")?.split_once('-')?;
            Some((ifindex.parse().ok()?, [Mode::Native, Mode::Generic].into_iter().find(|it| it.name() == mode)?))
        };
        Ok(fs::read_dir(&self.directory).cannot("list the pinned links")?.flatten().filter_map(parse).collect())
    }

    /// Takes the program off an interface, which may be gone already.
    pub fn detach(&self, ifindex: u32, mode: Mode) -> Result<()> {
        let path = self.link_path(ifindex, mode);
        let detached = sys::detach_link(&path);
        let _ = fs::remove_file(self.relay_path(ifindex));
        fs::remove_file(&path).and(detached).cannot(format_args!("detach {}", path.display()))
    }

    /// Detaches every link and frees the FIB.
    pub fn remove(self) -> Result<()> {
        for (ifindex, mode) in self.links()? {
            self.detach(ifindex, mode)?;
        }
        let _ = fs::remove_file(self.fib_path());
        let _ = fs::remove_file(self.relay_target_path());
        self.remove_general_paths(&self.general_paths());
        rule_memory::MAPS.into_iter().for_each(|name| drop(fs::remove_file(self.path(name))));
        // A mount that the service manager made is not ours to remove, and an empty one does no harm.
        if umount2(&self.directory, MntFlags::MNT_DETACH).is_ok() {
            let _ = fs::remove_dir(&self.directory);
        }
        Ok(())
    }
}
