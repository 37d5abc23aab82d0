//! The project's own source files, for tests of its structure.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

/// Every Rust file of the workspace, as its path from the root and its text.
pub fn rust_files() -> Result<Vec<(String, String)>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut pending =
        ["bench", "common", "controlplane", "dataplane", "ebpf", "src", "tests"].map(|it| root.join(it)).to_vec();
    let mut files = Vec::new();
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path)?.flatten().map(|entry| entry.path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push((path.strip_prefix(root)?.display().to_string(), fs::read_to_string(&path)?));
        }
    }
    ensure!(files.len() > 300, "only {} source files were found", files.len());
    Ok(files)
}
