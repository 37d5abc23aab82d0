//! Peregrine in a guest, between host 1 and a BGP neighbour on host 2.

use anyhow::{Context, Result, ensure};
use peregrine_bench::lab::{Bird, Plane, Signal, wait_within};
use serde_json::Value;

use crate::machine::Guest;
use crate::traffic::TIMEOUT;

/// Addresses of host 2 that the router can reach only by the routes that host 2 announces.
pub const BEYOND: [&str; 2] = ["240.0.0.1", "3fff::1"];
/// The router's own addresses on `p1`.
pub const ROUTER: [&str; 2] = ["10.0.1.1", "fd00:1::1"];
/// Where the guest echoes TCP.
pub const ECHO_PORT: u16 = 7;

/// The line that follows a process's own in its log.
const ENDED: &str = "(the process has ended)";

pub struct Router<'a> {
    pub guest: &'a Guest,
    neighbor: Bird,
}

impl<'a> Router<'a> {
    /// Starts the neighbour, and the guest's echo service. Peregrine is not started.
    pub fn new(guest: &'a Guest) -> Result<Router<'a>> {
        guest.host(2).ip(&BEYOND.map(|address| format!("address add {address} dev lo")).join(";"))?;
        let neighbor = guest.host(2).bird(
            "router id 10.0.2.2;
             protocol static { ipv4; route 240.0.0.0/24 blackhole; }
             protocol static { ipv6; route 3fff::/48 blackhole; }
             protocol bgp {
                 local as 64500; neighbor 10.0.2.1 as 65000; passive; error wait time 1, 1;
                 ipv4 { import none; export all; };
                 ipv6 { import none; export all; next hop address fd00:2::2; };
             }",
        )?;
        guest.sh(&format!("socat -t 60 TCP6-LISTEN:{ECHO_PORT},fork,reuseaddr EXEC:cat &>/share/echo.log &"))?;
        guest.sh("ln -s /share /etc/peregrine")?;
        Ok(Router { guest, neighbor })
    }

    /// Writes the configuration. `keys` are added to its `[dataplane]` table.
    pub fn configure(&self, keys: &str) -> Result<()> {
        let config = format!(
            "[router]\nasn = 65000\nid = '10.0.2.1'
             [[neighbor]]\naddress = '10.0.2.2'\nasn = 64500\nfamilies = ['ipv4', 'ipv6']
             import = 'all'\nexport = 'none'\nconnect-retry-seconds = 1
             [dataplane]\ninterfaces = ['p1', 'p2']\nfib-memory-mib = 16\n{keys}\n"
        );
        self.guest.node.write("peregrine.toml", config).map(drop)
    }

    /// Starts both processes with these `[dataplane]` keys, and waits until they route.
    pub fn start(&self, keys: &str) -> Result<()> {
        self.configure(keys)?;
        self.launch(Plane::Data)?;
        self.launch(Plane::Control)?;
        self.wait_routing()
    }

    /// Starts one process. For the dataplane, it waits until there are workers.
    pub fn launch(&self, plane: Plane) -> Result<()> {
        let (name, known) = (plane.name(), self.log(plane).len());
        self.guest.sh(&format!(
            "{{ peregrine {name} & echo $! >/run/{name}.pid; wait $! || true; echo '{ENDED}'; }} &>>/share/{name}.log &"
        ))?;
        let ready = if plane == Plane::Data { "; workers: " } else { "\n" };
        let logged = self.wait_log(plane, known, &[ready, ENDED])?;
        ensure!(!logged.contains(ENDED), "the {name} did not start:\n{logged}");
        Ok(())
    }

    /// Sends one process a signal, and waits for it to end.
    pub fn end(&self, plane: Plane, signal: Signal) -> Result<()> {
        let known = self.log(plane).len();
        self.guest.sh(&format!("kill -s {signal} $(</run/{}.pid)", plane.name()))?;
        self.wait_log(plane, known, &[ENDED]).map(drop)
    }

    /// All that one process has logged, across restarts.
    pub fn log(&self, plane: Plane) -> String {
        self.guest.read(&format!("{}.log", plane.name()))
    }

    /// Waits until a log has one of `texts` after its first `known` bytes, and gives that part of it. Looking from
    /// outside costs nothing, whereas each command in the guest is slow.
    pub fn wait_log(&self, plane: Plane, known: usize, texts: &[&str]) -> Result<String> {
        wait_within(3 * TIMEOUT, &format!("the {} to log one of {texts:?}", plane.name()), || {
            self.guest.ensure_running()?;
            Ok(Some(self.log(plane).split_off(known)).filter(|new| texts.iter().any(|text| new.contains(text))))
        })
    }

    /// Stops both processes, and checks that they leave no program attached and no warning in the kernel's log.
    pub fn stop(&self) -> Result<()> {
        self.end(Plane::Control, Signal::SIGTERM)?;
        self.end(Plane::Data, Signal::SIGTERM)?;
        let links = self.guest.sh("ip link show")?;
        ensure!(!links.contains("xdp"), "a program is still attached:\n{links}");
        self.guest.ensure_kernel_is_quiet()
    }

    /// Waits until the BGP session is up, and host 1 reaches the router and what is beyond it.
    pub fn wait_routing(&self) -> Result<()> {
        self.neighbor.wait_established(1)?;
        ROUTER.iter().chain(&BEYOND).try_for_each(|address| {
            wait_within(TIMEOUT, &format!("{address} to answer"), || {
                Ok((self.guest.host(1).ping(&format!("-W 0.5 {address}"), 1)?.received() > 0).then_some(()))
            })
        })
    }

    /// Runs `peregrine WORDS --json`.
    pub fn json(&self, words: &str) -> Result<Value> {
        let text = self.guest.sh(&format!("peregrine {words} --json"))?;
        serde_json::from_str(&text).with_context(|| format!("`{words} --json` printed {text:.300}"))
    }

    /// Applies other `[dataplane]` keys, and which must change the engine or the workers, and waits until it routes.
    pub fn reload(&self, keys: &str) -> Result<()> {
        let known = self.log(Plane::Data).len();
        self.configure(keys)?;
        self.guest.sh("kill -HUP $(</run/dataplane.pid)")?;
        self.wait_log(Plane::Data, known, &["; workers: "])?;
        // A new engine is announced before the workers are replaced.
        wait_within(3 * TIMEOUT, "the new workers", || Ok((self.status()?["workers"] != 0).then_some(())))?;
        self.wait_routing()
    }

    /// The body of the dataplane's answer to `/health`.
    pub fn health(&self) -> Result<String> {
        let reply = self.guest.sh(
            r"exec 3<>/dev/tcp/127.0.0.1/9180; printf 'GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n' >&3; cat <&3",
        )?;
        Ok(reply.split_once("\r\n\r\n").context("the reply is not HTTP")?.1.trim().into())
    }

    /// The kinds of the problems whose subject is the workers.
    pub fn problems(&self) -> Result<Vec<String>> {
        let status = self.json("show status")?;
        let problems = status["problems"].as_array().context("the status has no problems")?.iter();
        let ours = problems.filter(|problem| problem["subject"] == "workers");
        Ok(ours.filter_map(|problem| Some(problem["kind"].as_str()?.into())).collect())
    }

    /// A port's counts of dropped packets, by reason.
    pub fn drops(&self, port: &str) -> Result<Value> {
        let interfaces = self.json("show interfaces")?;
        let found = interfaces.as_array().into_iter().flatten().find(|interface| interface["name"] == port);
        Ok(found.with_context(|| format!("{port} is not a port"))?["counters"]["drops"].clone())
    }

    /// The dataplane's part of `show status`.
    pub fn status(&self) -> Result<Value> {
        Ok(self.json("show status")?["dataplane"].take())
    }
}
