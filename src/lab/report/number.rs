//! How a figure is printed, in tables and on axes alike.

/// About four significant digits, and no zeros that say nothing.
pub fn number(value: f64) -> String {
    let decimals = match value.abs() {
        1000.0.. => return format!("{value:.0}"),
        100.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    let text = format!("{value:.decimals$}");
    text.trim_end_matches('0').trim_end_matches('.').into()
}
