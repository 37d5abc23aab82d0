//! Metrics that are read from their owner at each scrape, and so cost nothing in between.

use std::collections::BTreeMap;

use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{CounterVec, GaugeVec, Opts};

/// The samples of one scrape.
#[derive(Default)]
pub struct Page {
    counters: BTreeMap<&'static str, CounterVec>,
    gauges: BTreeMap<&'static str, GaugeVec>,
}

impl Page {
    /// Adds a sample of `peregrine_NAME`, which is a counter if its name ends in `_total`.
    ///
    /// # Panics
    /// If the name or a label's key is not valid, or the keys differ between samples. All of them are constants.
    pub fn add(&mut self, name: &'static str, help: &str, labels: &[(&'static str, &str)], value: f64) {
        const VALID: &str = "a metric's name and keys are valid";
        let (keys, values): (Vec<_>, Vec<_>) =
            labels.iter().map(|&(key, value)| (key, crate::text::safe(value))).unzip();
        let options = || Opts::new(name, help).namespace("peregrine");
        if name.ends_with("_total") {
            let counter = self.counters.entry(name).or_insert_with(|| CounterVec::new(options(), &keys).expect(VALID));
            counter.with_label_values(&values).inc_by(value);
        } else {
            let gauge = self.gauges.entry(name).or_insert_with(|| GaugeVec::new(options(), &keys).expect(VALID));
            gauge.with_label_values(&values).set(value);
        }
    }

    /// [`Page::add`] for a whole number.
    pub fn count(&mut self, name: &'static str, help: &str, labels: &[(&'static str, &str)], value: u64) {
        self.add(name, help, labels, value as f64);
    }

    /// The samples, in the form that a [`Collector`] returns.
    pub fn families(&self) -> Vec<MetricFamily> {
        self.counters
            .values()
            .flat_map(Collector::collect)
            .chain(self.gauges.values().flat_map(Collector::collect))
            .collect()
    }
}
