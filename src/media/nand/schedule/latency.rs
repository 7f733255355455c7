//! How long operations take on each PU, from joining its queue to their end.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::Kind;

const SIGNIFICANT_DIGITS: u8 = 2;

/// Microseconds, by the index of the PU and the kind of operation. A PU that did nothing takes no
/// memory.
#[derive(Debug, Default)]
pub struct Latencies(BTreeMap<(usize, Kind), Histogram<u64>>);

impl Latencies {
    pub(super) fn record(&mut self, pu: usize, kind: Kind, span: Duration) {
        let new = || Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is supported");
        let histogram = self.0.entry((pu, kind)).or_insert_with(new);
        let micros = crate::base::time::nanos(span).div_ceil(1000);
        (histogram.record(micros)).expect("it grows to hold any span that time can have");
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, Kind, &Histogram<u64>)> {
        (self.0.iter()).map(|(&(pu, kind), histogram)| (pu, kind, histogram))
    }
}
