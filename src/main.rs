//! The `peregrine` binary: arguments in, text or JSON out.

mod act;
mod allocator;
mod check;
mod cli;
mod daemon;
mod doctor;
mod explain;
mod failure;
mod flowspec;
mod irr;
mod manual;
mod output;
mod policy;
mod reload;
mod router;
mod show;
mod supervisor;
mod top;
mod trace;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let outcome = match cli::Command::try_parse() {
        Ok(command) => command.run(),
        Err(error) => return failure::report_usage(&error),
    };
    peregrine_common::log::flush();
    outcome.map_or_else(|error| failure::report(&error), |()| ExitCode::SUCCESS)
}
