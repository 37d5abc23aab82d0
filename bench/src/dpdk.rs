//! DPDK, where it is installed: a file of dpdk/ is compiled on the spot and loaded into this process.

#![allow(unsafe_code, reason = "it calls DPDK")]

use std::ffi::{CStr, CString, c_int, c_void};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::lab::output;

/// A loaded shim. It lasts as long as the process, which can have only one.
pub(crate) struct Library {
    pub version: String,
    handle: *mut c_void,
}

impl Library {
    /// Compiles `shim`, which `needs` this linker flag, and starts DPDK with a heap of so many bytes. `None` if DPDK's
    /// development files are not installed.
    pub fn start(shim: &str, needs: &str, heap: usize) -> Result<Option<Library>> {
        let ask = |what| output(Command::new("pkg-config").args([what, "libdpdk"]));
        let Ok(version) = ask("--modversion") else { return Ok(None) };
        let dir = tempfile::tempdir()?;
        let (source, library) = (dir.path().join("shim.c"), dir.path().join("shim.so"));
        std::fs::write(&source, [include_str!("../dpdk/start.c"), shim].concat())?;
        let flags = ask("--cflags")? + &ask("--libs-only-L")?;
        let mut compile = Command::new("cc");
        compile.args(["-O2", "-Wall", "-Werror", "-shared", "-fPIC", "-o"]).args([&library, &source]);
        output(compile.args(flags.split_whitespace()).args([needs, "-lrte_eal"]))?;

        let path = CString::new(library.into_os_string().into_vec())?;
        // SAFETY: the path is a terminated string, and names the library that was just built.
        let handle = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW | libc::RTLD_GLOBAL) };
        if handle.is_null() {
            // SAFETY: after a failure `dlerror` gives a terminated string.
            bail!("cannot load DPDK: {}", unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy());
        }

        let library = Library { version: version.trim().into(), handle };
        // SAFETY: that is the type of `start` in dpdk/start.c.
        let start: unsafe extern "C" fn(usize) -> c_int = unsafe { library.function(c"start")? };
        // SAFETY: it takes only an integer. DPDK pins the thread that starts it, so that is another.
        let started = std::thread::spawn(move || unsafe { start(heap) }).join();
        check(started.unwrap_or(-libc::EIO)).context("cannot start DPDK")?;
        Ok(Some(library))
    }

    /// # Safety
    ///
    /// `F` must be the type of a pointer to the function called `name`.
    pub unsafe fn function<F>(&self, name: &CStr) -> Result<F> {
        // SAFETY: the handle came from `dlopen`, and is never closed.
        let address = unsafe { libc::dlsym(self.handle, name.as_ptr()) };
        ensure!(!address.is_null(), "the DPDK shim has no {name:?}");
        // SAFETY: the caller vouches for the type.
        Ok(unsafe { std::mem::transmute_copy(&address) })
    }
}

pub(crate) fn check(status: c_int) -> io::Result<()> {
    if status < 0 { Err(io::Error::from_raw_os_error(-status)) } else { Ok(()) }
}
