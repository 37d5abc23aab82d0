//! The cost of sFlow. It is smaller than a machine's drift, so each round compares one router with itself.

use std::fs;
use std::net::UdpSocket;

use anyhow::{Result, ensure};

use super::rig::Measurement;
use crate::lab::{Node, Peregrine, Plane};

const COLLECTOR: &str = "10.0.3.2:6343";

/// Runs `measure` while `router` samples one packet in 1,000, and exports the samples to `tester`. Also gives the
/// share of its rate that the router kept, against a run without sampling just after. Each run follows a reload.
pub(super) fn compare(
    router: &Peregrine,
    tester: &Node,
    mut measure: impl FnMut() -> Result<Measurement>,
) -> Result<(Measurement, f64)> {
    // Nothing reads the datagrams, since the collector has no core of its own.
    let _collector = tester.enter(|| Ok(UdpSocket::bind(COLLECTOR)?))?;
    let usual = fs::read_to_string(router.config_path())?;
    let apply =
        |config: &str| fs::write(router.config_path(), config).map_err(Into::into).and_then(|()| router.cli("reload"));
    let count = |name| anyhow::Ok(router.metrics(Plane::Data)?.sum(name, &[]));
    let before = count("peregrine_sflow_samples_total")?;
    apply(&format!("{usual}\n[sflow]\ncollectors = ['{COLLECTOR}']\nsample-one-in = 1000\n"))?;
    let measured = measure()?;
    apply(&usual)?;
    let kept = measured.packets_per_second / measure()?.packets_per_second;
    ensure!(count("peregrine_sflow_samples_total")? > before, "no packet was sampled");
    Ok((measured, kept))
}
