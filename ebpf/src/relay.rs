//! Running the program behind a relay, for drivers that reset their device whenever its program is replaced.
//!
//! The driver is given a small program that jumps to the real one through a pinned array. A new process changes only
//! that array. It costs one tail call for each packet.

use aya::maps::{MapData, ProgramArray};
use aya::programs::ProgramInfo;
use aya::programs::links::{FdLink, PinnedLink};
use aya::{EbpfLoader, include_bytes_aligned};

use crate::program::{attach, take, take_over, xdp};
use crate::{Context, Mode, Program, Result};

impl Program {
    /// Runs the program natively on an interface, behind a relay. It takes over the interface's pinned link if there
    /// is one, and the driver hears nothing of that if the link has a relay already.
    pub fn attach_behind_relay(&mut self, ifindex: u32) -> Result<()> {
        let (what, pins) = ("put the XDP program behind a relay", &self.pins);
        let mut object = EbpfLoader::new()
            .btf(None)
            .map_pin_path("target", pins.relay_target_path())
            .load(include_bytes_aligned!(concat!(env!("OUT_DIR"), "/relay.o")))
            .cannot(what)?;
        xdp(&mut object).load().cannot(what)?;
        let mut target: ProgramArray<MapData> = take(&mut object, "target")?;
        target.set(0, xdp(&mut self.object).fd().cannot(what)?, 0).cannot(what)?;

        let (link_path, relay_path) = (pins.link_path(ifindex, Mode::Native), pins.relay_path(ifindex));
        let running = PinnedLink::from_pin(&link_path).ok().and_then(|link| FdLink::from(link).info().ok());
        let pinned_relay = ProgramInfo::from_pin(&relay_path).ok().map(|relay| relay.id());
        if running.as_ref().is_some_and(|link| Some(link.program_id()) == pinned_relay) {
            return Ok(());
        }
        let relay = xdp(&mut object);
        let _ = std::fs::remove_file(&relay_path);
        relay.pin(&relay_path).cannot(what)?;
        match running {
            Some(_) => take_over(relay, &link_path),
            None => attach(relay, ifindex, Mode::Native, &link_path),
        }
    }
}
