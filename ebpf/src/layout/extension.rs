//! The part of the FIB that format 2 added. It follows the notes region, so no offset of format 1 has moved.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use super::{BUCKET_WAYS, MAX_INTERFACES, MAX_PORTS};
use crate::declare::{constants, structures};

constants! {
    /// The room for the [`Extension`]. What that does not use is zero, so a field for which zero means "not in use"
    /// can be added at its end, or in place of a spare word, without a new format.
    EXTENSION_BYTES: usize = 1 << 20;

    /// An [`InterfaceExtension::kind`]: a device that the XDP program is attached to.
    KIND_PORT: u32 = 0;
    /// An [`InterfaceExtension::kind`]: an 802.1Q sub-interface.
    KIND_VLAN: u32 = 1;
    /// An [`InterfaceExtension::kind`]: a bond, whose members are ports. It has a port's number, and no program.
    KIND_BOND: u32 = 2;
    /// An [`InterfaceExtension::kind`]: a further MAC on another interface.
    KIND_MACVLAN: u32 = 3;

    BOND_SLOTS: usize = 256;
    MACVLAN_BUCKETS: usize = 4096;

    /// The bytes that [`Extension::selectors`] tests start with the low and the high one of the ingress's index.
    KEY_IFINDEX: usize = 0;
    KEY_PROTOCOL: usize = 2;
    /// The source port and then the destination port, in network order.
    KEY_PORTS: usize = 3;
    KEY_SOURCE: usize = 7;
    KEY_DESTINATION: usize = 23;
    KEY_BYTES: usize = 39;
    /// The selectors that apply only to a packet for which the FIB has no route.
    SELECTORS_WITHOUT_ROUTE: u64 = 0xf << 60;
}

structures! {
    /// What an [`Interface`](super::Interface) record has no room for. Reading it costs another cache line, so a
    /// field that forwarding needs is read only where one of the interface's flags says that it is in use.
    #[non_exhaustive]
    InterfaceExtension {
        /// One of the `KIND_` constants.
        kind: AtomicU32,
        /// The number of the interface that this one is stacked on. A bond's member has the bond's, and
        /// any other port or bond has its own.
        lower: AtomicU32,
        /// With [`INTERFACE_FEW_QUEUES`](super::INTERFACE_FEW_QUEUES): how many CPUs have a queue to send by.
        redirect_cpus: AtomicU32,
        /// With [`INTERFACE_SAMPLED`](super::INTERFACE_SAMPLED): one in how many packets is sampled.
        sample_one_in: AtomicU32,
        spare: [AtomicU32; 12],
    }

    /// The end of the FIB.
    #[non_exhaustive]
    Extension {
        /// By the same numbers as [`State::interfaces`](super::State::interfaces).
        interfaces: [InterfaceExtension; MAX_INTERFACES],
        /// By a bond's number and the hash of a flow: the member that sends it.
        bond_slots: [[AtomicU8; BOND_SLOTS]; MAX_PORTS],
        /// Macvlans by the hash of their lower interface and their MAC. A free place holds 0.
        macvlans: [[AtomicU16; BUCKET_WAYS]; MACVLAN_BUCKETS],
        /// The transit that the kernel must forward. By family, by place among the `KEY_` bytes, and by the value of
        /// that byte: a bit for each selector that admits it. A packet is selected if some bit is set for all its bytes.
        selectors: [[[AtomicU64; 256]; KEY_BYTES]; 2],
        /// It changes in the middle of each update of the selectors. A reader that sees it change cannot trust them.
        selectors_version: AtomicU64,
    }
}

const _: () = assert!(size_of::<InterfaceExtension>() == 64 && size_of::<Extension>() <= EXTENSION_BYTES);
