//! Values that a seed chooses: `[1, 2, 4]` is one of a list, `"2..8"` is one of a range, and
//! `"log 1..1000"` is one of a range in which each power of ten is as likely as the next.

use toml::{Table, Value};

use crate::base::chance::{Draw, Topic};

/// Chance as a function of names, so that changing one key leaves the others' values as they were.
#[derive(Clone, Copy)]
pub struct Dice(Draw);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Draw::new(seed, Topic::Campaign, &[]))
    }

    pub fn named(self, name: &str) -> Self {
        self.numbered(crc32fast::hash(name.as_bytes()).into())
    }

    pub fn numbered(self, number: u64) -> Self {
        Self(self.0.and(number))
    }

    pub fn happens(self, chance: f64) -> bool {
        self.0.fraction() < chance
    }

    pub fn below(self, limit: u64) -> u64 {
        (self.0.fraction() * limit as f64) as u64
    }

    /// One of the values that `choice` stands for.
    pub fn choose(self, choice: &Value) -> Value {
        match (choice, Range::parse(choice)) {
            (Value::Array(items), _) if !items.is_empty() => {
                let item = &items[self.below(items.len() as u64) as usize];
                self.numbered(0).choose(item)
            }
            (_, Some(Ok(range))) => range.at(self.0.fraction()),
            _ => choice.clone(),
        }
    }
}

struct Range {
    low: f64,
    high: f64,
    is_whole: bool,
    is_logarithmic: bool,
}

impl Range {
    /// Nothing if the value does not even look like a range.
    fn parse(value: &Value) -> Option<Result<Self, String>> {
        let text = value.as_str()?.trim();
        let bounds = text.strip_prefix("log");
        let (low, high) = bounds.unwrap_or(text).split_once("..")?;
        let ends = [low.trim(), high.trim()];
        let [low, high] = ends.map(|end| end.parse().unwrap_or(f64::NAN));
        let range = Self {
            low,
            high,
            is_whole: ends.iter().all(|end| end.parse::<u32>().is_ok()),
            is_logarithmic: bounds.is_some(),
        };
        Some(if !(0.0 <= low && low <= high && high.is_finite()) {
            Err(format!(
                "{value} is not a range: write two numbers, the lower first, as in \"2..8\""
            ))
        } else if range.is_logarithmic && low == 0.0 {
            Err(format!("{value} must start above 0, as in \"log 1..100\""))
        } else {
            Ok(range)
        })
    }

    /// The value at `fraction` of the way. Both ends belong to the range.
    fn at(&self, fraction: f64) -> Value {
        let (low, end) = (self.low, self.high + f64::from(u8::from(self.is_whole)));
        let number = if self.is_logarithmic {
            low * (end / low).powf(fraction)
        } else {
            low + (end - low) * fraction
        };
        if self.is_whole {
            return Value::Integer(number.min(self.high) as i64);
        }
        // Three digits are easier to read, and hide how maths libraries round.
        let rounded = format!("{number:.2e}").parse().unwrap_or(number);
        Value::Float(rounded.clamp(low, self.high))
    }
}

/// The values to try when checking `choice`: each one of a list, and both ends of a range.
pub fn extremes(choice: &Value) -> Result<Vec<Value>, String> {
    match (choice, Range::parse(choice)) {
        (Value::Array(items), _) if items.is_empty() => {
            Err("an empty list leaves nothing to choose: add a value".into())
        }
        (Value::Array(items), _) => {
            let each: Result<Vec<_>, _> = items.iter().map(extremes).collect();
            Ok(each?.concat())
        }
        (_, Some(range)) => range.map(|range| vec![range.at(0.0), range.at(1.0)]),
        _ => Ok(vec![choice.clone()]),
    }
}

/// Flattens nested tables into dotted keys.
pub fn flatten(table: &Table) -> Table {
    let entries = table.iter().flat_map(|(key, value)| match value {
        Value::Table(inner) => (flatten(inner).into_iter())
            .map(|(name, value)| (format!("{key}.{name}"), value))
            .collect(),
        _ => vec![(key.clone(), value.clone())],
    });
    entries.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(text: &str) -> Vec<i64> {
        let choice: Value = text.parse().unwrap();
        let choose = |seed| Dice::new(seed).choose(&choice).as_integer().unwrap();
        (0..3000).map(choose).collect()
    }

    #[test]
    fn every_value_of_a_list_or_range_is_chosen_and_no_other() {
        let values: std::collections::BTreeSet<_> = chosen("[0, '3..5']").into_iter().collect();
        assert_eq!(Vec::from_iter(values), [0, 3, 4, 5]);
    }

    #[test]
    fn a_logarithmic_range_gives_each_decade_its_share() {
        let small = chosen("'log 1..999'").into_iter().filter(|&n| n < 10);
        assert!((900..1100).contains(&small.count()));
    }
}
