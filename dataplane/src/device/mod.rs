//! What a network device can do, asked of the kernel by netlink and ethtool, so always in our own namespace.

mod bypassed;
mod ethtool;
mod features;
mod link;
mod netfilter;
mod netlink;
mod profile;
mod queues;
mod quirks;
mod tcx;

pub(crate) use bypassed::BYPASSED_RULES;
pub use bypassed::bypassed_rules;
pub use ethtool::{Offload, Queues, driver, has_gro, vlan_stripping};
pub(crate) use ethtool::{restore_vlan_stripping, rx_ring, speed, stop_vlan_stripping};
pub(crate) use features::feature_changes;
pub use features::{XdpFeatures, xdp_features};
pub(crate) use link::{frames_arrived, has_program};
pub use netfilter::has_forward_rules;
pub(crate) use netlink::Netlink;
pub use profile::Profile;
pub(crate) use profile::{GENERIC_MODE, redirect_cpus};
pub use queues::queues;
pub use quirks::{Merging, Quirks, Reset};
