//! Prefix-list files: a range a line, or what bgpq4 writes for Cisco (its default), for BIRD (`-b`) or as JSON (`-j`).
//!
//! These files are made by scripts, and a set that silently shrinks rejects a customer's routes. So whatever shows
//! that the script failed is an error: no output, or a list that is not closed.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::PrefixRange;
use crate::Prefix;

pub(super) fn parse(text: &str) -> Result<Vec<PrefixRange>, String> {
    match text.trim_start().chars().next() {
        None => Err("the file is empty. If the set is meant to be, say so in a comment".into()),
        Some('{') => json(text),
        Some(_) => lines(text),
    }
}

fn json(text: &str) -> Result<Vec<PrefixRange>, String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "kebab-case", deny_unknown_fields)]
    struct Entry {
        prefix: Prefix,
        #[serde(default, rename = "exact")]
        _exact: bool,
        greater_equal: Option<u8>,
        less_equal: Option<u8>,
    }
    let lists: BTreeMap<String, Vec<Entry>> = serde_json::from_str(text).map_err(|error| error.to_string())?;
    lists
        .values()
        .flatten()
        .map(|entry| PrefixRange::new(entry.prefix, entry.greater_equal, entry.less_equal))
        .collect()
}

fn lines(text: &str) -> Result<Vec<PrefixRange>, String> {
    let mut reader = Reader::default();
    for (index, line) in text.lines().enumerate() {
        let content = line.split(['#', '!']).next().unwrap_or_default().trim().to_ascii_lowercase();
        reader.line(&content).map_err(|error| format!("line {}: {error}", index + 1))?;
    }
    if reader.in_brackets {
        return Err("the list has no closing `];`, so the file was cut short".into());
    }
    Ok(reader.ranges)
}

#[derive(Default)]
struct Reader {
    ranges: Vec<PrefixRange>,
    in_brackets: bool,
    /// The Cisco list at hand has had a `deny`, which means nothing only if no `permit` follows.
    denied: bool,
}

impl Reader {
    fn line(&mut self, line: &str) -> Result<(), String> {
        let words: Vec<&str> = line.split_whitespace().collect();
        match words[..] {
            [] | ["ip" | "ipv6", "prefix-list", _, "description", ..] => {}
            ["no", "ip" | "ipv6", "prefix-list", _] => self.denied = false,
            ["ip" | "ipv6", "prefix-list", _, "seq", _, action, ref range @ ..]
            | ["ip" | "ipv6", "prefix-list", _, action, ref range @ ..] => match action {
                "deny" => self.denied = true,
                "permit" if self.denied => return Err("a set cannot have a `permit` after a `deny`".into()),
                "permit" => self.ranges.push(range.join(" ").parse()?),
                _ => return Err(format!("expected `permit` or `deny`, and found {action:?}")),
            },
            [.., "=", "["] => self.in_brackets = true,
            ["];"] => self.in_brackets = false,
            _ => self.ranges.push(line.trim_end_matches([',', ';']).parse()?),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_gives_the_same_set() {
        let plain = parse("192.0.2.0/24 # one\n\n10.0.0.0/8 ge 16 le 24\n").unwrap();
        assert_eq!(plain.len(), 2);
        for text in [
            "no ip prefix-list NN\nip prefix-list NN permit 192.0.2.0/24\n\
             ip prefix-list NN seq 2 permit 10.0.0.0/8 ge 16 le 24\n",
            "define NN = [\n    192.0.2.0/24,\n    10.0.0.0/8{16,24}\n];\n",
            r#"{ "NN": [ { "prefix": "192.0.2.0\/24", "exact": true },
                { "prefix": "10.0.0.0\/8", "exact": false, "greater-equal": 16, "less-equal": 24 } ] }"#,
        ] {
            assert_eq!(parse(text).unwrap(), plain, "{text}");
        }
    }

    #[test]
    fn the_list_of_an_as_without_routes_is_an_empty_set() {
        let text = "no ip prefix-list NN\n! generated prefix-list NN is empty\nip prefix-list NN deny 0.0.0.0/0\n";
        assert_eq!(parse(text).unwrap(), []);
    }

    #[test]
    fn a_file_that_would_be_misread_is_refused_with_the_cause() {
        for (text, cause) in [
            (" \n", "is empty"),
            ("NN = [\n192.0.2.0/24,\n", "cut short"),
            (r#"{ "NN": [ { "prefix": "192.0.2.0\/24" },"#, "EOF"),
            ("192.0.2.0/24\n10.0.0.1/8\n", "line 2: 10.0.0.1/8 has host bits"),
            ("ip prefix-list A deny 10.0.0.0/8\nip prefix-list A permit 0.0.0.0/0 le 24", "line 2: a set cannot"),
            ("192.0.2.0/24, 10.0.0.0/8", "line 1"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
