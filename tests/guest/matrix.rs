//! Every engine on every emulated NIC and kernel. docs/drivers.md has the table that these print.

use anyhow::{Context, Result, ensure};

use crate::machine::{Guest, Nic};
use crate::router::Router;
use crate::traffic;

/// Whether `af-xdp` is expected to bind zero-copy.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Copy,
    ZeroCopy,
}

/// Boots one guest, and routes through it with each engine in turn.
fn row(kernel: &str, nic: Nic, mode: Mode) -> Result<()> {
    let guest = Guest::boot(kernel, &[nic.clone(), nic])?;
    let router = Router::new(&guest)?;
    let mut cells = Vec::new();
    router.start("engine = 'af-xdp'")?;
    let attached = if guest.sh("ip link show p1")?.contains("xdpgeneric") { "generic" } else { "native" };
    for (engine, in_use) in [("af-xdp", "af-xdp"), ("auto", "xdp"), ("xdp", "xdp")] {
        if !cells.is_empty() {
            router.reload(&format!("engine = '{engine}'"))?;
        }
        let (status, zero_copy) = (router.status()?, engine == "af-xdp" && mode == Mode::ZeroCopy);
        ensure!(status["engine"] == in_use && status["zero_copy"] == zero_copy, "with {engine}: {status}");
        traffic::check(&guest, 1500).with_context(|| format!("with {engine}"))?;
        assert_eq!(router.health()?, "ok");
        cells.push(format!("{engine}: {in_use}, {}", if zero_copy { "zero-copy" } else { "copy" }));
    }
    router.stop()?;
    let (test, release) = (std::thread::current(), guest.sh("uname -r")?);
    crate::say(&format!(
        "{} on {} | {attached} | {}",
        test.name().unwrap_or_default(),
        release.trim(),
        cells.join(" | ")
    ));
    Ok(())
}

/// A module of tests for one kernel. `$mode` is that of the NICs whose drivers have zero-copy in some kernel.
macro_rules! kernel {
    ($module:ident, $kernel:literal, $mode:expr) => {
        mod $module {
            use super::*;

            rows! { $kernel,
                igb: Nic::new("igb"), $mode;
                virtio_1_queue: Nic::virtio(1), Mode::Copy;
                virtio_4_queues: Nic::virtio(4), Mode::Copy;
                virtio_1_queue_with_dma_api: Nic::virtio_zero_copy(1), $mode;
                virtio_4_queues_with_dma_api: Nic::virtio_zero_copy(4), $mode;
                e1000e: Nic::new("e1000e"), Mode::Copy;
                vmxnet3: Nic::new("vmxnet3"), Mode::Copy;
            }
        }
    };
}

macro_rules! rows {
    ($kernel:literal, $($name:ident: $nic:expr, $mode:expr;)*) => {$(
        #[test]
        #[ignore = "run by `make test-drivers`"]
        fn $name() -> Result<()> {
            row($kernel, $nic, $mode)
        }
    )*};
}

kernel!(linux_6_12, "6.12", Mode::Copy);
kernel!(linux_6_18, "6.18", Mode::ZeroCopy);
kernel!(newest_linux, "newest", Mode::ZeroCopy);
