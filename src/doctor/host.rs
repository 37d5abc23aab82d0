//! The kernel, its routes and rules, and this user's privileges.

#![allow(unsafe_code, reason = "it opens an AF_XDP socket, which nix cannot")]

use std::fs;

use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::unistd::{AccessFlags, Group, access};
use peregrine_common::configuration::{Config, Dataplane};
use peregrine_common::linux::{Host, checks};
use peregrine_common::{Capability, Family, Prefix};
use peregrine_dataplane::device;

use super::{Findings, quoted};

const OLDEST_KERNEL: (u32, u32) = (6, 6);

pub fn examine(config: &Config, host: &Host, findings: &mut Findings) {
    privileges(config, findings.about("Privileges"));
    if let Some(dataplane) = &config.dataplane {
        kernel(dataplane, findings.about("Kernel"));
    }
    findings.about("Routing with Linux");
    checks::problems(config, host).into_iter().for_each(|problem| findings.report(problem));
    if let Some(dataplane) = &config.dataplane {
        own_traffic(config, host, findings);
        let ports =
            host.ports(dataplane).into_iter().filter_map(|index| Some((index, host.links.get(&index)?.name.clone())));
        // A user who may not read the rules has been told so.
        device::bypassed_rules(&Vec::from_iter(ports))
            .into_iter()
            .flatten()
            .for_each(|problem| findings.report(problem));
    }
}

/// Whether the host itself can reach what the router can.
fn own_traffic(config: &Config, host: &Host, findings: &mut Findings) {
    let cut_off = |family| {
        let is_learned = config.neighbors.iter().any(|neighbor| neighbor.family_set()[family]);
        let has_default = host.route(&Prefix::default_route(family)).is_some();
        Some((
            family,
            host.lacks_our_routes(config.kernel.export_table, family).filter(|_| is_learned && !has_default)?,
        ))
    };
    if let Some((family, obstacle)) = Family::ALL.into_iter().find_map(cut_off) {
        let cause = obstacle.cause();
        let message =
            format!("the host itself cannot reach what BGP learns: it has no {family} default route, and {cause}");
        findings.warning(message).fix(obstacle.fix());
    }
}

/// The first word after `label` in a file of /proc.
fn proc_field(path: &str, label: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    Some(text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.into())
}

fn privileges(config: &Config, findings: &mut Findings) {
    let for_the_dataplane = config.dataplane.iter().flat_map(|_| peregrine_dataplane::CAPABILITIES);
    let for_the_port = (config.router.port < 1024).then_some(Capability::NetBindService);
    let missing = Capability::missing(for_the_port.into_iter().chain(for_the_dataplane));
    if !missing.is_empty() {
        let again: Vec<_> = std::env::args().map(|word| quoted(&word)).collect();
        let message =
            format!("this user lacks {}, so cannot run the router or see all that follows", missing.join(", "));
        return findings.problem(message).fix(format!("sudo {}", again.join(" ")));
    }
    findings.ok("this user has the capabilities that the router needs");

    let unlimited = getrlimit(Resource::RLIMIT_MEMLOCK).is_ok_and(|(soft, _)| soft == RLIM_INFINITY);
    if config.dataplane.is_some() && !unlimited && !Capability::missing([Capability::IpcLock]).is_empty() {
        findings.warning("packet buffers are locked memory, and this user's is limited").fix("ulimit -l unlimited");
    }
    let run_dir = &config.router.run_dir;
    let nearest = run_dir.ancestors().find(|directory| directory.exists()).unwrap_or(".".as_ref());
    if let Err(error) = access(nearest, AccessFlags::W_OK) {
        findings.problem(format!("the run directory {} cannot be written: {}", run_dir.display(), error.desc()));
    }
    if let Some(name) = config.router.control_group.as_ref().filter(|name| Group::from_name(name) == Ok(None)) {
        findings
            .problem(format!("the control group {name} does not exist"))
            .fix(format!("groupadd --system {}", quoted(name)));
    }
}

fn version(release: &str) -> Option<(u32, u32)> {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().ok());
    numbers.next()?.zip(numbers.next()?)
}

fn kernel(dataplane: &Dataplane, findings: &mut Findings) {
    let release = proc_field("/proc/sys/kernel/osrelease", "").unwrap_or_default();
    if version(&release) >= Some(OLDEST_KERNEL) {
        findings.ok(format!("Linux {release}"));
    } else {
        let (major, minor) = OLDEST_KERNEL;
        findings.problem(format!("Linux {release} is too old: install {major}.{minor} or later, such as Debian's backport or Ubuntu's HWE kernel"));
    }
    // SAFETY: `socket` takes no pointers.
    match Errno::result(unsafe { libc::socket(libc::AF_XDP, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0) })
        .and_then(nix::unistd::close)
    {
        Ok(()) => findings.ok("AF_XDP sockets are available"),
        Err(Errno::EPERM) => {}
        Err(error) => {
            _ = findings.problem(format!("AF_XDP sockets need a kernel with CONFIG_XDP_SOCKETS: {}", error.desc()))
        }
    }
    if proc_field("/proc/sys/net/core/bpf_jit_enable", "").as_deref() == Some("0") {
        findings.warning("BPF is interpreted, which is many times slower").fix("sysctl -w net.core.bpf_jit_enable=1");
    }
    for cpu in &dataplane.cpus {
        if proc_field("/proc/stat", &format!("cpu{cpu} ")).is_none() {
            findings
                .problem(format!("`cpus` names CPU {cpu}, which is not online; to list those that are:"))
                .fix("lscpu -e");
        }
    }
    if dataplane.huge_pages && proc_field("/proc/meminfo", "HugePages_Total:").as_deref() == Some("0") {
        findings.problem("`huge-pages` is on, and none are reserved").fix("sysctl -w vm.nr_hugepages=256");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernel_versions_compare_as_numbers() {
        let releases = ["6.1.0-28-amd64", "6.6-rc1", "6.12.9+bpo", "10.0", "unknown"];
        assert_eq!(releases.map(|release| version(release) >= Some(OLDEST_KERNEL)), [false, true, true, true, false]);
    }
}
