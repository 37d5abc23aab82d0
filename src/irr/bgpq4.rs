//! Asks the IRR through bgpq4.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use peregrine_common::configuration::{Irr, IrrList, IrrObject};
use peregrine_common::{Asn, Prefix, text};

/// The longest answer to one query: room for two million IPv4 prefixes.
const MAX_ANSWER_BYTES: u64 = 32 << 20;
const MAX_COMPLAINT_BYTES: u64 = 1 << 20;

/// What bgpq4 says when the server has refused a part of the query. It then prints the rest, and exits with 0.
const SIGNS_OF_A_GAP: [&str; 3] = ["Error expanding", "Multiple keys", "Wrong reply"];

/// The entries of a list, sorted, each as it stands in a file.
pub fn fetch(irr: &Irr, object: &IrrObject, list: IrrList) -> Result<Vec<String>> {
    if list == IrrList::Asns {
        let lists: BTreeMap<String, BTreeSet<Asn>> = match object.asn() {
            Some(asn) => return Ok(vec![asn.to_string()]),
            None => serde_json::from_str(&run(irr, object, &["-t", "-j"])?).context("bgpq4's answer is not a list")?,
        };
        return Ok(lists.values().flatten().map(Asn::to_string).collect());
    }
    let mut prefixes = BTreeSet::new();
    for family in ["-4", "-6"] {
        for word in run(irr, object, &[family, "-F", "%n/%l\\n"])?.split_whitespace() {
            prefixes.insert(word.parse::<Prefix>().map_err(Error::msg).context("in bgpq4's answer")?);
        }
    }
    Ok(prefixes.iter().map(Prefix::to_string).collect())
}

fn run(irr: &Irr, object: &IrrObject, arguments: &[&str]) -> Result<String> {
    let mut command = Command::new("bgpq4");
    // Without -p it leaves out private AS numbers, which a registry of one's own may well hold.
    command.arg("-p").args(arguments).args(irr.server.iter().flat_map(|server| ["-h", server]));
    if !irr.sources.is_empty() {
        command.arg("-S").arg(irr.sources.join(","));
    }
    command.arg(object.to_string()).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().context("cannot run bgpq4, which must be installed")?;
    let (stdout, stderr) = child.stdout.take().zip(child.stderr.take()).context("bgpq4 has no pipes")?;
    let complaints = std::thread::spawn(move || read_up_to(stderr, MAX_COMPLAINT_BYTES));
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || sender.send(read_up_to(stdout, MAX_ANSWER_BYTES + 1)));
    let Ok(answer) = receiver.recv_timeout(Duration::from_secs(irr.timeout_seconds.into())) else {
        child.kill().and_then(|()| child.wait())?;
        bail!("the server gave no whole answer in {} s", irr.timeout_seconds);
    };
    // A pipe that was not read to its end is closed by now, which ends the program.
    let status = child.wait()?;
    let complaints = complaints.join().map_err(|_| anyhow!("bgpq4's errors could not be read"))??;
    let answer = answer?;
    ensure!(answer.len() as u64 <= MAX_ANSWER_BYTES, "the answer is larger than {} MiB", MAX_ANSWER_BYTES >> 20);
    let gap = complaints.split("ERROR:").find(|complaint| SIGNS_OF_A_GAP.iter().any(|sign| complaint.contains(sign)));
    if gap.is_some() || !status.success() {
        let said = gap.or(complaints.rsplit("ERROR:").next()).unwrap_or_default();
        let said = text::clipped(&Vec::from_iter(said.split_whitespace()).join(" "), 200);
        bail!("bgpq4 failed: {}", if said.is_empty() { status.to_string() } else { said });
    }
    Ok(answer)
}

fn read_up_to(pipe: impl Read, limit: u64) -> std::io::Result<String> {
    let mut bytes = Vec::new();
    pipe.take(limit).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
