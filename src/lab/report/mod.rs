//! Results for people and programs: a table, a JSON document, or a self-contained HTML page.

mod chart;
pub mod drive_map;
mod figure;
mod grid;
mod html;
mod number;
#[cfg(test)]
mod tests;

use std::fmt;
use std::iter::once;

use serde::Serialize;
use serde_json::{Map, Value, json};

use self::chart::Chart;
pub use self::chart::{Series, Style};
pub use self::grid::Grid;
pub use self::number::number;

pub struct Report {
    pub title: String,
    /// What the results are of. Each is also a key of the JSON document.
    pub facts: Vec<(&'static str, Value)>,
    pub sections: Vec<Section>,
}

#[derive(Default)]
pub struct Section {
    pub title: String,
    /// The method, in a sentence or two.
    pub note: String,
    pub results: Vec<Measurement>,
    /// What [`Section::compare`] sets side by side.
    pub variants: Vec<String>,
    pub plots: Vec<Plot>,
}

pub enum Plot {
    Chart(Chart),
    Grid(Grid),
    Texts(Texts),
}

/// A table of words. A cell keeps its line breaks.
pub struct Texts {
    pub columns: &'static [&'static str],
    pub rows: Vec<Vec<String>>,
}

/// The field names are JSON keys.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Measurement {
    /// Unique in its report.
    pub name: String,
    pub value: f64,
    pub unit: &'static str,
    /// The published or peer figure.
    pub reference: Option<f64>,
}

impl Measurement {
    /// How far the value is above its reference, in percent.
    pub fn error(&self) -> Option<f64> {
        let reference = self.reference.filter(|&reference| reference != 0.0)?;
        Some((self.value / reference - 1.0) * 100.0)
    }

    /// The texts under [`COLUMNS`].
    fn cells(&self) -> [String; 5] {
        let error = self.error().map(|error| match error.abs() {
            ..0.05 => "0.0%".into(),
            _ => format!("{error:+.1}%"),
        });
        [
            self.name.clone(),
            number(self.value),
            self.reference.map(number).unwrap_or_default(),
            error.unwrap_or_default(),
            self.unit.into(),
        ]
    }
}

const COLUMNS: [&str; 5] = ["", "value", "reference", "error", "unit"];

fn plain(fact: &Value) -> String {
    (fact.as_str()).map_or_else(|| fact.to_string(), Into::into)
}

impl Section {
    pub fn new(title: impl Into<String>, note: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            note: note.into(),
            ..Self::default()
        }
    }

    pub fn add(&mut self, name: &str, value: f64, unit: &'static str, reference: Option<f64>) {
        self.results.push(Measurement {
            name: name.into(),
            value,
            unit,
            reference,
        });
    }

    /// Adds the mean and the worst error of the rows that have a reference, if any has.
    pub fn add_errors<'a>(&mut self, of: &str, rows: impl IntoIterator<Item = &'a Measurement>) {
        let errors = rows.into_iter().filter_map(Measurement::error);
        let errors = Vec::from_iter(errors.map(f64::abs));
        if let Some(worst) = errors.iter().copied().reduce(f64::max) {
            let mean = errors.iter().sum::<f64>() / errors.len() as f64;
            self.add(&format!("mean error, {of}"), mean, "%", None);
            self.add(&format!("worst error, {of}"), worst, "%", None);
        }
    }

    /// The same for its own rows.
    pub fn summarise_errors(&mut self, of: &str) {
        self.add_errors(of, &self.results.clone());
    }

    /// Adds a value for each variant. If there are several, each name begins with its variant's.
    pub fn compare(&mut self, name: &str, values: impl Iterator<Item = f64>, unit: &'static str) {
        for (index, value) in values.enumerate() {
            let name = match &self.variants[..] {
                [_] => name.into(),
                variants => format!("{}_{name}", variants[index].replace('-', "_")),
            };
            self.add(&name, value, unit, None);
        }
    }

    pub fn chart(&mut self, title: &str, axes: [&'static str; 2], series: Vec<Series>) {
        let title = title.into();
        self.plots.push(Plot::Chart(Chart {
            title,
            axes,
            series,
        }));
    }

    /// For a drive other than the one that the references were measured on.
    pub fn drop_references(&mut self) {
        self.results.iter_mut().for_each(|row| row.reference = None);
    }

    /// The headings, and then the rows. Each begins with a name and ends with a unit.
    fn table(&self) -> Vec<Vec<String>> {
        let [first, _, ..] = &self.variants[..] else {
            let has_references = self.results.iter().any(|row| row.reference.is_some());
            let shown: &[usize] = if has_references {
                &[0, 1, 2, 3, 4]
            } else {
                &[0, 1, 4]
            };
            let rows = self.results.iter().map(Measurement::cells);
            let pick = |cells: [String; 5]| shown.iter().map(|&it| cells[it].clone()).collect();
            return once(COLUMNS.map(String::from))
                .chain(rows)
                .map(pick)
                .collect();
        };
        let row = |name: &str, cells: Vec<String>, unit: &str| {
            once(name.into())
                .chain(cells)
                .chain([unit.into()])
                .collect()
        };
        let compared = self.results.chunks(self.variants.len()).map(|results| {
            let values = results.iter().map(|result| number(result.value)).collect();
            row(&results[0].name[first.len() + 1..], values, results[0].unit)
        });
        once(row("", self.variants.clone(), "unit"))
            .chain(compared)
            .collect()
    }
}

impl Report {
    pub fn results(&self) -> impl Iterator<Item = &Measurement> {
        self.sections.iter().flat_map(|section| &section.results)
    }

    pub fn json(&self) -> Value {
        let facts = self.facts.iter().cloned();
        let mut document: Map<_, _> = facts.map(|(key, fact)| (key.into(), fact)).collect();
        document.insert("results".into(), json!(self.results().collect::<Vec<_>>()));
        document.into()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const LINE: usize = 92;
        let facts = self.facts.iter();
        let facts: Vec<_> = (facts.map(|(key, fact)| format!("{key} {}", plain(fact)))).collect();
        writeln!(f, "{}: {}", self.title, facts.join(", "))?;
        let names = self.results().map(|row| row.name.chars().count());
        let width = names.max().unwrap_or(0);
        let values = self.results().map(|row| number(row.value).len());
        let digits = values.fold(10, usize::max);
        for section in self.sections.iter().filter(|it| !it.results.is_empty()) {
            writeln!(f, "\n{}", section.title)?;
            for line in textwrap::wrap(&section.note, LINE) {
                writeln!(f, "{line}")?;
            }
            for cells in section.table() {
                let [name, values @ .., unit] = &cells[..] else {
                    continue;
                };
                write!(f, "  {name:<width$}")?;
                values
                    .iter()
                    .try_for_each(|value| write!(f, " {value:>digits$}"))?;
                writeln!(f, "  {unit}")?;
            }
        }
        Ok(())
    }
}
