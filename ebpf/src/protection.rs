//! The maps of self-protection.

#![allow(unsafe_code, reason = "it maps memory that the XDP program shares")]

use std::net::IpAddr;

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{MapData, PerCpuArray};

use crate::layout::{ClassCounts, Protection};
use crate::program::take;
use crate::{Context, Program, Result, Shared};

/// Addresses whose BGP and BFD are not a stranger's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Peer {
    network: IpAddr,
    length: u8,
    link: u32,
}

impl Peer {
    /// `link` is the index of the only interface on which link-local addresses count, or 0 for all.
    pub fn new(network: IpAddr, length: u8, link: u32) -> Peer {
        Peer { network, length, link }
    }

    /// The program's `struct peer_key`.
    fn key(self) -> Key<[u8; 24]> {
        let (version, octets) = match self.network {
            IpAddr::V4(address) => (4u32, address.octets().to_vec()),
            IpAddr::V6(address) => (6, address.octets().to_vec()),
        };
        let bytes = [&version.to_ne_bytes()[..], &self.link.to_ne_bytes(), &octets].concat();
        Key::new(64 + u32::from(self.length), std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)))
    }
}

/// The program's table of neighbours, and its counts for each class.
pub struct ProtectionMaps {
    peers: LpmTrie<MapData, [u8; 24], u8>,
    counts: PerCpuArray<MapData, ClassCounts>,
}

impl ProtectionMaps {
    pub fn add_peer(&mut self, peer: Peer) -> Result<()> {
        self.peers.insert(&peer.key(), 1, 0).cannot("tell the XDP program of a neighbor")
    }

    pub fn remove_peer(&mut self, peer: Peer) -> Result<()> {
        self.peers.remove(&peer.key()).cannot("tell the XDP program that a neighbor has gone")
    }

    /// The counts, summed over the CPUs.
    pub fn read_counts(&self) -> Result<Box<ClassCounts>> {
        let mut sums = Box::new([[[0; _]; _]; _]);
        for cpu in self.counts.get(&0, 0).cannot("read the counts of self-protection")?.iter() {
            let counts = cpu.as_flattened().as_flattened();
            sums.as_flattened_mut().as_flattened_mut().iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        }
        Ok(sums)
    }
}

impl Program {
    /// Takes the maps of self-protection.
    pub fn take_protection(&mut self) -> Result<(ProtectionMaps, Shared<Protection>)> {
        let (peers, counts) = (take(&mut self.object, "peers")?, take(&mut self.object, "class_counts")?);
        // SAFETY: every field of `Protection` is made of atomic integers.
        Ok((ProtectionMaps { peers, counts }, unsafe { Shared::take(self, "protection") }?))
    }
}
