//! Peregrine's XDP program, its shared layouts and its loader. It needs Linux 6.6.

#[cfg(not(all(target_os = "linux", target_endian = "little")))]
compile_error!("Peregrine needs Linux on a little-endian CPU");

mod compat;
mod declare;
mod failures;
mod grace;
pub mod layout;
mod link;
mod memory;
mod pins;
mod presence;
mod program;
mod protection;
mod relay;
mod rule_memory;
mod shared;
mod sys;
mod upgrade;

pub use compat::PortCounters;
pub use failures::{FailureCounts, Failures};
pub use grace::Grace;
pub use memory::{Memory, Regions};
pub use pins::{Mode, Pins};
pub use presence::Presence;
pub use program::{Events, Program};
pub use protection::{Peer, ProtectionMaps};
pub use rule_memory::RuleMemory;
pub use shared::{Samples, Shared};

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// What could not be done, with the kernel's reason as its source.
#[derive(Debug, thiserror::Error)]
#[error("cannot {what}")]
pub struct Error {
    what: String,
    #[source]
    cause: Cause,
}

pub type Result<T> = std::result::Result<T, Error>;

trait Context<T> {
    fn cannot(self, what: impl std::fmt::Display) -> Result<T>;
}

impl<T, E: Into<Cause>> Context<T> for std::result::Result<T, E> {
    fn cannot(self, what: impl std::fmt::Display) -> Result<T> {
        self.map_err(|cause| Error { what: what.to_string(), cause: cause.into() })
    }
}
