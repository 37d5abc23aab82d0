//! The Debian package. It is installed by dpkg into overlays that only one lab node sees, so the machine is untouched.

use std::process::Command;

use anyhow::{Context, Result};
use peregrine_bench::lab::{Node, output, wait_until};

/// Starts a unit's command with the unit's user and capabilities, as systemd would.
fn as_unit(node: &Node, unit: &str) -> Result<String> {
    let text = node.sh(&format!("cat /lib/systemd/system/{unit}"))?;
    let setting = |key: &str| text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    let capabilities = |key| {
        let names = setting(key).unwrap_or_default().split_whitespace();
        names.fold("-all".to_owned(), |list, name| list + ",+" + &name.trim_start_matches("CAP_").to_lowercase())
    };
    let (bounding, ambient) = (capabilities("CapabilityBoundingSet"), capabilities("AmbientCapabilities"));
    Ok(format!(
        "setpriv --reuid {} --regid {} --clear-groups --no-new-privs --pdeathsig KILL --bounding-set {bounding} \
         --inh-caps {ambient} --ambient-caps {ambient} {}",
        setting("User").unwrap_or("root"),
        setting("Group").context("no Group")?,
        setting("ExecStart").context("no ExecStart")?,
    ))
}

#[test]
fn the_package_is_clean_runs_the_demo_and_routes_with_the_privileges_of_its_units() -> Result<()> {
    let lab = crate::lab()?;
    let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/build-deb"));
    build.arg(env!("CARGO_BIN_EXE_peregrine")).arg(lab.dir());
    let package = output(build.envs([("DPKG_DEB_COMPRESSOR_TYPE", "gzip"), ("DPKG_DEB_COMPRESSOR_LEVEL", "1")]))?;
    let [host, router, peer] = lab.nodes(["host", "router", "peer"])?;
    host.sh(&format!("lintian --allow-root --fail-on error {package}"))?;

    router.sh(&format!(
        "cd {} && mkdir layers && mount -t tmpfs none layers && mount -t tmpfs -o mode=755 none /run
         for top in etc usr var; do
             mkdir layers/$top layers/$top.work
             mount -t overlay -o lowerdir=/$top,upperdir=layers/$top,workdir=layers/$top.work none /$top || exit
         done
         dpkg --force-confnew --force-unsafe-io --no-triggers --install {package}",
        router.dir().display(),
    ))?;
    let units = "peregrine.service peregrine-dataplane.service run-peregrine-bpf.mount peregrine-irr.timer peregrine-irr.service";
    assert_eq!(
        router.sh(&format!("cd / && systemd-analyze verify --man=no {units} 2>&1 | grep peregrine || true"))?,
        ""
    );
    router.sh(&format!("cd / && systemd-analyze verify --man=no {units} && /usr/bin/peregrine check"))?;
    let demo = router.sh("cd / && /usr/bin/peregrine lab --demo")?;
    assert!(demo.contains("192.168.5.2") && demo.contains("The lab is gone."), "{demo}");

    lab.link(&host, "eth0 203.0.113.2/24", &router, "eth1 203.0.113.1/24")?;
    lab.link(&router, "eth2 192.0.2.1/24", &peer, "eth0 192.0.2.2/24")?;
    host.default_via("203.0.113.1")?;
    peer.ip("address add 198.51.100.1/32 dev lo; route add default via 192.0.2.1")?;
    host.take_redirects("eth0")?;
    peer.take_redirects("eth0")?;
    let bird = peer.bird(
        "router id 192.0.2.2;
         protocol static { ipv4; route 198.51.100.0/24 blackhole; }
         protocol bgp {
             local as 64500; neighbor 192.0.2.1 as 65000; password \"secret\"; connect delay time 1; connect retry time 1;
             ipv4 { import all; export all; };
         }",
    )?;
    router.sh("mkdir /run/peregrine/bpf && mount -t bpf -o mode=0700 bpf /run/peregrine/bpf
         cd /etc/peregrine && echo secret > secret && chown peregrine secret && chmod 400 secret
         sed -i 's/^#announce = .*/announce = [\"203.0.113.0\\/24\"]/' peregrine.toml
         printf '%s\\n' '[dataplane]' 'interfaces = [\"eth1\", \"eth2\"]' 'fib-memory-mib = 16' '[[neighbor]]' \
             'address = \"192.0.2.2\"' 'asn = 64500' 'relationship = \"provider\"' 'passive = true' \
             'password-file = \"secret\"' '[kernel]' 'export-table = 254' >> peregrine.toml")?;
    let dataplane = router.spawn("dataplane", &as_unit(&router, "peregrine-dataplane.service")?)?;
    let controlplane = router.spawn("controlplane", &as_unit(&router, "peregrine.service")?)?;
    bird.wait_route("203.0.113.0/24")?;
    host.wait_ping("198.51.100.1")?;
    router.wait_ping("198.51.100.1")?;
    let status = std::fs::read_to_string(format!("/proc/{}/status", controlplane.pid()))?;
    assert!(!status.contains("Uid:\t0\t") && status.contains("CapEff:\t0000000000000400"), "{status}");

    // Taking over pinned state needs other privileges than making it.
    dataplane.stop(peregrine_bench::lab::Signal::SIGUSR2)?;
    let _successor = router.spawn("successor", &as_unit(&router, "peregrine-dataplane.service")?)?;
    wait_until("adoption", || Ok(router.sh("/usr/bin/peregrine show status --json")?.contains("\"adopted\":true")))?;
    host.wait_ping("198.51.100.1")?;

    let ask = |group: &str| {
        let user = format!("setpriv --reuid nobody --regid {group} --clear-groups /usr/bin/peregrine");
        router.sh(&format!("cd / && {user} show neighbors 2>&1 || true; {user} show fib 2>&1 || true"))
    };
    let member = ask("peregrine")?;
    assert!(member.contains("Established") && member.contains("198.51.100.0/24"), "{member}");
    assert_eq!(ask("nogroup")?.matches("no permission").count(), 2);
    Ok(())
}
