//! A benchmark's results: samples go in, and a table, JSON or a chart comes out.
//!
//! Runs vary, so every figure is the median of its rounds and is shown with its spread, and contenders are compared
//! only within one report.

mod svg;
mod table;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::Serialize;

/// Which way a measure improves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Better {
    Higher,
    Lower,
    /// The measure is only context for the others, and gets no chart, spread or ratio.
    Neither,
}

/// Something that is measured, such as "rate" in "Mpps".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Measure {
    #[serde(rename = "measure")]
    pub name: &'static str,
    pub unit: &'static str,
    pub better: Better,
}

/// The rounds of one measure, of one contender, in one case.
#[derive(Debug, Serialize)]
struct Series {
    case: String,
    contender: String,
    #[serde(flatten)]
    measure: Measure,
    median: f64,
    min: f64,
    max: f64,
    samples: Vec<f64>,
}

/// A goal, and how this run did against it.
#[derive(Debug, Serialize)]
struct Target {
    target: String,
    value: f64,
    better: Better,
    bound: f64,
    met: bool,
}

/// Everything that one run found. Cases, contenders and measures keep the order of their first samples.
#[derive(Debug, Serialize)]
pub struct Report {
    title: String,
    machine: String,
    /// The contender that ratios are relative to.
    baseline: Option<String>,
    /// The contender that no other can beat, of whose figure each other's is also shown as a share.
    #[serde(skip_serializing_if = "Option::is_none")]
    ceiling: Option<String>,
    results: Vec<Series>,
    targets: Vec<Target>,
    notes: Vec<String>,
    #[serde(skip)]
    headlines: Vec<String>,
}

impl Report {
    pub fn new(title: impl Into<String>) -> Report {
        let (results, targets, notes, headlines) = Default::default();
        Report {
            title: title.into(),
            machine: machine(),
            baseline: None,
            ceiling: None,
            results,
            targets,
            notes,
            headlines,
        }
    }

    /// Also shows each case's first measure as a ratio to that of `contender`.
    pub fn baseline(mut self, contender: &str) -> Report {
        self.baseline = Some(contender.into());
        self
    }

    /// Also shows each case's first measure, where more is better, as a share of that of `contender`.
    pub(crate) fn ceiling(mut self, contender: &str) -> Report {
        self.ceiling = Some(contender.into());
        self
    }

    /// Limits the chart to this case and any others marked this way, if any of them is measured.
    pub fn headline(mut self, case: &str) -> Report {
        self.headlines.push(case.into());
        self
    }

    /// Adds one round's figure.
    pub fn sample(&mut self, case: &str, contender: &str, measure: &Measure, value: f64) {
        let index = self.results.iter().position(|series| series.is(case, contender, measure)).unwrap_or_else(|| {
            let (case, contender, measure) = (case.into(), contender.into(), *measure);
            self.results.push(Series { case, contender, measure, median: 0.0, min: 0.0, max: 0.0, samples: vec![] });
            self.results.len() - 1
        });
        let series = &mut self.results[index];
        series.samples.push(value);
        let mut sorted = series.samples.clone();
        (series.median, series.min, series.max) = (median(&mut sorted), sorted[0], sorted[sorted.len() - 1]);
    }

    pub fn median(&self, case: &str, contender: &str, measure: &Measure) -> Option<f64> {
        self.series(case, contender, measure).map(|series| series.median)
    }

    /// The best of a contender's rounds.
    pub(crate) fn best(&self, case: &str, contender: &str, measure: &Measure) -> Option<f64> {
        let series = self.series(case, contender, measure)?;
        Some(if measure.better == Better::Higher { series.max } else { series.min })
    }

    /// The median of `contender` over that of `other`, if both ran.
    pub fn ratio(&self, case: &str, contender: &str, other: &str, measure: &Measure) -> Option<f64> {
        Some(self.median(case, contender, measure)? / self.median(case, other, measure)?)
    }

    /// Records the goal that `value` be at least `bound`, unless it was not measured.
    pub fn at_least(&mut self, target: &str, value: Option<f64>, bound: f64) {
        self.target(target, value, Better::Higher, bound);
    }

    /// Records the goal that `value` be at most `bound`, unless it was not measured.
    pub fn at_most(&mut self, target: &str, value: Option<f64>, bound: f64) {
        self.target(target, value, Better::Lower, bound);
    }

    /// Adds a line that a reader needs to judge the figures, such as who was left out and why.
    pub fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    fn target(&mut self, target: &str, value: Option<f64>, better: Better, bound: f64) {
        if let Some(value) = value {
            let met = if better == Better::Higher { value >= bound } else { value <= bound };
            self.targets.push(Target { target: target.into(), value, better, bound, met });
        }
    }

    fn series(&self, case: &str, contender: &str, measure: &Measure) -> Option<&Series> {
        self.results.iter().find(|series| series.is(case, contender, measure))
    }

    fn cases(&self) -> Vec<&str> {
        distinct(self.results.iter().map(|series| series.case.as_str()))
    }

    fn in_case<'a>(&'a self, case: &'a str) -> impl Iterator<Item = &'a Series> {
        self.results.iter().filter(move |series| series.case == case)
    }

    fn measures(&self, case: &str) -> Vec<Measure> {
        distinct(self.in_case(case).map(|series| series.measure))
    }

    fn ratio_to_baseline(&self, series: &Series) -> Option<f64> {
        let ratio = self.ratio(&series.case, &series.contender, self.baseline.as_ref()?, &series.measure)?;
        ratio.is_finite().then_some(ratio)
    }

    fn share_of_ceiling(&self, series: &Series) -> Option<f64> {
        let share = self.ratio(&series.case, &series.contender, self.ceiling.as_ref()?, &series.measure)?;
        (share.is_finite() && series.measure.better == Better::Higher).then_some(share)
    }
}

impl Series {
    fn is(&self, case: &str, contender: &str, measure: &Measure) -> bool {
        self.case == case && self.contender == contender && self.measure == *measure
    }
}

/// How a benchmark's results are given.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct OutputArgs {
    /// Print JSON, with every round's figure, instead of a table
    #[arg(long)]
    pub json: bool,
    /// Also draw a chart in this file
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
}

impl OutputArgs {
    /// Prints the report, then draws it, so that a bad path loses no result.
    pub fn emit(&self, report: &Report) -> Result<()> {
        let text = if self.json { serde_json::to_string_pretty(report)? + "\n" } else { table::render(report) };
        io::stdout().write_all(text.as_bytes())?;
        if let Some(path) = &self.svg {
            fs::write(path, svg::render(report)).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

/// Says on standard error what a benchmark is doing.
pub fn progress(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// Sorts `values` and returns their middle; NaN if there is none.
pub fn median(values: &mut [f64]) -> f64 {
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        count => f64::midpoint(values[(count - 1) / 2], values[count / 2]),
    }
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}

/// Formats a figure with three significant digits, which is already more than runs agree on.
fn figure(value: f64) -> String {
    let decimals = if value == 0.0 { 0 } else { (2.0 - value.abs().log10().floor()).clamp(0.0, 4.0) as usize };
    format!("{value:.decimals$}")
}

fn machine() -> String {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field = |name: &str| {
        cpuinfo.lines().filter_map(|line| line.split_once(": ")).find(|(key, _)| key.trim() == name).map(|it| it.1)
    };
    // A virtual machine may name only the brand.
    let numbers =
        field("cpu family").zip(field("model")).map(|(family, model)| format!(" (family {family}, model {model})"));
    let cpu = field("model name").unwrap_or(std::env::consts::ARCH).to_owned() + &numbers.unwrap_or_default();
    let cores = cpuinfo.lines().filter(|line| line.starts_with("processor")).count();
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let version = release.trim().split('-').next().unwrap_or_default();
    let build = if cfg!(debug_assertions) { ", unoptimised build" } else { "" };
    format!("{cpu}, {cores} cores, Linux {version}{build}")
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: Measure = Measure { name: "rate", unit: "Mpps", better: Better::Higher };

    fn report() -> Report {
        let mut report = Report::new("<title>").baseline("slow");
        for (slow, fast) in [(1.0, 30.0), (2.0, 10.0), (90.0, 20.0)] {
            report.sample("case", "slow", &RATE, slow);
            report.sample("case", "fast", &RATE, fast);
        }
        report
    }

    #[test]
    fn a_figure_is_the_median_of_its_rounds() {
        assert_eq!(report().median("case", "slow", &RATE), Some(2.0));
        assert_eq!(median(&mut [4.0, 1.0, 2.0, 100.0]), 3.0);
    }

    #[test]
    fn the_table_gives_spread_ratio_and_missed_targets() {
        let mut report = report();
        report.at_least("fast against slow", report.ratio("case", "fast", "slow", &RATE), 11.0);
        report.at_least("absent against slow", report.ratio("case", "absent", "slow", &RATE), 1.0);
        let words = table::render(&report).split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(words.contains("fast 20.0 (10.0-30.0) 10.0x"), "{words}");
        assert!(words.contains("MISSED fast against slow: 10.0 (at least 11)"), "{words}");
        assert!(!words.contains("absent"));
    }

    #[test]
    fn the_share_of_the_ceiling_stands_beside_each_ratio() {
        let report = report().ceiling("fast");
        let words = table::render(&report).split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(words.contains("slow 2.00 (1.00-90.0) 1.00x 0.10 fast"), "{words}");
        assert!(svg::render(&report).contains("2.00 (0.10 of the ceiling)"));
    }

    #[test]
    fn text_in_the_chart_is_escaped() {
        assert!(svg::render(&report()).contains("&lt;title&gt;"));
    }
}
