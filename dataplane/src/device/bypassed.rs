//! The netfilter chains, tc filters, tcx programs and shapers that Linux would apply to transit, and that the dataplane does not.

use std::io;

use nix::sys::socket::SockProtocol;
use peregrine_common::problems::Problem;
use peregrine_common::text::shell_word;

use super::netlink::{Netlink, attribute};
use super::{netfilter, tcx};
use crate::packet::bytes_at;

/// The kind of the problems that [`bypassed_rules`] finds.
pub(crate) const BYPASSED_RULES: &str = "bypassed-rules";

/// The size of `struct tcmsg`.
const TC_HEADER_BYTES: usize = 20;
/// The places of filters in an `ingress` or `clsact` qdisc.
const TC_INGRESS: u32 = 0xffff_fff2;
const TC_EGRESS: u32 = 0xffff_fff3;
/// The qdiscs that only queue, and neither limit nor delay nor rank packets unless they have filters.
const PLAIN_QDISCS: [&str; 10] =
    ["noqueue", "noop", "mq", "pfifo_fast", "pfifo", "bfifo", "fq_codel", "fq", "codel", "sfq"];

/// A problem for each chain, filter and shaper that transit between these links bypasses. A link is its index and name.
///
/// # Errors
/// If the rules cannot be read, which needs `CAP_NET_ADMIN`.
pub fn bypassed_rules(links: &[(u32, String)]) -> io::Result<Vec<Problem>> {
    let names: Vec<&str> = links.iter().map(|(_, name)| name.as_str()).collect();
    let of_chain = |chain: netfilter::Chain| {
        let words: Vec<_> = chain.name.iter().map(|word| shell_word(word)).collect();
        let tool = chain.lister.split(' ').next().unwrap_or_default();
        let subject = format!("netfilter's {} hook, {tool} {}", chain.hook, words.join(" "));
        let message = "forwarded packets bypass its rules, unless a filter passes them on with action = \"kernel\"";
        Problem::warning(BYPASSED_RULES, subject, message).with_fix(format!("{} {}", chain.lister, words.join(" ")))
    };
    let mut problems: Vec<Problem> = netfilter::chains(&names)?.into_iter().map(of_chain).collect();
    problems.extend(traffic_control(links)?);
    for ((link, name), (hook, place)) in links.iter().flat_map(|link| tcx::HOOKS.map(|hook| (link, hook))) {
        if tcx::programs(*link, hook)? > 0 {
            let subject = format!("tcx programs on {name}, {place}");
            let problem = Problem::warning(BYPASSED_RULES, subject, "forwarded packets bypass them");
            problems.push(problem.with_fix(format!("bpftool net show dev {}", shell_word(name))));
        }
    }
    Ok(problems)
}

fn traffic_control(links: &[(u32, String)]) -> io::Result<Vec<Problem>> {
    let netlink = Netlink::open(SockProtocol::NetlinkRoute)?;
    let list = |kind, link: u32, parent: u32| {
        netlink.request(kind, true, [0, link, 0, parent, 0].map(u32::to_ne_bytes).as_flattened())
    };
    let mut problems = Vec::new();
    for qdisc in list(libc::RTM_GETQDISC, 0, 0)? {
        let Some((header, fields)) = qdisc.split_at_checked(TC_HEADER_BYTES) else { continue };
        let [link, handle] = [4, 8].map(|at| u32::from_ne_bytes(bytes_at(header, at)));
        // Those that the kernel attaches by itself have no handle.
        let Some((_, name)) = links.iter().find(|(index, _)| *index == link && handle != 0) else { continue };
        let kind = String::from_utf8_lossy(attribute(fields, libc::TCA_KIND).unwrap_or_default());
        let (kind, device) = (kind.trim_end_matches('\0'), shell_word(name));
        let places = match kind {
            "ingress" => vec![(TC_INGRESS, "ingress")],
            "clsact" => vec![(TC_INGRESS, "ingress"), (TC_EGRESS, "egress")],
            _ if PLAIN_QDISCS.contains(&kind) => vec![(handle, "root")],
            _ => {
                let message = "forwarded packets bypass it, and are neither shaped nor ranked";
                let problem = Problem::warning(BYPASSED_RULES, format!("tc qdisc {kind} on {name}"), message);
                problems.push(problem.with_fix(format!("tc qdisc show dev {device}")));
                continue;
            }
        };
        for (parent, place) in places {
            if !list(libc::RTM_GETTFILTER, link, parent)?.is_empty() {
                let subject = format!("tc filters on {name}, {place}");
                let problem = Problem::warning(BYPASSED_RULES, subject, "forwarded packets bypass them");
                problems.push(problem.with_fix(format!("tc filter show dev {device} {place}")));
            }
        }
    }
    Ok(problems)
}
