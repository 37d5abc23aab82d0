//! Keeps the list of problems current with the host, the configuration and the RIB.

use std::sync::Arc;
use std::time::{Duration, Instant};

use peregrine_common::linux::{Host, checks};
use peregrine_common::problems::{self, Problem};
use tokio::sync::watch;

use crate::rib::{CONFLICTS, Handle};

/// The least time between two checks. Slow ones come less often, so that they take at most 1% of the RIB's time.
const INTERVAL: Duration = Duration::from_millis(500);

pub async fn follow(rib: Handle, mut host: watch::Receiver<Arc<Host>>) {
    let mut checked = None;
    loop {
        let (config, (conflicts, took)) = (rib.config().await, rib.conflicts_with_the_kernel().await);
        let began = Instant::now();
        report(&CONFLICTS, &conflicts);
        if host.has_changed().unwrap_or(false) || checked.as_ref().is_none_or(|checked| !Arc::ptr_eq(checked, &config))
        {
            let host = host.borrow_and_update().clone();
            report(&checks::KINDS, &checks::problems(&config, &host));
            checked = Some(config);
        }
        tokio::time::sleep(INTERVAL.max(100 * (took + began.elapsed())).min(20 * INTERVAL)).await;
    }
}

fn report(kinds: &[&str], found: &[Problem]) {
    kinds.iter().for_each(|kind| problems::replace(kind, found.iter().filter(|it| it.kind == *kind).cloned()));
}
