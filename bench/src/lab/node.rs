//! One host of a lab: its namespace, its directory, and ways to run things in it.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::namespace::Namespace;
use super::{Process, Shared, output, wait_until};

/// A handle to one host. Clones name the same host.
#[derive(Clone)]
pub struct Node {
    name: String,
    dir: PathBuf,
    namespace: Arc<Namespace>,
    lab: Arc<Shared>,
}

impl Node {
    pub(super) fn new(lab: Arc<Shared>, name: &str) -> Result<Node> {
        let dir = lab.dir.path().join(name);
        fs::create_dir(&dir)?;
        let node = Node { name: name.into(), dir, namespace: Namespace::new()?, lab };
        // Set these explicitly, because a new namespace inherits some of them from the machine.
        node.sysctl(
            "net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0
             net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0
             net.ipv6.conf.all.accept_dad=0 net.ipv6.conf.default.accept_dad=0
             net.ipv6.conf.default.router_solicitations=0 net.ipv6.conf.default.keep_addr_on_down=1",
        )?;
        node.ip("link set lo up")?;
        Ok(node)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The node's directory. Files in it that end in `.log` are shown when a test fails.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The `peregrine` binary that the lab runs.
    pub fn program(&self) -> &Path {
        &self.lab.program
    }

    pub(crate) fn namespace_path(&self) -> PathBuf {
        self.namespace.path()
    }

    /// Writes a file in the node's directory and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.dir.join(name);
        fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    /// Copies a program into the node's directory.
    ///
    /// A child process does the copy. If this process had the file open while any thread forked, running it could fail
    /// with ETXTBSY.
    pub fn install(&self, program: &Path, name: &str) -> Result<PathBuf> {
        let path = self.dir().join(name);
        output(Command::new("install").arg(program).arg(&path)).map(|_| path)
    }

    /// Runs `work` inside the node. Sockets that it opens and threads that it starts stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.namespace.enter(work)
    }

    /// A command that will start inside the node, for [`output`] or [`Node::start`].
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        self.namespace.confine(&mut command);
        command
    }

    /// Runs a shell script to its end and returns what it printed. Any failing line is an error.
    pub fn sh(&self, script: &str) -> Result<String> {
        output(self.command("sh").args(["-ec", script])).with_context(|| format!("in {}", self.name))
    }

    /// Runs `ip` commands, separated by newlines or `;`, and returns what they printed.
    pub fn ip(&self, commands: &str) -> Result<String> {
        let batch = tempfile::NamedTempFile::new_in(&self.dir)?;
        fs::write(&batch, commands.replace(';', "\n") + "\n")?;
        output(self.command("ip").arg("-batch").arg(batch.path()))
            .with_context(|| format!("in {}: ip {commands:.300}", self.name))
    }

    /// Sets kernel parameters, given as `name=value` words.
    pub fn sysctl(&self, settings: &str) -> Result<()> {
        self.enter(|| {
            settings.split_whitespace().try_for_each(|setting| {
                let (name, value) = setting.split_once('=').with_context(|| format!("{setting} has no value"))?;
                ensure!(name.starts_with("net."), "{name} would change the whole machine");
                fs::write(Path::new("/proc/sys").join(name.replace('.', "/")), value)
                    .with_context(|| format!("cannot set {setting} in {}", self.name))
            })
        })
    }

    /// Lets the kernel forward, for nodes that do not run Peregrine's dataplane.
    pub fn forward_in_kernel(&self) -> Result<()> {
        self.sysctl("net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
    }

    /// Turns GRO on, so that this veth end accepts XDP redirects. It does so only while it has its own receive queue,
    /// which GRO creates.
    pub fn take_redirects(&self, interface: &str) -> Result<()> {
        output(self.command("ethtool").args(["-K", interface, "gro", "on"])).map(drop)
    }

    /// Adds a default route by each of the addresses in `gateways`.
    pub fn default_via(&self, gateways: &str) -> Result<()> {
        let routes: String = gateways.split_whitespace().map(|via| format!("route add default via {via}\n")).collect();
        self.ip(&routes).map(drop)
    }

    /// Starts a command made by [`Node::command`] in the background. Its output is added to `NAME.log`.
    pub fn start(&self, name: &str, command: Command) -> Result<Process> {
        Process::start(format!("{name} in {}", self.name), command, self.dir.join(format!("{name}.log")))
    }

    /// Starts one shell command in the background. Its output is added to `NAME.log`.
    pub fn spawn(&self, name: &str, line: &str) -> Result<Process> {
        let mut command = self.command("sh");
        command.arg("-c").arg(format!("exec {line}"));
        self.start(name, command)
    }

    /// What `ip -json -details -stats address show` says of an interface.
    pub fn interface(&self, name: &str) -> Result<Value> {
        let text = output(self.command("ip").args(["-json", "-details", "-stats", "address", "show", "dev", name]))?;
        Ok(serde_json::from_str::<Value>(&text)?[0].take())
    }

    pub fn ifindex(&self, interface: &str) -> Result<u32> {
        self.enter(|| Ok(nix::net::if_::if_nametoindex(interface)?))
            .with_context(|| format!("{} has no {interface}", self.name))
    }

    pub fn mac(&self, interface: &str) -> Result<[u8; 6]> {
        let text = self.enter(|| Ok(fs::read_to_string(format!("/sys/class/net/{interface}/address"))?))?;
        let bytes: Vec<u8> = text.trim().split(':').filter_map(|byte| u8::from_str_radix(byte, 16).ok()).collect();
        bytes.try_into().ok().with_context(|| format!("{interface} has no Ethernet address"))
    }

    /// The interface's IPv6 link-local address.
    pub fn link_local(&self, interface: &str) -> Result<String> {
        let state = self.interface(interface)?;
        let found = addresses(&state).find(|address| address["scope"] == "link" && address["family"] == "inet6");
        let local = found.and_then(|address| address["local"].as_str());
        Ok(local.with_context(|| format!("{interface} has no link-local address"))?.into())
    }

    /// Waits until an interface can send, and none of its addresses is tentative.
    pub fn wait_link_up(&self, interface: &str) -> Result<()> {
        wait_until(&format!("{interface} of {} to come up", self.name), || {
            let state = self.interface(interface)?;
            Ok(state["operstate"] == "UP" && addresses(&state).all(|address| address["tentative"].is_null()))
        })
    }
}

fn addresses(interface: &Value) -> impl Iterator<Item = &Value> {
    interface["addr_info"].as_array().into_iter().flatten()
}
