//! The control plane's end of `[kernel] export-table`: finds a writer, and passes the RIB's changes to it.
//!
//! The writer is a thread of this process if this process may write routes. Under the package's units it may not, and
//! the dataplane's process connects to do the writing.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use peregrine_common::configuration::Config;
use peregrine_common::linux::Host;
use peregrine_common::linux::export::{self, Order, Report, Settings};
use peregrine_common::problems::{self, Problem};
use peregrine_common::{Capability, Family, PerFamily, control};
use prometheus::{IntGaugeVec, Opts, Registry};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::rib::Handle;

const PROBLEM: &str = "kernel-export";
/// How long there may be no writer before that is a problem. A restart of the dataplane takes less.
const WRITER_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a stop or a change of table waits for our routes to leave the kernel.
const CLEAR_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(500);
const MAX_REPORT_BYTES: u64 = 1 << 16;

/// What the task is to be doing.
#[derive(Clone, Copy, PartialEq)]
enum Goal {
    Export,
    /// End, and leave the routes for a successor with other settings.
    Leave,
    Clear,
}

pub struct Export {
    link: Link,
    running: Option<(Settings, watch::Sender<Goal>, JoinHandle<()>)>,
}

/// What a task needs to join the RIB to a writer.
#[derive(Clone)]
struct Link {
    rib: Handle,
    host: watch::Receiver<Arc<Host>>,
    socket: PathBuf,
    installed: IntGaugeVec,
    pending: IntGaugeVec,
}

impl Export {
    pub fn new(
        config: &Config,
        rib: &Handle,
        host: watch::Receiver<Arc<Host>>,
        registry: &Registry,
    ) -> prometheus::Result<Export> {
        let gauge = |name: &str, help: &str| {
            let gauge = IntGaugeVec::new(Opts::new(name, help).namespace("peregrine"), &["family"])?;
            registry.register(Box::new(gauge.clone())).map(|()| gauge)
        };
        let installed = gauge("kernel_routes", "Routes that the kernel's table has from us.")?;
        let pending =
            gauge("kernel_pending_routes", "Routes waiting to be written to the kernel's table, or removed.")?;
        let socket = export::socket(&config.router.run_dir);
        Ok(Export { link: Link { rib: rib.clone(), host, socket, installed, pending }, running: None })
    }

    /// Starts, changes or ends the export. A table that is given up is cleared first.
    pub async fn configure(&mut self, config: &Config) {
        let kernel = &config.kernel;
        let wanted =
            kernel.export_table.map(|table| Settings::new(table, kernel.source.to_vec(), !kernel.export_redundant));
        let current = self.running.as_ref().map(|(settings, ..)| settings);
        if current == wanted.as_ref() {
            return;
        }
        let same_table = current.map(|settings| settings.table) == kernel.export_table;
        self.end(if same_table { Goal::Leave } else { Goal::Clear }).await;
        self.running = wanted.map(|settings| {
            let (goal, goals) = watch::channel(Goal::Export);
            (settings.clone(), goal, tokio::spawn(self.link.clone().run(settings, goals)))
        });
    }

    /// Takes our routes out of the table.
    pub async fn clear(&mut self) {
        self.end(Goal::Clear).await;
    }

    async fn end(&mut self, how: Goal) {
        let Some((settings, goal, mut task)) = self.running.take() else { return };
        goal.send_replace(how);
        if timeout(CLEAR_TIMEOUT, &mut task).await.is_err() {
            task.abort();
            warn_of_leftovers(&settings);
        }
        self.link.rib.connect_kernel(None);
        [&self.link.installed, &self.link.pending].into_iter().for_each(IntGaugeVec::reset);
        problems::replace(PROBLEM, []);
        let _ = std::fs::remove_file(&self.link.socket);
    }
}

fn warn_of_leftovers(Settings { table, .. }: &Settings) {
    warn!(
        "our routes may still be in kernel table {table}; `ip route flush table {table} proto 179`, also with -6, removes them"
    );
}

fn problem(settings: &Settings, message: impl Into<String>) -> Problem {
    Problem::error(PROBLEM, format!("kernel table {}", settings.table), message)
}

impl Link {
    async fn run(self, settings: Settings, mut goals: watch::Receiver<Goal>) {
        let mut listener = None;
        while *goals.borrow() != Goal::Leave {
            let outcome = match timeout(WRITER_TIMEOUT, self.find_writer(&mut listener)).await {
                Ok(Ok(stream)) => self.attend(stream, &settings, &mut goals).await,
                Ok(Err(error)) => Err(error),
                Err(_) => {
                    let message = "routes are not written: this process lacks CAP_NET_ADMIN, and no dataplane process has \
                                   connected to write them";
                    problems::raise(problem(&settings, message).with_fix("systemctl restart peregrine"));
                    if *goals.borrow() == Goal::Clear {
                        return warn_of_leftovers(&settings);
                    }
                    continue;
                }
            };
            self.rib.connect_kernel(None);
            match outcome {
                Ok(()) => return,
                Err(_) if *goals.borrow() == Goal::Clear => return warn_of_leftovers(&settings),
                Err(error) if error.kind() == io::ErrorKind::Other => {
                    problems::raise(problem(&settings, error.to_string()))
                }
                Err(error) => warn!("lost the writer of the kernel's table: {error}"),
            }
            sleep(RETRY).await;
        }
    }

    async fn find_writer(&self, listener: &mut Option<UnixListener>) -> io::Result<UnixStream> {
        if Capability::missing([Capability::NetAdmin]).is_empty() {
            let ((ours, theirs), host) = (std::os::unix::net::UnixStream::pair()?, self.host.clone());
            // It tells us of any failure before it hangs up.
            std::thread::Builder::new().name("export".into()).spawn(move || export::serve(theirs, |_| Ok(host)))?;
            ours.set_nonblocking(true)?;
            return UnixStream::from_std(ours);
        }
        let listener = match listener {
            Some(listener) => listener,
            None => listener.insert(control::bind(&self.socket, None).map_err(io::Error::other)?),
        };
        Ok(listener.accept().await?.0)
    }

    /// Serves one connection until the goal is reached. A failure that the writer names is of the kind `Other`.
    async fn attend(
        &self,
        stream: UnixStream,
        settings: &Settings,
        goals: &mut watch::Receiver<Goal>,
    ) -> io::Result<()> {
        let (reports, orders) = stream.into_split();
        let reading = self.read_reports(reports, settings);
        tokio::pin!(reading);
        tokio::select! {
            outcome = &mut reading => outcome,
            // The writer finishes what it has been sent and hangs up, having said why if that was not our wish.
            sent = self.send_orders(orders, settings, goals) => match reading.await {
                Err(_) if sent.is_ok_and(|goal| goal == Goal::Leave) => Ok(()),
                outcome => outcome,
            },
        }
    }

    async fn send_orders(
        &self,
        mut stream: OwnedWriteHalf,
        settings: &Settings,
        goals: &mut watch::Receiver<Goal>,
    ) -> io::Result<Goal> {
        stream.write_all(&Order::Start(settings.clone()).encode()).await?;
        let (sender, mut changes) = mpsc::channel(2);
        self.rib.connect_kernel(Some(sender));
        let goal = loop {
            let deltas = tokio::select! {
                biased;
                Ok(goal) = goals.wait_for(|goal| *goal != Goal::Export) => break *goal,
                Some(deltas) = changes.recv() => deltas,
                else => break Goal::Leave,
            };
            self.rib.wake();
            stream.write_all(&Order::Changes(deltas).encode()).await?;
        };
        if goal == Goal::Clear {
            stream.write_all(&Order::Clear.encode()).await?;
        }
        Ok(goal)
    }

    /// Returns once the table has been cleared.
    async fn read_reports(&self, stream: OwnedReadHalf, settings: &Settings) -> io::Result<()> {
        let (mut stream, mut line) = (BufReader::new(stream), Vec::new());
        let mut last = PerFamily::from_fn(Report::new);
        let fault = |last: &PerFamily<Report>| Family::ALL.into_iter().find_map(|family| last[family].fault.clone());
        while !(last.ipv4.cleared && last.ipv6.cleared) {
            line.clear();
            if !matches!((&mut stream).take(MAX_REPORT_BYTES).read_until(b'\n', &mut line).await, Ok(1..)) {
                return Err(fault(&last).map_or(io::ErrorKind::UnexpectedEof.into(), io::Error::other));
            }
            let report: Report = serde_json::from_slice(&line)?;
            let family = report.family;
            self.installed.with_label_values(&[family.name()]).set(report.installed as i64);
            self.pending.with_label_values(&[family.name()]).set(report.pending as i64);
            last[family] = report;
            problems::replace(PROBLEM, fault(&last).map(|fault| problem(settings, fault)));
        }
        Ok(())
    }
}
