//! Loads bpf/loop.c, and shares memory with its tester.

#![allow(unsafe_code, reason = "it shares a struct with a BPF program")]

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use anyhow::{Context, Result, bail, ensure};
use aya::Ebpf;
use aya::maps::{DevMap, Map};
use aya::programs::xdp::XdpLink;
use aya::programs::{Xdp, XdpMode};
use memmap2::{MmapOptions, MmapRaw};

use crate::lab::Node;
use crate::traffic::packet::Mac;

pub(super) const DESTINATIONS: usize = 1 << 18;
const SAMPLES: usize = 1 << 16;

/// The Rust mirror of `struct state` in bpf/loop.c, which documents the fields.
#[repr(C)]
pub(super) struct State {
    pub running: AtomicU32,
    pub timing: AtomicU32,
    pub arriving_ttl: AtomicU32,
    pub next_hop_mask: AtomicU32,
    pub destination_mask: AtomicU32,
    pub to_router: Macs,
    pub to_tester: Macs,
    apart: [u8; 20],
    pub forwarded: AtomicU64,
    pub wrong: AtomicU64,
    pub retired: AtomicU64,
    sent_at: AtomicU64,
    last_hop: AtomicU64,
    pub moved_at: AtomicU64,
    pub round_trips: [AtomicU32; SAMPLES],
    pub destinations: Addresses,
    pub edge: Edge,
    pub whole_flows: AtomicU64,
    pub ports: [AtomicU32; DESTINATIONS],
}

/// The mirror of `struct edge`.
#[repr(C)]
pub(super) struct Edge {
    pub vlan_in: AtomicU32,
    pub vlan_out: AtomicU32,
    apart: [u8; 56],
    pub by_twin: AtomicU64,
    also_apart: [u8; 56],
    pub sources: Addresses,
}

/// The addresses that the tester gives to packets in turn.
#[repr(C)]
pub(super) struct Addresses {
    ipv4: [AtomicU32; DESTINATIONS],
    ipv6: [[AtomicU32; 4]; DESTINATIONS],
}

/// The two addresses of an Ethernet header.
#[repr(C)]
pub(super) struct Macs([AtomicU32; 3]);

impl Macs {
    pub fn set(&self, from: Mac, to: Mac) {
        store(&self.0, [to, from].as_flattened());
    }
}

impl Addresses {
    pub fn set(&self, addresses: &[IpAddr]) {
        for (index, address) in addresses.iter().enumerate() {
            match address {
                IpAddr::V4(address) => store(&self.ipv4[index..=index], &address.octets()),
                IpAddr::V6(address) => store(&self.ipv6[index], &address.octets()),
            }
        }
    }
}

fn store(words: &[AtomicU32], bytes: &[u8]) {
    for (word, bytes) in words.iter().zip(bytes.as_chunks().0) {
        word.store(u32::from_ne_bytes(*bytes), Relaxed);
    }
}

pub(super) struct Programs {
    object: Ebpf,
    state: MmapRaw,
}

impl Programs {
    pub fn load() -> Result<Programs> {
        let mut object = Ebpf::load(aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/loop.o")))?;
        for (name, program) in object.programs_mut() {
            <&mut Xdp>::try_from(program)?.load().with_context(|| format!("the kernel refused {name}"))?;
        }
        let Some(Map::Array(map)) = object.map("state") else { bail!("the tester has no state") };
        ensure!(map.info()?.value_size() as usize == size_of::<State>(), "the tester's state has another layout");
        let state = MmapOptions::new().len(size_of::<State>()).map_raw(map.fd().as_fd().as_raw_fd())?;
        Ok(Programs { object, state })
    }

    pub fn state(&self) -> &State {
        // SAFETY: the mapping is page-aligned, has the size of `State` and lives as long as `self`. Any bytes are a
        // valid `State`, and every field that the kernel or we write is atomic.
        unsafe { &*self.state.as_ptr().cast() }
    }

    /// Points a program's redirects, through the device map called `map`, at an interface.
    pub fn set_exit(&mut self, map: &str, node: &Node, interface: &str) -> Result<()> {
        let index = node.ifindex(interface)?;
        let mut devices = DevMap::try_from(self.object.map_mut(map).context("no such device map")?)?;
        node.enter(|| Ok(devices.set(0, index, None, 0)?))
    }

    /// Attaches a program until the link is dropped, or this process ends.
    pub fn attach(&mut self, name: &str, node: &Node, interface: &str) -> Result<XdpLink> {
        let program: &mut Xdp = self.object.program_mut(name).context("no such program")?.try_into()?;
        let link = node.enter(|| Ok(program.attach(interface, XdpMode::Driver)?));
        Ok(program.take_link(link.with_context(|| format!("cannot attach {name}"))?)?)
    }
}
