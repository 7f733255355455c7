//! Lines and dots on two axes.

use plotters::prelude::*;

use super::figure::{FONT, Figure, SIZE};
use super::number::number;

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
pub(super) const PALETTE: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];

/// Both axes start at zero.
pub struct Chart {
    pub title: String,
    /// The labels of x and y.
    pub axes: [&'static str; 2],
    pub series: Vec<Series>,
}

pub struct Series {
    pub name: String,
    pub style: Style,
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Line,
    /// A cloud of single observations.
    Dots,
    /// Published figures: rings, in the colour of the series before.
    Reference,
}

impl Series {
    pub fn new(
        name: impl Into<String>,
        style: Style,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        Self {
            name: name.into(),
            style,
            points: points.into_iter().collect(),
        }
    }
}

impl Chart {
    pub(super) fn draw(&self) -> anyhow::Result<Figure> {
        let (mut svg, mut legend) = (String::new(), Vec::new());
        {
            let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin(10)
                .x_label_area_size(40)
                .y_label_area_size(62)
                .build_cartesian_2d(self.axis(|point| point.0), self.axis(|point| point.1))?;
            let whole = self.points().all(|(x, _)| x.fract() == 0.0);
            (chart.configure_mesh())
                .x_desc(self.axes[0])
                .y_desc(self.axes[1])
                .x_labels(9)
                .y_labels(7)
                .x_label_formatter(&|&x| match whole && x.fract() != 0.0 {
                    true => String::new(),
                    false => number(x),
                })
                .y_label_formatter(&|&y| number(y))
                .label_style(FONT)
                .max_light_lines(0)
                .bold_line_style(BLACK.mix(0.08))
                .draw()?;
            let (mut colours, mut colour) = (PALETTE.into_iter().cycle(), BLACK);
            for series in &self.series {
                if series.style != Style::Reference {
                    colour = colours.next().unwrap_or(BLACK);
                    legend.extend(series.points.first().map(|_| (colour, series.name.clone())));
                }
                let points = series.points.iter().copied().filter(is_finite);
                let (radius, ink) = match series.style {
                    Style::Line => {
                        let line = LineSeries::new(points.clone(), colour.stroke_width(2));
                        chart.draw_series(line)?;
                        (2, colour.filled())
                    }
                    Style::Dots => (2, colour.mix(0.5).filled()),
                    Style::Reference => (6, colour.stroke_width(2)),
                };
                chart.draw_series(points.map(|point| Circle::new(point, radius, ink)))?;
            }
            area.present()?;
        }
        let is_reference = |it: &&Series| it.style == Style::Reference && !it.points.is_empty();
        if let Some(series) = self.series.iter().find(is_reference) {
            legend.push((WHITE, format!("◯ {}", series.name)));
        }
        Ok(Figure { svg, legend })
    }

    fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        let points = self.series.iter().flat_map(|series| &series.points);
        points.copied().filter(is_finite)
    }

    fn axis(&self, coordinate: fn((f64, f64)) -> f64) -> std::ops::Range<f64> {
        let most = self.points().map(coordinate).fold(0.0, f64::max);
        0.0..if most > 0.0 { most * 1.06 } else { 1.0 }
    }
}

fn is_finite(&(x, y): &(f64, f64)) -> bool {
    x.is_finite() && y.is_finite()
}
