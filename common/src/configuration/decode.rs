//! Feeds the TOML tree to the schema's `Deserialize`.
//!
//! The toml crate can do that itself. Doing it here gives us the schema's own lists of keys and keywords as each
//! value is read, which lets any of them be written in any case and lets an error suggest the one that was meant.

use std::collections::BTreeSet;
use std::fmt;

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, DeserializeSeed, Expected, Unexpected, Visitor};
use toml::Spanned;
use toml::de::{DeString, DeValue};

use super::error::Fault;
use super::syntax::{Node, legacy_encoding, spells};

/// Stands for the key in a message, until the value that has one fills it in.
const KEY: &str = "\0";

pub(super) fn decode<T: de::DeserializeOwned>(root: &Node<'_>) -> Result<T, Fault> {
    decode_key("", root)
}

/// Like [`decode`], for the value of `key`.
pub(super) fn decode_key<T: de::DeserializeOwned>(key: &str, node: &Node<'_>) -> Result<T, Fault> {
    read(std::marker::PhantomData, key, node, &BTreeSet::new())
}

/// Like [`decode`], as if the keys that start at the places in `omitted` were not there.
pub(super) fn decode_omitting<T: de::DeserializeOwned>(root: &Node<'_>, omitted: &BTreeSet<usize>) -> Result<T, Fault> {
    read(std::marker::PhantomData, "", root, omitted)
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Fault {}

impl de::Error for Fault {
    fn custom<T: fmt::Display>(message: T) -> Self {
        let message = message.to_string();
        let wanted = match message.as_str() {
            "invalid IP address syntax" => "an IP address, such as \"192.0.2.1\" or \"2001:db8::1\"",
            "invalid IPv4 address syntax" => "an IPv4 address, such as \"192.0.2.1\"",
            "invalid socket address syntax" => "an address and a port, such as \"127.0.0.1:9179\" or \"[::1]:9179\"",
            _ => return Fault::new(message),
        };
        Fault::new(format!("`{KEY}` must be {wanted}"))
    }

    // The value is left out of these messages, since it may be a secret.
    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let expected = expected.to_string();
        let wanted = match expected.as_str() {
            "u8" => "a whole number from 0 to 255",
            "u16" => "a whole number from 0 to 65535",
            "u32" => "a whole number from 0 to 4294967295",
            "u64" | "usize" => "a whole number",
            "a boolean" => "true or false",
            "a string" | "path string" => "text in quotes",
            "IP address" | "IPv4 address" | "socket address" => "an address in quotes",
            "a sequence" => "a list",
            other if other == "a map" || other.starts_with("struct ") => "a table",
            other => other,
        };
        let fault = Fault::new(format!("`{KEY}` must be {wanted}"));
        match (found, wanted) {
            (Unexpected::Map, "a list") => fault.help("write the table's name in double brackets, as in [[neighbor]]"),
            (Unexpected::Seq, "a table") => fault.help("there is only one, so write its name in single brackets"),
            (_, "a list") => fault.help("put [ and ] around it, even if it has one entry"),
            (Unexpected::Str(_), _) if wanted == "true or false" || wanted.starts_with("a whole number") => {
                fault.help("write it without quotes or a unit")
            }
            _ => fault,
        }
    }

    fn invalid_value(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::invalid_type(Unexpected::Unit, expected)
    }

    fn unknown_variant(word: &str, choices: &'static [&'static str]) -> Self {
        Fault::new(format!("`{KEY}` cannot be {word:?}")).suggest(word, choices.iter().copied())
    }

    fn unknown_field(key: &str, keys: &'static [&'static str]) -> Self {
        let fault = Fault { unknown_key: true, ..Fault::new(format!("unknown key `{key}` in `{KEY}`")) };
        if spells(key, "include") {
            return fault.help("`include` must stand before the first table");
        }
        match OTHER_ROUTERS.iter().find(|(theirs, ours)| spells(key, theirs) && keys.contains(ours)) {
            Some((_, ours)) => fault.suggest(ours, [*ours]),
            None => fault.suggest(key, keys.iter().copied()),
        }
    }

    fn missing_field(key: &'static str) -> Self {
        Fault::new(format!("`{KEY}` needs `{key}`"))
    }

    fn duplicate_field(key: &'static str) -> Self {
        Fault::new(format!("`{key}` is set twice"))
    }
}

/// Keys that people bring from other routers, which look nothing like ours.
const OTHER_ROUTERS: &[(&str, &str)] = &[
    ("remote-as", "asn"),
    ("peer-as", "asn"),
    ("local-as", "asn"),
    ("router-id", "id"),
    ("network", "announce"),
    ("networks", "announce"),
    ("peer", "neighbor"),
    ("peer-group", "group"),
    ("ip", "address"),
    ("hold-time", "hold-seconds"),
    ("update-source", "local-address"),
    ("ebgp-multihop", "multihop"),
    ("next-hop", "via"),
    ("gateway", "via"),
    ("shutdown", "disabled"),
    ("role", "relationship"),
    ("md5", "password"),
    ("md5-password", "password"),
    ("tcp-md5", "password"),
    ("secret", "password"),
    ("key", "password"),
    ("auth-password", "password"),
    ("authentication-key", "password"),
];

#[derive(Clone, Copy)]
struct Value<'a> {
    /// The key that it, or the list that it is in, has in its table.
    key: &'a str,
    node: &'a Node<'a>,
    /// The schema's spelling of its keys, if it is a table, or of its choices.
    names: &'static [&'static str],
    omitted: &'a BTreeSet<usize>,
}

impl<'a> Value<'a> {
    fn place(self, mut fault: Fault) -> Fault {
        fault.message = match self.key {
            "" => fault.message.replace(&format!("`{KEY}`"), "the file"),
            key => fault.message.replace(KEY, key),
        };
        if self.key.is_empty() { fault } else { fault.at(self.node.span()) }
    }

    /// `text` as the schema spells it.
    fn word(self, text: &'a str) -> Result<StrDeserializer<'a, Fault>, Fault> {
        Ok(StrDeserializer::new(self.names.iter().find(|name| spells(text, name)).copied().unwrap_or(legible(text)?)))
    }

    fn entries(self, table: &'a toml::de::DeTable<'a>) -> Entries<'a> {
        // In the file's order, so that the first error reported is the first one there.
        let mut rest = Vec::from_iter(table.iter().filter(|(key, _)| !self.omitted.contains(&key.span().start)));
        rest.sort_by_key(|(key, _)| std::cmp::Reverse(key.span().start));
        Entries { table: self, rest, current: None }
    }
}

/// Other programs take a link-local address with its link, as in `fe80::1%eth0`, and our own commands do too.
fn hint_at_zone(fault: Fault, text: &str) -> Fault {
    match text.split_once('%') {
        Some((address, link)) if address.parse::<std::net::Ipv6Addr>().is_ok() => {
            fault.help(format!("write {address:?}, and give the link its own key: interface = {link:?}"))
        }
        _ => fault,
    }
}

fn legible(text: &str) -> Result<&str, Fault> {
    if text.contains(char::REPLACEMENT_CHARACTER) { Err(legacy_encoding()) } else { Ok(text) }
}

impl<'de> de::Deserializer<'de> for Value<'_> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.node.get_ref() {
            DeValue::String(text) => {
                legible(text).and_then(|text| visitor.visit_str(text)).map_err(|fault| hint_at_zone(fault, text))
            }
            DeValue::Integer(number) => match i64::from_str_radix(number.as_str(), number.radix()) {
                Ok(number) => visitor.visit_i64(number),
                Err(_) => Err(Fault::new("this number is too large")),
            },
            DeValue::Float(number) => visitor.visit_f64(number.as_str().parse().unwrap_or(f64::NAN)),
            DeValue::Boolean(value) => visitor.visit_bool(*value),
            DeValue::Datetime(_) => Err(Fault::new("this value needs quotes")),
            DeValue::Array(items) => visitor.visit_seq(Items { list: self, rest: items.iter() }),
            DeValue::Table(table) => visitor.visit_map(self.entries(table)),
        }
        .map_err(|fault| self.place(fault))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        // Serde would fill a struct from a list, field by field.
        if self.node.get_ref().is_array() {
            return Err(self.place(de::Error::invalid_type(Unexpected::Seq, &visitor)));
        }
        Value { names, ..self }.deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let value = Value { names, ..self };
        match self.node.get_ref() {
            DeValue::String(text) => value.word(text).and_then(|word| visitor.visit_enum(word)),
            DeValue::Table(table) if table.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(value.entries(table)))
            }
            _ => Err(Fault::new(format!("`{KEY}` must be a word in quotes")).suggest("", names.iter().copied())),
        }
        .map_err(|fault| self.place(fault))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct seq tuple
        tuple_struct map identifier ignored_any
    }
}

/// Reads one value. A type may find fault with it after its visitor has returned, so it is placed here too.
fn read<'de, S: DeserializeSeed<'de>>(
    seed: S,
    key: &str,
    node: &Node<'_>,
    omitted: &BTreeSet<usize>,
) -> Result<S::Value, Fault> {
    let value = Value { key, node, names: &[], omitted };
    seed.deserialize(value).map_err(|fault| value.place(fault))
}

struct Items<'a> {
    list: Value<'a>,
    rest: std::slice::Iter<'a, Node<'a>>,
}

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Fault> {
        self.rest.next().map(|node| read(seed, self.list.key, node, self.list.omitted)).transpose()
    }
}

type Entry<'a> = (&'a Spanned<DeString<'a>>, &'a Node<'a>);

struct Entries<'a> {
    table: Value<'a>,
    rest: Vec<Entry<'a>>,
    current: Option<Entry<'a>>,
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Fault> {
        self.current = self.rest.pop();
        let Some((key, _)) = self.current else { return Ok(None) };
        let read = self.table.word(key.get_ref()).and_then(|word| seed.deserialize(word));
        read.map(Some).map_err(|fault| fault.at(key.span()))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        let (key, node) = self.current.take().ok_or_else(|| Fault::new("a value has no key"))?;
        read(seed, key.get_ref(), node, self.table.omitted)
    }
}
