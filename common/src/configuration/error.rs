//! What is wrong with a file, and where.

use std::fmt;
use std::ops::Range;

use miette::{Diagnostic, LabeledSpan, SourceCode};

use super::excerpt::Excerpt;
use crate::text;

/// A fault, with its place as bytes of the decoded text.
#[derive(Debug, Default)]
pub(super) struct Fault {
    pub message: String,
    pub help: Option<String>,
    pub span: Option<Range<usize>>,
    /// The fault is a key that means nothing to us, so its value may be a secret.
    pub unknown_key: bool,
}

impl Fault {
    pub fn new(message: impl Into<String>) -> Fault {
        Fault { message: message.into(), ..Fault::default() }
    }

    pub fn help(self, help: impl Into<String>) -> Fault {
        Fault { help: Some(help.into()), ..self }
    }

    /// Places the fault, unless something deeper in the file already has.
    pub fn at(self, span: Range<usize>) -> Fault {
        Fault { span: self.span.or(Some(span)), ..self }
    }

    /// Suggests the candidate that `word` was meant to be, or else lists a few.
    pub fn suggest<'a>(self, word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Fault {
        // Comparing two words takes memory for the product of their lengths.
        let short = |word: &&str| word.len() <= 256;
        let candidates = Vec::from_iter(candidates.into_iter().filter(short));
        match Some(word).filter(short).and_then(|word| text::closest(word, candidates.iter().copied())) {
            Some(meant) => self.help(format!("did you mean `{meant}`?")),
            None if candidates.is_empty() => self,
            None if candidates.len() <= 16 => self.help(format!("the choices are {}", candidates.join(", "))),
            None => self.help("configuration.md in the manual lists every key"),
        }
    }
}

/// Why a configuration was refused. It prints as one line, for logs and the control API.
#[derive(Debug)]
pub struct ConfigError(Box<Details>);

#[derive(Debug)]
struct Details {
    fault: Fault,
    /// The file, with the line and column where they are known.
    place: String,
    excerpt: Option<Excerpt>,
}

impl ConfigError {
    pub(super) fn new(mut fault: Fault, file: &str, source: &str) -> ConfigError {
        fault.message = text::clipped(&fault.message, 500);
        fault.help = fault.help.map(|help| text::clipped(&help, 500));
        let file = text::safe(file);
        let place = match fault.span.as_ref().and_then(|span| source.get(..span.start)) {
            Some(before) => {
                let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
                format!("{file}:{}:{column}", before.matches('\n').count() + 1)
            }
            None => file.to_string(),
        };
        let excerpt = fault.span.as_ref().and_then(|span| Excerpt::new(&file, source, span, fault.unknown_key));
        ConfigError(Box::new(Details { fault, place, excerpt }))
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.0.place, self.0.fault.message)?;
        self.0.fault.help.iter().try_for_each(|help| write!(f, "; {help}"))
    }
}

impl std::error::Error for ConfigError {}

impl ConfigError {
    /// The error for a terminal: the message, the line with the fault underlined, and the help.
    /// `None` if no one line is at fault, or if it or one beside it would flood the screen.
    pub fn diagnostic(&self) -> Option<&dyn Diagnostic> {
        self.0.excerpt.is_some().then_some(&*self.0)
    }
}

impl fmt::Display for Details {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.fault.message)
    }
}

impl std::error::Error for Details {}

impl Diagnostic for Details {
    fn help(&self) -> Option<Box<dyn fmt::Display + '_>> {
        Some(Box::new(self.fault.help.as_ref()?))
    }

    fn source_code(&self) -> Option<&dyn SourceCode> {
        Some(self.excerpt.as_ref()?)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        let span = &self.excerpt.as_ref()?.span;
        Some(Box::new(std::iter::once(LabeledSpan::new(None, span.start, span.len()))))
    }
}
