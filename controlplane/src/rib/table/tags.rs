//! What import notes about a route beside its attributes, and the communities that carry such notes between our routers.

use peregrine_common::Asn;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// What import decided about a route, apart from its bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub struct Tags {
    pub local_pref: u32,
    pub marks: u16,
}

impl Tags {
    #[inline]
    pub fn has(self, mark: u16) -> bool {
        self.marks & mark != 0
    }

    /// Whether the route was learned from outside our AS and its confederation.
    #[inline]
    pub fn is_external(self) -> bool {
        !self.has(mark::LOCAL | mark::INTERNAL | mark::CONFEDERATION)
    }
}

/// The bits of [`Tags::marks`].
pub mod mark {
    /// Originated by this router.
    pub const LOCAL: u16 = 1;
    /// Learned over iBGP.
    pub const INTERNAL: u16 = 2;
    /// Learned from another member of our confederation.
    pub const CONFEDERATION: u16 = 4;
    pub const REFLECTOR_CLIENT: u16 = 8;
    /// The route is our own or a customer's, so it may go to peers and providers.
    pub const OWN_OR_CUSTOMER: u16 = 16;
    /// The route carries Only-To-Customer with its neighbour's AS, though the bytes do not say so.
    pub const IMPLIED_OTC: u16 = 32;
    pub const BLACKHOLE: u16 = 64;
    /// Long-lived stale (RFC 9494 section 4.4).
    pub const LEAST_PREFERRED: u16 = 128;
    /// The route is a blackhole whose NO_EXPORT is our AS's own addition, and not its sender's wish.
    pub const OWN_NO_EXPORT: u16 = 1 << 15;
}

/// The large community by which our routers tell each other that a route is a customer's. Without it, a route
/// from another AS that came over iBGP goes to no peer or provider.
pub fn customer_community(asn: Asn) -> [u8; 12] {
    large_community([asn.0, 9234, 1])
}

/// The large community by which our routers tell each other that they have obeyed an outsider's blackhole request.
/// `own_no_export` says that the request came without NO_EXPORT.
pub fn blackhole_community(asn: Asn, own_no_export: bool) -> [u8; 12] {
    large_community([asn.0, 7999, if own_no_export { 1 } else { 2 }])
}

/// Whether a large community is one of those that only our own routers may set.
pub fn is_internal_community(asn: Asn, community: &[u8; 12]) -> bool {
    [customer_community(asn), blackhole_community(asn, true), blackhole_community(asn, false)].contains(community)
}

fn large_community(fields: [u32; 3]) -> [u8; 12] {
    let mut bytes = [0; 12];
    bytes.as_chunks_mut().0.copy_from_slice(&fields.map(u32::to_be_bytes));
    bytes
}
