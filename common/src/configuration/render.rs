//! Writes a configuration's tree back as one TOML document, without its secrets.

use std::fmt;
use std::sync::Arc;

use toml::de::{DeTable, DeValue};

use super::syntax::{Node, spells};

/// What stands in the place of a password.
const HIDDEN: &str = "\"(hidden)\"";

/// The text of a configuration. It says nothing that the other fields do not, so it never tells two apart.
#[derive(Clone, Default)]
pub(super) struct Rendered(pub Arc<str>);

impl PartialEq for Rendered {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Rendered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

impl Rendered {
    pub fn new(root: &Node<'_>) -> Rendered {
        let mut out = String::new();
        root.get_ref().as_table().into_iter().for_each(|table| write_table(&mut out, "", table));
        Rendered(out.trim_start().into())
    }
}

/// A table's keys and values, in the order of the files.
fn entries<'a, 'i>(table: &'a DeTable<'i>) -> Vec<(&'a str, &'a DeValue<'i>)> {
    let mut entries = Vec::from_iter(table.iter());
    entries.sort_by_key(|(key, _)| key.span().start);
    entries.into_iter().map(|(key, node)| (&**key.get_ref(), node.get_ref())).collect()
}

/// Whether a value is written under headers, as a table or a list of tables is.
fn is_section(value: &DeValue<'_>) -> bool {
    match value {
        DeValue::Array(items) => !items.is_empty() && items.iter().all(|item| item.get_ref().is_table()),
        other => other.is_table(),
    }
}

/// Writes the table at `path` and all below it. The tables within an item of a list are written inline.
fn write_table(out: &mut String, path: &str, table: &DeTable<'_>) {
    let (sections, plain): (Vec<_>, Vec<_>) = entries(table).into_iter().partition(|(_, value)| is_section(value));
    if !path.is_empty() && (sections.is_empty() || !plain.is_empty()) {
        *out += &format!("\n[{path}]\n");
    }
    out.extend(plain.into_iter().map(|entry| pair(entry) + "\n"));
    for (name, value) in sections {
        let path = if path.is_empty() { key(name) } else { format!("{path}.{}", key(name)) };
        value.as_table().into_iter().for_each(|table| write_table(out, &path, table));
        for item in value.as_array().into_iter().flatten().filter_map(|item| item.get_ref().as_table()) {
            *out += &format!("\n[[{path}]]\n");
            out.extend(entries(item).into_iter().map(|entry| pair(entry) + "\n"));
        }
    }
}

fn pair((name, value): (&str, &DeValue<'_>)) -> String {
    format!("{} = {}", key(name), if spells(name, "password") { HIDDEN.into() } else { inline(value) })
}

fn inline(value: &DeValue<'_>) -> String {
    match value {
        DeValue::String(text) => quoted(text),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(value) => value.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(items) => {
            format!("[{}]", Vec::from_iter(items.iter().map(|it| inline(it.get_ref()))).join(", "))
        }
        DeValue::Table(table) if table.is_empty() => "{}".into(),
        DeValue::Table(table) => format!("{{ {} }}", Vec::from_iter(entries(table).into_iter().map(pair)).join(", ")),
    }
}

fn key(name: &str) -> String {
    let is_bare = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if is_bare { name.into() } else { quoted(name) }
}

/// Whatever a terminal would not show as it is becomes an escape, which TOML reads back.
fn quoted(text: &str) -> String {
    let mut out = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => out.extend(['\\', character]),
            ' '..='~' => out.push(character),
            _ if character.is_alphanumeric() => out.push(character),
            '\0'..='\u{ffff}' => out += &format!("\\u{:04X}", u32::from(character)),
            _ => out += &format!("\\U{:08X}", u32::from(character)),
        }
    }
    out + "\""
}

#[cfg(test)]
mod tests {
    use crate::configuration::Config;

    const FILE: &str = r#"
        neighbor = [{ address = '10.0.0.2', asn = 0x10, group = 'a.b', description = "é \"\\ \n\u001b[2J \u202e 🦅" }]
        format-version = 1
        router = { asn = 65_000, id = '10.0.0.1', announce = [] }
        rpki.caches = ['127.0.0.1:323']
        [kernel]
        [group.'a.b']
        import = 'in'
        [policy]
        empty = []
        in = [{ match = { prefix = ['10.0.0.0/8+'] }, set = { med = 5 }, action = 'accept' }, { action = 'reject' }]
        [dataplane]
        interfaces = ['eth0']
        [dataplane.interface.eth0]
    "#;

    #[test]
    fn the_text_loads_as_the_same_configuration() {
        let config = Config::parse(FILE).unwrap();
        let again = Config::parse(config.text()).unwrap_or_else(|error| panic!("{error}\n{}", config.text()));
        assert_eq!((&again, again.text()), (&config, config.text()));
        assert!(!config.text().contains(['\x1b', '\u{202e}']));
    }

    #[test]
    fn no_way_of_writing_a_password_shows_it() {
        let neighbor = "[[neighbor]]\naddress = '10.0.0.2'\nasn = 2";
        for tables in [
            format!("{neighbor}\npassword = 'sesame' # sesame"),
            format!("{neighbor}\n\"password\" = \'\'\'sesame\'\'\'"),
            "group.g.password = 'sesame'".into(),
            "group = { g = { password = 'sesame' } }".into(),
            "neighbor = [{ address = '10.0.0.2', asn = 2, password = 'sesame' }]".into(),
        ] {
            let config = Config::parse(&format!("router = {{ asn = 1, id = '10.0.0.1' }}\n{tables}")).unwrap();
            assert!(config.text().contains("password = \"(hidden)\"") && !config.text().contains("sesame"), "{tables}");
        }
    }
}
