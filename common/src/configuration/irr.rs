//! Sets that come from an Internet Routing Registry.
//!
//! The router never asks a registry. `peregrine irr refresh` does, and keeps each answer in a file that loading reads.

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;

use crate::text::clipped;

/// A set whose name starts with this needs no table: the rest of the name is its object.
pub(super) const NAME_PREFIX: &str = "irr:";

/// The `[irr]` table.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Irr {
    /// An IRRd server, as `host` or `host:port`. The default is bgpq4's.
    pub server: Option<String>,
    /// The registries to believe, such as `RIPE`. The default is all that the server has.
    pub sources: super::List<String>,
    /// Where the answers are kept.
    pub directory: PathBuf,
    /// An answer that has lost more than this share of the last one is not used.
    pub max_shrink_percent: u8,
    /// How long one query may take.
    pub timeout_seconds: u32,
    /// A registered prefix also stands for its more specifics up to this length.
    pub max_ipv4_length: u8,
    pub max_ipv6_length: u8,
}

impl Default for Irr {
    fn default() -> Self {
        Irr {
            server: None,
            sources: Default::default(),
            directory: "/var/lib/peregrine/irr".into(),
            max_shrink_percent: 50,
            timeout_seconds: 300,
            max_ipv4_length: 0,
            max_ipv6_length: 0,
        }
    }
}

/// What is asked about an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum IrrList {
    Prefixes,
    Asns,
}

impl Irr {
    /// The file that keeps the last good answer.
    pub fn file(&self, object: &IrrObject, list: IrrList) -> PathBuf {
        self.directory.join(format!("{object}.{}", if list == IrrList::Asns { "asns" } else { "prefixes" }))
    }

    /// The file that says why the last refresh was not used. It is there only until one is.
    pub fn failure_file(&self, object: &IrrObject, list: IrrList) -> PathBuf {
        self.file(object, list).with_added_extension("failed")
    }

    /// The key at fault, and why.
    pub(super) fn problem(&self) -> Option<(&'static str, &'static str)> {
        [
            (self.server.as_deref().is_none_or(is_word), "server", "`server` is a host, or a host and a port"),
            (self.sources.iter().all(|name| is_word(name)), "sources", "a source is a registry's name, such as RIPE"),
            (self.max_shrink_percent <= 100, "max-shrink-percent", "`max-shrink-percent` must be at most 100"),
            (self.timeout_seconds > 0, "timeout-seconds", "`timeout-seconds` must be at least 1"),
            (self.max_ipv4_length <= 32, "max-ipv4-length", "`max-ipv4-length` must be at most 32"),
            (self.max_ipv6_length <= 128, "max-ipv6-length", "`max-ipv6-length` must be at most 128"),
        ]
        .into_iter()
        .find_map(|(holds, key, message)| (!holds).then_some((key, message)))
    }
}

impl fmt::Display for IrrList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == IrrList::Asns { "AS numbers" } else { "prefixes" })
    }
}

impl super::Config {
    /// This configuration with the answers that are kept now. Nothing else is read again.
    ///
    /// # Errors
    /// A sentence that names a file which cannot be read.
    pub fn with_current_irr(&self) -> Result<super::Config, String> {
        let (mut config, nowhere) = (self.clone(), std::path::Path::new(""));
        let mut prefix_sets = config.prefix_sets.values_mut().filter(|set| !set.irr.is_empty());
        prefix_sets.try_for_each(|set| set.read_with(nowhere, &self.irr))?;
        config
            .as_sets
            .values_mut()
            .filter(|set| !set.irr.is_empty())
            .try_for_each(|set| set.read(nowhere, &self.irr))?;
        Ok(config)
    }

    /// The lists that were never fetched, and those whose last refresh was not used.
    pub(super) fn irr_warnings(&self) -> Vec<String> {
        let (mut warnings, mut missing) = (Vec::new(), Vec::new());
        for (object, list) in self.irr_queries() {
            match super::read_text(&self.irr.failure_file(object, list)) {
                Ok(why) => {
                    warnings.push(format!("the {list} of {object} are not up to date: {}", clipped(why.trim(), 300)))
                }
                Err(_) if !self.irr.file(object, list).exists() => missing.push(format!("the {list} of {object}")),
                Err(_) => {}
            }
        }
        let more = if missing.len() > 1 { format!(" and {} more lists", missing.len() - 1) } else { String::new() };
        warnings.extend(missing.first().map(|first| {
            format!("{first}{more} have not been fetched, and match nothing: run `peregrine irr refresh`")
        }));
        warnings
    }

    /// What the sets ask of the IRR, each once.
    pub fn irr_queries(&self) -> BTreeSet<(&IrrObject, IrrList)> {
        let prefixes = self.prefix_sets.values().flat_map(|set| &set.irr.0).map(|object| (object, IrrList::Prefixes));
        prefixes.chain(self.as_sets.values().flat_map(|set| &set.irr.0).map(|object| (object, IrrList::Asns))).collect()
    }
}

/// Whether `text` is safe as an argument of bgpq4 and as a file's name.
fn is_word(text: &str) -> bool {
    text.len() <= 200
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_:.".contains(c))
}

/// The name of an AS, an as-set or a route-set, in upper case: `AS64500`, `AS-EXAMPLE`, `RIPE::AS64500:AS-ALL`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IrrObject(String);

impl IrrObject {
    /// The AS, if the object is one and not a set.
    pub fn asn(&self) -> Option<crate::Asn> {
        self.0.rsplit("::").next()?.parse().ok()
    }
}

impl FromStr for IrrObject {
    type Err = String;

    fn from_str(text: &str) -> Result<IrrObject, String> {
        let name = text.trim().to_ascii_uppercase();
        let object = name.rsplit("::").next().unwrap_or_default();
        if !is_word(&name) || !(object.starts_with("AS") || object.starts_with("RS-")) {
            return Err(format!("{text:?} is not an IRR object: write AS64500, AS-EXAMPLE or RIPE::AS-EXAMPLE"));
        }
        Ok(IrrObject(name))
    }
}

impl fmt::Display for IrrObject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
