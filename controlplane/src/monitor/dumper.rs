//! Writes the table to a file at intervals. The file is replaced only by a complete dump.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use peregrine_common::configuration;
use tokio::task::spawn_blocking;
use tracing::debug;

use super::Failure;
use crate::rib::Handle;

pub(super) async fn run(settings: configuration::Mrt, rib: Handle) {
    let failure = Failure { kind: "mrt-dump", subject: "[mrt]".into() };
    loop {
        tokio::time::sleep(Duration::from_secs(settings.interval_seconds.into())).await;
        match dump(&settings.file, &rib).await {
            Ok(()) => {
                failure.clear();
                debug!("dumped the table to {}", settings.file.display());
            }
            Err(cause) => failure.raise(format!("cannot dump the table to {}: {cause}", settings.file.display())),
        }
    }
}

/// A dump under way, which is removed unless it has been moved into place.
struct Partial(File, PathBuf);

impl Drop for Partial {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.1);
    }
}

async fn dump(path: &Path, rib: &Handle) -> io::Result<()> {
    let (path, temporary) = (path.to_owned(), path.with_added_extension("part"));
    let mut partial = spawn_blocking(move || {
        // The process may have died in the last dump. Creating anew also follows no link that someone has put there.
        let _ = fs::remove_file(&temporary);
        File::create_new(&temporary).map(|file| Partial(file, temporary))
    })
    .await??;
    let (mut dump, mut page) = rib.begin_dump().await;
    loop {
        partial = spawn_blocking(move || partial.0.write_all(&page).map(|()| partial)).await??;
        if dump.is_finished() {
            return spawn_blocking(move || partial.0.sync_all().and_then(|()| fs::rename(&partial.1, path))).await?;
        }
        (page, dump) = rib.dump_page(dump).await;
    }
}
