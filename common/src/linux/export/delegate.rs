//! Writing routes for a control plane that lacks `CAP_NET_ADMIN`, from a process that has it.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Settings;
use crate::configuration::Config;
use crate::process::spawn_without_signals;

/// How often the control plane's socket is tried, and how long a failure is waited out.
const POLL: Duration = Duration::from_millis(100);
const PAUSE: Duration = Duration::from_secs(1);

/// Where a control plane that cannot write routes waits for a writer.
pub fn socket(run_dir: &Path) -> PathBuf {
    run_dir.join("kernel.sock")
}

/// Starts a thread that serves each control plane of the configuration in `file`, for as long as this process lives.
///
/// The control plane parses strangers' bytes, so it does not get to choose the table. Only one that the file names is
/// written, or one that it has named before, since a reload may be rolled back.
///
/// # Errors
/// If the thread cannot be started.
pub fn serve_in_background(file: &Path, config: &Config) -> io::Result<()> {
    let (file, socket) = (file.to_owned(), socket(&config.router.run_dir));
    let mut tables = BTreeSet::from_iter(config.kernel.export_table);
    spawn_without_signals("export", move || {
        loop {
            let begin = |settings: &Settings| {
                if !tables.contains(&settings.table) {
                    tables.extend(Config::load_settings(&file).ok().and_then(|config| config.kernel.export_table));
                }
                if !tables.contains(&settings.table) {
                    let (table, file) = (settings.table, file.display());
                    return Err(io::Error::other(format!("table {table} is not the `export-table` of {file}")));
                }
                crate::linux::watch()
            };
            match UnixStream::connect(&socket).map(|stream| super::serve(stream, begin)) {
                Ok(Err(error)) => {
                    tracing::error!("cannot write routes to the kernel: {error}");
                    std::thread::sleep(PAUSE);
                }
                _ => std::thread::sleep(POLL),
            }
        }
    })
}
