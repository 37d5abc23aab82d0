//! Traffic goes on while either process dies, restarts or is replaced, and a stop leaves the host as it was.

use std::fs;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use peregrine_bench::lab::{Bird, Peregrine, Plane, Signal, wait_eq, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_common::configuration::Engine;

use crate::one_router::{Net, RIGHT, in_both_engines, udp_to};

const FAR: [&str; 2] = ["240.0.0.1", "3fff::1"];
const BOTH: &[Plane] = &[Plane::Data, Plane::Control];

/// BIRD on each host: the right one announces the far blocks, and the left one learns them through Peregrine.
struct Scene {
    net: Net,
    router: Peregrine,
    listener: Bird,
    origin: Bird,
}

impl Scene {
    fn new(engine: Engine, more: &str) -> Result<Scene> {
        let net = Net::new()?;
        let bird = |n: u8, routes: &str| {
            format!(
                "router id 10.0.{n}.2; {routes}
                 protocol bgp peregrine {{ local as 6450{n}; neighbor 10.0.{n}.1 as 65000; passive; graceful restart on;
                     error wait time 0, 0; ipv4 {{ import all; export all; }}; ipv6 {{ import all; export all; }}; }}"
            )
        };
        let listener = net.left.bird(&bird(1, ""))?;
        let origin = net.right.bird(&bird(
            2,
            "protocol static far { ipv4; route 240.0.0.0/4 blackhole; } protocol static { ipv6; route 3fff::/20 blackhole; }",
        ))?;
        let neighbors = [1, 2].map(|n| {
            format!(
                "[[neighbor]]\naddress = '10.0.{n}.2'\nasn = 6450{n}\nfamilies = ['ipv4', 'ipv6']
                 import = 'all'\nexport = 'all'\nconnect-retry-seconds = 1\n"
            )
        });
        let router = net.start(engine, &(neighbors.concat() + more))?;
        let scene = Scene { net, router, listener, origin };
        scene.wait_recovered()?;
        ["240.0.0.0/4", "3fff::/20"].iter().try_for_each(|prefix| scene.listener.wait_route(prefix).map(drop))?;
        Ok(scene)
    }

    fn wait_recovered(&self) -> Result<()> {
        self.router.wait_established(2)?;
        self.router.wait_workers()?;
        wait_until("the routes to be renewed", || {
            let (summary, status) = (self.router.summary()?, self.router.status()?);
            Ok(summary.converged && !summary.restarting && (status.controlplane_routes, status.stale_routes) == (2, 0))
        })?;
        wait_until("BIRD to have End-of-RIB", || {
            Ok(!self.listener.ctl("show protocols all peregrine")?.contains("graceful restart active"))
        })
    }

    /// Ends the processes, shows that traffic flows without them, starts them again, and returns the packets lost.
    fn bounce(&mut self, planes: &[Plane], signal: Signal) -> Result<usize> {
        let stream = self.net.stream(FAR)?;
        planes.iter().try_for_each(|&plane| self.router.stop(plane, signal).map(drop))?;
        let gone = Instant::now();
        stream.wait_flowing(100)?;
        planes.iter().try_for_each(|&plane| self.router.start(plane))?;
        self.wait_recovered()?;
        stream.wait_flowing(100)?;
        let outcome = stream.finish()?;
        println!("{signal} to {planes:?}: {} of {} packets lost", outcome.lost.len(), outcome.sent);
        assert!(outcome.lost.iter().all(|&sent| sent < gone), "packets were lost after the processes had gone");
        Ok(outcome.lost.len())
    }

    /// How many of its routes the left BIRD has lost, whether by UPDATE or by giving up on the session.
    fn withdrawals(&self) -> Result<u64> {
        let text = self.listener.ctl("show protocols all peregrine")?;
        let accepted =
            text.lines().filter(|line| line.contains("Import withdraws:")).map(|line| line.split(' ').next_back());
        let counts: Vec<u64> = accepted.filter_map(|count| count?.parse().ok()).collect();
        assert_eq!(counts.len(), 2, "{text}");
        Ok(counts.iter().sum::<u64>() + self.listener.process.log().matches("> removed").count() as u64)
    }

    fn program_id(&self) -> Result<Option<u64>> {
        Ok(self.net.node.interface("eth1")?["xdp"]["prog"]["id"].as_u64())
    }
}

#[test]
fn crashes_restarts_and_an_upgrade_lose_no_packet_and_no_route() -> Result<()> {
    in_both_engines(|engine| {
        let mut scene = Scene::new(engine, "")?;
        scene.listener.ctl("debug peregrine { routes }")?;
        for planes in [&[Plane::Control], &[Plane::Data], BOTH] {
            assert_eq!(scene.bounce(planes, Signal::SIGUSR2)?, 0, "a planned restart of {planes:?}");
            let lost = scene.bounce(planes, Signal::SIGKILL)?;
            // Workers take with them what was in their rings.
            let had_rings = engine == Engine::AfXdp && planes.contains(&Plane::Data);
            assert!(lost == 0 || had_rings, "killing {planes:?} lost {lost} packets");
        }
        assert!(scene.router.status()?.adopted);

        // `PEREGRINE_OTHER_BUILD` names a binary to upgrade to. Without it, this one stands in from another path.
        let other = std::env::var_os("PEREGRINE_OTHER_BUILD").map_or(scene.router.program.clone(), Into::into);
        scene.router.program = scene.net.node.install(&other, "upgraded")?;
        let before = scene.program_id()?;
        assert_eq!(scene.bounce(BOTH, Signal::SIGUSR2)?, 0, "an upgrade");
        assert!(scene.program_id()?.is_some_and(|id| Some(id) != before), "the XDP program is replaced");

        assert_eq!(scene.withdrawals()?, 0);
        scene.origin.ctl("disable far")?;
        scene.listener.wait_no_route("240.0.0.0/4")?;
        assert_ne!(scene.withdrawals()?, 0, "a real withdrawal is seen");
        Ok(())
    })
}

#[test]
fn a_route_that_went_while_the_control_plane_was_dead_is_swept() -> Result<()> {
    let mut scene = Scene::new(Engine::Xdp, "")?;
    scene.router.stop(Plane::Control, Signal::SIGKILL)?;
    scene.origin.ctl("disable far")?;
    assert_eq!(scene.router.next_hops(FAR[0])?, [RIGHT[0]]);
    scene.router.start(Plane::Control)?;
    scene.router.wait_fib(FAR[0], "")?;
    assert_eq!(scene.router.next_hops(FAR[1])?, [RIGHT[1]]);
    Ok(())
}

#[test]
fn forwarding_on_old_state_ends_when_nobody_returns() -> Result<()> {
    for planes in [&[Plane::Control], BOTH] {
        let mut scene = Scene::new(Engine::Xdp, "[restart]\norphan-seconds = 2")?;
        assert_eq!(scene.net.left.ping(FAR[0], 1)?.received(), 1);
        planes.iter().try_for_each(|&plane| scene.router.stop(plane, Signal::SIGKILL).map(drop))?;
        wait_eq("forwarding to end", 0, || Ok(scene.net.left.ping(&format!("-W 0.3 {}", FAR[0]), 3)?.received()))?;
        assert_eq!(scene.net.left.ping("10.0.1.1", 1)?.received(), 1, "the host stays reachable");
    }
    Ok(())
}

#[test]
fn a_stop_sends_cease_and_leaves_the_host_as_it_was_found() -> Result<()> {
    let features = |net: &Net| net.node.sh("ethtool -k eth1; ethtool -k eth2");
    let untouched = features(&Net::new()?)?;
    let mut scene = Scene::new(Engine::AfXdp, "")?;
    for plane in [Plane::Control, Plane::Data] {
        assert!(scene.router.stop(plane, Signal::SIGTERM)?.success());
    }
    scene.listener.wait_no_route("240.0.0.0/4")?;
    scene.listener.process.wait_log("Received: ")?;
    wait_eq("the program to be detached", None, || scene.program_id())?;
    assert_eq!(features(&scene.net)?, untouched);
    assert!(!scene.net.node.sh("cat /proc/mounts")?.contains(&*scene.router.run_dir().to_string_lossy()));
    assert_eq!(scene.net.left.ping(&format!("-W 0.3 {}", FAR[0]), 1)?.received(), 0);
    Ok(())
}

#[test]
fn a_pinned_fib_of_an_unknown_format_means_a_logged_cold_start() -> Result<()> {
    let net = Net::new()?;
    let mut router = net.start(Engine::Xdp, "")?;
    let dataplane = router.process(Plane::Data)?;
    dataplane.signal(Signal::SIGSTOP)?;
    // The format follows the magic number at the start of the FIB.
    let (memory, start) = mapping(dataplane.pid(), "bpf-map", |first| first.starts_with(b"PGRN"))?;
    memory.write_all_at(&999u32.to_ne_bytes(), start + 4)?;

    router.restart(Plane::Data, Signal::SIGKILL)?;
    router.wait_log(Plane::Data, "999")?;
    assert!(!router.status()?.adopted);
    net.wait_crossing()
}

#[test]
fn corrupt_records_on_the_channel_bring_an_error_and_a_resync_and_no_loss() -> Result<()> {
    let scene = Scene::new(Engine::Xdp, "")?;
    let (router, stream) = (&scene.router, scene.net.stream(FAR)?);
    let mut random = fastrand::Rng::with_seed(1);
    for round in 1..=3 {
        // The dataplane is paused, so that a batch lies unread in the ring while it is overwritten.
        let dataplane = router.process(Plane::Data)?;
        dataplane.signal(Signal::SIGSTOP)?;
        router.cli(&format!("announce 10.{round}.0.0/16 --next-hop 10.0.2.2"))?;
        wait_until("the batch", || router.summary().map(|now| now.fib_pending == 0 && !now.converged))?;
        let (memory, start) = mapping(router.process(Plane::Control)?.pid(), "peregrine-deltas", |_| true)?;
        let mut records = [0; 4096];
        memory.read_exact_at(&mut records, start + 256)?;
        match round {
            1 => records.fill_with(|| random.u8(..)),
            2 => records.fill(0),
            // Each record stays well-formed, but is about another prefix.
            _ => records.chunks_mut(32).for_each(|record| record[14] ^= 0x80),
        }
        memory.write_all_at(&records, start + 256)?;
        dataplane.signal(Signal::SIGCONT)?;

        router.wait_fib(&format!("10.{round}.0.1"), RIGHT[0])?;
        let errors = router.metrics(Plane::Data)?.sum("peregrine_dataplane_channel_errors_total", &[]);
        assert_eq!(errors, f64::from(round));
        wait_eq("the resync", (2 + round as u64, 0), || {
            router.status().map(|now| (now.controlplane_routes, now.stale_routes))
        })?;
    }
    router.wait_log(Plane::Data, "corrupt")?;
    assert_eq!(stream.finish()?.lost, []);
    Ok(())
}

#[test]
fn sessions_stay_up_while_the_forwarder_is_saturated() -> Result<()> {
    // The last table of the scene's configuration is a neighbour's, so this is for the right host's session.
    let scene = Scene::new(Engine::AfXdp, "hold-seconds = 3")?;
    let (wire, frame) = (Wire::sender(&scene.net.right, "eth0")?, udp_to(RIGHT[0], &[0; 1400]));
    let frame = frame.frame(scene.net.right.mac("eth0")?, scene.net.node.mac("eth2")?);
    let dataplane = scene.router.process(Plane::Data)?;

    // One core cannot outrun a worker, so the worker gets a tenth of the time, and the flood shares the session's link.
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(4) {
        dataplane.signal(Signal::SIGSTOP)?;
        (0..20_000).try_for_each(|_| wire.send(&frame))?;
        dataplane.signal(Signal::SIGCONT)?;
        (0..2000).try_for_each(|_| wire.send(&frame))?;
    }
    let drops = scene.router.port("eth2")?.counters.drops;
    assert!(drops.contains_key("worker-overrun"), "the forwarder kept up: {drops:?}");
    assert!(
        scene
            .router
            .neighbors()?
            .iter()
            .all(|neighbor| neighbor.established_count == 1 && neighbor.last_error.is_none())
    );
    scene.router.wait_established(2)
}

/// A process's memory, and the address in it of the first mapping called `name` whose first bytes satisfy `wanted`.
fn mapping(pid: u32, name: &str, wanted: fn(&[u8]) -> bool) -> Result<(fs::File, u64)> {
    let memory = fs::File::options().read(true).write(true).open(format!("/proc/{pid}/mem"))?;
    let maps = fs::read_to_string(format!("/proc/{pid}/maps"))?;
    let mut starts = maps
        .lines()
        .filter(|line| line.contains(name))
        .filter_map(|line| u64::from_str_radix(line.split('-').next()?, 16).ok());
    let start = starts.find(|&start| {
        let mut first = [0; 8];
        memory.read_exact_at(&mut first, start).is_ok() && wanted(&first)
    });
    Ok((memory, start.with_context(|| format!("no mapping of {name} in\n{maps}"))?))
}
