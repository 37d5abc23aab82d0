//! A QEMU guest with emulated NICs, each cabled to a test host.
//!
//! ```text
//! host n: eth0 -------------------- pn: the guest
//! 10.0.n.2, fd00:n::2               10.0.n.1, fd00:n::1          (n counts from 1)
//! ```
//!
//! QEMU and each host have a lab's nameless namespaces, so guests cannot clash, and have no way out. The processor is
//! emulated, so rates mean nothing.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use peregrine_bench::lab::{Lab, Node, Process, output, wait_for};

/// How long a boot or a script may take. Only a guest that has hung on a busy machine reaches it.
const TIMEOUT: Duration = Duration::from_secs(300);

/// Kernel warnings that the emulator or an ordinary set-up causes.
const HARMLESS: [&str; 6] = [
    "hrtimer: interrupt took",
    "clocksource:",
    "hpet: Lost",
    "sched: DL replenish lagged",
    "hogged CPU for",
    // virtio_net would like a spare transmit queue for each CPU, and shares the others if there is none.
    "XDP_TX and XDP_REDIRECT will operate in a slower locked tx mode",
];

/// An emulated NIC.
#[derive(Clone, Debug)]
pub struct Nic {
    /// QEMU's device and its options.
    device: String,
    queues: usize,
    /// The NIC at the other end of the cable, if that is in the guest too.
    peer: Option<Box<Nic>>,
}

impl Nic {
    /// One of QEMU's devices whose driver has the same name: `igb`, `e1000e` or `vmxnet3`.
    pub fn new(device: &str) -> Nic {
        Nic { device: device.into(), queues: 1, peer: None }
    }

    pub fn virtio(queues: usize) -> Nic {
        let nic = Nic { queues, ..Nic::new("virtio-net-pci") };
        if queues > 1 { nic.with(&format!("mq=on,vectors={}", 2 * queues + 2)) } else { nic }
    }

    /// A virtio NIC that uses the DMA API, without which its driver refuses zero-copy.
    pub fn virtio_zero_copy(queues: usize) -> Nic {
        Nic::virtio(queues).with("iommu_platform=on,disable-legacy=on")
    }

    /// Adds options of QEMU's device, such as `mrg_rxbuf=off`.
    pub fn with(self, options: &str) -> Nic {
        Nic { device: format!("{},{options}", self.device), ..self }
    }

    /// Cables it to a second NIC of the guest instead of a test host, for devices that only the guest's kernel has.
    /// That one is `eth0` in the guest's namespace `hostN`, and has the addresses that the host would have had.
    pub fn cabled_to(self, peer: Nic) -> Nic {
        Nic { peer: Some(Box::new(peer)), ..self }
    }

    pub fn driver(&self) -> &str {
        if self.device.starts_with("virtio") { "virtio_net" } else { self.device.split(',').next().unwrap_or_default() }
    }

    /// QEMU's arguments for one end of cable `n`. End 1 is the router's.
    fn arguments(&self, n: usize, end: usize, backend: &str) -> String {
        let (id, slot) = (format!("{}{n}", if end == 1 { "p" } else { "peer" }), 2 * n + end);
        let nic = format!(
            "-netdev {backend},id=cable-{id} -device {},id={id},netdev=cable-{id},mac={},romfile=",
            self.device,
            mac(n, end)
        );
        // The virtual functions of an igb take the rest of its bus.
        match self.device.starts_with("igb") {
            true => format!("-device pcie-root-port,id=bus-{id},chassis={slot} {nic},bus=bus-{id} "),
            false => nic + " ",
        }
    }
}

fn mac(n: usize, end: usize) -> String {
    format!("02:00:00:00:{n:02x}:{end:02x}")
}

/// The `ip` commands that bring up one end of cable `n`.
fn addressing(device: &str, n: usize, end: usize) -> String {
    let routes = format!("route add default via 10.0.{n}.1 metric {n}\nroute add default via fd00:{n}::1 metric {n}\n");
    format!(
        "address add 10.0.{n}.{end}/24 dev {device}\naddress add fd00:{n}::{end}/64 dev {device} nodad\n\
         link set lo up\nlink set {device} up\n{}",
        if end == 1 { "" } else { &routes }
    )
}

/// Builds the image for `kernel` unless it is there already, and gives the folder of all images.
fn image(kernel: &str) -> Result<PathBuf> {
    let folder = std::env::var_os("PEREGRINE_GUEST_IMAGE")
        .map_or_else(|| Path::new(env!("CARGO_TARGET_TMPDIR")).join("guest-image"), PathBuf::from);
    output(Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/guest/build-image")).arg(&folder).arg(kernel))?;
    Ok(folder.canonicalize()?)
}

/// Puts the program on a disk of its own. An emulated processor would take many seconds to copy it from `/share`.
fn make_program_disk(node: &Node, program: &Path) -> Result<()> {
    fs::create_dir(node.dir().join("program"))?;
    node.install(program, "program/peregrine")?;
    node.sh(&format!("cd '{}'; mkfs.ext4 -q -O ^has_journal -d program program.disk 1G", node.dir().display()))
        .map(drop)
}

/// A running guest. Dropping it kills it.
pub struct Guest {
    qemu: Process,
    /// Where QEMU runs. Its directory is `/share` in the guest, and the `.log` files there are shown if a test fails.
    pub node: Node,
    hosts: Vec<Option<Node>>,
    agent: UnixStream,
    scripts: Cell<u32>,
    /// How much of the console has been checked, in bytes.
    console_seen: Cell<usize>,
}

impl Guest {
    /// Boots a guest of two CPUs with `peregrine` on its `PATH`. `kernel` is a series such as `6.12`, or `newest`.
    pub fn boot(kernel: &str, nics: &[Nic]) -> Result<Guest> {
        let program = std::env::var_os("PEREGRINE_GUEST_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_peregrine").into());
        let (image, lab) = (image(kernel)?, Lab::for_test(&program)?);
        let node = lab.node("guest")?;
        make_program_disk(&node, Path::new(&program))?;
        let qemu = node.start("qemu", qemu_command(&node, &image, kernel, nics))?;
        let agent = wait_for("QEMU to start", || {
            qemu.ensure_running()?;
            Ok(Some(UnixStream::connect(node.dir().join("agent.sock"))?))
        })?;
        agent.set_read_timeout(Some(TIMEOUT))?;
        let mut guest = Guest { qemu, node, hosts: Vec::new(), agent, scripts: 0.into(), console_seen: 0.into() };
        guest.reply().context("the guest did not boot")?;

        let mut script = String::from(
            "mount -o ro /dev/vdb /usr/local/bin
             sysctl -qw net.ipv6.conf.default.{accept_dad=0,keep_addr_on_down=1,router_solicitations=0}
             with_mac() { grep -l $1 /sys/class/net/*/address | cut -d / -f 5; }\n",
        );
        let drivers = nics.iter().chain(nics.iter().flat_map(|nic| nic.peer.as_deref())).map(Nic::driver);
        script += &format!("modprobe -a veth {}\n", drivers.collect::<Vec<_>>().join(" "));
        for (n, nic) in (1..).zip(nics) {
            script += &format!("ip link set $(with_mac {}) name p{n}\n", mac(n, 1));
            script += &format!("ip -batch - <<<'{}'\n", addressing(&format!("p{n}"), n, 1));
            if nic.peer.is_some() {
                script += &format!("ip netns add host{n}\n");
                script += &format!("ip link set $(with_mac {}) netns host{n} name eth0\n", mac(n, 2));
                script += &format!("ip -n host{n} -batch - <<<'{}'\n", addressing("eth0", n, 2));
            }
            let host = nic.peer.is_none().then(|| guest.plug_in_host(&lab, n)).transpose()?;
            guest.hosts.push(host);
        }
        guest.sh(&script)?;
        guest.console_seen.set(guest.console().len());
        Ok(guest)
    }

    fn plug_in_host(&self, lab: &Lab, n: usize) -> Result<Node> {
        let host = lab.node(&format!("host{n}"))?;
        let namespace = host.enter(|| Ok(File::open("/proc/thread-self/ns/net")?))?;
        let path = format!("/proc/{}/fd/{}", std::process::id(), namespace.as_raw_fd());
        self.node.ip(&format!("link set tap{n} netns {path} name eth0"))?;
        host.ip(&addressing("eth0", n, 2))?;
        Ok(host)
    }

    /// The test host at the other end of `pN`.
    pub fn host(&self, n: usize) -> &Node {
        self.hosts[n - 1].as_ref().expect("this NIC is cabled to another of the guest's")
    }

    /// Runs a bash script in the guest and returns what it printed. Any failing line is an error.
    pub fn sh(&self, script: &str) -> Result<String> {
        let number = self.scripts.replace(self.scripts.get() + 1);
        self.node.write(&format!("{number}.sh"), format!("set -e\n{script}\n"))?;
        let status = writeln!(&self.agent, "{number}").map_err(anyhow::Error::from).and_then(|()| self.reply());
        let used = self.qemu.cpu_seconds().unwrap_or_default();
        eprintln!("guest, {used:.1} s of CPU so far: {:.100}", script.lines().next().unwrap_or_default());
        let printed = self.read(&format!("{number}.out"));
        let status = status.with_context(|| format!("in the guest: {script}\n{printed}"))?;
        ensure!(status == "0", "in the guest, status {status}: {script}\n{printed}");
        Ok(printed)
    }

    /// Fails if the guest's kernel has crashed. Inside a wait, that ends the wait at once.
    pub fn ensure_running(&self) -> Result<()> {
        self.qemu.ensure_running().with_context(|| format!("the guest's kernel said:\n{:.6000}", self.unseen_console()))
    }

    fn reply(&self) -> Result<String> {
        let mut line = String::new();
        let read = BufReader::new(&self.agent).read_line(&mut line);
        if !matches!(read, Ok(1..)) {
            self.qemu.ensure_running().and(Err(anyhow::anyhow!("it has hung or crashed"))).with_context(|| {
                format!("the guest does not answer. Its kernel said:\n{:.6000}", self.unseen_console())
            })?;
        }
        Ok(line.trim().into())
    }

    /// A file of the guest's `/share`, or nothing if there is none.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.node.dir().join(name)).unwrap_or_default()).into_owned()
    }

    /// Pulls the cable out of `pN`, or puts it back. A NIC of the guest at the other end loses its carrier too.
    pub fn set_cable(&self, n: usize, plugged: bool) -> Result<()> {
        let monitor = UnixStream::connect(self.node.dir().join("monitor.sock"))?;
        monitor.set_read_timeout(Some(TIMEOUT))?;
        let ends = if self.hosts[n - 1].is_some() { &["p"][..] } else { &["p", "peer"] };
        let set_link = |end| serde_json::json!({ "execute": "set_link", "arguments": { "name": format!("{end}{n}"), "up": plugged } });
        let mut lines = BufReader::new(&monitor).lines();
        for command in
            [serde_json::json!({ "execute": "qmp_capabilities" })].into_iter().chain(ends.iter().map(set_link))
        {
            writeln!(&monitor, "{command}")?;
            let is_answer = |line: &String| line.starts_with(r#"{"return""#) || line.starts_with(r#"{"error""#);
            let answer = lines.by_ref().map_while(Result::ok).find(is_answer).context("QEMU's monitor hung up")?;
            ensure!(answer.starts_with(r#"{"return""#), "QEMU refused {command}: {answer}");
        }
        Ok(())
    }

    fn console(&self) -> String {
        self.read("console.log")
    }

    fn unseen_console(&self) -> String {
        let console = self.console();
        console.get(self.console_seen.replace(console.len())..).unwrap_or_default().into()
    }

    /// Fails if the kernel has logged a warning or worse since the boot or the last call.
    pub fn ensure_kernel_is_quiet(&self) -> Result<()> {
        let console = self.unseen_console();
        let harmless = |line: &&str| line.trim().is_empty() || HARMLESS.iter().any(|text| line.contains(text));
        let warnings: Vec<_> = console.lines().filter(|line| !harmless(line)).take(80).collect();
        ensure!(warnings.is_empty(), "the guest's kernel said:\n{}", warnings.join("\n"));
        Ok(())
    }
}

/// The rate of this machine's time-stamp counter, which a guest reads too, or 0. On a busy machine a guest fails to
/// measure it, and then uses an emulated clock that is many times slower to read.
fn tsc_kilohertz() -> u64 {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let bogomips = cpuinfo.lines().find_map(|line| line.strip_prefix("bogomips")?.split(' ').next_back()?.parse().ok());
    (bogomips.unwrap_or(0.0) * 500.0) as u64
}

fn qemu_command(node: &Node, image: &Path, kernel: &str, nics: &[Nic]) -> Command {
    // With a thread for each CPU, one may run stale code while the kernel patches itself, and die of "Oops: int3".
    let mut arguments = String::from(
        "-nodefaults -display none -no-reboot -machine q35 -accel tcg,thread=single -cpu Westmere -smp 2 -m 2G \
         -kernel image/vmlinuz -initrd image/initrd -drive file=image/disk,format=raw,if=virtio,snapshot=on \
         -drive file=program.disk,format=raw,if=virtio,readonly=on \
         -serial file:console.log -qmp unix:monitor.sock,server=on,wait=off \
         -virtfs local,path=.,mount_tag=share,security_model=none \
         -chardev socket,id=agent,path=agent.sock,server=on -device virtio-serial -device virtserialport,chardev=agent ",
    );
    for (n, nic) in (1..).zip(nics) {
        let hub = format!("hubport,hubid={n}");
        let tap = format!("tap,ifname=tap{n},script=no,downscript=no,vhost=off,queues={}", nic.queues);
        arguments += &nic.arguments(n, 1, if nic.peer.is_some() { &hub } else { &tap });
        arguments.extend(nic.peer.iter().map(|peer| peer.arguments(n, 2, &hub)));
    }
    let mut command = node.command(image.join("qemu"));
    let in_image = format!("{}/", image.join(kernel).display());
    command
        .current_dir(node.dir())
        .args(arguments.split_whitespace().map(|word| word.replacen("image/", &in_image, 1)));
    // The console takes warnings and worse. An oops ends QEMU, so that a test fails at once.
    command.arg("-append").arg(format!(
        "console=ttyS0 loglevel=5 oops=panic panic=-1 mitigations=off cryptomgr.notests no_timer_check nokaslr \
         init_on_alloc=0 audit=0 lsm=capability tsc=reliable tsc_early_khz={}",
        tsc_kilohertz()
    ));
    command
}
