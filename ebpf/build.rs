//! Writes `layout.h` from the Rust layouts, and compiles the XDP program with clang.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

#[allow(dead_code)]
#[path = "src/compat/layout.rs"]
mod compat;
#[allow(dead_code)]
#[path = "src/declare.rs"]
mod declare;
#[allow(dead_code, unused_imports)]
#[path = "src/layout/mod.rs"]
mod layout;

fn main() {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    // The benchmarks' XDP programs use the same headers.
    println!("cargo::metadata=include={}/bpf", env::var("CARGO_MANIFEST_DIR").expect("cargo sets CARGO_MANIFEST_DIR"));
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    fs::write(out.join("layout.h"), layout::c_header()).expect("OUT_DIR is writable");

    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    for name in ["xdp", "failures", "relay"] {
        let status = Command::new(&clang)
            .args(["-target", "bpfel", "-mcpu=v3", "-O2", "-g", "-Wall", "-Werror", "-nostdinc"])
            .args(["-fno-strict-aliasing", "-fdebug-compilation-dir=.", "-c", &format!("bpf/{name}.c"), "-I"])
            .arg(&out)
            .arg("-o")
            .arg(out.join(format!("{name}.o")))
            .status();
        match status {
            Ok(status) if status.success() => {}
            Ok(status) => panic!("{clang} could not compile the XDP program ({status})"),
            Err(error) => {
                panic!("cannot run {clang}, which compiles the XDP program: {error}. Install clang or set CLANG")
            }
        }
    }
}
