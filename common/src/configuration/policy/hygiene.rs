//! The built-in policy `hygiene`: what no network should take from the Internet, after RFC 7454 sections 6 and 9.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use super::Rule;
use super::as_set::BOGON_ASNS;

/// The built-in policy's name. A policy of the file's own by that name takes its place.
pub(in crate::configuration) const HYGIENE: &str = "hygiene";

/// What the policy lets pass because of how the neighbour is configured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Exceptions {
    /// It may ask for blackholes, which are host routes.
    pub blackholes: bool,
    /// Its own AS is a private one.
    pub private_peer_as: bool,
}

fn text(Exceptions { blackholes, private_peer_as }: Exceptions) -> String {
    let own_as = format!("unless.as-path = '^$peer-as+ [^{BOGON_ASNS}]*$',");
    let own_as = if private_peer_as { &own_as } else { "" };
    let request = if blackholes { "unless.community = 'blackhole'," } else { "" };
    format!(
        "rules = [
            {{ match.prefix-set = 'bogons', action = 'reject' }},
            {{ match.path-as-set = 'bogons', {own_as} action = 'reject' }},
            {{ match.prefix = ['0.0.0.0/0 le 7', '::/0 le 15'], action = 'reject' }},
            {{ match.prefix = ['0.0.0.0/0 ge 25', '::/0 ge 49'], {request} action = 'reject' }},
            {{ match.as-path-length = '101-', action = 'reject' }},
            {{ match.community-count = '101-', action = 'reject' }},
        ]"
    )
}

pub(super) fn rules(exceptions: Exceptions) -> &'static [Rule] {
    static ALL: LazyLock<BTreeMap<Exceptions, Vec<Rule>>> = LazyLock::new(|| {
        let cases = [(false, false), (false, true), (true, false), (true, true)];
        let cases = cases.map(|(blackholes, private_peer_as)| Exceptions { blackholes, private_peer_as });
        cases.map(|case| (case, super::read::built_in(&text(case)))).into()
    });
    &ALL[&exceptions]
}
