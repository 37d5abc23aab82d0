//! Keeps the operator told of the netfilter and tc rules that transit bypasses.
//!
//! It looks again and again, as legacy iptables announces no change.

use std::time::{Duration, Instant};

use peregrine_common::problems;

use super::handle::Handle;
use super::router::Router;
use crate::device::{BYPASSED_RULES, bypassed_rules};

/// The least time between two looks. Slow ones come less often, so that they take at most 1% of a core.
const INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(10);

pub async fn follow(router: Handle) {
    let links = |router: &mut Router| {
        Vec::from_iter(router.fib.generation().interfaces().map(|(_, it)| (it.index, it.name.clone())))
    };
    while let Ok(links) = router.ask(links).await {
        let look = move || (Instant::now(), bypassed_rules(&links));
        let Ok((began, found)) = tokio::task::spawn_blocking(look).await else { return };
        match found {
            Ok(found) => problems::replace(BYPASSED_RULES, found),
            // The rules were being replaced.
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {}
            Err(error) => {
                let message = format!("they cannot be read, and forwarded packets bypass any that there are: {error}");
                problems::replace(
                    BYPASSED_RULES,
                    [problems::Problem::warning(BYPASSED_RULES, "firewall rules", message)],
                );
            }
        }
        tokio::time::sleep((100 * began.elapsed()).clamp(INTERVAL, LONGEST_INTERVAL)).await;
    }
}
