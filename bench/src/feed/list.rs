//! Prefix lists: a prefix a line, perhaps after `A` for an announcement or `W` for a withdrawal.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use indicatif::ProgressBar;
use peregrine_common::Prefix;
use peregrine_common::configuration::decode_text;

use super::{Recording, Source};

/// Some fifty million prefixes.
const MAX_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub prefix: Prefix,
    pub announce: bool,
}

/// The lines of a list, which may be compressed.
pub fn read_steps(path: &Path) -> Result<Vec<Step>> {
    match Recording::open(path, &ProgressBar::hidden())? {
        Recording::List(steps) => Ok(steps),
        Recording::Mrt(_) => bail!("{} is an MRT file, and a list of prefixes is needed here", path.display()),
    }
}

/// The prefixes of a list that has no withdrawals.
pub fn read_prefixes(path: &Path) -> Result<Vec<Prefix>> {
    let steps = read_steps(path)?;
    ensure!(steps.iter().all(|step| step.announce), "{} has withdrawals, so it is not a table", path.display());
    Ok(steps.into_iter().map(|step| step.prefix).collect())
}

pub(super) fn parse(source: Source) -> Result<Vec<Step>> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "a list of prefixes may have at most {} MiB", MAX_BYTES >> 20);
    let text = decode_text(&bytes).context("it is neither MRT nor a list of prefixes")?;
    let mut steps = Vec::new();
    for (index, line) in text.lines().enumerate() {
        let line = line.split_once('#').map_or(line, |(content, _)| content).trim();
        let (announce, prefix) = match line.split_once([' ', '\t']) {
            _ if line.is_empty() => continue,
            Some(("A" | "a", prefix)) => (true, prefix),
            Some(("W" | "w", prefix)) => (false, prefix),
            _ => (true, line),
        };
        let prefix = prefix.parse().map_err(|error| anyhow!("line {}: {error:.200}", index + 1))?;
        steps.push(Step { prefix, announce });
    }
    Ok(steps)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_comments_are_read_and_a_bad_line_is_named() {
        let steps = parse(Box::new(&b"# table\n10.0.0.0/8\n\nW 10.0.0.0/8 # gone\na\t::/0"[..])).unwrap();
        assert_eq!(steps.iter().map(|step| step.announce).collect::<Vec<_>>(), [true, false, true]);
        let error = parse(Box::new(&b"10.0.0.0/8\nA 10.0.0.1/8"[..])).unwrap_err();
        assert!(error.to_string().starts_with("line 2: 10.0.0.1/8 has host bits"), "{error}");
    }
}
