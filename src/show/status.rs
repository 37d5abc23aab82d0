//! Both processes at a glance.

use anyhow::Result;
use peregrine_common::api::controlplane::{self, Neighbor, State, Summary};
use peregrine_common::api::dataplane::{self, FullStatus, Status};
use peregrine_common::problems::Problem;
use serde_json::json;

use crate::output::units::{counted, duration, flags, keyword};
use crate::output::{Format, Output};
use crate::router::{Router, if_running};

pub fn show(router: &Router, format: &Format) -> Result<()> {
    let summary: Option<Summary> = if_running(router.one(&controlplane::Request::ShowSummary))?;
    let status: Option<FullStatus> = if_running(router.one(&dataplane::Request::Status))?;
    router.require(summary.is_some() || status.is_some())?;
    let problems = router.problems();
    format.print(&json!({"controlplane": summary, "dataplane": status, "problems": problems}), |out, _| {
        match &summary {
            Some(summary) => describe_controlplane(out, summary, &router.all(&controlplane::Request::ShowNeighbors)?)?,
            None => out.line("The control plane is not running.")?,
        }
        out.line("")?;
        match &status {
            Some(status) => describe_dataplane(out, status)?,
            None => out.line("The dataplane is not running.")?,
        }
        describe_problems(out, &problems)
    })
}

fn describe_problems(out: &mut Output, problems: &[Problem]) -> Result<()> {
    if !problems.is_empty() {
        out.line("")?;
        out.line("Problems")?;
    }
    for Problem { severity, subject, message, fix, .. } in problems {
        out.hanging(&format!("  {:9}", keyword(severity)), format!("{subject}: {message}"))?;
        fix.iter().try_for_each(|fix| out.unbroken(format_args!("{:6}fix: {fix}", "")))?;
    }
    Ok(())
}

fn describe_controlplane(out: &mut Output, summary: &Summary, neighbors: &[Neighbor]) -> Result<()> {
    let Summary { asn, id, prefixes, paths, .. } = summary;
    out.line(format_args!("Control plane: AS {asn}, id {id}, up {}", duration(summary.uptime_seconds)))?;
    let established = neighbors.iter().filter(|neighbor| neighbor.state == State::Established).count();
    out.field("Sessions", format_args!("{established} of {} established", neighbors.len()))?;
    out.field("Prefixes", format_args!("{} IPv4, {} IPv6", prefixes.ipv4, prefixes.ipv6))?;
    out.field("Paths", paths)?;
    let state = flags([
        (summary.converged, "converged"),
        (!summary.converged, "converging"),
        (summary.restarting, "waiting for End-of-RIB"),
        (summary.draining, "draining"),
    ]);
    out.field("State", state)
}

fn describe_dataplane(out: &mut Output, full: &FullStatus) -> Result<()> {
    let status = &full.status;
    let Status { engine, prefixes, max_prefixes: limit, .. } = status;
    let copying = if status.zero_copy { "zero-copy" } else { "copy mode" };
    out.line(format_args!("Dataplane: engine {engine}, {}, {copying}", counted(status.workers, "worker", "workers")))?;
    let (ipv4, ipv6) = (prefixes.ipv4, prefixes.ipv6);
    out.field("Prefixes", format_args!("{ipv4} of {} IPv4, {ipv6} of {} IPv6", limit.ipv4, limit.ipv6))?;
    out.field("FIB memory", format_args!("{} of {} MiB", status.fib_used_bytes >> 20, status.fib_total_bytes >> 20))?;
    let (buffers, kernel) = (full.packet_buffer_bytes >> 20, full.socket_kernel_bytes >> 20);
    if buffers > 0 {
        out.field("Packet memory", format_args!("{buffers} MiB of buffers, and about {kernel} MiB in the kernel"))?;
    }
    out.field("Control plane", if status.controlplane_connected { "connected" } else { "not connected" })?;
    if status.stale_routes > 0 {
        out.field("Stale routes", status.stale_routes)?;
    }
    if status.refused_routes > 0 {
        let refused = counted(status.refused_routes, "route was", "routes were");
        out.field("FIB IS FULL", format_args!("{refused} refused: raise the limits in [dataplane] and restart"))?;
    }
    Ok(())
}
