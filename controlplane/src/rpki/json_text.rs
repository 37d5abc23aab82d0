//! Turns the bytes of a JSON file into UTF-8 as they are read, and bounds the memory that a parser can need for them.
//!
//! An RPKI file may be a gigabyte long, so it is never held whole, as `configuration::read_text` would hold it.

use std::io::{self, BufRead, ErrorKind, Read};

/// The longest string, in bytes. A BGPsec key has about 130.
const MAX_STRING: usize = 65_536;
/// How deep lists and objects may be nested.
const MAX_DEPTH: usize = 64;
/// How many bytes of the file are decoded at a time. Every width of code unit divides it.
const CHUNK: u64 = 65_536;

/// The width of a code unit in bytes, and whether its most significant byte comes first.
#[derive(Clone, Copy)]
struct Encoding {
    width: usize,
    big_endian: bool,
}

/// A reader of UTF-8, UTF-16 or UTF-32 that gives UTF-8.
pub(super) struct JsonText<R> {
    source: R,
    encoding: Encoding,
    /// Decoded text, of which `position` bytes have been read.
    text: Vec<u8>,
    position: usize,
    /// The length so far of the string that the text is in, if it is in one.
    string: Option<usize>,
    after_backslash: bool,
    depth: usize,
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, message.into())
}

impl<R: BufRead> JsonText<R> {
    /// Finds the encoding from a byte-order mark or, without one, from the zero bytes around the first character.
    pub fn new(mut source: R) -> io::Result<JsonText<R>> {
        let (width, big_endian) = match source.fill_buf()? {
            [] => return Err(invalid("the file is empty")),
            [0x1f, 0x8b, ..] | [b'B', b'Z', b'h', ..] | [0xfd, b'7', b'z', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
                return Err(invalid("the file is compressed; unpack it"));
            }
            [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => (4, false),
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => (4, true),
            [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
            [0xfe, 0xff, ..] | [0, _, ..] => (2, true),
            _ => (1, false),
        };
        let encoding = Encoding { width, big_endian };
        let mut json = JsonText {
            source,
            encoding,
            text: Vec::new(),
            position: 0,
            string: None,
            after_backslash: false,
            depth: 0,
        };
        json.refill()?;
        match json.text.trim_ascii_start() {
            [] | [b'{', ..] => Ok(json),
            _ => Err(invalid("the file is not a JSON object; use the validator's JSON output, not CSV or another")),
        }
    }

    fn refill(&mut self) -> io::Result<()> {
        let Encoding { width, big_endian } = self.encoding;
        self.position = 0;
        self.text.clear();
        self.source.by_ref().take(CHUNK).read_to_end(&mut self.text)?;
        if width > 1 {
            if !self.text.len().is_multiple_of(width) {
                return Err(invalid(format!("the file starts as UTF-{} but ends inside a character", width * 8)));
            }
            // All that we use of the file is ASCII, so any other code unit only has to keep its place.
            let ascii = |unit: &[u8]| match (big_endian, unit) {
                (true, [high @ .., low]) | (false, [low, high @ ..]) if high.iter().all(|&byte| byte == 0) => *low,
                _ => u8::MAX,
            };
            self.text = self.text.chunks(width).map(ascii).collect();
        }
        self.scan()
    }

    /// Enforces the limits, and replaces the bytes that are not ASCII. Within a string they may be of any code page.
    /// Outside one they are byte-order marks or no-break spaces, which count as white space.
    fn scan(&mut self) -> io::Result<()> {
        for byte in &mut self.text {
            match (&mut self.string, *byte) {
                (_, 0) => return Err(invalid("this is not a text file, or it mixes two encodings")),
                (Some(MAX_STRING), _) => return Err(invalid(format!("a string is longer than {MAX_STRING} bytes"))),
                (Some(_), b'"') if !self.after_backslash => self.string = None,
                (Some(length), other) => {
                    *length += 1;
                    self.after_backslash = other == b'\\' && !self.after_backslash;
                    *byte = if other.is_ascii() { other } else { b'?' };
                }
                (None, b'"') => self.string = Some(0),
                (None, b'[' | b'{') if self.depth == MAX_DEPTH => {
                    return Err(invalid(format!("the file is nested more than {MAX_DEPTH} deep")));
                }
                (None, b'[' | b'{') => self.depth += 1,
                (None, b']' | b'}') => self.depth = self.depth.saturating_sub(1),
                // DOS ends a file with 0x1a.
                (None, 0x1a | 0x80..) => *byte = b' ',
                (None, _) => {}
            }
        }
        Ok(())
    }
}

impl<R: BufRead> Read for JsonText<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.position == self.text.len() {
            self.refill()?;
        }
        let count = (&self.text[self.position..]).read(buffer)?;
        self.position += count;
        Ok(count)
    }
}
