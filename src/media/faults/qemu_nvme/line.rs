//! One line of `key=value` items.

use std::fmt::Display;
use std::ops::Range;

use crate::base::input::{InputError, Source, nearest};
use crate::media::profile::Geometry;

/// A key as `next` and as `master` spell it.
pub type Key = [&'static str; 2];

pub const GROUP: Key = ["group", "grp"];
pub const PU: Key = ["punit", "pu"];
pub const CHUNK: Key = ["chunk", "chk"];
pub const SECTOR: Key = ["sectr", "sec"];

pub struct Line<'a> {
    source: &'a Source,
    offset: usize,
    items: Vec<(Key, &'a str, &'a str)>,
}

/// The lines that are neither blank nor comments. They may have no keys but `keys`.
pub fn lines<'a>(
    source: &'a Source,
    keys: &'a [Key],
) -> impl Iterator<Item = Result<Line<'a>, InputError>> {
    let mut end = 0;
    (source.text().split_inclusive('\n'))
        .map(move |text| {
            let offset = end;
            end += text.len();
            Line::parse(source, offset, text, keys)
        })
        .filter(|line| !line.as_ref().is_ok_and(|line| line.items.is_empty()))
}

impl<'a> Line<'a> {
    fn parse(
        source: &'a Source,
        offset: usize,
        text: &'a str,
        keys: &[Key],
    ) -> Result<Self, InputError> {
        let mut line = Self {
            source,
            offset,
            items: Vec::new(),
        };
        let code = text.split('#').next().unwrap_or_default();
        for item in code.split_whitespace() {
            let pair = item.split_once('=');
            let Some((name, value)) = pair.filter(|pair| !pair.0.is_empty() && !pair.1.is_empty())
            else {
                return Err(line.error(format_args!(
                    "{} is not an item: write key=value, with spaces only between items",
                    quoted(item)
                )));
            };
            let spells = |key: &&Key| key.iter().any(|known| known.eq_ignore_ascii_case(name));
            let Some(&key) = keys.iter().find(spells) else {
                return Err(line.unknown_key(name, keys));
            };
            if line.get(key).is_some() {
                return Err(line.error(format_args!("`{name}` is given twice: remove one")));
            }
            line.items.push((key, name, value));
        }
        Ok(line)
    }

    /// qemu-nvme ignores such a key, so that a misspelt one silently injects something else.
    fn unknown_key(&self, name: &str, keys: &[Key]) -> InputError {
        let known: Vec<_> = keys.iter().map(|&key| either(key)).collect();
        let meant = (name.len() < 100).then(|| nearest(name, keys.iter().flatten().copied()));
        let (name, known) = (quoted(name), known.join(", "));
        let mut message = format!("unknown key {name}: this file takes {known}");
        if let Some(key) = meant.flatten() {
            message += &format!("; did you mean `{key}`?");
        }
        self.error(message)
    }

    pub fn error(&self, message: impl Display) -> InputError {
        self.source.error_at(Some(self.offset), message)
    }

    /// The key as it was typed, and its value.
    pub fn get(&self, key: Key) -> Option<(&'a str, &'a str)> {
        let item = self.items.iter().find(|item| item.0 == key);
        item.map(|&(_, name, value)| (name, value))
    }

    pub fn is_master(&self) -> bool {
        self.get(GROUP).is_some_and(|(name, _)| name == GROUP[1])
    }

    /// A number up to `highest`, in decimal or hexadecimal.
    pub fn number(&self, key: Key, highest: u32) -> Result<Option<u32>, InputError> {
        let Some((name, value)) = self.get(key) else {
            return Ok(None);
        };
        let number = match value.strip_prefix("0x").or(value.strip_prefix("0X")) {
            Some(digits) => u32::from_str_radix(digits, 16),
            None => value.parse(),
        };
        match number {
            Ok(number) if number <= highest => Ok(Some(number)),
            _ => Err(self.error(format_args!(
                "`{name}` is {}: use a whole number from 0 to {highest}",
                quoted(value)
            ))),
        }
    }

    /// One of `choices`, whatever its case.
    pub fn word<T: Copy>(&self, key: Key, choices: &[(&str, T)]) -> Result<Option<T>, InputError> {
        let Some((name, value)) = self.get(key) else {
            return Ok(None);
        };
        let choice = (choices.iter()).find(|(word, _)| word.eq_ignore_ascii_case(value));
        choice.map(|&(_, meaning)| Some(meaning)).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
            let (value, words) = (quoted(value), words.join(", "));
            self.error(format_args!("`{name}` is {value}: use one of {words}"))
        })
    }

    pub fn missing(&self, key: Key, example: &str) -> InputError {
        let name = key[usize::from(self.is_master())];
        self.error(format_args!("`{name}` is missing: add {name}={example}"))
    }

    /// One part of an address: a single number, or all `count` of them.
    pub fn part(&self, key: Key, count: u32) -> Result<Range<u32>, InputError> {
        if self.get(key).is_some_and(|(_, value)| value == "*") {
            return Ok(0..count);
        }
        let only = self.number(key, count - 1)?;
        let only = only.ok_or_else(|| self.missing(key, "0, or * for all"))?;
        Ok(only..only + 1)
    }

    /// The groups, PUs and chunks that the line is about.
    pub fn chunks(&self, geometry: &Geometry) -> Result<[Range<u32>; 3], InputError> {
        Ok([
            self.part(GROUP, geometry.groups)?,
            self.part(PU, geometry.pus)?,
            self.part(CHUNK, geometry.chunks)?,
        ])
    }
}

fn either([next, master]: Key) -> String {
    if next == master {
        next.into()
    } else {
        format!("{next} or {master}")
    }
}

/// Enough of what was typed to find it again.
fn quoted(text: &str) -> String {
    let start: String = text.chars().take(40).collect();
    format!("`{}`", start.escape_debug())
}
