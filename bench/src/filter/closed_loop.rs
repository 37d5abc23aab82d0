//! Forwarding with and without a filter, in the loop of `bench forward`.
//!
//! The rules are moved into the addresses that the tester holds, and are all for UDP, which is all that it sends. A
//! dropped packet would leave the loop, so the traffic is what the rules accept.

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use peregrine_common::configuration::Engine;
use peregrine_dataplane::classifier::key_of;

use super::memory::Memory;
use super::rules::{Flow, RuleSet};
use super::{Args, languages};
use crate::forward::flows::{FLOWS, FlowLoop, Routes};
use crate::lab::{Lab, catch_interrupts, installed};
use crate::report::{Better, Measure, Report, progress};

const RATE: Measure = Measure { name: "rate", unit: "Mpps", better: Better::Higher };
const COST: Measure = Measure { name: "router", unit: "ns/pkt", better: Better::Neither };
/// A round's rate with the rules, as a share of that without them just before.
const KEPT: Measure = Measure { name: "rate kept", unit: "share", better: Better::Neither };
const ROUTER_IDLE: Measure = Measure { name: "router", unit: "idle %", better: Better::Neither };
const LOST: Measure = Measure { name: "lost", unit: "pkts", better: Better::Neither };

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Contender {
    /// Linux forwarding, with the rules in verdict maps at the ingress hook
    Nftables,
    AfXdp,
    Xdp,
}

impl Contender {
    fn engine(self) -> Option<Engine> {
        [None, Some(Engine::AfXdp), Some(Engine::Xdp)][self as usize]
    }

    fn name(self, filtered: bool) -> String {
        match (self.engine(), filtered) {
            (None, true) => "nftables".into(),
            (None, false) => "kernel, no rules".into(),
            (Some(engine), true) => engine.to_string(),
            (Some(engine), false) => format!("{engine}, no rules"),
        }
    }
}

/// Flows that the rules accept.
fn accepted_flows(set: &RuleSet) -> Result<Vec<Flow>> {
    let mut memory = Memory::new()?;
    let block = memory.load(set)?;
    let accepted = |flow: &Flow| {
        let rule = memory.classifier(&block).find(&key_of(&flow.to_packet()), 0);
        !flow.addresses.contains(&u32::MAX) && rule.is_none_or(|rule| !languages::drops(rule as usize))
    };
    let flows: Vec<_> = set.flows().take(10 * FLOWS).filter(accepted).take(FLOWS).collect();
    ensure!(flows.len() == FLOWS, "the rules of {} drop nearly everything", set.name);
    Ok(flows)
}

/// Puts the rules in force or takes them away. nftables has been given them already.
fn switch(rig: &FlowLoop, set: &RuleSet, filtered: bool) -> Result<()> {
    match rig.peregrine() {
        Some(_) => {
            rig.reload_with(&if filtered { languages::peregrine(&set.rules, rig.ingress()) } else { String::new() })
        }
        None => {
            let flags = if filtered { "" } else { "{ flags dormant; }" };
            rig.node().sh(&format!("nft 'add table netdev bench {flags}'")).map(drop)
        }
    }
}

pub(super) fn measure(sets: &[RuleSet], args: &Args, report: &mut Report) -> Result<()> {
    args.cores.check()?;
    catch_interrupts()?;
    let mut contenders = args.contenders.clone();
    if contenders.contains(&Contender::Nftables) && !installed("nft") {
        contenders.retain(|&contender| contender != Contender::Nftables);
        report.note("nftables is left out: nft is not installed.");
    }
    progress("setting up");
    let (lab, routes) = (Lab::of_this_program()?, Routes::new(args.table.load()?));
    report.note(format!(
        "The loop forwards 64-byte UDP packets by a {} table, with a counter on each rule.",
        args.table.kind()
    ));
    let start = |&it: &Contender| Ok((it, FlowLoop::start(&lab, it.engine(), &routes, args.cores)?));
    let rigs = contenders.iter().map(start).collect::<Result<Vec<_>>>()?;

    for set in sets {
        progress(format_args!("measuring {} in the loop", set.title()));
        let set = RuleSet { name: set.name.clone(), rules: set.rules.iter().map(|rule| rule.in_the_lab()).collect() };
        let (case, flows) = (format!("{}, forwarding", set.title()), accepted_flows(&set)?);
        for (_, rig) in &rigs {
            rig.set_flows(&flows);
            if rig.peregrine().is_none() {
                let (table, lookups) = languages::nftables(&set.rules, rig.ingress());
                let file = rig.node().write("rules.nft", format!("flush ruleset\n{table}"))?;
                rig.node().sh(&format!("nft -f '{}'", file.display()))?;
                report.note(format!("{}: nftables has {lookups} maps and plain rules in its chain.", set.title()));
            }
        }
        let mut unfiltered = f64::NAN;
        for _ in 0..args.rounds.rounds {
            for ((contender, rig), filtered) in rigs.iter().flat_map(|rig| [(rig, false), (rig, true)]) {
                let name = contender.name(filtered);
                switch(rig, &set, filtered)?;
                let measured =
                    rig.measure(&routes, args.rounds.seconds).with_context(|| format!("measuring {name}"))?;
                report.sample(&case, &name, &RATE, measured.packets_per_second / 1e6);
                report.sample(&case, &name, &COST, (1.0 - measured.router.idle) * 1e9 / measured.packets_per_second);
                report.sample(&case, &name, &ROUTER_IDLE, (measured.router.idle * 100.0).round());
                report.sample(&case, &name, &LOST, measured.lost as f64);
                match filtered {
                    true => report.sample(&case, &name, &KEPT, measured.packets_per_second / unfiltered),
                    false => unfiltered = measured.packets_per_second,
                }
            }
        }
        for router in rigs.iter().filter_map(|(_, rig)| rig.peregrine()) {
            let rules = router.json("show filters")?;
            let used = rules
                .as_array()
                .into_iter()
                .flatten()
                .filter(|rule| rule["packets"] != 0 && !rule["rule"].is_null())
                .count();
            ensure!(used > 0, "no rule has counted a packet");
            report.note(format!("{}: the traffic met {used} of the rules.", set.title()));
        }
        let kept = report.median(&case, &Contender::Xdp.name(true), &KEPT);
        report.at_least(&format!("{}, the share of its rate that xdp keeps", set.title()), kept, 0.7);
    }
    Ok(())
}
