//! Maps of coloured cells.

use plotters::prelude::*;

use super::figure::{FONT, Figure, SIZE};
use super::number::number;

/// Row 0 is at the bottom.
pub struct Grid {
    pub title: String,
    /// The labels of x and y.
    pub axes: [&'static str; 2],
    /// How many units of each axis a cell stands for.
    pub cell: (usize, usize),
    /// Each cell is a position in `legend`. Beyond it, the cell is blank.
    pub rows: Vec<Vec<usize>>,
    pub legend: Vec<(RGBColor, String)>,
}

const SHADES: [RGBColor; 6] = [
    RGBColor(222, 235, 247),
    RGBColor(176, 210, 232),
    RGBColor(120, 178, 218),
    RGBColor(66, 142, 196),
    RGBColor(27, 101, 171),
    RGBColor(8, 58, 122),
];

impl Grid {
    /// Shades values from the least to the greatest. The legend gives each shade's lower bound.
    /// A NaN leaves its cell blank.
    pub fn heat(title: impl Into<String>, axes: [&'static str; 2], values: &[Vec<f64>]) -> Self {
        let all = || values.iter().flatten().copied();
        let least = all().fold(f64::INFINITY, f64::min);
        let most = all().fold(least, f64::max);
        let shades = if most > least { SHADES.len() } else { 1 };
        let step = (most - least) / shades as f64;
        let shade = |&value: &f64| match value.is_nan() {
            true => shades,
            false => (((value - least) / step) as usize).min(shades - 1),
        };
        let label = |shade: usize| match shades {
            1 => format!("all {}", number(least)),
            _ => format!("≥ {}", number(least + step * shade as f64)),
        };
        Self {
            title: title.into(),
            axes,
            cell: (1, 1),
            rows: (values.iter().map(|row| row.iter().map(shade).collect())).collect(),
            legend: (0..shades).map(|at| (SHADES[at], label(at))).collect(),
        }
    }

    pub(super) fn draw(&self) -> anyhow::Result<Figure> {
        /// Up to this many columns, cells are drawn apart and the map takes half the page.
        const FEW: usize = 32;
        let columns = self.rows.first().map_or(0, Vec::len);
        let (size, gap) = match (columns, self.rows.len()) {
            (..=FEW, ..=FEW) => (SIZE, 0.03),
            (_, ..=FEW) => ((2 * SIZE.0, SIZE.1), 0.0),
            _ => ((2 * SIZE.0, 2 * SIZE.1), 0.0),
        };
        // A cell is centred on its number.
        let x = |column: f64| column * self.cell.0 as f64 - 0.5;
        let y = |row: f64| row * self.cell.1 as f64 - 0.5;
        let whole = |&at: &f64| match at.fract() == 0.0 {
            true => number(at.abs()),
            false => String::new(),
        };
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
            let (right, top) = (x(columns.max(1) as f64), y(self.rows.len().max(1) as f64));
            let mut chart = ChartBuilder::on(&area)
                .margin(10)
                .x_label_area_size(40)
                .y_label_area_size(50)
                .build_cartesian_2d(x(0.0)..right, y(0.0)..top)?;
            (chart.configure_mesh().disable_mesh())
                .x_desc(self.axes[0])
                .y_desc(self.axes[1])
                .x_label_formatter(&whole)
                .y_label_formatter(&whole)
                .label_style(FONT)
                .draw()?;
            for (row, cells) in (0..).map(f64::from).zip(&self.rows) {
                let mut left = 0.0;
                // One rectangle for a run of equal cells keeps a large map's file small.
                for run in cells.chunk_by(|a, b| a == b && gap == 0.0) {
                    let right = left + run.len() as f64;
                    let corners = [
                        (x(left + gap), y(row + 1.0 - gap)),
                        (x(right - gap), y(row + gap)),
                    ];
                    let colour = self.legend.get(run[0]).map(|(colour, _)| colour.filled());
                    chart.draw_series(colour.map(|colour| Rectangle::new(corners, colour)))?;
                    left = right;
                }
            }
            area.present()?;
        }
        let legend = self.legend.clone();
        Ok(Figure { svg, legend })
    }
}
