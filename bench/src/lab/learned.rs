//! One form for what any peer daemon has learned, so that one test can be run against them all.

use anyhow::Result;
use serde_json::Value;

use super::{Bird, wait_for};

/// A path in a daemon's own table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Learned {
    /// The AS numbers, separated by spaces.
    pub as_path: String,
    pub next_hop: String,
    /// The standard communities and then the large ones, as in `64500:1 64500:1:2`.
    pub communities: String,
    pub med: Option<u64>,
}

pub trait Daemon {
    /// The paths that the daemon holds for exactly `prefix`.
    fn learned(&self, prefix: &str) -> Result<Vec<Learned>>;

    /// Waits until the daemon holds `count` paths for `prefix`, and returns them sorted by AS path.
    fn wait_learned(&self, prefix: &str, count: usize) -> Result<Vec<Learned>> {
        wait_for(&format!("{} to hold {count} paths to {prefix}", std::any::type_name::<Self>()), || {
            let mut paths = self.learned(prefix)?;
            anyhow::ensure!(paths.len() == count, "it holds {paths:?}");
            paths.sort_by(|a, b| a.as_path.cmp(&b.as_path));
            Ok(Some(paths))
        })
    }
}

impl Daemon for Bird {
    fn learned(&self, prefix: &str) -> Result<Vec<Learned>> {
        let learned = |route: &super::BirdRoute| {
            let text = |name| route.bgp(name).unwrap_or_default();
            let communities = format!("{} {}", text("community"), text("large_community"));
            Learned {
                as_path: text("as_path").into(),
                next_hop: text("next_hop").split(' ').find(|&address| address != "::").unwrap_or_default().into(),
                communities: communities.trim().replace(", ", ":").replace(',', ":").replace(['(', ')'], ""),
                med: text("med").parse().ok(),
            }
        };
        Ok(self.routes(prefix)?.iter().map(learned).collect())
    }
}

/// The items of a JSON array, or no items if `value` is not an array.
pub(super) fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// A JSON string or number as plain text, and nothing for `null`.
pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub(super) fn words(words: impl IntoIterator<Item = String>) -> String {
    words.into_iter().filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}
