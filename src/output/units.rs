//! Numbers, times and lists as people read them.

use std::fmt::Display;

use serde::Serialize;

/// Formats a duration in its two largest units: `45s`, `3m07s`, `5h02m`, `12d03h`.
pub fn duration(seconds: u64) -> String {
    let (days, hours, minutes) = (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
    match (days, hours, minutes) {
        (0, 0, 0) => format!("{seconds}s"),
        (0, 0, _) => format!("{minutes}m{:02}s", seconds % 60),
        (0, ..) => format!("{hours}h{minutes:02}m"),
        _ => format!("{days}d{hours:02}h"),
    }
}

/// Formats a number with three significant digits and an SI prefix: `999`, `1.25k`, `14.9M`.
pub fn scaled(mut value: f64) -> String {
    if value < 999.5 {
        return format!("{value:.0}");
    }
    let mut prefixes = "kMGTP".chars();
    let prefix = loop {
        value /= 1000.0;
        match prefixes.next() {
            Some(_) if value >= 999.5 => {}
            prefix => break prefix.unwrap_or('E'),
        }
    };
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}{prefix}")
}

/// Formats a count with its singular or plural noun: `1 path`, `2 paths`.
pub fn counted(count: impl TryInto<u64>, one: &str, many: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{count} {}", if count == 1 { one } else { many })
}

/// Formats the value, or gives an empty string for `None`.
pub fn optional(value: Option<impl Display>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

pub fn joined(items: impl IntoIterator<Item = impl Display>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// The words whose condition holds, with commas between them.
pub fn flags<const N: usize>(words: [(bool, &str); N]) -> String {
    joined(words.into_iter().filter_map(|(holds, word)| holds.then_some(word)), ", ")
}

/// A keyword as the file and the JSON spell it.
pub fn keyword(value: impl Serialize) -> String {
    optional(serde_json::to_value(value).unwrap_or_default().as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_change_at_their_edges() {
        assert_eq!([59, 60, 3599, 3600, 90_000].map(duration), ["59s", "1m00s", "59m59s", "1h00m", "1d01h"]);
        let values = [0.0, 999.4, 999.5, 9_996.0, 999_500.0, 14_880_952.0];
        assert_eq!(values.map(scaled), ["0", "999", "1.00k", "10.0k", "1.00M", "14.9M"]);
    }
}
