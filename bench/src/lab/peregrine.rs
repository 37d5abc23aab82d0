//! Peregrine in a lab, driven as an operator would: a file, signals, the command line and the metrics ports.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::process::read_log;
use super::{Metrics, Node, Process, Signal, output, wait_until};

const CONFIG: &str = "peregrine.toml";

/// One of the router's two processes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plane {
    Control,
    Data,
}

impl Plane {
    /// The name of the process's command, socket and log.
    pub fn name(self) -> &'static str {
        match self {
            Plane::Control => "controlplane",
            Plane::Data => "dataplane",
        }
    }
}

/// A router. Its processes are started one by one, without `peregrine run`, so that one that dies stays dead and is
/// noticed. Dropping it kills them.
#[must_use = "dropping a router kills it"]
pub struct Peregrine {
    processes: [Option<Process>; 2],
    node: Node,
    /// The binary that the next start and the next command use.
    pub program: PathBuf,
}

impl Node {
    /// Starts the control plane, and the dataplane if `config` has that table, and waits until they answer.
    ///
    /// `run-dir` is added to the `[router]` table.
    pub fn peregrine(&self, config: &str) -> Result<Peregrine> {
        let mut router = self.peregrine_stopped(config)?;
        if config.contains("[dataplane]") {
            router.start(Plane::Data)?;
        }
        router.start(Plane::Control)?;
        // The control plane answers this request only once it is listening for neighbours too.
        router.neighbors().map(|_| router)
    }

    /// Writes the configuration and starts nothing.
    pub fn peregrine_stopped(&self, config: &str) -> Result<Peregrine> {
        let router = Peregrine { processes: [None, None], node: self.clone(), program: self.program().into() };
        router.write_config(config)?;
        Ok(router)
    }
}

impl Peregrine {
    pub fn node(&self) -> &Node {
        &self.node
    }

    pub fn config_path(&self) -> PathBuf {
        self.node.dir().join(CONFIG)
    }

    pub fn run_dir(&self) -> PathBuf {
        self.node.dir().join("run")
    }

    /// The path of a process's control socket.
    pub fn socket(&self, plane: Plane) -> PathBuf {
        self.run_dir().join(format!("{}.sock", plane.name()))
    }

    /// Replaces the file, without applying it.
    pub fn write_config(&self, config: &str) -> Result<()> {
        ensure!(config.contains("[router]"), "the configuration has no [router] table");
        let table = format!("[router]\nrun-dir = {}", serde_json::to_string(&self.run_dir())?);
        self.node.write(CONFIG, config.replacen("[router]", &table, 1)).map(drop)
    }

    /// Replaces the file and applies it with `peregrine reload`.
    pub fn reload(&self, config: &str) -> Result<String> {
        self.write_config(config)?;
        self.cli("reload")
    }

    /// Starts one process and waits until its control socket answers.
    pub fn start(&mut self, plane: Plane) -> Result<()> {
        self.launch(plane)?;
        wait_until(&format!("the {} of {} to start", plane.name(), self.node.name()), || {
            self.process(plane)?.ensure_running()?;
            Ok(UnixStream::connect(self.socket(plane)).is_ok())
        })
    }

    /// Starts one process and does not wait.
    pub fn launch(&mut self, plane: Plane) -> Result<()> {
        ensure!(self.processes[plane as usize].is_none(), "the {} has been started already", plane.name());
        self.processes[plane as usize] = Some(self.node.start(plane.name(), self.command(plane.name()))?);
        Ok(())
    }

    /// Ends one process: SIGTERM stops, SIGUSR2 leaves for a restart, SIGKILL crashes.
    pub fn stop(&mut self, plane: Plane, signal: Signal) -> Result<ExitStatus> {
        let status = self.process(plane)?.stop(signal)?;
        self.processes[plane as usize] = None;
        Ok(status)
    }

    /// [`Peregrine::stop`], then [`Peregrine::start`].
    pub fn restart(&mut self, plane: Plane, signal: Signal) -> Result<()> {
        self.stop(plane, signal)?;
        self.start(plane)
    }

    pub fn process(&self, plane: Plane) -> Result<&Process> {
        self.processes[plane as usize].as_ref().with_context(|| format!("the {} is not started", plane.name()))
    }

    /// Fails, quoting its log, if a process has ended by itself.
    pub fn ensure_running(&self) -> Result<()> {
        self.processes.iter().flatten().try_for_each(Process::ensure_running)
    }

    /// All that one process has logged, across restarts.
    pub fn log(&self, plane: Plane) -> String {
        read_log(&self.node.dir().join(format!("{}.log", plane.name())))
    }

    pub fn wait_log(&self, plane: Plane, text: &str) -> Result<()> {
        self.process(plane)?.wait_log(text)
    }

    /// `peregrine WORDS -c FILE`, ready to start in the node.
    pub fn command(&self, words: &str) -> Command {
        let mut command = self.node.command(&self.program);
        command.args(words.split_whitespace()).arg("-c").arg(self.config_path());
        command
    }

    /// Runs `peregrine WORDS -c FILE` and returns what it printed.
    pub fn cli(&self, words: &str) -> Result<String> {
        self.ensure_running()?;
        output(&mut self.command(words))
    }

    /// Runs `peregrine WORDS --json -c FILE`.
    pub fn json(&self, words: &str) -> Result<Value> {
        let text = self.cli(&format!("{words} --json"))?;
        serde_json::from_str(&text).with_context(|| format!("`{words} --json` printed {text:.300}"))
    }

    /// Scrapes a process at its default port.
    pub fn metrics(&self, plane: Plane) -> Result<Metrics> {
        self.ensure_running()?;
        self.node.http_get(if plane == Plane::Control { 9179 } else { 9180 }, "/metrics").map(Metrics)
    }
}
