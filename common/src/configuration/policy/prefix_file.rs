//! Prefix-list files: a range a line, or what bgpq4 writes for Cisco (its default), for BIRD (`-b`) or as JSON (`-j`).

use serde::Deserialize;

use super::PrefixRange;
use super::set_file::{self, Entries};
use crate::Prefix;

/// No range, in any of the formats, has more words than this.
const MAX_WORDS: usize = 16;

pub(super) fn parse(text: &str, ranges: &mut Entries<PrefixRange>) -> Result<(), String> {
    if text.trim_start().starts_with('{') { json(text, ranges) } else { lines(text, ranges) }
}

fn json(text: &str, ranges: &mut Entries<PrefixRange>) -> Result<(), String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "kebab-case", deny_unknown_fields)]
    struct Entry {
        prefix: Prefix,
        #[serde(default, rename = "exact")]
        _exact: bool,
        greater_equal: Option<u8>,
        less_equal: Option<u8>,
    }
    set_file::json(text, |it: Entry| ranges.push(PrefixRange::new(it.prefix, it.greater_equal, it.less_equal)?))
}

fn lines(text: &str, ranges: &mut Entries<PrefixRange>) -> Result<(), String> {
    // The Cisco list at hand has had a `deny`, which means nothing only if no `permit` follows.
    let mut denied = false;
    set_file::lines(text, |line| {
        let words: Vec<&str> = line.split_whitespace().take(MAX_WORDS).collect();
        match words[..] {
            ["ip" | "ipv6", "prefix-list", _, "description", ..] => {}
            ["no", "ip" | "ipv6", "prefix-list", _] => denied = false,
            ["ip" | "ipv6", "prefix-list", _, "seq", _, action, ref range @ ..]
            | ["ip" | "ipv6", "prefix-list", _, action, ref range @ ..] => match action {
                "deny" => denied = true,
                "permit" if denied => return Err("a set cannot have a `permit` after a `deny`".into()),
                "permit" => ranges.push(range.join(" ").parse()?)?,
                _ => return Err(format!("expected `permit` or `deny`, and found {action:?}")),
            },
            _ => ranges.push(line.trim_end_matches([',', ';']).parse()?)?,
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Vec<PrefixRange>, String> {
        let mut ranges = Entries(Vec::new());
        super::parse(text, &mut ranges).map(|()| ranges.0)
    }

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
