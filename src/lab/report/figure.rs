//! What charts and maps have in common.

use plotters::style::RGBColor;

pub const FONT: (&str, u32) = ("sans-serif", 15);
pub const SIZE: (u32, u32) = (520, 300);

/// A plot that has been drawn.
pub struct Figure {
    pub svg: String,
    pub legend: Vec<(RGBColor, String)>,
}
