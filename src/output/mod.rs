//! Standard output. Everything printed passes through here, where it is made safe for a terminal and wrapped to fit
//! one. Output to a pipe is never wrapped, so that `grep` sees whole lines.

mod table;
pub mod units;

use std::fmt::{Display, Write as _};
use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::Result;
use peregrine_common::text;
use serde::Serialize;

pub use table::Table;

/// The width of the labels in [`Output::field`].
const LABEL_WIDTH: usize = 15;

#[derive(clap::Args)]
pub struct Format {
    /// Print JSON
    #[arg(long, global = true, display_order = 99)]
    pub json: bool,
}

impl Format {
    /// Prints `value` as JSON if `--json` was given, and otherwise calls `text` to print it.
    pub fn print<T: Serialize>(&self, value: &T, text: impl FnOnce(&mut Output, &T) -> Result<()>) -> Result<()> {
        Output::with(|out| if self.json { out.json(value) } else { text(out, value) })
    }
}

pub struct Output<'a> {
    sink: &'a mut dyn Write,
    width: usize,
}

impl<'a> Output<'a> {
    /// Runs `print` on standard output.
    pub fn with(print: impl FnOnce(&mut Output) -> Result<()>) -> Result<()> {
        let mut stdout = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        print(&mut Output::new(&mut stdout, terminal_width(&io::stdout())))?;
        Ok(stdout.flush()?)
    }

    pub fn new(sink: &'a mut dyn Write, width: usize) -> Self {
        Output { sink, width }
    }

    pub fn flush(&mut self) -> Result<()> {
        Ok(self.sink.flush()?)
    }

    pub fn line(&mut self, text: impl Display) -> Result<()> {
        self.hanging("", text)
    }

    /// Prints a line without wrapping it, so that it can be copied.
    pub fn unbroken(&mut self, text: impl Display) -> Result<()> {
        Ok(writeln!(self.sink, "{}", text::safe(&text.to_string()))?)
    }

    /// Prints `lead` and then `text`, with continuation lines indented by the width of `lead`.
    pub fn hanging(&mut self, lead: &str, text: impl Display) -> Result<()> {
        Ok(self.sink.write_all(wrapped(&text::safe(lead), &text::safe(&text.to_string()), self.width).as_bytes())?)
    }

    /// Prints an indented label and its value, or nothing if the value is empty.
    pub fn field(&mut self, label: &str, value: impl Display) -> Result<()> {
        let value = value.to_string();
        if value.is_empty() { Ok(()) } else { self.hanging(&format!("  {label:LABEL_WIDTH$} "), value) }
    }

    /// Prints one JSON value on one line.
    pub fn json(&mut self, value: &impl Serialize) -> Result<()> {
        Ok(writeln!(self.sink, "{}", inert_json(value)?)?)
    }

    /// Prints a JSON array with one item on each line, as the items arrive.
    pub fn json_array<T: Serialize, E>(&mut self, items: impl Iterator<Item = Result<T, E>>) -> Result<()>
    where
        anyhow::Error: From<E>,
    {
        let mut lead = "[\n";
        for item in items {
            write!(self.sink, "{lead}{}", inert_json(&item?)?)?;
            lead = ",\n";
        }
        Ok(self.sink.write_all(if lead == "[\n" { b"[]\n" } else { b"\n]\n" })?)
    }
}

/// Serialises `value` with every character that a terminal obeys escaped. JSON itself escapes only the first 32.
fn inert_json(value: &impl Serialize) -> Result<String> {
    let json = serde_json::to_string(value)?;
    if json.bytes().all(|byte| byte < 0x7f) {
        return Ok(json);
    }
    let mut inert = String::with_capacity(json.len());
    for c in json.chars() {
        if text::acts(c) { write!(inert, "\\u{:04x}", u32::from(c))? } else { inert.push(c) }
    }
    Ok(inert)
}

/// The width of the terminal behind `stream`, in columns. It is unlimited if `stream` is not a terminal.
pub fn terminal_width(stream: &impl IsTerminal) -> usize {
    match stream.is_terminal().then(ratatui::crossterm::terminal::size) {
        Some(Ok((columns @ 40.., _))) => columns.into(),
        Some(_) => 80,
        None => usize::MAX,
    }
}

/// Wraps `lead` and `text` at spaces to `width`, with continuation lines indented by the width of `lead`.
pub fn wrapped(lead: &str, text: &str, width: usize) -> String {
    if lead.len() + text.len() <= width {
        return format!("{}\n", format!("{lead}{text}").trim_end());
    }
    let indent = " ".repeat(lead.chars().count());
    let options = textwrap::Options::new(width)
        .initial_indent(lead)
        .subsequent_indent(&indent)
        .break_words(false)
        .word_separator(textwrap::WordSeparator::AsciiSpace)
        .word_splitter(textwrap::WordSplitter::NoHyphenation);
    textwrap::fill(text, options) + "\n"
}

/// What `print` writes to a terminal of 80 columns.
#[cfg(test)]
pub fn on_terminal(print: impl FnOnce(&mut Output) -> Result<()>) -> String {
    let mut bytes = Vec::new();
    print(&mut Output::new(&mut bytes, 80)).unwrap();
    let text = String::from_utf8(bytes).unwrap();
    assert!(text.lines().all(|line| line.chars().count() <= 80 && !line.contains(text::acts)), "{text}");
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\nb\x1b[2J\u{9b}\u{202e}é";

    #[test]
    fn json_is_inert_and_still_means_the_same() {
        let json = on_terminal(|out| out.json_array([HOSTILE; 2].into_iter().map(anyhow::Ok)));
        assert_eq!(serde_json::from_str::<Vec<String>>(&json).unwrap(), [HOSTILE; 2]);
        assert_eq!(on_terminal(|out| out.json_array(std::iter::empty::<Result<u8>>())), "[]\n");
    }

    #[test]
    fn a_long_value_wraps_under_itself_and_stays_text() {
        let text = on_terminal(|out| out.field("AS path", format!("{}{HOSTILE}", "4200000000 ".repeat(5))));
        assert_eq!(text.lines().nth(1).unwrap(), r"                  a\nb\u{1b}[2J\u{9b}\u{202e}é");
    }
}
