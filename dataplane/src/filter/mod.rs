//! Filters, from the configuration to the rule memory.
//!
//! | Type | Stage |
//! |---|---|
//! | [`Ruleset`] | The filters that interfaces are given, as matches |
//! | [`Compiled`] | Their classifiers. Making these takes time, and is done off the router's task |
//! | [`Installed`] | The same in the rule memory, with their meters |
//! | [`Directory`] | Which interface has which, as it is published and as a packet sees it |

mod compiled;
mod directory;
mod handover;
mod installed;
mod ruleset;

pub use self::compiled::{Compiled, check_filters};
pub use self::directory::{Directory, FilterRef, Verdict};
pub use self::installed::Installed;
pub use self::ruleset::{Choice, Ruleset};
