//! `bench bgp` at a small size. It checks each table itself, so this is also a test of relaying.

use std::process::Command;

use anyhow::Result;
use peregrine_bench::lab::output;
use serde_json::Value;

#[test]
fn the_bgp_benchmark_measures_peregrine_and_bird_and_judges_the_targets() -> Result<()> {
    let arguments = "bench bgp --json --prefixes 3000 --flaps 2 --daemons peregrine,bird \
                     --cases feeds-4,loss,fanout,fib,churn,flaps,responsive,rpki";
    let text = output(Command::new(env!("CARGO_BIN_EXE_peregrine")).args(arguments.split_whitespace()))?;
    let report: Value = serde_json::from_str(&text)?;
    let results = report["results"].as_array().unwrap();
    for contender in ["Peregrine", "BIRD"] {
        let times = results.iter().filter(|result| result["contender"] == contender && result["measure"] == "time");
        assert_eq!(times.filter(|time| time["median"].as_f64() > Some(0.0)).count(), 4, "{text}");
    }
    assert_eq!(report["targets"].as_array().unwrap().len(), 12, "{text}");
    Ok(())
}

#[test]
fn the_kernel_case_times_both_daemons_into_the_kernel_out_of_it_and_off_a_lost_link() -> Result<()> {
    let arguments = "bench bgp --json --prefixes 3000 --daemons peregrine,bird --cases kernel";
    let text = output(Command::new(env!("CARGO_BIN_EXE_peregrine")).args(arguments.split_whitespace()))?;
    let report: Value = serde_json::from_str(&text)?;
    let times = report["results"].as_array().unwrap().iter().filter(|result| result["measure"] == "time");
    assert_eq!((times.count(), report["targets"].as_array().unwrap().len()), (8, 3), "{text}");
    Ok(())
}

/// Each run fails unless its tables are the ones that the benchmark works out by itself, so the two daemons agree.
#[test]
fn peregrine_and_bird_end_with_the_same_tables_behind_a_transit_filter_and_as_route_servers() -> Result<()> {
    let program = env!("CARGO_BIN_EXE_peregrine");
    let arguments = "bench bgp --json --prefixes 1500 --daemons peregrine,bird --cases filtered,route-server --compare";
    let text = output(Command::new(program).args(arguments.split_whitespace()).arg(program))?;
    let report: Value = serde_json::from_str(&text)?;
    let times = report["results"].as_array().unwrap().iter().filter(|result| result["measure"] == "time");
    assert_eq!((times.count(), report["targets"].as_array().unwrap().len()), (6, 6), "{text}");
    Ok(())
}
