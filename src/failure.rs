//! Reporting a command's failure: the message and the exit status.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::process::ExitCode;

use miette::{GraphicalReportHandler, GraphicalTheme};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use peregrine_common::configuration::ConfigError;
use peregrine_common::text;

use crate::output::{terminal_width, wrapped};

pub fn report(error: &anyhow::Error) -> ExitCode {
    if reader_has_gone(error) {
        return ExitCode::SUCCESS;
    }
    let mut stderr = io::stderr();
    let width = terminal_width(&stderr);
    let mut message = String::new();
    if let Some(diagnostic) = error.chain().find_map(|cause| cause.downcast_ref::<ConfigError>()?.diagnostic()) {
        let mut theme = if stderr.is_terminal() { GraphicalTheme::default() } else { GraphicalTheme::none() };
        theme.characters.error = "error:".into();
        let handler =
            GraphicalReportHandler::new_themed(theme).with_width(width.saturating_sub(6)).with_context_lines(1);
        let _ = handler.with_break_words(false).render_report(&mut message, diagnostic);
    } else {
        for (number, line) in format!("{error:#}").lines().enumerate() {
            message += &wrapped(if number == 0 { "error: " } else { "       " }, &text::safe(line), width);
        }
    }
    let _ = stderr.write_all(message.trim_start().as_bytes());
    ExitCode::FAILURE
}

/// Reports a command-line error, wrapped to the terminal, which clap does not do for errors. Also prints the help and
/// the version, which clap returns as errors too.
pub fn report_usage(error: &clap::Error) -> ExitCode {
    let text = error.render().to_string();
    if text.starts_with("error: ") {
        let width = terminal_width(&io::stderr());
        let fit = |line: &str| {
            let (lead, rest) = line.split_at(if line.starts_with("error: ") { "error: ".len() } else { 0 });
            wrapped(lead, &text::safe(rest), width)
        };
        let _ = io::stderr().write_all(text.lines().map(fit).collect::<String>().as_bytes());
    } else {
        let _ = error.print();
    }
    ExitCode::from(error.exit_code() as u8)
}

/// Whether the error only means that a reader such as `head` closed our output. A broken pipe to a peer is a real
/// error.
fn reader_has_gone(error: &anyhow::Error) -> bool {
    let kind = |cause: &(dyn std::error::Error + 'static)| match cause.downcast_ref::<serde_json::Error>() {
        Some(error) => error.io_error_kind(),
        None => cause.downcast_ref::<io::Error>().map(io::Error::kind),
    };
    let stdout = io::stdout();
    let mut fds = [PollFd::new(stdout.as_fd(), PollFlags::empty())];
    error.chain().any(|cause| kind(cause) == Some(io::ErrorKind::BrokenPipe))
        && poll(&mut fds, PollTimeout::ZERO) == Ok(1)
}
