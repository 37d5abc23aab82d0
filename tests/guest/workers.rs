//! What becomes of the workers where the test must have the whole kernel to itself.

use anyhow::{Context, Result, ensure};
use peregrine_bench::lab::{Plane, Signal, wait_eq, wait_until};

use crate::machine::{Guest, Nic};
use crate::router::Router;
use crate::traffic;

#[test]
fn traffic_flows_on_while_a_worker_is_stuck_and_while_a_core_is_dumped() -> Result<()> {
    let guest = Guest::boot("6.12", &[Nic::virtio(4), Nic::virtio(4)])?;
    let router = Router::new(&guest)?;
    router.start("engine = 'af-xdp'")?;
    traffic::check(&guest, 1500)?;
    assert_eq!(router.problems()?, ["one-worker"]);

    guest.sh("cd /sys/fs/cgroup; mount -t cgroup2 none .; cd $PWD; mkdir held; echo threaded >held/cgroup.type
              grep -l worker-0 /proc/$(</run/dataplane.pid)/task/*/comm | cut -d / -f 5 >held/cgroup.threads
              echo 1 >held/cgroup.freeze")?;
    router.wait_log(Plane::Data, 0, &["worker-0: it does not run"])?;
    ensure!(router.health()?.contains("worker-0"), "/health does not name the worker");
    traffic::check(&guest, 1500)?;
    guest.sh("echo 0 >/sys/fs/cgroup/held/cgroup.freeze")?;
    wait_eq("/health", "ok", || router.health())?;

    // The dump lasts for as long as this program, which never reads it.
    guest.sh("echo '|/bin/sleep 600' >/proc/sys/kernel/core_pattern; kill -ABRT $(</run/dataplane.pid)")?;
    let is_dumping = || Ok(guest.sh("cat /proc/$(</run/dataplane.pid)/status")?.contains("CoreDumping:\t1"));
    wait_until("the dump to begin", is_dumping)?;
    traffic::check(&guest, 1500)?;
    ensure!(is_dumping()?, "the dump ended early");
    router.end(Plane::Data, Signal::SIGKILL)?;
    guest.ensure_kernel_is_quiet()
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn four_ports_of_64_queues_take_under_a_gibibyte_and_the_status_says_how_much() -> Result<()> {
    let guest = Guest::boot("6.18", &[])?;
    guest.sh("ln -s /share /etc/peregrine; queues='numrxqueues 64 numtxqueues 64'
              for n in 1 2 3 4; do
                  ip link add v$n $queues type veth peer name peer$n $queues; ip link set v$n up; ip link set peer$n up
              done")?;
    let config = "[router]\nasn = 65000\nid = '10.0.0.1'\n[dataplane]\ninterfaces = ['v1', 'v2', 'v3', 'v4']";
    guest.node.write("peregrine.toml", config)?;
    let size = |field: &str, file: &str| {
        let line = guest.sh(&format!("grep {field} {file}"))?;
        anyhow::Ok(line.split_whitespace().nth(1).context("no figure")?.parse::<u64>()? << 10)
    };
    let available = || size("MemAvailable", "/proc/meminfo");
    let before = available()?;
    guest.sh("peregrine dataplane &>/share/dataplane.log &
              until grep -q 'sockets: 256' /share/dataplane.log; do kill -0 $!; sleep 2; done")?;
    let taken = before - available()?;
    let status: serde_json::Value = serde_json::from_str(&guest.sh("peregrine show status --json")?)?;
    let parts = ["fib_total_bytes", "packet_buffer_bytes", "socket_kernel_bytes"];
    let counted: u64 = parts.iter().filter_map(|part| status["dataplane"][part].as_u64()).sum();
    let heap = size("RssAnon", "/proc/$(pgrep -x peregrine)/status")?;
    let [all_mib, heap_mib, counted_mib] = [taken, heap, counted].map(|bytes| bytes >> 20);
    crate::say(&format!(
        "4 ports of 64 queues: {all_mib} MiB, of which {heap_mib} heap and {counted_mib} in `show status`"
    ));
    ensure!(taken < 1 << 30 && (counted + heap).abs_diff(taken) < taken / 4, "{taken} bytes were taken: {status}");
    Ok(())
}
