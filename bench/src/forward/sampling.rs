//! Turns sFlow on in a running router for one measurement, so that its cost is seen against the very same router.

use std::fs;
use std::net::UdpSocket;

use anyhow::{Result, ensure};

use crate::lab::{Node, Peregrine, Plane};

const COLLECTOR: &str = "10.0.3.2:6343";

/// Runs `measure` while `router` samples one packet in 1,000, and exports the samples to `tester`.
pub(super) fn during<T>(router: &Peregrine, tester: &Node, measure: impl FnOnce() -> Result<T>) -> Result<T> {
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
    ensure!(count("peregrine_sflow_samples_total")? > before, "no packet was sampled");
    Ok(measured)
}
