//! The unicast routes of many decoded UPDATEs, in three flat vectors.
//!
//! A session decodes all that one read gave it into a batch, so that the RIB is woken once and nothing is allocated
//! for each message. An AFI/SAFI whose NLRI are not prefixes needs a batch of its own beside this one.

use std::ops::Range;

use peregrine_common::{Family, Prefix};

use super::attrs::{Attrs, NextHop};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nlri {
    pub prefix: Prefix,
    /// The path identifier of RFC 7911, or 0 without ADD-PATH.
    pub path_id: u32,
}

impl From<Prefix> for Nlri {
    fn from(prefix: Prefix) -> Nlri {
        Nlri { prefix, path_id: 0 }
    }
}

/// The subtypes of ROUTE-REFRESH (RFC 7313).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresh {
    Request = 0,
    Begin = 1,
    End = 2,
}

/// One thing that the neighbour said. The ranges index the batch's vectors, and each run of NLRI is of one family.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Announce {
        attrs: Range<usize>,
        next_hop: NextHop,
        nlri: Range<usize>,
    },
    /// Routes that the neighbour withdrew, or that RFC 7606 treats as withdrawn.
    Withdraw {
        nlri: Range<usize>,
    },
    EndOfRib(Family),
    Refresh(Family, Refresh),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UpdateBatch {
    /// What the neighbour said, in the order received.
    pub items: Vec<Item>,
    pub attrs: Vec<u8>,
    pub nlri: Vec<Nlri>,
}

impl UpdateBatch {
    pub fn announce(&mut self, attrs: Attrs<'_>, next_hop: NextHop, nlri: impl IntoIterator<Item = Nlri>) {
        let start = self.attrs.len();
        self.attrs.extend_from_slice(attrs.0);
        let nlri = self.push_nlri(nlri);
        self.items.push(Item::Announce { attrs: start..self.attrs.len(), next_hop, nlri });
    }

    pub fn withdraw(&mut self, nlri: impl IntoIterator<Item = Nlri>) {
        let nlri = self.push_nlri(nlri);
        self.items.push(Item::Withdraw { nlri });
    }

    fn push_nlri(&mut self, nlri: impl IntoIterator<Item = Nlri>) -> Range<usize> {
        let start = self.nlri.len();
        self.nlri.extend(nlri);
        start..self.nlri.len()
    }
}
