//! `peregrine doctor`: whether this host can do what the file asks. It changes nothing.

mod host;
mod ports;
mod sessions;

use anyhow::{Result, ensure};
use peregrine_common::configuration::Config;
use peregrine_common::problems::{Problem, Severity};
use peregrine_common::text::shell_word as quoted;
use serde::Serialize;

use crate::output::units::{counted, keyword};
use crate::output::{Format, Output};
use crate::router::File;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    file: File,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// The router works, more slowly or not as was probably meant.
    Warning,
    /// Something that the file asks for will not work.
    Problem,
}

#[derive(Serialize)]
struct Finding {
    subject: String,
    level: Level,
    message: String,
    /// A shell command, for root, that mends it.
    fix: Option<String>,
}

/// The findings so far, and what the next ones are about.
#[derive(Default)]
struct Findings {
    subject: String,
    all: Vec<Finding>,
}

impl Findings {
    fn about(&mut self, subject: &str) -> &mut Self {
        self.subject = subject.into();
        self
    }

    fn add(&mut self, level: Level, message: impl Into<String>) -> &mut Finding {
        self.all.push_mut(Finding { subject: self.subject.clone(), level, message: message.into(), fix: None })
    }

    fn ok(&mut self, message: impl Into<String>) {
        self.add(Level::Ok, message);
    }

    fn warning(&mut self, message: impl Into<String>) -> &mut Finding {
        self.add(Level::Warning, message)
    }

    fn problem(&mut self, message: impl Into<String>) -> &mut Finding {
        self.add(Level::Problem, message)
    }

    /// Adds a problem in the form that the daemons report, unless the same one has been found already.
    fn report(&mut self, problem: Problem) {
        let message = format!("{}: {}", problem.subject, problem.message);
        if self.all.iter().all(|found| found.message != message) {
            let level = if problem.severity == Severity::Warning { Level::Warning } else { Level::Problem };
            self.add(level, message).fix = problem.fix;
        }
    }
}

impl Finding {
    fn fix(&mut self, command: impl Into<String>) {
        self.fix = Some(command.into());
    }
}

impl Args {
    pub fn run(self) -> Result<()> {
        let config = Config::load_settings(self.file.path())?;
        let view = peregrine_common::linux::snapshot()?;
        let mut findings = Findings::default();
        host::examine(&config, &view, &mut findings);
        sessions::examine(&config, &view, &mut findings);
        if let Some(dataplane) = &config.dataplane {
            ports::examine(dataplane, &view, &self.file.router()?, &mut findings);
        }
        findings.about("The running router");
        self.file.router()?.problems().into_iter().for_each(|problem| findings.report(problem));
        self.format.print(&findings.all, |out, findings| describe(out, findings))?;
        let problems = findings.all.iter().filter(|finding| finding.level == Level::Problem).count();
        ensure!(problems == 0, "{} found", counted(problems, "problem was", "problems were"));
        Ok(())
    }
}

fn describe(out: &mut Output, findings: &[Finding]) -> Result<()> {
    for about_one in findings.chunk_by(|a, b| a.subject == b.subject) {
        out.line(&about_one[0].subject)?;
        for finding in about_one {
            out.hanging(&format!("  {:9}", keyword(finding.level)), &finding.message)?;
            finding.fix.iter().try_for_each(|fix| out.unbroken(format_args!("{:6}fix: {fix}", "")))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_a_quoted_name_back_as_it_was() {
        for name in ["eth0.100", "a;b", "$(id)", "it's"] {
            let echoed = std::process::Command::new("sh").args(["-c", &format!("printf %s {}", quoted(name))]).output();
            assert_eq!(echoed.unwrap().stdout, name.as_bytes());
        }
    }
}
