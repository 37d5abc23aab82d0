//! The metrics, the alert rules and the dashboard, against a real Prometheus.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use peregrine_bench::lab::{Node, Plane, wait_until};
use serde_json::Value;

use crate::edge::{CONFIG, Edge, SERVER};

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/monitoring");

fn query(node: &Node, expression: &str) -> Result<Vec<Value>> {
    let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let answer: Value = serde_json::from_str(&node.http_get(9090, &format!("/api/v1/query?query={encoded}"))?)?;
    answer["data"]["result"].as_array().cloned().with_context(|| format!("{expression}: {answer}"))
}

/// The metrics that a text names, without their common start.
fn names(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter_map(|word| word.strip_prefix("peregrine_"))
        .collect()
}

#[test]
fn prometheus_scrapes_both_processes_and_every_panel_and_alert_has_its_data() -> Result<()> {
    let lab = crate::lab()?;
    let vrps = lab.dir().join("vrps.json");
    fs::write(&vrps, r#"{"roas": [{"asn": 64501, "prefix": "10.9.0.0/16", "maxLength": 16}]}"#)?;
    let config = CONFIG.replace("[group.upstream]", "[group.upstream]\nbfd = true\nbfd-multiplier = 100")
        + "[dataplane.interface.lan]\nfilter-in = 'lan'\n[[filter.lan]]\nmatch.port = 7\naction = 'limit'\nlimit-pps = 9\n"
        + &format!("[rpki]\nfile = {vrps:?}\n");
    let edge = Edge::started(&lab, &config)?;
    let node = edge.router.node();
    edge.host.sh(&format!("ping -c 1 -t 1 {SERVER} || true"))?;

    let read = |name| fs::read_to_string(Path::new(FILES).join(name));
    let alerts = read("alerts.yml")?;
    node.write("alerts.yml", &alerts)?;
    let config = node.write("prometheus.yml", read("prometheus.yml")?.replace("15s", "1s"))?;
    let options = format!("--config.file {} --storage.tsdb.path {}/tsdb", config.display(), node.dir().display());
    let _prometheus = node.spawn("prometheus", &format!("prometheus {options} --web.listen-address 127.0.0.1:9090"))?;
    node.sh(&format!("promtool test rules {FILES}/alerts-test.yml"))?;
    assert_eq!(alerts.matches("- alert: ").count(), read("alerts-test.yml")?.matches("alertname: ").count());

    let mut served = String::new();
    for (plane, port) in [(Plane::Control, 9179), (Plane::Data, 9180)] {
        let page = edge.router.metrics(plane)?.0;
        node.sh(&format!("promtool check metrics < {}", node.write("page", &page)?.display()))?;
        assert_eq!(node.http_get(port, "/health")?, "ok\n");
        served += &page;
    }
    let (served, manual) = (names(&served), include_str!("../../docs/metrics.md"));
    let missing: Vec<_> = names(&alerts).into_iter().filter(|name| !served.contains(name)).collect();
    assert!(missing.is_empty(), "the alerts use {missing:?}, which nothing serves");
    let missing: Vec<_> = served.into_iter().filter(|name| !manual.contains(&format!("`{name}`"))).collect();
    assert!(missing.is_empty(), "{missing:?} are not in docs/metrics.md");

    wait_until("both targets", || Ok(query(node, "up == 1")?.len() == 2))?;
    let dashboard: Value = serde_json::from_str(&read("dashboard.json")?)?;
    let panels = dashboard["panels"].as_array().context("no panels")?;
    let targets: Vec<_> = panels.iter().flat_map(|panel| panel["targets"].as_array()).flatten().collect();
    assert!(targets.len() > panels.len());
    for target in targets {
        let expression = target["expr"].as_str().context("no query")?;
        let expression = expression.replace("$router", "edge1").replace("$__rate_interval", "1m");
        wait_until(&expression, || Ok(!query(node, &expression)?.is_empty()))?;
    }

    edge.upstreams[0].cli("announce 203.0.113.0/25")?;
    wait_until("the hijack to fire its alert, and no other", || {
        let firing = query(node, "ALERTS{alertstate='firing'}")?;
        ensure!(firing.len() == 1 && firing[0]["metric"]["alertname"] == "PeregrineOwnSpaceHijacked", "{firing:?}");
        Ok(true)
    })
}
