//! Every released command, flag, JSON field and metric is still there.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use peregrine_bench::lab::{Peregrine, Plane, output, wait_until};
use serde_json::Value;

use super::{THIS_BUILD, busy_edge, record, stored};
use crate::edge::{Edge, SERVER};

type Names = BTreeSet<String>;

/// The commands that print one JSON value.
pub const QUESTIONS: &[&str] = &[
    "check",
    "show status",
    "show neighbors",
    "show neighbors 10.0.1.2",
    "show routes",
    "show routes --rejected",
    "show routes --advertised --neighbor 10.0.1.2",
    "show fib",
    "show fib 198.51.100.7",
    "show arp",
    "show interfaces",
    "show hijacks",
    "show rpki",
    "show bfd",
    "explain 198.51.100.7",
    "reload --dry-run",
    "top -n 1 --interval-ms 100",
    "trace -n 1 198.51.100.7",
];

/// The fields whose own keys are data, such as neighbours' names.
const MAPS: [&str; 2] = ["drops", "withheld_from"];

fn as_text(names: Names) -> String {
    names.into_iter().map(|name| name + "\n").collect()
}

/// Fails with the names of the stored list that `found` lacks.
fn ensure_kept(list: &str, found: &Names) -> Result<()> {
    let released = fs::read_to_string(stored(list))?;
    ensure!(released.lines().count() > 40, "{list} is nearly empty");
    let lost: Vec<_> = released.lines().filter(|&name| !found.contains(name)).collect();
    ensure!(lost.is_empty(), "released, and now missing (see {list}): {lost:#?}");
    Ok(())
}

/// Adds `command`, its flags, their choices and its subcommands, as its help lists them.
fn add_commands(program: &Path, command: &str, names: &mut Names) -> Result<()> {
    let help = output(Command::new(program).args(command.split(' ').skip(1)).arg("-h"))?;
    names.insert(command.into());
    // An entry goes on over the lines that are indented further than any flag.
    let help = help.replace(&format!("\n{:8}", ""), " ");
    let mut section = "";
    for line in help.lines() {
        let Some(entry) = line.strip_prefix("  ").map(str::trim_start) else {
            section = line;
            continue;
        };
        let (head, text) = entry.split_once("  ").unwrap_or((entry, ""));
        if section == "Commands:" {
            // A command such as `neighbor ADDRESS stop` has an argument before its subcommand.
            let argument = if command == "peregrine neighbor" { " ADDRESS" } else { "" };
            if head != "help" {
                add_commands(program, &format!("{command}{argument} {head}"), names)?;
            }
            continue;
        }
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        let choices = text.split("[possible values: ").nth(1).and_then(|rest| rest.split(']').next());
        let mut flags: Vec<_> = head.split([' ', ',']).filter(|word| word.starts_with('-')).collect();
        names.extend(flags.iter().map(|flag| format!("{command} {flag}")));
        let taker = flags.pop().unwrap_or("ARGUMENT");
        names.extend(choices.into_iter().flat_map(|all| all.split(", ")).map(|it| format!("{command} {taker} {it}")));
    }
    Ok(())
}

fn commands(program: &Path) -> Result<Names> {
    let mut names = Names::new();
    ["peregrine", "peregrine man"].iter().try_for_each(|command| add_commands(program, command, &mut names))?;
    Ok(names)
}

/// Adds the path of every field in `value`.
fn add_fields(path: &str, value: &Value, names: &mut Names) {
    for (name, inner) in value.as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        if !MAPS.contains(&name.as_str()) {
            add_fields(&path, inner, names);
        }
        names.insert(path);
    }
    value.as_array().into_iter().flatten().for_each(|item| add_fields(&format!("{path}[]"), item, names));
}

/// The first line that a command prints, whether it then ends, fails or goes on.
fn first_line(router: &Peregrine, words: &str) -> Result<String> {
    let mut child = router.command(words).stdout(Stdio::piped()).spawn()?;
    let line = BufReader::new(child.stdout.take().context("no output")?).lines().next();
    child.kill().and_then(|()| child.wait())?;
    Ok(line.with_context(|| format!("`{words}` printed nothing"))??)
}

fn json_fields(router: &Peregrine) -> Result<Names> {
    let mut names = Names::new();
    for words in QUESTIONS {
        add_fields(&format!("{words}: "), &router.json(words)?, &mut names);
    }
    add_fields("watch: ", &serde_json::from_str(&first_line(router, "watch --json")?)?, &mut names);
    // It fails if it finds a problem on this machine, and prints its findings either way.
    let doctor = router.command("doctor --json").output()?;
    add_fields("doctor: ", &serde_json::from_slice(&doctor.stdout)?, &mut names);
    Ok(names)
}

/// Each metric's type, and its name with the keys of its labels.
fn metrics(router: &Peregrine) -> Result<Names> {
    let pages = router.metrics(Plane::Control)?.0 + &router.metrics(Plane::Data)?.0;
    let mut names = Names::new();
    for line in pages.lines().filter(|line| !line.starts_with("# HELP")) {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            names.insert(name_and_type.into());
        } else if let Some((name, labels)) = line.split_once('{') {
            let keys: Vec<_> = labels.split("\",").filter_map(|label| label.split('=').next()).collect();
            names.insert(format!("{name}{{{}}}", keys.join(",")));
        }
    }
    Ok(names)
}

/// Runs `look` on the busy edge network, while a ping gives `trace` something to show and another is dropped.
fn in_traffic<T>(program: &Path, look: impl FnOnce(&Edge) -> Result<T>) -> Result<T> {
    let edge = busy_edge(program, "af-xdp")?;
    edge.host.sh(&format!("ping -c 1 -t 1 {SERVER} || true"))?;
    let _ping = edge.host.spawn("ping", &format!("ping -q -i 0.1 -c 3000 {SERVER}"))?;
    wait_until("BFD", || Ok(edge.router.json("show bfd")?[0]["state"] == "Up"))?;
    // No neighbour has this upstream's IPv6 address, so the router refuses it and counts that.
    edge.upstreams[0].node().enter(|| Ok(TcpStream::connect("[fd00:1::1]:179")?))?;
    wait_until("the refusal", || Ok(edge.router.metrics(Plane::Control)?.0.contains("connections_refused")))?;
    look(&edge)
}

#[test]
fn every_released_command_and_flag_is_still_there() -> Result<()> {
    record("commands.txt", |released| commands(released).map(as_text))?;
    ensure_kept("commands.txt", &commands(Path::new(THIS_BUILD))?)
}

#[test]
fn every_released_json_field_and_metric_is_still_there() -> Result<()> {
    record("json-fields.txt", |released| in_traffic(released, |edge| json_fields(&edge.router).map(as_text)))?;
    record("metrics.txt", |released| in_traffic(released, |edge| metrics(&edge.router).map(as_text)))?;
    in_traffic(Path::new(THIS_BUILD), |edge| {
        ensure_kept("json-fields.txt", &json_fields(&edge.router)?)?;
        ensure_kept("metrics.txt", &metrics(&edge.router)?)
    })
}
