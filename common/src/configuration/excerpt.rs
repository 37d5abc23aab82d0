//! The lines that an error shows, with anything that may be a secret covered up.

use std::ops::Range;

use miette::{MietteError, MietteSpanContents, SourceCode, SourceSpan, SpanContents};

use crate::text;

const LONGEST_LINE_SHOWN: usize = 500;

/// Parts of the names under which other routers take a secret.
const SECRET_WORDS: [&str; 7] = ["md5", "secret", "auth", "key", "psk", "pwd", "passphrase"];

/// The line at fault and the one on each side of it.
#[derive(Debug)]
pub(super) struct Excerpt {
    file: String,
    text: String,
    lines_before: usize,
    /// The fault's place in `text`, up to the end of its first line.
    pub span: Range<usize>,
}

impl Excerpt {
    /// `None` if a line would flood the screen. If the fault is a key that means nothing to us, then nothing tells
    /// what the values from there on are, and `hide_values` covers them all.
    pub fn new(file: &str, source: &str, span: &Range<usize>, hide_values: bool) -> Option<Excerpt> {
        let (before, after) = source.split_at_checked(span.start)?;
        let start = before.rmatch_indices('\n').nth(1).map_or(0, |(at, _)| at + 1);
        let end = after.match_indices('\n').nth(1).map_or(source.len(), |(at, _)| span.start + at + 1);
        let lines = &source[start..end];
        if lines.lines().any(|line| line.len() > LONGEST_LINE_SHOWN) {
            return None;
        }
        let length = after.get(..span.len())?.lines().next().map_or(0, str::len);
        let span = span.start - start..span.start - start + length;
        let text = presentable(lines, if hide_values { span.end } else { usize::MAX });
        Some(Excerpt { file: file.into(), text, lines_before: source[..start].matches('\n').count(), span })
    }
}

impl SourceCode for Excerpt {
    fn read_span<'a>(
        &'a self,
        span: &SourceSpan,
        before: usize,
        after: usize,
    ) -> Result<Box<dyn SpanContents<'a> + 'a>, MietteError> {
        let part = self.text.read_span(span, before, after)?;
        let (name, line) = (self.file.clone(), self.lines_before + part.line());
        let shown =
            MietteSpanContents::new_named(name, part.data(), *part.span(), line, part.column(), part.line_count());
        Ok(Box::new(shown))
    }
}

/// `lines` with secrets, control characters and the values after byte `hide_from` covered up, byte for byte so that
/// spans still fit.
fn presentable(lines: &str, hide_from: usize) -> String {
    let mut shown = String::with_capacity(lines.len());
    for line in lines.split_inclusive('\n') {
        let from = hide_from.saturating_sub(shown.len());
        // A later line with no key may be the rest of a value.
        let value = line.get(from..).and_then(|rest| match rest.find('=') {
            Some(equals) => Some(value_start(line, &rest[equals..])),
            None => (from == 0 && !line.starts_with('[')).then_some(0),
        });
        let secret_from = secret_start(line).into_iter().chain(value).min().unwrap_or(line.len());
        for (at, c) in line.char_indices() {
            match c {
                '\n' => shown.push(c),
                _ if at >= secret_from => shown.extend(std::iter::repeat_n('*', c.len_utf8())),
                _ if c != '\t' && text::acts(c) => shown.extend(std::iter::repeat_n('?', c.len_utf8())),
                _ => shown.push(c),
            }
        }
    }
    shown
}

/// Where in `line` the value starts, given all of the line that follows its key.
fn value_start(line: &str, after_key: &str) -> usize {
    line.len() - after_key.trim_start_matches([' ', '\t', '=', ':']).len()
}

/// Where the value starts if the line sets a password, however badly it is written.
fn secret_start(line: &str) -> Option<usize> {
    let mut rest = line;
    loop {
        let word = rest.trim_start_matches(|c: char| !c.is_alphanumeric());
        let (key, after) = word.split_at(word.find(|c: char| !c.is_alphanumeric() && !"-_".contains(c))?);
        let key = key.to_ascii_lowercase().replace('_', "-");
        let misspelt = (4..=12).contains(&key.len())
            && text::closest(&key, ["password", "password-file", "passive"]) == Some("password");
        let renamed = key != "password-file" && SECRET_WORDS.iter().chain(&["passw"]).any(|part| key.contains(part));
        if misspelt || renamed {
            return Some(value_start(line, after));
        }
        rest = after;
    }
}
