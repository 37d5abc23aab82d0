//! The man page and shell completions, made from the same definitions as `--help`.

use std::io::{Write, stdout};

use anyhow::Result;
use clap::CommandFactory;
use clap_mangen::Man;

use crate::cli::Command;

#[derive(clap::Args)]
pub struct Completions {
    /// The shell to print a script for
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self) -> Result<()> {
        // Generate into memory, because the generator panics if a write fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Command::command(), "peregrine", &mut script);
        Ok(stdout().write_all(&script)?)
    }
}

/// Prints the man page, with a subsection for each command.
pub fn man_page() -> Result<()> {
    let mut command = Command::command().disable_help_subcommand(true);
    command.build();
    let mut page = Vec::new();
    let man = Man::new(command.clone()).section("8").manual("System Manager's Manual");
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    page.extend(b".SH COMMANDS\n");
    describe_commands(&command, &mut page)?;
    page.extend(include_bytes!("manual.roff"));
    Ok(stdout().write_all(&page)?)
}

fn describe_commands(parent: &clap::Command, page: &mut Vec<u8>) -> Result<()> {
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
        if command.has_subcommands() {
            describe_commands(command, page)?;
            continue;
        }
        let usage = command.clone().render_usage().to_string();
        let usage = usage.lines().next().unwrap_or_default().trim_start_matches("Usage: ");
        writeln!(page, ".SS {}", usage.replace('-', "\\-"))?;
        let man = Man::new(command.clone().mut_arg("help", |help| help.hide(true)));
        let mut sections = Vec::new();
        man.render_description_section(&mut sections)?;
        man.render_options_section(&mut sections)?;
        // Each part is rendered as if it were a page of its own, so drop its heading and preamble.
        let own = |line: &&str| ![".SH", ".ie", ".el"].iter().any(|request| line.starts_with(request));
        String::from_utf8(sections)?.lines().filter(own).try_for_each(|line| writeln!(page, "{line}"))?;
    }
    Ok(())
}
