//! Released items that the product has outgrown, and no longer uses. Each converts its types and calls its successor.

mod host;
mod interface;
mod pipeline;

use std::collections::BTreeMap;

use peregrine_common::config::Dataplane;
use peregrine_common::host::Host;

pub use self::interface::{Interface, ReleasedInterfaces};
pub use self::pipeline::{Next, Outgoing, Reason, Verdict};
use crate::daemon::select_ports;
use crate::fib::Capacity;

/// What [`select`] gives.
#[derive(Default)]
pub struct Selection {
    /// By interface index.
    pub interfaces: BTreeMap<u32, Interface>,
    /// Why a link that is configured and exists cannot be used, by name.
    pub refused: BTreeMap<String, String>,
}

/// [`select_ports`] for the released configuration.
pub fn select(host: &Host, config: &Dataplane) -> Selection {
    let selection = select_ports(&host.into(), &config.into());
    let interfaces = selection.interfaces.iter().map(|(&index, interface)| (index, interface.into())).collect();
    Selection { interfaces, refused: selection.refused }
}

impl Capacity {
    /// [`Capacity::of`] for the released configuration.
    pub fn configured(config: &Dataplane) -> Capacity {
        Capacity::of(&config.into())
    }
}
