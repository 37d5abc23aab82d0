//! Tells the outside what the RIB holds: BMP collectors (RFC 7854) and MRT table dumps (RFC 6396).
//!
//! Each has a task that asks the RIB for one page, writes it, and only then asks for the next. A slow collector or
//! disk therefore slows nothing but itself.

pub mod bmp;
mod collector;
mod dumper;
pub mod mrt;

use peregrine_common::configuration::{self, Config};
use peregrine_common::problems::{self, Problem};

use crate::rib::Handle;
use crate::task::Task;

/// The running tasks, each with its settings. Use it inside a tokio runtime.
#[derive(Default)]
pub struct Monitors {
    collectors: Vec<(configuration::Bmp, Task)>,
    dumper: Option<(configuration::Mrt, Task)>,
}

impl Monitors {
    /// Starts and stops tasks so that they match `config`.
    pub fn configure(&mut self, config: &Config, rib: &Handle) {
        self.collectors.retain(|(settings, _)| config.bmp.contains(settings));
        for settings in &config.bmp {
            if self.collectors.iter().all(|(running, _)| running != settings) {
                let task = tokio::spawn(collector::serve(settings.clone(), rib.clone()));
                self.collectors.push((settings.clone(), task.into()));
            }
        }
        if self.dumper.as_ref().map(|(settings, _)| settings) != config.mrt.as_ref() {
            let start = |settings: configuration::Mrt| {
                (settings.clone(), tokio::spawn(dumper::run(settings, rib.clone())).into())
            };
            self.dumper = config.mrt.clone().map(start);
        }
    }
}

/// The [`Problem`] of one task, which ends with the task.
struct Failure {
    kind: &'static str,
    subject: String,
}

impl Failure {
    fn raise(&self, message: String) {
        problems::raise(Problem::warning(self.kind, &self.subject, message));
    }

    fn clear(&self) {
        problems::clear(self.kind, &self.subject);
    }
}

impl Drop for Failure {
    fn drop(&mut self) {
        self.clear();
    }
}

/// The time, in seconds and microseconds since 1970.
fn now() -> (u32, u32) {
    let time = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    (time.as_secs() as u32, time.subsec_micros())
}
