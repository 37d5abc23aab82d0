//! The FIB's released functions that take the released view of the host.

use std::net::IpAddr;

use peregrine_common::api::dataplane::FibEntry;
use peregrine_common::host::Host;

use crate::fib::{Fib, Legend, OutOfMemory};

impl Fib {
    /// [`Fib::sync_host_routes`] for the released view of the host.
    pub fn set_host_routes(&mut self, host: &Host) -> Result<(), OutOfMemory> {
        self.sync_host_routes(&host.into())
    }

    /// The longest match for an address.
    pub fn describe(&self, host: &Host, address: IpAddr) -> FibEntry {
        self.entry_for(&links_of(host), address)
    }

    /// For describing the routes of the present generation.
    pub fn legend(&self, host: &Host) -> Legend {
        self.group_legend(&links_of(host))
    }
}

fn links_of(host: &Host) -> peregrine_common::linux::Host {
    (&Host { links: host.links.clone(), ..Host::default() }).into()
}
