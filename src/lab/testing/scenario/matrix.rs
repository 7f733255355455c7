//! Multiplies the lists in a scenario's manifest into *variants*, one for each combination.
//!
//! With `attach = ["nvme", "blk"]`, the scenario `ftl-fio` runs as `ftl-fio@nvme` and as
//! `ftl-fio@blk`. A key with only one value adds nothing to the name.

use anyhow::{Result, bail, ensure};

use super::variant::{Pick, Scenario};
use crate::base::input::Source;

/// The most variants that one scenario may have. A few long lists would otherwise fill the memory.
const MAX_VARIANTS: usize = 1000;

/// The values of each key that may have a list, in the order in which they appear in a name.
#[derive(Default)]
pub struct Matrix(Vec<Vec<Pick>>);

impl Matrix {
    /// Adds a key with these values.
    pub fn add(&mut self, values: impl IntoIterator<Item = Pick>) {
        self.0.push(values.into_iter().collect());
    }

    /// Adds each key of the `set` table of drive number `drive`. The names of nested tables lead up
    /// to `prefix`, which is empty at first.
    pub fn add_settings(
        &mut self,
        drive: usize,
        prefix: &str,
        table: &toml::Table,
        source: &Source,
    ) -> Result<()> {
        for (name, value) in table {
            let key = format!("{prefix}{name}");
            let values = match value {
                toml::Value::Table(table) => {
                    self.add_settings(drive, &format!("{key}."), table, source)?;
                    continue;
                }
                toml::Value::Array(values) => values.as_slice(),
                value => std::slice::from_ref(value),
            };
            let refusal =
                |message: &str| source.error_at_key(&format!("drive.{drive}.set.{key}"), message);
            let mut picks = Vec::new();
            for value in values {
                let setting = match value {
                    toml::Value::String(text) => format!("{key}={text}"),
                    toml::Value::Array(_) | toml::Value::Table(_) => {
                        bail!(refusal(
                            "a list holds plain values: give each key a list of its own"
                        ))
                    }
                    other => format!("{key}={other}"),
                };
                let pick = Pick::Setting { drive, setting };
                ensure!(
                    !picks.contains(&pick),
                    refusal(&format!("`{value}` is listed twice"))
                );
                picks.push(pick);
            }
            ensure!(
                !picks.is_empty(),
                refusal("the list is empty: name at least one")
            );
            self.add(picks);
        }
        Ok(())
    }

    /// Returns a copy of `template` for each combination of the values.
    pub fn variants(&self, template: Scenario, source: &Source) -> Result<Vec<Scenario>> {
        let count = self.0.iter().map(Vec::len).fold(1, usize::saturating_mul);
        if count > MAX_VARIANTS {
            let message =
                format!("the lists have more than {MAX_VARIANTS} combinations: shorten them");
            bail!(source.error_at(None, message));
        }
        let mut variants = vec![template];
        for picks in &self.0 {
            let mut longer = Vec::new();
            for variant in &variants {
                for pick in picks {
                    let mut variant = variant.clone();
                    variant.apply(pick);
                    variant
                        .picks
                        .extend((picks.len() > 1).then(|| pick.clone()));
                    longer.push(variant);
                }
            }
            variants = longer;
        }
        Ok(variants)
    }
}
