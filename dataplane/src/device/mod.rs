//! What a network device can do, asked of the kernel by netlink and ethtool, so always in our own namespace.

mod ethtool;
mod features;
mod netfilter;
mod netlink;
mod quirks;

pub use ethtool::{Offload, Queues, driver, queues, vlan_stripping};
pub(crate) use ethtool::{restore_vlan_stripping, stop_vlan_stripping};
pub(crate) use features::feature_changes;
pub use features::{XdpFeatures, xdp_features};
pub use netfilter::has_forward_rules;
pub(crate) use netlink::Netlink;
pub use quirks::{Quirks, Reset};
