//! Released functions that take types which the product has outgrown. Each converts them and calls its successor.

use peregrine_common::config::Dataplane;
use peregrine_common::host::Host;

use crate::daemon::{Selection, select_ports};
use crate::fib::Capacity;

/// [`select_ports`] for the released configuration.
pub fn select(host: &Host, config: &Dataplane) -> Selection {
    select_ports(host, &config.into())
}

impl Capacity {
    /// [`Capacity::of`] for the released configuration.
    pub fn configured(config: &Dataplane) -> Capacity {
        Capacity::of(&config.into())
    }
}
