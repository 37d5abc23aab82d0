//! Text to a TOML tree in which every key and value knows its place, with advice on the usual slips of typing.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::Fault;

pub(super) type Node<'a> = Spanned<DeValue<'a>>;

/// The longest text that is searched for all its faults. There can be one for every byte, and each takes memory.
pub(super) const MAX_RECOVERED_BYTES: usize = 1 << 20;

pub(super) fn parse(text: &str) -> Result<Node<'_>, Fault> {
    match DeTable::parse(text) {
        Ok(table) => Ok(Spanned::new(0..0, DeValue::Table(table.into_inner()))),
        // The fault that the parser meets first need not be the first in the file.
        Err(error) => Err((text.len() <= MAX_RECOVERED_BYTES)
            .then(|| parse_what_can_be(text).1)
            .flatten()
            .unwrap_or_else(|| advise(text, Fault { span: error.span(), ..Fault::new(error.message()) }))),
    }
}

/// The parts that parse, and the first fault.
pub(super) fn parse_what_can_be(text: &str) -> (Node<'_>, Option<Fault>) {
    let (table, errors) = DeTable::parse_recoverable(text);
    let first = errors.iter().min_by_key(|error| error.span().map(|span| span.start));
    let fault = first.map(|error| advise(text, Fault { span: error.span(), ..Fault::new(error.message()) }));
    (Spanned::new(0..0, DeValue::Table(table.into_inner())), fault)
}

/// Whether `written` is `name`, in any case and with `_` for `-`.
pub(super) fn spells(written: &str, name: &str) -> bool {
    let fold = |byte: u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
    written.bytes().map(fold).eq(name.bytes().map(fold))
}

/// The key or the index `step` of `node`.
pub(super) fn child<'a, 'i>(node: &'a Node<'i>, step: &str) -> Option<&'a Node<'i>> {
    match node.get_ref() {
        DeValue::Table(table) => {
            table.get(step).or_else(|| table.iter().find(|(key, _)| spells(key.get_ref(), step)).map(|(_, node)| node))
        }
        DeValue::Array(array) => array.get(step.parse::<usize>().ok()?),
        _ => None,
    }
}

/// The unquoted word around byte `at`.
fn word_at(text: &str, at: usize) -> Range<usize> {
    let at = text.floor_char_boundary(at);
    let ends_word = |c: char| c.is_ascii_whitespace() || "=,[]{}#".contains(c);
    text[..at].rfind(ends_word).map_or(0, |before| before + 1)
        ..text[at..].find(ends_word).map_or(text.len(), |n| at + n)
}

pub(super) fn legacy_encoding() -> Fault {
    Fault::new("this text is in a legacy encoding, and nothing tells which").help("save the file as UTF-8")
}

fn advise(text: &str, fault: Fault) -> Fault {
    let Some(span) = fault.span.clone() else { return fault };
    let word = word_at(text, span.start);
    let start = text[..word.start].rfind('\n').map_or(0, |newline| newline + 1);
    let line = text[start..].lines().next().unwrap_or_default();
    let (before, value) = (&text[start..word.start], &text[word.clone()]);
    let code = line.split('#').next().unwrap_or_default();
    let stray = |is_stray: fn(char) -> bool| {
        let (at, c) = code.char_indices().find(|&(_, c)| is_stray(c))?;
        Some((c, start + at..start + at + c.len_utf8()))
    };

    if let Some((_, span)) = stray(|c| c == char::REPLACEMENT_CHARACTER) {
        legacy_encoding().at(span)
    } else if let Some((_, span)) = stray(|c| "“”„‘’«»".contains(c)) {
        Fault::new("this is a typographic quote").help("replace it with a straight one: \"").at(span)
    } else if let Some((c, span)) = stray(|c| !c.is_ascii() && (c.is_whitespace() || "\u{200b}\u{feff}".contains(c))) {
        Fault::new(format!("this is the invisible character U+{:04X}", u32::from(c)))
            .help("replace it with an ordinary space")
            .at(span)
    } else if line.trim_start().starts_with([';', '!', '/']) {
        fault.help("a comment starts with #")
    } else if fault.message.contains("duplicate key") {
        Fault::new(format!("`{}` is set twice", text.get(span.clone()).unwrap_or(value))).at(span)
    } else if ["yes", "no", "on", "off"].iter().any(|word| value.eq_ignore_ascii_case(word)) {
        Fault::new("this word needs quotes, or is meant as a switch").help("a switch is true or false").at(word)
    } else if !before.contains('=') && !before.trim().is_empty() || !code.contains(['=', '[', ']', ',', '"']) {
        fault.help("a setting is written as: key = value")
    } else if value.contains([';']) {
        fault.help("a line does not end with a semicolon")
    } else if before.contains('=') && before.trim_end().ends_with(['=', '[', ',']) && is_bare_text(value) {
        Fault::new("this value needs quotes")
            .help("put \" before and after anything but a number, true or false")
            .at(word)
    } else {
        fault
    }
}

fn is_bare_text(word: &str) -> bool {
    !word.contains(['"', '\'']) && word.contains(|c: char| !c.is_ascii_digit())
}
