//! The log: one line an event, on standard error.
//!
//! Lines go through a bounded queue to a thread of their own, so that a stalled journal or terminal cannot hold up a
//! keepalive. Each is made [`safe`](crate::text::safe) here, so no caller has to remember to.

use std::fmt;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::FormatFields;
use tracing_subscriber::fmt::format::{DefaultFields, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::process::spawn_without_signals;
use crate::text;

/// How many lines may be queued for standard error. Further lines are dropped, and the log then says how many.
const QUEUE_LINES: usize = 16_384;
const LINE_CHARS: usize = 2_000;
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<SyncSender<Entry>> = OnceLock::new();

enum Entry {
    Line(String),
    Flush(SyncSender<()>),
}

/// Starts logging under the name `process`. Only the first call has an effect.
///
/// `PEREGRINE_LOG` sets the level (`error` to `trace`; `info` by default), also for one module:
/// `info,peregrine_controlplane::session=debug`. Call [`flush`] before the process exits.
pub fn init(process: &'static str) {
    let (queue, entries) = mpsc::sync_channel(QUEUE_LINES);
    if QUEUE.set(queue.clone()).is_err() {
        return;
    }
    let dropped = Arc::new(AtomicU64::new(0));
    let lines = Lines { process, journal: stderr_is_journal(), queue, dropped: dropped.clone() };

    let _ = spawn_without_signals("log", move || drain(&entries, &dropped, io::stderr()));

    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        flush();
        report_panic(panic);
    }));

    let wanted = std::env::var("PEREGRINE_LOG").ok().filter(|v| !v.is_empty()).map(|v| v.parse::<Targets>());
    let filter = match &wanted {
        Some(Ok(targets)) if targets.default_level().is_some() => targets.clone(),
        Some(Ok(targets)) => targets.clone().with_default(Level::INFO),
        _ => Targets::new().with_default(Level::INFO),
    };
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(filter));
    if let Some(Err(error)) = wanted {
        tracing::warn!("ignoring PEREGRINE_LOG: {error}");
    }
}

/// Waits, for at most a second, until every line logged so far has been written.
pub fn flush() {
    let (done, written) = mpsc::sync_channel(1);
    if QUEUE.get().is_some_and(|queue| queue.try_send(Entry::Flush(done)).is_ok()) {
        let _ = written.recv_timeout(FLUSH_PATIENCE);
    }
}

/// Whether standard error goes to the journal. systemd names the stream that it connected, so a stream that a parent
/// process has since redirected is not mistaken for it.
fn stderr_is_journal() -> bool {
    let Ok(stat) = nix::sys::stat::fstat(io::stderr()) else { return false };
    std::env::var("JOURNAL_STREAM").is_ok_and(|stream| stream == format!("{}:{}", stat.st_dev, stat.st_ino))
}

fn drain(entries: &Receiver<Entry>, dropped: &AtomicU64, mut out: impl Write) {
    for entry in entries {
        match entry {
            Entry::Line(line) => drop(out.write_all(line.as_bytes())),
            Entry::Flush(done) => drop(done.send(())),
        }
        let count = dropped.swap(0, Ordering::Relaxed);
        if count > 0 {
            let _ = writeln!(out, "{count} log lines were dropped because standard error was not being read");
        }
    }
}

struct Lines {
    process: &'static str,
    journal: bool,
    queue: SyncSender<Entry>,
    dropped: Arc<AtomicU64>,
}

impl Lines {
    fn format(&self, event: &Event<'_>) -> Result<String, fmt::Error> {
        let mut fields = String::new();
        DefaultFields::new().format_fields(Writer::new(&mut fields), event)?;
        let message = text::clipped(&fields, LINE_CHARS);
        let level = *event.metadata().level();
        if self.journal {
            // The journal adds the time and the unit, and reads a syslog priority from the front of the line.
            let priority = match level {
                Level::ERROR => 3,
                Level::WARN => 4,
                Level::INFO => 6,
                _ => 7,
            };
            return Ok(format!("<{priority}>{message}\n"));
        }
        let mut time = String::new();
        SystemTime.format_time(&mut Writer::new(&mut time))?;
        Ok(format!("{time} {level:5} {}: {message}\n", self.process))
    }
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if !self.format(event).is_ok_and(|line| self.queue.try_send(Entry::Line(line)).is_ok()) {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What `log` writes when standard error is not read until it has finished.
    fn written(journal: bool, room: usize, log: impl FnOnce()) -> String {
        let (queue, entries) = mpsc::sync_channel(room);
        let dropped = Arc::new(AtomicU64::new(0));
        let lines = Lines { process: "dataplane", journal, queue, dropped: dropped.clone() };
        tracing::subscriber::with_default(tracing_subscriber::registry().with(lines), log);
        let mut out = Vec::new();
        drain(&entries, &dropped, &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_peer_cannot_forge_a_line_or_drive_the_terminal() {
        let hostile = "bye\nERROR forged\x1b[2J";
        let log = written(false, 8, || tracing::warn!(reason = %hostile, "shut down: {hostile}"));
        assert_eq!(log.lines().count(), 1, "{log}");
        assert!(log.contains(r"WARN  dataplane: shut down: bye\nERROR forged"), "{log}");
        assert!(!log.contains('\x1b'));
    }

    #[test]
    fn the_journal_gets_a_priority_and_no_time() {
        assert_eq!(written(true, 8, || tracing::error!(port = 3, "gone")), "<3>gone port=3\n");
    }

    #[test]
    fn a_stalled_reader_costs_counted_lines_and_never_blocks() {
        let log = written(true, 2, || (0..10).for_each(|n| tracing::info!("{n}")));
        assert!(log.contains("8 log lines were dropped"), "{log}");
    }
}
