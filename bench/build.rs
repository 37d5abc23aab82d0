//! Compiles the benchmarks' XDP programs.

use std::env;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or("clang".into());
    let headers = env::var("DEP_PEREGRINE_XDP_INCLUDE").expect("peregrine-ebpf names its headers");
    ["loop", "flood"].into_iter().for_each(|name| compile(&clang, &headers, name));
}

fn compile(clang: &str, headers: &str, name: &str) {
    let status = Command::new(clang)
        .args([
            "-target",
            "bpfel",
            "-mcpu=v3",
            "-O2",
            "-g",
            "-I",
            headers,
            "-fno-strict-aliasing",
            "-Wall",
            "-Werror",
            "-c",
            &format!("bpf/{name}.c"),
        ])
        .arg("-o")
        .arg(env::var("OUT_DIR").expect("cargo sets OUT_DIR") + &format!("/{name}.o"))
        .status();
    match status {
        Ok(status) if status.success() => {}
        Ok(_) => println!("cargo::error={clang} could not compile bpf/{name}.c"),
        Err(error) => println!("cargo::error=cannot run {clang}, which compiles the XDP programs: {error}"),
    }
}
