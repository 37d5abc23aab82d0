//! AF_XDP zero-copy on the two emulated NICs that have it.

use std::net::UdpSocket;

use anyhow::{Result, ensure};
use peregrine_bench::lab::{Plane, Signal, wait_eq, wait_until};

use crate::machine::{Guest, Nic};
use crate::router::{BEYOND, ROUTER, Router};
use crate::traffic;

const AF_XDP: &str = "engine = 'af-xdp'";

fn boot(kernel: &str, nic: Nic) -> Result<Guest> {
    let guest = Guest::boot(kernel, &[nic.clone(), nic])?;
    guest.sh("modprobe xsk_diag")?;
    Ok(guest)
}

/// Waits for so many zero-copy sockets, as the kernel lists them.
fn wait_zero_copy(guest: &Guest, sockets: usize) -> Result<()> {
    wait_eq("zero-copy sockets", sockets, || Ok(guest.sh("ss --xdp --all --extended")?.matches("zc:1").count()))
}

/// Checks that the router says zero-copy, which it reads from each socket's `XDP_OPTIONS`, and has lost nothing.
fn ensure_sound(router: &Router, workers: usize) -> Result<()> {
    let status = router.json("show status")?;
    let dataplane = &status["dataplane"];
    ensure!(dataplane["zero_copy"] == true && dataplane["engine"] == "af-xdp", "{status}");
    ensure!(dataplane["workers"] == workers && dataplane["frames_unaccounted"] == 0, "{status}");
    ensure!(router.health()? == "ok", "{status}");
    Ok(())
}

fn set_mtu(guest: &Guest, mtu: usize) -> Result<()> {
    guest.sh(&format!("ip link set p1 mtu {mtu}; ip link set p2 mtu {mtu}"))?;
    [1, 2].into_iter().try_for_each(|n| guest.host(n).ip(&format!("link set eth0 mtu {mtu}")).map(drop))
}

/// Both NICs have two queues that can send, so there are four zero-copy sockets.
fn every_frame_size(router: &Router, mtu: usize) -> Result<()> {
    let sizes: Vec<_> = (0..=mtu).collect();
    router.start("cpus = [0, 1]")?;
    wait_zero_copy(router.guest, 4)?;
    traffic::ping_sizes(router.guest, &sizes)?;
    traffic::check(router.guest, mtu)?;
    ensure_sound(router, 2)?;

    router.reload("cpus = [1]\nbusy-poll = true")?;
    wait_zero_copy(router.guest, 4)?;
    traffic::ping_sizes(router.guest, &sizes)?;
    traffic::check(router.guest, mtu)?;
    ensure_sound(router, 1)
}

/// Overfills the receive ring of a worker that does not run, and checks that the host still gets its packets.
fn host_outlasts_a_full_ring(router: &Router) -> Result<()> {
    let (guest, host) = (router.guest, router.guest.host(1));
    guest.sh("kill -STOP $(</run/dataplane.pid)")?;
    // A flow to the router and one through it would take different queues, so there are many flows through it.
    let flows = host.enter(|| (0..32).map(|_| Ok(UdpSocket::bind("10.0.1.2:0")?)).collect::<Result<Vec<_>>>())?;
    for _ in 0..3 * 2048 / 16 {
        flows.iter().try_for_each(|flow| flow.send_to(b"transit", (BEYOND[0], 9)).map(drop))?;
        traffic::ping(host, ROUTER[0].parse()?, &[64], 30)?;
    }
    guest.sh("kill -CONT $(</run/dataplane.pid)")?;
    let drops = router.drops("p1")?;
    ensure!(drops["worker-overrun"].as_u64() > Some(0), "the ring did not fill: {drops}");
    router.wait_routing()
}

#[test]
fn igb_carries_every_frame_size_in_zero_copy_and_serves_the_host_when_a_ring_is_full() -> Result<()> {
    // With two queues, igb has separate interrupts for receiving and sending, and Linux 6.18 wakes the wrong one.
    let guest = boot("6.18", Nic::new("igb"))?;
    let router = Router::new(&guest)?;
    every_frame_size(&router, 1500)?;
    router.reload(AF_XDP)?;
    host_outlasts_a_full_ring(&router)?;
    router.stop()
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn igb_carries_jumbo_frames_of_every_size_in_zero_copy() -> Result<()> {
    let guest = boot("newest", Nic::new("igb"))?;
    set_mtu(&guest, 3030)?;
    let router = Router::new(&guest)?;
    every_frame_size(&router, 3030)?;
    router.stop()
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn virtio_carries_every_frame_size_in_zero_copy_and_larger_ones_in_copy_mode() -> Result<()> {
    let guest = boot("newest", Nic::virtio_zero_copy(4))?;
    set_mtu(&guest, 3030)?;
    let router = Router::new(&guest)?;
    every_frame_size(&router, 3030)?;

    guest.sh("sysctl -q vm.nr_hugepages=128")?;
    router.reload(&format!("{AF_XDP}\nhuge-pages = true"))?;
    let free_huge_pages = || anyhow::Ok(guest.sh("cat /sys/kernel/mm/hugepages/*-2048kB/free_hugepages")? == "128\n");
    ensure!(!free_huge_pages()?, "no huge page is in use");
    for (mtu, zero_copy_sockets) in [(9000, 0), (1500, 4)] {
        set_mtu(&guest, mtu)?;
        wait_zero_copy(&guest, zero_copy_sockets)?;
        wait_eq("the warning", zero_copy_sockets == 0, || Ok(router.problems()?.contains(&"copy-mode".into())))?;
        router.wait_routing()?;
        traffic::check(&guest, mtu)?;
    }
    router.stop()?;
    wait_until("the huge pages to be freed", free_huge_pages)
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn a_driver_that_sends_nothing_in_zero_copy_is_noticed_and_left_for_copy_mode() -> Result<()> {
    let guest = boot("6.18", Nic::virtio_zero_copy(1))?;
    // This turns off the transmit side's NAPI, which is all that sends for a zero-copy socket.
    guest.sh("ip link set p2 down; ethtool -C p2 tx-frames 0; ip link set p2 up")?;
    let router = Router::new(&guest)?;
    router.start(AF_XDP)?;
    let log = router.log(Plane::Data);
    ensure!(log.contains("in zero-copy mode") && log.contains("p2: queue 0 sends nothing"), "{log}");
    wait_eq("the problems", ["copy-mode"], || router.problems())?;
    ensure!(router.drops("p2")?["tx-failed"].as_u64() > Some(0), "the packets that were not sent have no name");
    traffic::check(&guest, 1500)?;
    router.stop()
}

/// Starts, kills, restarts and stops the dataplane, and changes the number of queues. `queues` lists those in turn.
fn rounds(kernel: &str, nic: Nic, queues: [usize; 4]) -> Result<()> {
    let count = std::env::var("PEREGRINE_ROUNDS").map_or(Ok(20), |count| count.parse())?;
    // virtio refuses a change of queues while XDP is attached, and the kernel a removal of queues that are bound.
    let takes_more_queues_live = nic.driver() == "igb";
    let guest = boot(kernel, nic)?;
    let router = Router::new(&guest)?;
    let set_queues = |count| guest.sh(&format!("ethtool -L p1 combined {count}; ethtool -L p2 combined {count}"));
    let works = |queues: usize| {
        wait_zero_copy(&guest, 2 * queues)?;
        router.wait_routing()?;
        traffic::ping_sizes(&guest, &[64, 1500])
    };
    // Reading the kernel's BTF takes much of each start under emulation, and is needed only to count failed redirects.
    guest.sh("mount -t tmpfs none /sys/kernel/btf")?;
    router.configure(AF_XDP)?;
    router.launch(Plane::Control)?;
    for round in 0..count {
        let (now, next) = (queues[round % 4], queues[(round + 1) % 4]);
        set_queues(now)?;
        router.launch(Plane::Data)?;
        works(now)?;
        router.end(Plane::Data, if round % 5 == 4 { Signal::SIGUSR2 } else { Signal::SIGKILL })?;
        router.launch(Plane::Data)?;
        works(now)?;
        if takes_more_queues_live && next > now {
            let known = router.log(Plane::Data).len();
            set_queues(next)?;
            router.wait_log(Plane::Data, known, &[&format!("sockets: {} in zero-copy", 2 * next)])?;
            works(next)?;
        }
        router.end(Plane::Data, Signal::SIGTERM)?;
        guest.ensure_kernel_is_quiet()?;
    }
    Ok(())
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn igb_survives_rounds_of_start_kill_restart_and_change_of_queues() -> Result<()> {
    rounds("6.18", Nic::new("igb"), [2, 1, 8, 4])
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn virtio_survives_rounds_of_start_kill_restart_and_change_of_queues() -> Result<()> {
    // Attaching XDP adds a queue for each of the two CPUs if there is room, as there is beside one or two.
    rounds("newest", Nic::virtio_zero_copy(4), [2, 4, 1, 3])
}
