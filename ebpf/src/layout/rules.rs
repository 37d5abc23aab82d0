//! The memory of filters and FlowSpec: classifiers in the `rule_memory` map, counters and limits in `meters`,
//! and the fast path's counters in `short_counts`.
//!
//! The rule memory is a [`Rules`] header and then blocks, which are never changed once published. Its offsets count
//! bytes from its start. Its size is a power of two and [`RULES_SLACK`], so a mask keeps any read inside it.
//!
//! A classifier maps each field of a [`Key`] to a [`Class`]: the values that all rules treat alike. Rules are kept in
//! *blocks* of 63, and a class has a word for each block, with a bit for each rule that admits it. The words of a
//! packet's classes are ANDed, and the lowest bit that is left is the block's first match. Only a few blocks are
//! looked at: each rule is *anchored* on one field, and a class of that field names the block that has all such
//! rules which admit it. The dataplane's `classifier` module says how this is built.

use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::declare::{constants, structures};

constants! {
    /// The format of the maps. Format 1 has no tuple spaces and no `short_counts`, and is converted by adding that map.
    /// A process that finds any other builds its rules anew, and the counters start from zero.
    RULES_FORMAT: u32 = 2;
    /// What follows the last offset: room for a structure, and for a 16-bit offset from it.
    RULES_SLACK: usize = 1 << 17;

    /// The places in [`Rules::published`].
    SLOT_FILTERS: usize = 0;
    SLOT_FLOWSPEC: usize = 1;
    /// Self-protection has meters, and publishes nothing.
    SLOT_PROTECTION: usize = 2;
    SLOTS: usize = 4;

    /// [`Key::kind`] is the protocol, with this bit if the key has its ports or its ICMP type and code.
    KIND_TRANSPORT: u16 = 1 << 8;
    /// Or it is this bit and the twelve flags of a TCP header.
    KIND_TCP_FLAGS: u16 = 1 << 12;
    /// Set in either form if an IPv6 Authentication Header was passed over.
    KIND_AUTHENTICATED: u16 = 1 << 13;

    /// [`Key::marks`] is the DSCP, shifted by so much, and the three fragment bits below.
    MARKS_DSCP_SHIFT: u32 = 3;
    MARK_DONT_FRAGMENT: u16 = 4;
    MARK_MORE_FRAGMENTS: u16 = 2;
    MARK_LATER_FRAGMENT: u16 = 1;

    /// In [`Key::flags`].
    KEY_IPV6: u16 = 1;
    /// In [`Key::flags`]: the receiver may see another transport header than the key shows. The packet or its first
    /// fragment ends before that header does, a fragment overwrites TCP's flags, or extension headers do not end.
    KEY_HIDDEN: u16 = 2;
    MAX_EXTENSION_HEADERS: usize = 16;

    /// Every classifier tests the source, the destination, both ports and the kind, which are its fields in that order.
    CORE_FIELDS: usize = 5;
    MAX_EXTRA_FIELDS: usize = 9;
    /// What an [`ExtraField`] tests.
    EXTRA_LENGTH: u32 = 0;
    EXTRA_MARKS: u32 = 1;
    EXTRA_FLOW_LABEL: u32 = 2;
    /// Which of the prefix sets an address is in.
    EXTRA_SETS: u32 = 3;
    /// An address, under a mask.
    EXTRA_PATTERN: u32 = 4;

    /// The most steps that a tree is walked without a look at where they lead.
    MAX_BLIND_STEPS: usize = 6;
    MAX_TREE_DEPTH: usize = 72;
    /// The most blocks that one class names.
    MAX_CHAIN: usize = 256;
    /// A block's last bit is always set, and stands for this number.
    NO_RULE: u32 = 0xffff;
    /// The top six bits of its product with a single bit differ for each bit. They index a block's rule numbers.
    DE_BRUIJN: u64 = 0x03f7_9d71_b4cb_0a89;
    /// The size of a block's table of 64 rule numbers.
    RULE_TABLE_BYTES: u32 = 128;

    MAX_METERS: usize = 1 << 16;
    /// Set in [`Meter::cost`] if the limit is on bytes, and not on packets.
    METER_BYTES: u64 = 1 << 63;
    /// [`Meter::cost`] has so many bits after the point.
    METER_COST_SHIFT: u32 = 16;
    /// See [`ShortCounts`]. A period's packets, and their bytes, take up less than half of their part of a count.
    SHORT_BYTES_SHIFT: u32 = 8;
    SHORT_PERIOD: u32 = 64;
}

structures! {
    /// The start of the rule memory.
    #[non_exhaustive]
    Rules {
        format: AtomicU32,
        /// The `meters` map's first value is its [`Meter`]s. So many lanes of [`Tally`]s follow for workers, and then
        /// one for each CPU.
        worker_lanes: AtomicU32,
        /// By `SLOT_`: the offset of what is in force, or 0. Storing one of these swaps a whole set of rules.
        published: [AtomicU32; SLOTS],
    }

    /// The fields of a packet that rules test, in the host's byte order.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    Key {
        /// The source and then the destination, each with its high half first. IPv4 is in the top 32 bits.
        addresses: [[u64; 2]; 2],
        /// For ICMP, the type and then the code.
        source_port: u16,
        destination_port: u16,
        /// See the `KIND_` constants.
        kind: u16,
        length: u16,
        /// See the `MARK` constants.
        marks: u16,
        flags: u16,
        flow_label: u32,
    }

    /// A node of a tree that finds an address's class. One half of the address, less `first` and shifted right, is
    /// the number of its slot. Any that is too high takes the slot after the last.
    #[non_exhaustive]
    TreeNode {
        first: u64,
        slots: u16,
        shift: u8,
        half: u8,
        /// One more than `slots` offsets, of nodes or classes.
        children: [u32; 1],
    }

    /// Values of one field that every rule treats alike. It is also a [`TreeNode`] whose only child is itself, so a
    /// walk that takes too many steps stays on it.
    #[non_exhaustive]
    Class {
        /// The offset of the rule numbers of the first block that it names. In the tree of the prefix sets, it is
        /// the class's own number.
        rules: u32,
        /// Where in each class's `rows` the row with that block is named, in bytes.
        column: u16,
        /// Where in that row the block's word is, in bytes.
        block: u16,
        no_slots: u32,
        itself: u32,
        /// How many consecutive blocks it names.
        blocks: u32,
        /// The offsets of rows of words, a word for each of a few blocks. Classes share rows that are equal.
        rows: [u32; 1],
    }

    /// A field that only some classifiers test.
    #[derive(Clone, Copy, Default)]
    #[non_exhaustive]
    ExtraField {
        /// One of the `EXTRA_` constants.
        what: u32,
        /// 0 for the source, 1 for the destination.
        side: u32,
        /// Its tree or table.
        root: u32,
        /// With [`EXTRA_SETS`]: the tree that all classifiers share. `root` is indexed by the number of its class.
        sets: u32,
        mask: [u64; 2],
    }

    /// The start of a classifier.
    #[non_exhaustive]
    ClassifierHead {
        /// Two trees, then three tables. A table has the offset of a page for each high byte, and a page has that of
        /// a class for each low byte.
        roots: [u32; CORE_FIELDS],
        /// For each tree, the steps that bring nearly every address to its class.
        steps: [u8; 2],
        /// A bit for each field that rules are anchored on.
        anchors: u16,
        /// A class that names the blocks of the rules which have no anchor, or 0.
        unanchored: u32,
        extra_count: u16,
        /// How many tuples the [`TupleSpace`](super::TupleSpace) after this head has, or 0 if there is none.
        tuples: u16,
        extras: [ExtraField; MAX_EXTRA_FIELDS],
    }

    /// What all lanes share of one rule's counters and limit.
    #[non_exhaustive]
    Meter {
        /// Which rule it belongs to, or 0 while it is free. Only the dataplane reads this.
        owner: AtomicU64,
        /// The time on the monotonic clock, in nanoseconds, until which the rate has been used up.
        spent_until: AtomicU64,
        /// The nanoseconds that a packet or a byte uses up, or 0 with no limit. See the `METER_` constants.
        cost: AtomicU64,
        /// The packets or bytes that a lane takes ahead of need, so that it seldom writes here.
        batch: AtomicU32,
        /// How many nanoseconds of unused rate are kept.
        burst: AtomicU32,
    }

    /// One lane's part of a meter.
    #[non_exhaustive]
    Tally {
        packets: AtomicU64,
        bytes: AtomicU64,
        /// Those of the packets that were over the limit.
        exceeded: AtomicU64,
        /// What is left of the last batch.
        credit: AtomicU64,
    }

    /// One CPU's value of the `short_counts` map, in which the fast path counts the packets of filters' rules that
    /// have no limit. Thousands of short counts stay in the cache where as many tallies do not.
    #[non_exhaustive]
    ShortCounts {
        /// By meter: the packets, plus the bytes shifted by [`SHORT_BYTES_SHIFT`]. It wraps round.
        counts: [AtomicU32; MAX_METERS],
        /// By meter: the packets and the bytes in full, as they were at most [`SHORT_PERIOD`] packets ago.
        totals: [[AtomicU64; 2]; MAX_METERS],
    }
}

const _: () = assert!(size_of::<Meter>() == size_of::<Tally>());
const _: () = assert!(std::mem::offset_of!(Class, itself) == std::mem::offset_of!(TreeNode, children));
