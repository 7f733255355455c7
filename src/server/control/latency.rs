//! The `latency` request.

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::media::nand::{Kind, Nand};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    /// Begin to measure, from nothing
    Start,
    /// Print what has been measured since the start
    #[default]
    Show,
    /// Stop measuring, and forget the measurements
    Stop,
}

pub fn execute(nand: &mut Nand, action: Action) -> Result<Value> {
    if action != Action::Show {
        nand.measure_latencies(action == Action::Start);
        return Ok(json!({}));
    }
    let latencies = nand.latencies();
    let latencies =
        latencies.context("nothing is being measured: ask for `latency start` first")?;
    let per_group = nand.geometry().pus as usize;
    let histograms = latencies.iter().map(|(pu, kind, histogram)| {
        let mut entry = describe(histogram);
        entry["group"] = (pu / per_group).into();
        entry["pu"] = (pu % per_group).into();
        entry["op"] = match kind {
            Kind::Read => "read",
            Kind::Program => "write",
            Kind::Erase => "erase",
        }
        .into();
        entry
    });
    Ok(json!({"histograms": histograms.collect::<Value>()}))
}

fn describe(histogram: &Histogram<u64>) -> Value {
    let buckets = histogram.iter_recorded();
    let buckets =
        buckets.map(|bucket| json!([bucket.value_iterated_to(), bucket.count_at_value()]));
    json!({
        "count": histogram.len(),
        "min_us": histogram.min(),
        "mean_us": histogram.mean(),
        "p50_us": histogram.value_at_quantile(0.5),
        "p99_us": histogram.value_at_quantile(0.99),
        "p999_us": histogram.value_at_quantile(0.999),
        "max_us": histogram.max(),
        "buckets": buckets.collect::<Value>(),
    })
}
