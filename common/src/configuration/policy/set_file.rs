//! What the files of prefix sets and AS sets have in common.
//!
//! These files are made by scripts, and a set that silently shrinks rejects a customer's routes. So whatever shows
//! that the script failed is an error: no output, or a list that is not closed.

use std::fmt;
use std::marker::PhantomData;
use std::path::Path;

use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer as _, Visitor};

use crate::configuration::{memory, read_text};

/// The most entries in one set, before [`memory::scale`]. The whole Internet has about 1,300,000 prefixes.
const MAX_ENTRIES: usize = 5_000_000;
/// The longest line, without its comment.
const MAX_LINE_BYTES: usize = 1 << 20;

/// The entries of one set.
pub(super) struct Entries<T>(pub Vec<T>);

impl<T> Entries<T> {
    pub fn push(&mut self, entry: T) -> Result<(), String> {
        if self.0.len() >= MAX_ENTRIES * memory::scale() {
            return Err(format!("the set has more than {} entries, which is the limit", self.0.len()));
        }
        self.0.push(entry);
        Ok(())
    }
}

/// Gives `parse` the text of a file, and puts the file's name in front of any error.
pub(super) fn read(
    path: &Path,
    may_be_empty: bool,
    parse: impl FnOnce(&str) -> Result<(), String>,
) -> Result<(), String> {
    let text = read_text(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let outcome = match text.trim().is_empty() && !may_be_empty {
        true => Err("the file is empty. If it is meant to be, give the set `may-be-empty = true`".into()),
        false => parse(&text),
    };
    outcome.map_err(|error| format!("{}: {error}", path.display()))
}

/// Like [`read`] for an IRR object's file, which is missing until the first refresh.
pub(super) fn read_if_present(path: &Path, parse: impl FnOnce(&str) -> Result<(), String>) -> Result<(), String> {
    if path.try_exists().is_ok_and(|exists| !exists) { Ok(()) } else { read(path, false, parse) }
}

/// Visits each line in lower case, without its comment, and passes over the brackets of a BIRD list.
pub(super) fn lines(text: &str, mut visit: impl FnMut(&str) -> Result<(), String>) -> Result<(), String> {
    let mut in_brackets = false;
    for (index, line) in text.lines().enumerate() {
        let content = line.split(['#', '!']).next().unwrap_or_default().trim();
        let outcome = match content.strip_suffix('[') {
            _ if content.is_empty() => Ok(()),
            _ if content.len() > MAX_LINE_BYTES => Err(format!("it is longer than {} MiB", MAX_LINE_BYTES >> 20)),
            Some(name) if name.trim_end().ends_with('=') => {
                in_brackets = true;
                Ok(())
            }
            _ if content == "];" => {
                in_brackets = false;
                Ok(())
            }
            _ => visit(&content.to_ascii_lowercase()),
        };
        outcome.map_err(|error| format!("line {}: {error}", index + 1))?;
    }
    if in_brackets { Err("the list has no closing `];`, so the file was cut short".into()) } else { Ok(()) }
}

/// Visits each entry of bgpq4's JSON, which is an object of named lists.
pub(super) fn json<T: DeserializeOwned>(
    text: &str,
    mut visit: impl FnMut(T) -> Result<(), String>,
) -> Result<(), String> {
    // An error quotes the text that it is about.
    if text.split('"').skip(1).step_by(2).any(|quoted| quoted.len() > MAX_LINE_BYTES) {
        return Err(format!("it has a value that is longer than {} MiB", MAX_LINE_BYTES >> 20));
    }
    let mut reader = serde_json::Deserializer::from_str(text);
    let lists = Lists(&mut visit, PhantomData);
    reader.deserialize_map(lists).and_then(|()| reader.end()).map_err(|error| error.to_string())
}

/// Reads the object or one of its lists, and keeps nothing.
struct Lists<'a, T>(&'a mut dyn FnMut(T) -> Result<(), String>, PhantomData<T>);

impl<'de, T: DeserializeOwned> Visitor<'de> for Lists<'_, T> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a named list, as `bgpq4 -j` writes it")
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut lists: A) -> Result<(), A::Error> {
        while lists.next_key::<de::IgnoredAny>()?.is_some() {
            lists.next_value_seed(Lists(&mut *self.0, PhantomData))?;
        }
        Ok(())
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while let Some(entry) = entries.next_element()? {
            self.0(entry).map_err(de::Error::custom)?;
        }
        Ok(())
    }
}

impl<'de, T: DeserializeOwned> DeserializeSeed<'de> for Lists<'_, T> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, list: D) -> Result<(), D::Error> {
        list.deserialize_seq(self)
    }
}
