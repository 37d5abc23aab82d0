//! `peregrine policy test`, and what `check` does with files at the limits.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};

use crate::exchange::{bgpdump, data};
use crate::networks::example;

const CONFIG: &str = "[router]\nasn = 65000\nid = '192.0.2.1'
    [[neighbor]]\naddress = '192.0.2.2'\nasn = 64500\nimport = ['short', 'all']\npassword-file = 'not-for-ci'
    [[neighbor]]\naddress = '192.0.2.3'\nasn = 64501\nexport = 'all'
    [[policy.short]]\nmatch.prefix = '0.0.0.0/0 ge 24'\naction = 'reject'
    [[policy.short]]\nmatch.community = '65000:666'\nset = { blackhole = true, med = 5 }";

/// Runs the program in `dir` as a user with no privileges, and returns whether it succeeded and all that it printed.
fn as_nobody(dir: &Path, words: &str) -> Result<(bool, String)> {
    fs::set_permissions(dir, fs::Permissions::from_mode(0o755))?;
    // That user may not be able to reach the build directory, so the program is opened for it.
    let script =
        format!("exec 3<\"$0\"; setpriv --reuid nobody --regid nogroup --clear-groups /proc/self/fd/3 {words} 2>&1");
    let output = Command::new("sh").args(["-c", &script, env!("CARGO_BIN_EXE_peregrine")]).current_dir(dir).output()?;
    Ok((output.status.success(), String::from_utf8(output.stdout)?.split_whitespace().collect::<Vec<_>>().join(" ")))
}

#[test]
fn the_examples_meet_their_own_expectations() -> Result<()> {
    for (name, count) in [("isp", 5), ("leaf", 4)] {
        let dir = tempfile::tempdir()?;
        for file in fs::read_dir(example(name))?.flatten() {
            fs::write(dir.path().join(file.file_name()), fs::read(file.path())?)?;
        }
        let (passed, said) = as_nobody(dir.path(), "policy test tests.toml -c peregrine.toml")?;
        assert!(passed && said.ends_with(&format!("{count} tests passed.")), "{said}");
    }
    Ok(())
}

#[test]
fn an_expectation_that_is_not_met_fails_and_says_what_was_found() -> Result<()> {
    let dir = tempfile::tempdir()?;
    fs::write(dir.path().join("c"), CONFIG)?;
    let route = "from = '192.0.2.2', prefix = '20.0.0.0/16'";
    for (route, rest, passes, expected) in [
        (
            format!("{route}, community = '65000:666'"),
            "expect = 'accept'\nresult = { blackhole = true, med = 5 }",
            true,
            "1 test passed",
        ),
        (
            route.into(),
            "expect = 'accept'\nresult = { blackhole = true, med = 5 }",
            false,
            "med is missing, not 5 blackhole is false",
        ),
        (route.into(), "expect = 'accept'\nresult.community = '1:1'", false, "lacks the community 1:1"),
        (route.into(), "expect = 'reject'", false, "it is accepted Import all: accept"),
        (
            route.into(),
            "to = '192.0.2.3'\nexpect = 'accept'\nresult.as-path = '64500'",
            false,
            "is \"65000 64500\", not",
        ),
        (route.replace("/16", "/24"), "expect = 'accept'", false, "rejected: import policy short, rule 1"),
        (format!("{route}, rpki = 'invalid'"), "expect = 'accept'", false, "rejected: RPKI invalid"),
        (format!("{route}, as-path = '64500 65000'"), "expect = 'accept'", false, "our own AS is in the path"),
        (
            format!("{route}, community = 'no-export'"),
            "to = '192.0.2.3'\nexpect = 'accept'",
            false,
            "rejected: NO_EXPORT",
        ),
        (route.replace(".2.2", ".2.9"), "expect = 'reject'", false, "no neighbor 192.0.2.9"),
        (route.into(), "expect = 'reject'\nresults.med = 1", false, "did you mean `result`?"),
    ] {
        fs::write(dir.path().join("t"), format!("[[test]]\nroute = {{ {route} }}\n{rest}"))?;
        let (passed, said) = as_nobody(dir.path(), "policy test t -c c")?;
        assert!(passed == passes && said.contains(expected), "{route}\n{rest}\n{said}");
    }
    Ok(())
}

#[test]
fn the_counts_for_an_mrt_file_are_those_that_bgpdump_gives() -> Result<()> {
    let Some(file) = data("mrt/ris.rrc06.updates.1427846400.gz") else { return Ok(()) };
    let mut held = std::collections::BTreeSet::new();
    for line in bgpdump(&file)?.lines() {
        let fields = Vec::from_iter(line.split('|').map(String::from));
        let Some(at) = fields.iter().position(|field| field == "A" || field == "W") else { continue };
        let route = (fields[at + 1].clone(), fields[at + 3].clone());
        _ = if fields[at] == "A" { held.insert(route) } else { held.remove(&route) };
    }
    let ipv4 = Vec::from_iter(held.iter().map(|(_, prefix)| prefix).filter(|prefix| !prefix.contains(':')));
    let short = Vec::from_iter(
        ipv4.iter().filter(|it| it.parse::<peregrine_common::Prefix>().is_ok_and(|it| it.length() < 24)),
    );
    let dir = tempfile::tempdir()?;
    fs::write(dir.path().join("c"), CONFIG)?;
    fs::write(dir.path().join("dump"), fs::read(&file)?)?;
    let (_, said) = as_nobody(dir.path(), "policy test --mrt dump --from 192.0.2.2 --to 192.0.2.3 --json -c c")?;
    let report: Value = serde_json::from_str(&said).map_err(|_| anyhow::anyhow!("{said}"))?;
    let outcomes = Vec::from_iter(
        report["import"].as_array().into_iter().flatten().map(|it| json!([it["rejected"], it["routes"]])),
    );
    assert!(!short.is_empty());
    assert_eq!(
        outcomes,
        [json!([null, short.len()]), json!(["import policy short, rule 1", ipv4.len() - short.len()])]
    );
    assert_eq!(report["advertised"]["192.0.2.3"], std::collections::BTreeSet::from_iter(short).len());
    assert!(as_nobody(dir.path(), "policy test --mrt dump -c c")?.1.contains("name one with --from"));
    Ok(())
}

#[test]
fn a_file_of_200_mb_of_comments_loads_in_2_gib() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let comments = format!("# {}\n", "x".repeat(997)).repeat(200_000);
    fs::write(dir.path().join("c"), comments + "[router]\nasn = 65000\nid = '192.0.2.1'\n")?;
    let mut check = Command::new("prlimit");
    check.args(["--as=2147483648", env!("CARGO_BIN_EXE_peregrine"), "check", "-c", "c"]).current_dir(&dir);
    assert!(peregrine_bench::lab::output(&mut check)?.starts_with("c is valid"));
    Ok(())
}
