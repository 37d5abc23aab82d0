//! The same seeded packets, good and malformed, through Linux and through both engines.
//!
//! `PEREGRINE_PACKETS` (up to 60,000) and `PEREGRINE_SEED` make a longer or another run.

mod corpus;
mod differences;
mod network;
mod output;

use std::collections::BTreeMap;

use anyhow::Result;
use peregrine_common::configuration::Engine;

use self::corpus::Input;
use self::differences::DELIBERATE;
use self::network::Network;
use self::output::Output;
use crate::one_router::wait_balanced;
use crate::setting;

/// Few enough that no ring overflows, even when each becomes two fragments.
const BATCH: usize = 100;

#[test]
fn both_engines_do_what_linux_does_but_for_the_documented_differences() -> Result<()> {
    let mut random = fastrand::Rng::with_seed(setting("PEREGRINE_SEED", 1));
    let routes = network::routes(&mut random)?;
    let count = setting("PEREGRINE_PACKETS", 10_000).min(60_000) as u16;
    let inputs: Vec<_> = (0..count).map(|number| corpus::input(&mut random, number, &routes)).collect();

    let run = |engine| {
        let mut network = Network::new(engine, &routes)?;
        for batch in inputs.chunks(BATCH) {
            batch.iter().try_for_each(|input| network.send(input.link, &input.frame))?;
            network.settle()?;
        }
        network.settle()?;
        let outputs = output::sorted(&network.captured, &inputs);
        check_counters(&network, &outputs, count.div_ceil(BATCH as u16) + 1)?;
        anyhow::Ok(outputs)
    };
    let (linux, af_xdp, xdp) = (run(None)?, run(Some(Engine::AfXdp))?, run(Some(Engine::Xdp))?);

    let (mut faults, mut excused) = (Vec::new(), BTreeMap::<_, usize>::new());
    for (number, input) in inputs.iter().enumerate() {
        let [linux, af_xdp, xdp] = [&linux, &af_xdp, &xdp].map(|all| all.get(&number).map_or(&[][..], Vec::as_slice));
        if af_xdp != xdp {
            faults.push(describe(number, input, [("af-xdp", af_xdp), ("xdp", xdp)]));
        } else if xdp != linux {
            match DELIBERATE.iter().find(|difference| (difference.explains)(input, linux, xdp)) {
                Some(difference) => *excused.entry(difference.name).or_default() += 1,
                None => faults.push(describe(number, input, [("Linux", linux), ("Peregrine", xdp)])),
            }
        }
    }
    let forwarded = linux.values().filter(|outputs| is_forwarded(outputs)).count();
    println!(
        "{count} packets: Linux forwarded {forwarded} and answered {}; differences {excused:#?}",
        linux.len() - forwarded
    );
    assert!(faults.is_empty(), "{} packets differ:\n{}", faults.len(), faults[..faults.len().min(20)].join("\n"));
    assert!(forwarded > inputs.len() / 4 && linux.len() - forwarded > inputs.len() / 10, "the corpus lacks variety");
    Ok(())
}

#[test]
fn the_manual_lists_every_deliberate_difference() -> Result<()> {
    let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/differences-from-linux.md"))?;
    for difference in DELIBERATE {
        assert!(manual.contains(&format!("| {} |", difference.name)), "{} is missing", difference.name);
    }
    Ok(())
}

fn is_forwarded(outputs: &[Output]) -> bool {
    outputs.iter().any(|output| matches!(output, Output::Forwarded { .. }))
}

/// Every frame that went in is counted once, and those counted as forwarded are the ones that came out.
fn check_counters(network: &Network, outputs: &BTreeMap<usize, Vec<Output>>, settles: u16) -> Result<()> {
    let Some(router) = &network.peregrine else { return Ok(()) };
    let (mut forwarded, mut in_xdp) = (0, 0);
    for (link, sent) in network.sent.into_iter().enumerate() {
        let counters = wait_balanced(router, &format!("eth{link}"))?;
        assert_eq!(counters.rx_packets, sent, "{counters:?}");
        forwarded += counters.forwarded;
        in_xdp += counters.forwarded_in_xdp;
    }
    let marks = u64::from(settles) * 12;
    assert_eq!(forwarded - marks, outputs.values().filter(|outputs| is_forwarded(outputs)).count() as u64);
    assert_eq!(in_xdp > 0, router.status()?.engine == Engine::Xdp);
    Ok(())
}

fn describe(number: usize, input: &Input, sides: [(&str, &[Output]); 2]) -> String {
    let hex = |bytes: &[u8]| bytes.iter().take(70).map(|byte| format!("{byte:02x}")).collect::<String>();
    let family = if input.ipv6 { "IPv6" } else { "IPv4" };
    let mut text = format!("#{number} {family} {:?} on link {}: {}", input.traits, input.link, hex(&input.frame));
    for (name, outputs) in sides {
        text += &format!("\n  {name}:");
        for output in outputs {
            text += &match output {
                Output::Forwarded { link, frame } => format!(" [{} bytes on link {link}: {}]", frame.len(), hex(frame)),
                Output::Answer { link, envelope, kind, code, detail, quoted } => {
                    format!(
                        " [ICMP {kind}/{code} {detail} on link {link}: {}, {} bytes: {}]",
                        hex(envelope),
                        quoted.len(),
                        hex(quoted)
                    )
                }
            };
        }
    }
    text
}
