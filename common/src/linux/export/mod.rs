//! Writes the router's routes to a kernel table: `[kernel] export-table`.
//!
//! Writing routes needs `CAP_NET_ADMIN`, which the process that parses BGP should not have. So the writer is a server
//! at the other end of a Unix socket, in whichever process has the capability. It is sent the same deltas as the
//! dataplane, checks each, and keeps its own copy of the table, so that the RIB never waits for the kernel.
//!
//! Three things make it fast. Hundreds of routes go in one write. Routes that share gateways share a next-hop object,
//! so that a failover is one change (`objects`). And a route that its cover makes redundant is left out (`table`).

mod delegate;
mod groups;
mod objects;
mod protocol;
mod requests;
mod table;
#[cfg(test)]
mod tests;
mod writer;

use std::io::{self, BufReader};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::{mpsc, watch};

pub use self::delegate::{serve_in_background, socket};
pub use self::protocol::{Order, Report, Settings};
use self::writer::Writer;
use super::Host;
use crate::channel::Delta;
use crate::process::spawn_without_signals;
use crate::{Family, PerFamily};

/// Orders that may wait for a family's writer before the control plane is made to wait.
const QUEUED_ORDERS: usize = 64;
/// How long a control plane may leave our reports unread.
const REPORT_TIMEOUT: Duration = Duration::from_secs(60);

/// Obeys the control plane at the other end of `stream` until it hangs up. The routes stay in the kernel then.
///
/// `begin` is given the settings that the control plane asks for. It refuses them with a reason, or returns the view
/// of the host to work by.
///
/// # Errors
/// If the connection fails, the control plane sends something invalid, or `begin` refuses.
pub fn serve(
    stream: UnixStream,
    begin: impl FnOnce(&Settings) -> io::Result<watch::Receiver<Arc<Host>>>,
) -> io::Result<()> {
    stream.set_write_timeout(Some(REPORT_TIMEOUT))?;
    let mut orders = BufReader::with_capacity(1 << 16, stream.try_clone()?);
    let reports = Arc::new(Reports(Mutex::new(stream)));
    let settings = match Order::read(&mut orders)? {
        Some(Order::Start(settings)) => settings,
        Some(_) => return Err(io::Error::new(io::ErrorKind::InvalidData, "the first order is not the settings")),
        None => return Ok(()),
    };
    let host = begin(&settings).inspect_err(|error| reports.fail(Family::Ipv4, error))?;

    // Each family has a thread, as recent kernels can take routes of both at once. A thread's end drops its `alive`.
    let (alive, all_ended) = std::sync::mpsc::channel::<()>();
    let start = |family| {
        let (sender, receiver) = mpsc::channel(QUEUED_ORDERS);
        let (settings, host, reports, alive) = (settings.clone(), host.clone(), reports.clone(), alive.clone());
        spawn_without_signals(&format!("export-{family}"), move || {
            let run = |writer: Writer| writer.run(receiver, |report| reports.send(report));
            if let Err(error) = Writer::new(family, settings, host).and_then(run) {
                reports.fail(family, &error);
            }
            drop(alive);
        })?;
        io::Result::Ok(sender)
    };
    let outcome = distribute(&mut orders, PerFamily { ipv4: start(Family::Ipv4)?, ipv6: start(Family::Ipv6)? });
    drop(alive);
    let _ = all_ended.recv();
    outcome
}

/// Gives each family's writer its own routes and all other orders.
fn distribute(orders: &mut BufReader<UnixStream>, writers: PerFamily<mpsc::Sender<Order>>) -> io::Result<()> {
    while let Some(order) = Order::read(orders)? {
        for family in Family::ALL {
            let concerns = |delta: &&Delta| match delta {
                Delta::Route { prefix, .. } | Delta::Withdraw(prefix) => prefix.family() == family,
                _ => true,
            };
            let share = match &order {
                Order::Changes(deltas) => Order::Changes(deltas.iter().filter(concerns).cloned().collect()),
                other => other.clone(),
            };
            writers[family].blocking_send(share).map_err(|_| io::Error::other("a writer has failed"))?;
        }
    }
    Ok(())
}

/// The way back to the control plane.
struct Reports(Mutex<UnixStream>);

impl Reports {
    fn send(&self, report: &Report) {
        let mut stream = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if report.write(&mut *stream).is_err() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    /// Says why the writer cannot go on, and hangs up.
    fn fail(&self, family: Family, error: &io::Error) {
        self.send(&Report { fault: Some(error.to_string()), ..Report::new(family) });
        let _ = self.0.lock().unwrap_or_else(PoisonError::into_inner).shutdown(Shutdown::Both);
    }
}
