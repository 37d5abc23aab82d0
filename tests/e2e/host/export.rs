//! `[kernel]`: which routes the kernel is given, with what source, and by which process.

use anyhow::Result;
use peregrine_bench::lab::{Node, Signal, wait_eq, wait_until};

use super::{neighbor, upstream, wait_no_problem, wait_problem};
use crate::one_router::Net;

const ROUTES: [&str; 3] = ["240.1.0.0/16", "240.2.0.0/16", "3fff:1::/32"];

fn file(kernel: &str) -> String {
    format!("[router]\nasn = 65000\nid = '10.0.1.1'\n{}[kernel]\n{kernel}", neighbor("10.0.2.2", 64502))
}

fn wait_table(node: &Node, table: u32, wanted: &str) -> Result<()> {
    wait_eq(&format!("the routes in table {table}"), wanted, || {
        let routes =
            node.sh(&format!("for v in 4 6; do ip -$v route show table {table} proto 179 2>/dev/null || true; done"))?;
        Ok(routes.lines().filter_map(|line| line.split(' ').next()).collect::<Vec<_>>().join(" "))
    })
}

#[test]
fn the_export_policy_and_the_source_follow_a_reload() -> Result<()> {
    let net = Net::new()?;
    let _bird = upstream(&net.right, 64502, "10.0.2.1", &ROUTES.map(String::from))?;
    let policy = "[[policy.few]]\nmatch = { prefix = '240.2.0.0/16' }\naction = 'accept'";
    let router = net.node.peregrine(&file(&format!("export-table = 254\nexport = 'few'\n{policy}")))?;
    wait_table(&net.node, 254, "240.2.0.0/16")?;
    net.node.wait_ping("240.2.0.1")?;

    router.reload(&file("export-table = 254\nsource = ['10.0.1.1', 'fd00:7::1']"))?;
    wait_table(&net.node, 254, &ROUTES.join(" "))?;
    let problem = wait_problem(&router, "export-source", "fd00:7::1")?;
    net.node.sh(problem["fix"].as_str().unwrap_or("false"))?;
    for (address, source) in [("240.2.0.1", "src 10.0.1.1"), ("3fff:1::1", "src fd00:7::1")] {
        wait_until(source, || Ok(net.node.ip(&format!("route get {address}"))?.contains(source)))?;
    }

    router.reload(&file("export-table = 7"))?;
    wait_table(&net.node, 7, &ROUTES.join(" "))?;
    wait_table(&net.node, 254, "")
}

#[test]
fn a_control_plane_without_privilege_has_its_routes_written_by_the_dataplanes_process() -> Result<()> {
    let net = Net::new()?;
    let _bird = upstream(&net.right, 64502, "10.0.2.1", &ROUTES.map(String::from))?;
    let router = net.node.peregrine_stopped(&file("export-table = 254"))?;
    let start = |name: &str, prefix: &str, file: &std::path::Path| {
        net.node.spawn(name, &format!("{prefix} {} {name} -c {}", net.node.program().display(), file.display()))
    };
    let controlplane = start("controlplane", "setpriv --bounding-set -net_admin", &router.config_path())?;
    wait_problem(&router, "kernel-export", "no dataplane process has connected")?;

    // The control plane does not get to choose the table.
    let other = std::fs::read_to_string(router.config_path())?.replace("254", "7");
    let wary = start("dataplane", "", &net.node.write("other.toml", other)?)?;
    wait_problem(&router, "kernel-export", "table 254 is not the `export-table`")?;
    wait_table(&net.node, 254, "")?;
    wary.stop(Signal::SIGTERM)?;

    let _writer = start("dataplane", "", &router.config_path())?;
    wait_table(&net.node, 254, &ROUTES.join(" "))?;
    wait_no_problem(&router, "kernel-export")?;
    controlplane.stop(Signal::SIGTERM)?;
    wait_table(&net.node, 254, "")
}
