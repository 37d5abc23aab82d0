//! Defences against wrong routes.

use std::path::PathBuf;

use serde::Deserialize;

use crate::{Asn, Prefix};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct Hijack {
    pub action: HijackAction,
    /// An origin seen this long is the prefix's owner. So is a newcomer, once the owner has been away this long.
    pub learn_seconds: u32,
    /// The owner of a prefix that nobody announces is remembered this long.
    pub forget_seconds: u32,
    pub allow: Vec<AllowedOrigin>,
}

impl Default for Hijack {
    fn default() -> Self {
        Hijack { action: HijackAction::Alert, learn_seconds: 3600, forget_seconds: 86_400, allow: Vec::new() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HijackAction {
    Off,
    Alert,
    Deprefer,
    Reject,
}

/// An origin that may announce a prefix and its more specifics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct AllowedOrigin {
    pub prefix: Prefix,
    pub origin: Asn,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct Rpki {
    /// RTR caches, each as `host:port`.
    pub caches: Vec<String>,
    /// rpki-client's JSON output.
    pub file: Option<PathBuf>,
    /// Use the file's records even when they are past their `expires`.
    pub ignore_expires: bool,
    /// How often to poll the caches. The default is what each asks for.
    pub refresh_seconds: Option<u32>,
    /// How long a lost cache's data lasts. The default is what each asks for.
    pub expire_seconds: Option<u32>,
}

/// Route flap damping, for the neighbours that turn it on. The defaults are RFC 7196's.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct Damping {
    pub half_life_seconds: u32,
    pub suppress: u32,
    pub reuse: u32,
    pub max_suppress_seconds: u32,
}

impl Default for Damping {
    fn default() -> Self {
        Damping { half_life_seconds: 900, suppress: 6000, reuse: 750, max_suppress_seconds: 3600 }
    }
}
