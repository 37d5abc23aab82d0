//! Warnings about workers that run, but less well than they could.

use peregrine_common::problems::Problem;
use peregrine_common::text::shell_word;

use super::{Plan, Workers};

const COPY_MODE: &str = "copy-mode";
const SLOW_BINDS: &str = "slow-binds";
const ONE_WORKER: &str = "one-worker";
const IDLE_CPUS: &str = "idle-cpus";

/// The kinds of problem that this module finds.
pub const WARNING_KINDS: [&str; 4] = [COPY_MODE, SLOW_BINDS, ONE_WORKER, IDLE_CPUS];

pub fn zero_copy_refused(plan: &Plan, error: &anyhow::Error) -> Problem {
    let problem = Problem::warning(COPY_MODE, "workers", format!("zero-copy was refused, so they copy: {error:#}"));
    if plan.has_jumbo_frames() {
        return problem.with_fix("few drivers do zero-copy above an MTU of 3030: lower it, or set zero-copy = false");
    }
    problem.with_fix("a virtio NIC needs iommu_platform=on in its hypervisor; else set zero-copy = false")
}

/// `fault` is what the driver did in zero-copy mode.
pub fn zero_copy_abandoned(fault: &Problem) -> Problem {
    let message =
        format!("they copy until the next restart, as zero-copy failed on {}: {}", fault.subject, fault.message);
    Problem::warning(COPY_MODE, "workers", message).with_fix("try a newer kernel, or set zero-copy = false")
}

/// Ports whose driver stops for each queue that is bound zero-copy, and that have more queues than workers.
pub fn slow_binds(plan: &Plan) -> Vec<Problem> {
    let ports = plan.ports.iter().filter(|port| port.queues.rx as usize > plan.workers());
    let slow = |port: &super::PortPlan| {
        let each = port.quirks.zero_copy_bind_milliseconds?;
        let (queues, total) = (port.queues.rx, 2 * each * port.queues.rx);
        let message = format!(
            "its driver sends no redirects while it binds or releases a zero-copy queue, so with {queues} queues each \
             restart loses {total} ms of traffic"
        );
        let fix = format!("stop Peregrine, and run ethtool -L {} combined {}", shell_word(&port.name), plan.workers());
        Some(Problem::warning(SLOW_BINDS, &port.name, message).with_fix(fix))
    };
    ports.filter_map(slow).collect()
}

impl Workers {
    /// What is wrong with their number. `forward_all` says whether all transit traffic is theirs.
    pub fn staffing(&self, forward_all: bool) -> Option<Problem> {
        let (ports, cpus) = (&self.plan.ports, self.plan.settings.cpus.len());
        if let Some(port) = ports.iter().find(|port| (port.queues.rx.min(port.queues.tx) as usize) < cpus) {
            let message =
                format!("only {} of {cpus} CPUs have a worker, as each needs a queue on every port", self.count());
            let fix = format!("add queues to {} with ethtool -L", port.name);
            return Some(Problem::warning(IDLE_CPUS, "workers", message).with_fix(fix));
        }
        (forward_all && cpus == 0 && ports.iter().any(|port| port.queues.rx > 1)).then(|| {
            let message = format!("one unpinned thread forwards the traffic of all {} queues", self.plan.sockets());
            Problem::warning(ONE_WORKER, "workers", message).with_fix("set cpus, or use engine = \"xdp\"")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Quirks;
    use crate::worker::plan::tests::plan;

    #[test]
    fn only_an_i40e_with_more_queues_than_workers_is_told_what_a_restart_costs() {
        let mut plan = plan(&[(64, 64), (4, 4), (64, 64)], 4);
        for (port, driver) in plan.ports.iter_mut().zip(["i40e", "i40e", "ice"]) {
            port.quirks = Quirks::of(driver);
        }
        let [problem] = &slow_binds(&plan)[..] else { panic!("{:?}", slow_binds(&plan)) };
        assert!(problem.message.contains("6400 ms"), "{problem}");
        assert_eq!(problem.fix.as_deref(), Some("stop Peregrine, and run ethtool -L eth0 combined 4"));
    }
}
