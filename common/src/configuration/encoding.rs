//! Turns a file, as any editor saved it, into text. Every file that a person writes for us is read here.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// The largest file that is read. A prefix list for the whole Internet in UTF-16 is about 50 MB.
pub(super) const MAX_BYTES: usize = 256 << 20;

/// Reads a text file: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any kind of line end.
///
/// Lines end in `\n` in the result. Bytes of a legacy code page become U+FFFD, as nothing tells which page was meant.
/// That is harmless in a comment, and a parser must refuse it anywhere else.
///
/// # Errors
/// Those of reading the file, and `InvalidData` if it is too large or is not text.
pub fn read_text(path: &Path) -> io::Result<String> {
    let file = File::open(path)?;
    let mut bytes = Vec::with_capacity(file.metadata()?.len().min(MAX_BYTES as u64) as usize + 1);
    file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_BYTES {
        return Err(invalid(format!("the file is larger than {} MiB", MAX_BYTES >> 20)));
    }
    decode_text(&bytes)
}

/// [`read_text`] for bytes that are already in memory.
pub fn decode_text(bytes: &[u8]) -> io::Result<String> {
    // Without a mark, the zero bytes around a first character in ASCII give the width and the byte order away.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    if text.contains('\0') {
        return Err(invalid("this is not a text file, or it mixes two encodings".into()));
    }
    Ok(tidy(text))
}

/// Settles line ends, and drops the marks that joining files leaves at the start of a line and DOS at the end.
fn tidy(mut text: String) -> String {
    if text.contains('\r') || text.contains('\u{feff}') {
        let (mut tidied, mut rest) = (String::with_capacity(text.len()), text.as_str());
        while let Some(end) = rest.find(['\r', '\n']) {
            tidied += rest[..end].trim_start_matches('\u{feff}');
            tidied.push('\n');
            let longer = ["\r\r\n", "\r\n"].into_iter().find(|longer| rest[end..].starts_with(longer));
            rest = &rest[end + longer.map_or(1, str::len)..];
        }
        text = tidied + rest.trim_start_matches('\u{feff}');
    }
    text.truncate(text.trim_end_matches('\x1a').len());
    text
}

/// Each byte that is not UTF-8 grows to three, so a large file that is not text is refused before it does.
fn utf8(bytes: &[u8]) -> io::Result<String> {
    if bytes.utf8_chunks().nth(MAX_BYTES / 16).is_some() {
        return Err(invalid("this is not a text file in UTF-8, UTF-16 or UTF-32".into()));
    }
    Ok(String::from_utf8_lossy(bytes).into_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<String> {
    let (units, []) = bytes.as_chunks() else { return Err(cut_short("UTF-16")) };
    Ok(char::decode_utf16(units.iter().copied().map(unit)).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect())
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> io::Result<String> {
    let (units, []) = bytes.as_chunks() else { return Err(cut_short("UTF-32")) };
    Ok(units.iter().map(|&bytes| char::from_u32(unit(bytes)).unwrap_or(char::REPLACEMENT_CHARACTER)).collect())
}

fn cut_short(encoding: &str) -> io::Error {
    invalid(format!("the file starts as {encoding} but ends in the middle of a character"))
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const TEXT: &str = "# Zürich 🦅\nasn = 1\n";

    #[test]
    fn every_unicode_encoding_and_line_end_gives_the_same_text() {
        for mark in ["", "\u{feff}"] {
            for line_end in ["\n", "\r\n", "\r", "\r\r\n"] {
                let saved = format!("{mark}{}", TEXT.replace('\n', line_end));
                let encodings: [Vec<u8>; 5] = [
                    saved.bytes().collect(),
                    saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    saved.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
                    saved.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
                ];
                for bytes in encodings {
                    assert_eq!(decode_text(&bytes).unwrap(), TEXT, "{bytes:x?}");
                }
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_marked_and_not_guessed() {
        assert_eq!(decode_text(b"# Z\xfcrich\n").unwrap(), "# Z\u{fffd}rich\n");
    }

    #[test]
    fn a_line_appended_in_another_encoding_is_refused() {
        assert!(decode_text(b"asn = 1\ni\0d\0").unwrap_err().to_string().contains("mixes two encodings"));
        assert!(decode_text(b"\xff\xfea\0b").unwrap_err().to_string().contains("UTF-16"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn any_bytes_give_an_error_or_text_with_plain_line_ends(bytes: Vec<u8>) {
            prop_assert!(!decode_text(&bytes).unwrap_or_default().contains(['\r', '\0']));
        }
    }
}
