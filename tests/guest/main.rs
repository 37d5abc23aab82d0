//! Scenarios in QEMU guests, for what veth cannot show: real NIC drivers, zero-copy, other kernels, and devices that the
//! build machine's kernel may lack. They need root. Anything that may crash a kernel belongs here.

mod harness;
mod linux;
mod machine;
mod matrix;
mod router;
mod traffic;
mod tunnels;
mod workers;
mod zero_copy;

/// Prints a result even if the test passes, when the test harness hides what `eprintln!` prints.
fn say(line: &str) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "{line}");
}
