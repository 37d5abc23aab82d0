//! The configuration examples that users copy: those in the manual, and the one in the package.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use peregrine_bench::lab::output;
use peregrine_common::configuration::Config;

const PACKAGED: &str = include_str!("../../deploy/peregrine.toml");

/// Checks `text` in a directory that has the files which examples name.
fn check(text: &str) -> Result<String> {
    let dir = tempfile::tempdir()?;
    let mut text = text.to_owned();
    for line in text.clone().lines() {
        let Some((key, path)) = line.split_once(" = \"").filter(|(key, _)| key.ends_with("file")) else { continue };
        let path = path.split('"').next().unwrap_or_default();
        let name = path.replace('/', "-");
        fs::write(dir.path().join(&name), if key == "password-file" { "secret\n" } else { "192.0.2.0/24\n" })?;
        text = text.replace(&format!("\"{path}\""), &format!("\"{name}\""));
    }
    // A page may show one table alone.
    if !text.contains("[router]") {
        text += "\n[router]\nasn = 65000\nid = \"192.0.2.1\"\n";
    }
    fs::write(dir.path().join("example.toml"), text)?;
    output(Command::new(env!("CARGO_BIN_EXE_peregrine")).args(["check", "-c", "example.toml"]).current_dir(&dir))
}

/// The packaged file with every commented setting in force.
fn uncommented() -> String {
    let is_setting = |rest: &&str| !rest.is_empty() && !rest.starts_with(' ');
    PACKAGED.lines().map(|line| format!("{}\n", line.strip_prefix('#').filter(is_setting).unwrap_or(line))).collect()
}

#[test]
fn every_example_in_the_manual_passes_check() -> Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut pages: Vec<_> = fs::read_dir(root.join("docs"))?.map(|entry| Ok(entry?.path())).collect::<Result<_>>()?;
    pages.push(root.join("README.md"));
    let mut examples = 0;
    for page in pages.iter().filter(|page| page.extension().is_some_and(|extension| extension == "md")) {
        for block in fs::read_to_string(page)?.split("```toml\n").skip(1) {
            let example = block.split("```").next().unwrap_or_default();
            check(example).with_context(|| format!("in {}:\n{example}", page.display()))?;
            examples += 1;
        }
    }
    assert!(examples >= 10, "only {examples} examples were found");
    Ok(())
}

#[test]
fn the_packaged_file_is_valid_as_it_is_and_with_everything_uncommented() -> Result<()> {
    assert!(check(PACKAGED)?.starts_with("example.toml is valid: AS 65000, 0 neighbors"));
    assert!(check(&uncommented())?.starts_with("example.toml is valid: AS 65000, 2 neighbors"));
    Ok(())
}

#[test]
fn the_packaged_file_means_the_same_however_it_is_saved_or_spelt() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let load = |bytes: Vec<u8>| -> Result<Config> {
        fs::write(dir.path().join("file"), bytes)?;
        Ok(Config::load(&dir.path().join("file"))?)
    };
    let clean = uncommented();
    let expected = load(clean.clone().into())?;
    let windows = format!("\u{feff}# Zürich\n{clean}").replace('\n', "\r\n");
    let own_names = ["eth1", "eth2", "eth3", "from-upstream", "First upstream", "Second upstream"];
    let shouted = own_names.iter().fold(clean.to_uppercase(), |text, name| text.replace(&name.to_uppercase(), name));
    for (name, bytes) in [
        ("a mark and CRLF", windows.clone().into()),
        ("UTF-16LE", windows.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", windows.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("UTF-16 without a mark", clean.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("Latin-1", [b"# Z\xfcrich\n", clean.as_bytes()].concat()),
        ("CR", clean.replace('\n', "\r").into()),
        ("upper case", shouted.into()),
        ("AS64500", clean.replace("asn = 64500", "asn = \"AS64500\"").into()),
        ("IPv6 in full", clean.replace("2001:db8:ffff::2", "2001:0db8:ffff:0000:0000:0000:0000:0002").into()),
    ] {
        assert_eq!(load(bytes).context(name)?, expected, "{name}");
    }
    Ok(())
}
