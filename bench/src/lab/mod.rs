//! Small networks in namespaces, for the demo, the benchmarks and the end-to-end tests.
//!
//! A lab's namespaces have no names and no link to anything outside. Only file descriptors and the lab's own processes
//! hold them, and those processes end with their parent, so even SIGKILL leaves no interface or mount behind.
//!
//! ```no_run
//! let lab = Lab::new("/usr/bin/peregrine")?;
//! let [host, router] = lab.nodes(["host", "router"])?;
//! lab.link(&host, "eth0 10.0.0.2/24", &router, "eth1 10.0.0.1/24")?;
//! let peregrine = router.peregrine("[router]\nasn = 65000\nid = '10.0.0.1'\n[dataplane]\ninterfaces = ['eth1']")?;
//! assert_eq!(host.ping("10.0.0.1", 3)?.received(), 3);
//! ```

mod bird;
mod exabgp;
mod frr;
mod gobgp;
mod learned;
mod metrics;
mod namespace;
mod node;
mod openbgpd;
mod peregrine;
mod ping;
mod process;
mod query;
mod stall;
mod wait;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

pub use bird::{Bird, BirdRoute};
pub use exabgp::Exabgp;
pub use frr::Frr;
pub use gobgp::Gobgp;
pub use learned::{Daemon, Learned};
pub use metrics::Metrics;
pub use node::Node;
pub use openbgpd::Openbgpd;
pub use peregrine::{Peregrine, Plane};
pub use ping::Ping;
pub use process::{Process, Signal, installed, output};
pub use stall::longest_stall;
pub use wait::{PATIENCE, catch_interrupts, interrupted, pause, wait_eq, wait_for, wait_until, wait_within};

/// The next interface index for a veth. It rises in large steps, to avoid the indexes that the kernel assigns itself.
static NEXT_IFINDEX: AtomicU32 = AtomicU32::new(100);

/// A directory for files and logs, and the maker of nodes and links.
pub struct Lab(Arc<Shared>);

/// What a lab's nodes have in common. It lasts until the last of them is dropped.
struct Shared {
    program: PathBuf,
    dir: TempDir,
    print_logs: bool,
}

impl Lab {
    /// A lab whose routers run the `peregrine` binary at `program`.
    pub fn new(program: impl Into<PathBuf>) -> Result<Lab> {
        Lab::create(program.into(), false)
    }

    /// A lab whose routers run the binary of this process.
    pub fn of_this_program() -> Result<Lab> {
        Lab::new(std::env::current_exe().context("cannot find this program's own file")?)
    }

    /// Like [`Lab::new`], but prints the end of each log when the lab is dropped. The test harness shows that on a
    /// failure.
    pub fn for_test(program: impl Into<PathBuf>) -> Result<Lab> {
        Lab::create(program.into(), true)
    }

    fn create(program: PathBuf, print_logs: bool) -> Result<Lab> {
        ensure!(nix::unistd::geteuid().is_root(), "a lab makes network namespaces, which needs root: use sudo");
        let dir = TempDir::with_prefix("peregrine-lab-").context("cannot make the lab's directory")?;
        // Some daemons drop root before they read their files.
        fs::set_permissions(dir.path(), Permissions::from_mode(0o755))?;
        Ok(Lab(Arc::new(Shared { program, dir, print_logs })))
    }

    /// The directory that holds every node's directory. It is removed with the lab.
    pub fn dir(&self) -> &Path {
        self.0.dir.path()
    }

    /// A new host with its loopback up, and with forwarding and duplicate address detection off.
    pub fn node(&self, name: &str) -> Result<Node> {
        Node::new(self.0.clone(), name).with_context(|| format!("cannot make node {name}"))
    }

    /// Creates several nodes at once.
    pub fn nodes<const N: usize>(&self, names: [&str; N]) -> Result<[Node; N]> {
        let nodes = names.iter().map(|name| self.node(name)).collect::<Result<Vec<_>>>()?;
        Ok(std::array::from_fn(|i| nodes[i].clone()))
    }

    /// Joins two nodes by a veth pair with default offloads, and waits until it is usable.
    ///
    /// Each end is a name, then any addresses and any options of `ip link add`: `"eth1 10.0.0.1/24 fd00::1/64 mtu 9000"`.
    pub fn link(&self, a: &Node, a_end: &str, b: &Node, b_end: &str) -> Result<()> {
        let (a_end, b_end) = (End::parse(a_end)?, End::parse(b_end)?);
        // Linux holds back carrier changes for up to a second unless the two ends have different indexes.
        let index = NEXT_IFINDEX.fetch_add(100, Ordering::Relaxed);
        a.ip(&format!(
            "link add name {} index {index} {} type veth peer name {} index {} {} netns {}",
            a_end.name,
            a_end.options,
            b_end.name,
            index + 50,
            b_end.options,
            b.namespace_path().display()
        ))?;
        a.ip(&a_end.commands())?;
        b.ip(&b_end.commands())?;
        a.wait_link_up(a_end.name)?;
        b.wait_link_up(b_end.name)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if !self.print_logs {
            return;
        }
        let entries = |dir: &Path| fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
        let mut logs: Vec<_> = entries(self.dir.path()).flat_map(|node| entries(&node)).collect();
        logs.retain(|path| path.extension().is_some_and(|extension| extension == "log"));
        logs.sort();
        for log in logs {
            let name = log.strip_prefix(self.dir.path()).unwrap_or(&log);
            eprintln!("--- {} ---\n{}", name.display(), process::tail(&log));
        }
    }
}

/// One end of a veth pair.
struct End<'a> {
    name: &'a str,
    addresses: Vec<&'a str>,
    options: String,
}

impl<'a> End<'a> {
    fn parse(text: &'a str) -> Result<End<'a>> {
        let mut words = text.split_whitespace();
        let name = words.next().context("a link's end needs an interface name")?;
        let (addresses, options): (Vec<_>, Vec<_>) = words.partition(|word| word.contains('/'));
        Ok(End { name, addresses, options: options.join(" ") })
    }

    fn commands(&self) -> String {
        let addresses = self.addresses.iter().map(|address| format!("address add {address} dev {}\n", self.name));
        addresses.chain([format!("link set dev {} up", self.name)]).collect()
    }
}

/// A file or folder of the public routing data that `PEREGRINE_DATA` names. Without it, says that a test is skipped.
///
/// # Panics
/// If it is unset where `CI` is set.
pub fn data(name: &str) -> Option<std::path::PathBuf> {
    use std::io::Write;
    let directory = std::env::var_os("PEREGRINE_DATA");
    if directory.is_none() {
        assert!(std::env::var_os("CI").is_none(), "PEREGRINE_DATA is not set, and no test may be skipped in CI");
        // The test harness hides what `eprintln!` prints in a test that passes.
        let test = std::thread::current();
        let _ = writeln!(std::io::stderr(), "skipped {}: PEREGRINE_DATA is not set", test.name().unwrap_or("a test"));
    }
    Some(std::path::Path::new(&directory?).join(name))
}
