//! Arguments that several benchmarks take.

use std::time::Duration;

use clap::ValueEnum;

/// How long a benchmark measures.
#[derive(Debug, clap::Args)]
pub(crate) struct RoundArgs {
    /// How often each figure is measured
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub rounds: u32,
    /// How long each measurement lasts
    #[arg(long, default_value = "0.5", value_parser = seconds)]
    pub seconds: Duration,
}

pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.01 to 600")
}

/// The values that a list names, once each and in their usual order. An empty list means all.
pub(crate) fn chosen<T: ValueEnum + PartialEq>(list: &[T]) -> Vec<T> {
    T::value_variants().iter().filter(|value| list.is_empty() || list.contains(value)).cloned().collect()
}
