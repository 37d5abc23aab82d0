//! One file of a configuration, made ready for the TOML parser.
//!
//! The parser needs some fifty bytes for each token and a kilobyte for each table. So comments and blank lines are cut
//! out before it sees the text, and what is left is counted against limits that keep a load within the memory.

use std::ops::Range;
use std::path::{Path, PathBuf};

use toml_parser::lexer::TokenKind;

use super::encoding::MAX_BYTES;
use super::error::Fault;
use super::memory;

// The least limits, which `memory::scale` multiplies.
const MAX_CODE_BYTES: usize = 32 << 20;
const MAX_TOKENS: usize = 4_000_000;
const MAX_TABLES: usize = 250_000;

/// What the files read so far have used of the limits.
pub(super) struct Size {
    scale: usize,
    text_bytes: usize,
    code_bytes: usize,
    tokens: usize,
    tables: usize,
}

impl Default for Size {
    fn default() -> Size {
        Size { scale: memory::scale(), text_bytes: 0, code_bytes: 0, tokens: 0, tables: 0 }
    }
}

impl Size {
    fn check(&self) -> Result<(), Fault> {
        let (code_bytes, tokens, tables) =
            (MAX_CODE_BYTES * self.scale, MAX_TOKENS * self.scale, MAX_TABLES * self.scale);
        let excess = if self.text_bytes > MAX_BYTES {
            format!("{} MiB", MAX_BYTES >> 20)
        } else if self.code_bytes > code_bytes {
            format!("{} MiB apart from comments", code_bytes >> 20)
        } else if self.tokens > tokens {
            format!("{tokens} words, spaces and signs")
        } else if self.tables > tables {
            format!("{tables} tables and lists")
        } else {
            return Ok(());
        };
        Err(Fault::new(format!("the configuration has more than {excess}, which is the limit"))
            .help("long lists of prefixes belong in a set's `file`"))
    }
}

pub(super) struct Source {
    pub path: PathBuf,
    /// The file as it was written.
    pub text: String,
    /// `text` without comments, indentation and blank lines, and with `True` and `FALSE` in lower case.
    pub code: String,
    /// How much of `code` comes before its first table.
    pub head: usize,
    /// What is added to a place in `code` to tell it from places in the other files.
    pub base: usize,
    /// Each place in `code` where text was cut out, with the bytes cut there and before.
    cuts: Vec<(usize, usize)>,
}

impl Source {
    /// # Errors
    /// With this file, the configuration is past a limit.
    pub fn new(path: &Path, text: String, base: usize, size: &mut Size) -> Result<Source, Fault> {
        let (mut code, mut cuts, mut head) = (String::new(), Vec::<(usize, usize)>::new(), None);
        let (mut previous, mut depth) = (TokenKind::Newline, 0usize);
        size.text_bytes += text.len();
        size.check()?;
        for token in toml_parser::Source::new(&text).lex() {
            let (kind, end) = (token.kind(), token.span().end());
            let word = &text[token.span().start()..end];
            let needless = match kind {
                // The parser has an error for a control character.
                TokenKind::Comment => !has_control_character(word.as_bytes()),
                TokenKind::Whitespace | TokenKind::Newline => previous == TokenKind::Newline,
                _ => false,
            };
            if needless {
                cuts.pop_if(|(at, _)| *at == code.len());
                cuts.push((code.len(), end - code.len()));
                continue;
            }
            size.code_bytes += word.len();
            size.tokens += 1;
            // The second bracket of [[name]] opens no table of its own.
            let doubled = kind == TokenKind::LeftSquareBracket && code.ends_with("\n[");
            let opens = matches!(kind, TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket | TokenKind::Dot);
            size.tables += usize::from(opens && !doubled);
            size.check()?;
            match kind {
                TokenKind::LeftSquareBracket => {
                    head = head.or((depth == 0 && previous == TokenKind::Newline).then_some(code.len()));
                    depth += 1;
                }
                TokenKind::RightSquareBracket => depth = depth.saturating_sub(1),
                _ => {}
            }
            let boolean = ["true", "false"].into_iter().find(|boolean| word.eq_ignore_ascii_case(boolean));
            code += boolean.filter(|_| previous == TokenKind::Equals).unwrap_or(word);
            if kind != TokenKind::Whitespace {
                previous = kind;
            }
        }
        Ok(Source { path: path.into(), head: head.unwrap_or(code.len()), text, code, base, cuts })
    }

    /// The directory that the file's relative paths start from.
    pub fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// The place in `text` of a place in the configuration's tree.
    pub fn locate(&self, span: &Range<usize>) -> Range<usize> {
        let original = |at: usize| {
            let before = self.cuts.partition_point(|&(cut, _)| cut <= at);
            at + self.cuts[..before].last().map_or(0, |&(_, bytes)| bytes)
        };
        let start = original(span.start - self.base);
        start..if span.is_empty() { start } else { original(span.end - self.base - 1) + 1 }
    }
}

fn has_control_character(mut bytes: &[u8]) -> bool {
    while let [b'\t' | b' '..=b'~' | 0x80.., rest @ ..] = bytes {
        bytes = rest;
    }
    !bytes.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(text: &str) -> Result<Source, Fault> {
        Source::new(Path::new("file"), text.into(), 100, &mut Size { scale: 1, ..Size::default() })
    }

    #[test]
    fn comments_are_cut_out_and_every_word_is_still_found_in_the_text() {
        let text = "# one\n\n  a = [ # two\n [TRUE] ] # three\n#\n[b.True]\n\tc = FALSE#\nd = '''\n# kept\n\n'''";
        let source = source(text).unwrap();
        assert_eq!(source.code, "a = [ \n[TRUE] ] \n[b.True]\nc = false\nd = '''\n# kept\n\n'''");
        assert!(source.code[source.head..].starts_with("[b.True]"));
        for word in ["a", "[TRUE]", "b.True", "c = false", "kept"] {
            let at = 100 + source.code.find(word).unwrap();
            assert!(text[source.locate(&(at..at + word.len()))].eq_ignore_ascii_case(word), "{word}");
        }
    }

    #[test]
    fn a_file_past_a_limit_is_refused_and_comments_do_not_count() {
        let refusal = |text: String| source(&text).err().map(|fault| fault.message).unwrap_or_default();
        assert_eq!(refusal("[[a]]\n# {{\n".repeat(MAX_TABLES - 1)), "");
        assert!(refusal("{".repeat(MAX_TABLES + 1)).contains("250000 tables"));
        assert!(refusal(",".repeat(MAX_TOKENS + 1)).contains("4000000 words"));
        let mut more_memory = Size { scale: 2, ..Size::default() };
        assert!(Source::new(Path::new("file"), "{".repeat(MAX_TABLES + 1), 0, &mut more_memory).is_ok());
    }
}
