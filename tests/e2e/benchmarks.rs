//! Each benchmark runs to its end on a small table and loses nothing. How fast is for the benchmarks to judge.

use anyhow::Result;
use peregrine_bench::lab::output;
use serde_json::Value;

use crate::lab;

/// The medians of one measure, and the chart.
fn bench(words: &str) -> Result<(impl Fn(&str) -> Vec<f64> + use<>, String)> {
    let user = lab()?.node("user")?;
    let mut command = user.command(user.program());
    command.arg("bench").args(words.split_whitespace()).args(["--rounds", "1", "--prefixes", "5000", "--json"]);
    let chart = user.dir().join("chart.svg");
    let report: Value = serde_json::from_str(&output(command.arg("--svg").arg(&chart))?)?;
    let medians = move |measure: &str| {
        let results = report["results"].as_array().into_iter().flatten();
        results.filter(|result| result["measure"] == measure).filter_map(|result| result["median"].as_f64()).collect()
    };
    Ok((medians, std::fs::read_to_string(chart)?))
}

#[test]
fn bench_forward_sends_every_packet_the_right_way_while_routes_change() -> Result<()> {
    let (medians, chart) = bench(
        "forward --seconds 0.1 --contenders kernel,bpf-fib-lookup,af-xdp,xdp,no-lookup
         --cases ipv4-64,ipv6-imix,churn,route-change",
    )?;
    assert_eq!(medians("lost"), [0.0; 14]);
    assert!(medians("rate").len() == 12 && medians("rate").iter().all(|&rate| rate > 0.0));
    assert!(chart.contains("IPv4, 64 bytes") && chart.contains("bpf_fib_lookup"));
    Ok(())
}

#[test]
fn bench_forward_sends_edge_traffic_the_right_way_and_compares_with_another_build() -> Result<()> {
    let other = env!("CARGO_BIN_EXE_peregrine");
    let (medians, chart) = bench(&format!("forward --seconds 0.1 --cases ipv4-edge,ipv6-edge --compare {other}"))?;
    assert_eq!(medians("lost"), [0.0; 12]);
    assert!(["IPv6, edge", "af-xdp #2", "of the ceiling"].iter().all(|words| chart.contains(words)), "{chart}");
    Ok(())
}

#[test]
fn bench_flood_makes_a_flood_that_is_over_its_limit() -> Result<()> {
    let user = lab()?.node("user")?;
    let words = "bench flood --contenders xdp --cases too-big --seconds 0.1 --set too-big-pps=100 --json";
    let report: Value = serde_json::from_str(&output(user.command(user.program()).args(words.split(' ')))?)?;
    let mut results = report["results"].as_array().into_iter().flatten();
    assert!(results.any(|it| it["measure"] == "limited" && it["median"].as_f64() > Some(0.0)), "{report}");
    Ok(())
}

#[test]
fn bench_lookup_agrees_with_a_plain_search() -> Result<()> {
    let (medians, _) = bench("lookup --seconds 0.01 --no-dpdk")?;
    assert_eq!((medians("lookups").len(), medians("rate").len()), (2, 4));
    Ok(())
}

#[test]
fn bench_failover_sees_traffic_move_to_the_other_upstream() -> Result<()> {
    let (medians, _) = bench("failover --cases carrier-small")?;
    assert_eq!(medians("outage").len(), 3);
    Ok(())
}

#[test]
fn bench_filter_agrees_with_a_plain_search_and_loses_nothing_that_the_rules_accept() -> Result<()> {
    let (medians, _) = bench("filter --seconds 0.05 --no-dpdk --rules 100 --set-entries 1000")?;
    assert_eq!((medians("lost"), medians("lookups").len()), (vec![0.0; 4], 4));
    Ok(())
}
