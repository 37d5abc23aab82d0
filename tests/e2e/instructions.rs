//! The batched lookups keep their bit and vector instructions in a release build.
//!
//! They get those only if all of their code is inlined into the function that `with_bit_instructions` compiles for such
//! CPUs. Anything left out still gives the right answers, so no other test notices. A whole release build takes minutes,
//! so this compiles only the lookups' source files, at the release profile's optimisation level.

#![cfg(target_arch = "x86_64")]

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use peregrine_bench::lab::output;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Each lookup: its method, the type of its addresses, and instructions that it must have. The last is one of AVX.
const LOOKUPS: [(&str, &str, &[&str]); 3] = [
    ("look_up_ipv4::<false>", "u32", &["popcnt", "shlx", "prefetcht0", "vpsrlvd"]),
    ("look_up_ipv4::<true>", "u32", &["popcnt", "shlx", "prefetcht0", "vpsrlvd"]),
    ("look_up_ipv6", "[u8; 16]", &["popcnt", "shlx", "prefetcht0", "vpmovmskb"]),
];

/// The dataplane's `opt-level` in a release build.
fn release_level() -> Result<String> {
    let manifest = fs::read_to_string(Path::new(ROOT).join("Cargo.toml"))?;
    let level = |table: &str| {
        let lines = manifest.lines().skip_while(|line| *line != table).skip(1);
        lines.take_while(|line| !line.starts_with('[')).find_map(|line| line.strip_prefix("opt-level = "))
    };
    let level = level("[profile.release.package.peregrine-dataplane]").or_else(|| level("[profile.release]"));
    Ok(level.unwrap_or("3").trim_matches('"').into())
}

/// Compiles one lookup from the source of `descent.rs` after an `edit`, and gives the assembly.
fn compile(method: &str, address: &str, edit: impl Fn(String) -> String) -> Result<String> {
    let directory = tempfile::tempdir()?;
    let descent = fs::read_to_string(Path::new(ROOT).join("dataplane/src/fib/descent.rs"))?;
    fs::write(directory.path().join("descent.rs"), edit(descent))?;
    let library = format!(
        "extern crate self as peregrine_common;
         extern crate self as peregrine_ebpf;
         #[path = \"{ROOT}/common/src/cpu.rs\"] mod cpu;
         #[path = \"{ROOT}/ebpf/src/declare.rs\"] mod declare;
         #[path = \"{ROOT}/ebpf/src/layout/state.rs\"] mod layout;
         mod descent;
         #[unsafe(no_mangle)]
         fn look_up(trie: descent::Trie, addresses: &[{address}], groups: &mut [u32]) {{
             trie.{method}(addresses, groups);
         }}"
    );
    fs::write(directory.path().join("lib.rs"), library)?;
    let mut rustc = Command::new(Path::new(env!("CARGO")).with_file_name("rustc"));
    rustc.args(["--edition=2024", "--crate-type=lib", "--emit=asm=-", "--cap-lints=allow", "-Cpanic=abort"]);
    output(rustc.arg(format!("-Copt-level={}", release_level()?)).arg("lib.rs").current_dir(directory.path()))
}

/// Checks the function that `with_bit_instructions` made.
fn check(assembly: &str, wanted: &[&str]) -> Result<()> {
    let is_start = |line: &&str| line.starts_with('_') && line.contains("with_bit_instructions7enabled");
    let from_start = assembly.lines().skip_while(|line| !is_start(line));
    let lines: Vec<_> = from_start.take_while(|line| !line.starts_with(".Lfunc_end")).map(str::trim).collect();
    ensure!(!lines.is_empty(), "it does not use `with_bit_instructions`");
    let left_out: Vec<_> =
        lines.iter().skip(1).filter(|line| line.contains("descent") || line.contains("core3ops")).collect();
    ensure!(left_out.is_empty(), "part of it is compiled for any CPU: {left_out:?}");
    let missing: Vec<_> = wanted.iter().filter(|name| !lines.iter().any(|line| line.starts_with(**name))).collect();
    ensure!(missing.is_empty(), "it has no {missing:?}");
    Ok(())
}

#[test]
fn the_lookups_of_a_release_build_have_their_bit_and_vector_instructions() -> Result<()> {
    LOOKUPS.iter().try_for_each(|&(method, address, wanted)| {
        check(&compile(method, address, |source| source)?, wanted).with_context(|| format!("in {method}"))
    })
}

#[test]
fn a_lookup_that_is_not_inlined_whole_is_noticed() -> Result<()> {
    let (method, address, wanted) = LOOKUPS[2];
    let edit =
        |source: String| source.replace("#[inline(always)]\nfn find_in_list", "#[inline(never)]\nfn find_in_list");
    let fault = check(&compile(method, address, edit)?, wanted).err().context("the check passed")?;
    assert!(fault.to_string().contains("find_in_list"), "{fault}");
    Ok(())
}
