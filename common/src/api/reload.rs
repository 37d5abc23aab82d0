//! Replies about the configuration: what a reload resets, and what is in force.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::controlplane::{Announcement, Reload};
use crate::{Asn, Prefix};

/// The whole answer to a reload.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FullReload {
    #[serde(flatten)]
    pub reload: Reload,
    /// Why each session of `resets` resets.
    #[serde(default)]
    pub reset_causes: Vec<Reset>,
}

impl FullReload {
    /// `reload`, with the neighbours of `reset_causes` as its `resets`.
    pub fn new(reload: Reload, reset_causes: Vec<Reset>) -> FullReload {
        let resets = reset_causes.iter().map(|reset| reset.neighbor.clone()).collect();
        FullReload { reload: Reload { resets, ..reload }, reset_causes }
    }
}

/// An established session that a reload ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reset {
    pub neighbor: String,
    pub kind: ResetKind,
    /// The cause and what follows from it, in words.
    pub reason: String,
}

impl Reset {
    /// The reset of the session with `neighbor`.
    pub fn new(neighbor: &str, kind: ResetKind, reason: impl Into<String>) -> Reset {
        Reset { neighbor: neighbor.into(), kind, reason: reason.into() }
    }
}

/// How a reload ends a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ResetKind {
    /// It comes back under the new settings, and each end keeps the other's routes meanwhile.
    Graceful,
    /// It comes back under the new settings, and its routes are withdrawn meanwhile.
    Hard,
    /// It does not come back, because the neighbour's OPEN does not fit the new settings.
    Refused,
    /// It is stopped, because the neighbour has more routes than a new limit allows.
    PrefixLimit,
    Disabled,
    Removed,
}

/// The configuration that the control plane is running.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RunningConfig {
    /// The file that a reload reads.
    pub file: PathBuf,
    /// The configuration as it was loaded, as one TOML document without passwords.
    pub text: String,
    /// What a reload would change, a sentence each. `None` if the file does not load.
    pub file_changes: Option<Vec<String>>,
    /// The keys of `text` that take effect only at the next restart.
    pub need_restart: Vec<String>,
    /// `text` is rolled back in this long unless it is confirmed.
    pub confirm_seconds: Option<u32>,
    pub overrides: Overrides,
}

/// What operators have asked for at run time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Overrides {
    pub announced: Vec<Announcement>,
    /// The prefixes of the file's `announce` that were withdrawn.
    pub withdrawn: BTreeSet<Prefix>,
    /// The local preference from `neighbor prefer`, by neighbour.
    pub preferred: BTreeMap<String, u32>,
    pub stopped: BTreeSet<String>,
    /// The neighbours that were started although the file disables them.
    pub started: BTreeSet<String>,
    /// The prefixes and origins that were accepted as no hijack.
    pub accepted_origins: BTreeSet<(Prefix, Asn)>,
    pub draining: bool,
    /// The FlowSpec rules that we originate, each with the time that is left to it.
    pub flowspec: Vec<super::flowspec::Announcement>,
}
