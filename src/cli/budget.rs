//! The value of `--budget`, which limits the time of a campaign or of a run of tests.

use std::time::Duration;

/// Parses a time such as `90s`, `20m` or `8h`.
pub fn parse_budget(text: &str) -> Result<Duration, &'static str> {
    let seconds = [('s', 1.0), ('m', 60.0), ('h', 3600.0)]
        .into_iter()
        .find_map(|(unit, scale)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * scale));
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|budget| !budget.is_zero())
        .ok_or("write a number above 0 and s, m or h, as in 20m")
}
