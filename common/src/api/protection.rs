//! The state of the router's self-protection.

use serde::{Deserialize, Serialize};

/// One [`ProtectionClass`](crate::configuration::ProtectionClass), with its counts since the dataplane started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClassStatus {
    pub class: String,
    /// `None` if the class has no limit.
    pub limit_pps: Option<u32>,
    /// Packets that went on to a worker or to the kernel.
    pub passed: u64,
    /// Packets that were over the limit, and dropped by the XDP program.
    pub limited: u64,
    /// The ports on which packets have been over the limit in the last few seconds.
    pub flooded_ports: Vec<String>,
}
