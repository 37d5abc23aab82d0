//! The part of the FIB that has had the same layout since format 1, and the constants that describe it.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use crate::declare::{constants, structures};

constants! {
    /// The first word of every format.
    MAGIC: u32 = u32::from_le_bytes(*b"PGRN");
    /// The format that this build writes. A change to a released format's layouts, or to the encoding of either
    /// region, needs a new number and a conversion in `upgrade.rs`.
    FORMAT: u32 = 3;

    /// Interfaces below this number are ports and bonds. The rest are 802.1Q sub-interfaces and macvlans.
    MAX_PORTS: usize = 64;
    MAX_INTERFACES: usize = 4096;
    MAX_QUEUES: usize = 256;
    MAX_MTU: u32 = 16_000;
    MAX_GROUPS: u32 = 1 << 16;
    MAX_MEMBERS: usize = 64;
    /// Adjacency 0 is never used.
    MAX_ADJACENCIES: usize = 1 << 16;
    NEIGHBOR_BUCKETS: usize = 1 << 15;
    BUCKET_WAYS: usize = 8;
    IFINDEX_SLOTS: usize = 1 << 16;
    VLAN_IDS: usize = 4096;
    LOCAL_FILTER_BITS: u32 = 12;
    /// The odd number that hashes multiply by.
    HASH_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

    /// How many levels of each family's trie are plain arrays.
    IPV4_PLAIN_LEVELS: usize = 2;
    IPV6_PLAIN_LEVELS: usize = 3;

    /// Marks an entry that points at a flat node, and one whose groups take two bytes. The rest of the entry is
    /// the node's offset.
    FLAT: u32 = 1 << 31;
    WIDE: u32 = 1 << 30;

    /// An IPv6 entry that points at a list has this number added for each word of the list. The rest of the entry
    /// is the node's offset, so every offset is below this.
    LIST_WORD: u32 = 1 << 27;
    /// Marks such an entry if each of the node's entries takes one byte.
    NARROW_LIST: u32 = 1 << 31;
    MAX_LISTED_RUNS: u32 = 28;

    /// The top node of IPv4, then of IPv6.
    ROOT_TRIES: u32 = 0;
    /// The group of each family's default route, which stands in for group 0. It is kept out of the trie so
    /// that changing it rewrites one word.
    ROOT_DEFAULTS: u32 = 2;
    ROOT_GROUPS: u32 = 4;
    ROOT_GROUP_COUNT: u32 = 5;
    /// In the notes region: where each group's definition is.
    ROOT_DEFINITIONS: u32 = 6;
    /// A bit for each value of an address's first two bytes, IPv4's and then IPv6's: whether the kernel may be the
    /// one to get the packet. 0 if that is not known.
    ROOT_KERNEL_FILTER: u32 = 7;
    ROOT_WORDS: u32 = 8;
    KERNEL_FILTER_WORDS: u32 = (2 << 16) / 32;

    /// An action word is one of the kinds below, with an argument under this mask.
    ACTION_ARGUMENT: u32 = (1 << 28) - 1;
    /// The argument is an adjacency.
    ACTION_ADJACENCY: u32 = 0;
    /// The argument is the offset of a multipath list.
    ACTION_MULTIPATH: u32 = 1 << 28;
    /// The destination is a neighbour on the interface that the argument names.
    ACTION_ON_LINK: u32 = 2 << 28;
    ACTION_LOCAL: u32 = 3 << 28;
    ACTION_KERNEL: u32 = 4 << 28;
    ACTION_BLACKHOLE: u32 = 5 << 28;
    ACTION_UNREACHABLE: u32 = 6 << 28;
    ACTION_LINK_DOWN: u32 = 7 << 28;
    ACTION_NO_ROUTE: u32 = 8 << 28;
    /// Only as a member of a multipath list: a next hop of a route that has an MTU. The argument is the offset of two
    /// words after the list, which are that MTU and the next hop's action. The fast paths decline it.
    ACTION_LIMITED: u32 = 9 << 28;

    /// The MAC in [`Interface::identity`] and [`Adjacency::link`], first byte lowest.
    MAC_MASK: u64 = (1 << 48) - 1;
    /// Set in [`Adjacency::link`] while the neighbour's MAC is known.
    LINK_RESOLVED: u64 = 1 << 63;

    /// The interface's packets are ours to route. Clear on a port that only carries sub-interfaces.
    INTERFACE_ROUTED: u32 = 1;
    /// Senders may leave TCP and UDP checksums unfinished.
    INTERFACE_VETH: u32 = 2;
    /// The XDP program can send frames of one buffer out of the interface.
    INTERFACE_TAKES_REDIRECTS: u32 = 4;
    /// The XDP program can send frames of several buffers out of the interface.
    INTERFACE_TAKES_JUMBO_REDIRECTS: u32 = 8;
    /// The program runs in generic mode, from which any device takes a redirect.
    INTERFACE_GENERIC: u32 = 16;
    /// A source address must have a route (loose uRPF).
    INTERFACE_LOOSE: u32 = 32;
    /// A source address's route must leave by the interface (strict uRPF).
    INTERFACE_STRICT: u32 = 64;
    /// TCP segments may arrive merged into packets larger than the MTU, which a worker must cut up again.
    INTERFACE_MERGED_PACKETS: u32 = 128;
    /// Only CPUs below [`InterfaceExtension::redirect_cpus`](super::InterfaceExtension::redirect_cpus) can redirect
    /// to the interface.
    INTERFACE_FEW_QUEUES: u32 = 256;
    /// Some of the interface's transit may be the kernel's, by [`Extension::selectors`](super::Extension::selectors).
    INTERFACE_KERNEL_RULES: u32 = 1 << 9;
    /// The interface's frames leave by a member of the bond that [`Interface::port`] names.
    INTERFACE_BONDED: u32 = 1 << 10;
    /// What the port receives arrives on its bond.
    INTERFACE_BOND_MEMBER: u32 = 1 << 11;
    INTERFACE_MACVLAN: u32 = 1 << 12;
    /// The interface has no IPv4 address, so a DHCP client may be waiting for an offer on it.
    INTERFACE_UNADDRESSED: u32 = 1 << 13;
    /// FlowSpec rules are in force for the interface's transit.
    INTERFACE_FLOWSPEC: u32 = 1 << 17;
    /// Some of them mark or redirect.
    INTERFACE_FLOWSPEC_EDITS: u32 = 1 << 18;
    /// On a port: what it receives is [sampled](super::InterfaceExtension::sample_one_in).
    INTERFACE_SAMPLED: u32 = 1 << 19;
    /// The filters bear on what arrives on the interface or, if it is a port, on some interface above it.
    INTERFACE_FILTER_IN: u32 = 1 << 14;
    /// The filters bear on what leaves by the interface.
    INTERFACE_FILTER_OUT: u32 = 1 << 15;
    /// Some filter has `kernel` rules, so a packet's route may make it the kernel's.
    INTERFACE_HANDOVER: u32 = 1 << 16;
    /// The interface's `filter-in` has `reject` rules, so a worker may be given a packet only to answer it.
    INTERFACE_REJECTS: u32 = 1 << 26;

    /// The bits of [`State::owner`] that the kernel clears when the owner dies.
    OWNER_MASK: u32 = 0x3fff_ffff;

    /// How much of a frame an [`Event`] holds.
    SNAP_BYTES: usize = 256;
}

structures! {
    /// A port or a sub-interface. Each field is valid alone, so they change without a generation.
    Interface {
        /// The interface's MAC and VLAN id, as an [`Identity`](super::Identity).
        identity: AtomicU64,
        flags: AtomicU32,
        mtu: AtomicU32,
        port: AtomicU32,
        /// 0 while the record is free.
        ifindex: AtomicU32,
        /// On a port: a bit for each offload that was turned off, and that a stop turns on again.
        offloads: AtomicU64,
    }

    /// A neighbour.
    Adjacency {
        /// The neighbour's MAC and interface, as a [`LinkWord`](super::LinkWord).
        link: AtomicU64,
        /// In network order. IPv4 fills the first four bytes.
        address: [AtomicU64; 2],
        /// 4 or 6, or 0 while the record is free.
        version: AtomicU32,
        /// Set by whoever forwards to it as a destination, and cleared by the neighbour cache.
        used: AtomicU32,
    }

    /// Which packets the program copies to a trace. It may let through more than the user asked for.
    TraceFilter {
        /// Matched against the source and the destination, in the form of [`Adjacency::address`].
        network: [AtomicU64; 2],
        mask: [AtomicU64; 2],
        /// This field and the next two are each 0 for any, or one more than the value.
        protocol: AtomicU32,
        port: AtomicU32,
        interface: AtomicU32,
    }

    /// The start of the FIB.
    State {
        /// This field and the next three keep their places in every format.
        magic: AtomicU32,
        format: AtomicU32,
        trie_end: AtomicU32,
        notes_words: AtomicU32,

        /// The current generation's root, or 0 before the first.
        root: AtomicU32,
        /// A robust futex: a thread id while workers are serving.
        owner: AtomicU32,
        /// Not 0 if all transit traffic goes to the workers. It may have [`DIVERT_SCREENED`](super::DIVERT_SCREENED).
        divert: AtomicU32,
        /// The outcomes that are being traced, as a bit for each one's counter. The bit of
        /// [`COUNTER_DROPS`](super::COUNTER_DROPS) stands for every drop. In format 1, each reason had its own.
        traced: AtomicU32,
        flow_seed: AtomicU64,
        neighbor_seed: AtomicU64,
        /// With no owner, the monotonic time in nanoseconds from which everything passes to the kernel.
        deadline: AtomicU64,
        /// When a control plane last vouched for the routes, on the same clock.
        controlplane_seen: AtomicU64,
        trace: TraceFilter,
        reserved: [AtomicU64; 2],

        interfaces: [Interface; MAX_INTERFACES],
        adjacencies: [Adjacency; MAX_ADJACENCIES],
        /// By the low bits of an interface index: one more than its port's number, or 0.
        ports: [AtomicU8; IFINDEX_SLOTS],
        /// By port and VLAN id: the sub-interface, or 0.
        vlans: [[AtomicU16; VLAN_IDS]; MAX_PORTS],
        /// Adjacencies by the hash of their interface and address.
        neighbors: [[AtomicU16; BUCKET_WAYS]; NEIGHBOR_BUCKETS],
        /// By hash: whether an IPv4 address may be the host's. It saves a lookup of nearly every source.
        local_filter: [AtomicU8; 1 << LOCAL_FILTER_BITS],
    }

    /// A frame that the program shows to the dataplane: ARP or neighbour discovery, or one that is traced.
    #[derive(Clone)]
    Event {
        /// On the monotonic clock, in nanoseconds.
        time: u64,
        length: u32,
        interface: u32,
        /// The counter that the packet ended in.
        outcome: u32,
        /// The adjacency that the packet was sent to, or 0.
        adjacency: u32,
        frame: [u8; SNAP_BYTES],
    }
}

const _: () = assert!(size_of::<State>() / 4 >= MAX_GROUPS as usize && size_of::<State>().is_multiple_of(64));
