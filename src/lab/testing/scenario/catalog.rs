//! Finds the scenarios that the arguments of `ocssd test` name.
//!
//! A scenario whose manifest has lists stands for several variants, each with a name such as
//! `ftl-fio@current@blk`.
//!
//! The scenarios under guest-tests/ are embedded in the executable, so that they run without a
//! checkout. A user's own scenarios are directories on disk.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use include_dir::{Dir, include_dir};
use tempfile::TempDir;

use super::manifest::{self, MANIFEST};
use super::variant::{Pick, Scenario};
use crate::base::input;
use crate::lab::harness::{Guest, scratch_dir};

static BUNDLED: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/guest-tests");

/// The scenarios that can be run. The catalog must outlive those that it returns, since the
/// bundled ones refer to files in its temporary directory.
pub struct Catalog {
    /// The bundled scenarios, unpacked so that they are read like any other.
    bundled: TempDir,
}

impl Catalog {
    /// Unpacks the bundled scenarios into a temporary directory.
    pub fn new() -> Result<Self> {
        let bundled = scratch_dir()?;
        BUNDLED.extract(bundled.path())?;
        Ok(Self { bundled })
    }

    /// Returns the scenarios that `names` stand for, or all bundled ones if `names` is empty.
    ///
    /// A name is that of a bundled scenario, or the path of a directory that is or holds scenarios.
    /// It may end in one or more of `@VALUE`, to pick among the variants that a scenario lists.
    ///
    /// With a `guest`, each scenario runs in that and in no other.
    pub fn select(&self, names: &[PathBuf], guest: Option<Guest>) -> Result<Vec<Scenario>> {
        let bundled = scenario_directories_under(self.bundled.path())?;
        let mut scenarios = Vec::new();
        if names.is_empty() {
            for directory in &bundled {
                scenarios.extend(in_guest(manifest::load(directory)?, guest));
            }
        }
        for name in names {
            scenarios.extend(in_guest(select_one(name, &bundled)?, guest));
        }
        Ok(scenarios)
    }
}

/// Returns `scenarios` in `guest`, if that is given. Of the variants that differed only in their
/// guests, one is left.
fn in_guest(mut scenarios: Vec<Scenario>, guest: Option<Guest>) -> Vec<Scenario> {
    let Some(guest) = guest else {
        return scenarios;
    };
    let mut first_guests = BTreeMap::new();
    scenarios.retain_mut(|scenario| {
        let own_guest = std::mem::replace(&mut scenario.guest, guest);
        let picks_before = scenario.picks.len();
        scenario
            .picks
            .retain(|pick| !matches!(pick, Pick::Guest(_)));
        let had_list = scenario.picks.len() < picks_before;
        !had_list || *first_guests.entry(scenario.name()).or_insert(own_guest) == own_guest
    });
    scenarios
}

fn load_all(directories: &[PathBuf]) -> Result<Vec<Scenario>> {
    let mut scenarios = Vec::new();
    for directory in directories {
        scenarios.extend(manifest::load(directory)?);
    }
    Ok(scenarios)
}

/// Returns the scenarios that one name stands for. Each `@` suffix narrows what precedes it, unless
/// the whole name is a path that exists.
fn select_one(name: &Path, bundled: &[PathBuf]) -> Result<Vec<Scenario>> {
    let split = name.to_str().and_then(|name| name.rsplit_once('@'));
    let Some((base, choice)) = split.filter(|_| !name.exists()) else {
        return load_all(&directories_named(name, bundled)?);
    };
    let mut scenarios = select_one(Path::new(base), bundled)?;
    scenarios.retain(|scenario| scenario.runs_with(choice));
    ensure!(
        !scenarios.is_empty(),
        "`{base}` does not run with `{choice}`; `ocssd test --list {base}` shows how it runs"
    );
    Ok(scenarios)
}

/// Returns the scenario directories that a name without a suffix stands for. A path that exists
/// wins over a bundled scenario of the same name.
fn directories_named(name: &Path, bundled: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let typed = name.display().to_string();
    // The path of a scenario.toml stands for its directory.
    if name.ends_with(MANIFEST) && name.is_file() {
        return Ok(vec![name.with_file_name(".")]);
    }
    if name.is_dir() {
        let found = scenario_directories_under(name)?;
        ensure!(!found.is_empty(), "there is no {MANIFEST} under {typed}");
        return Ok(found);
    }
    let names = || bundled.iter().flat_map(|path| path.file_name()?.to_str());
    let index = names().position(|name| name == typed).with_context(|| {
        let hint = match input::nearest(&typed, names()) {
            Some(name) => format!("did you mean `{name}`?"),
            None => "`ocssd test --list` shows those".into(),
        };
        format!("`{typed}` is neither a directory nor a bundled scenario; {hint}")
    })?;
    Ok(vec![bundled[index].clone()])
}

/// Returns every directory at or below `root` that has a scenario.toml, in the order of their
/// names.
fn scenario_directories_under(root: &Path) -> Result<Vec<PathBuf>> {
    let mut directories = Vec::new();
    for entry in walkdir::WalkDir::new(root).sort_by_file_name() {
        let directory = entry?.into_path();
        if directory.join(MANIFEST).is_file() {
            directories.push(directory);
        }
    }
    Ok(directories)
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::super::variant::ScenarioDrive;
    use super::*;
    use crate::lab::harness::Attach;
    use crate::media::nand::View;

    /// Returns the scenarios that `make test` runs. Panics if the list names one that is gone.
    fn quick_scenarios(catalog: &Catalog) -> Vec<Scenario> {
        let list = include_str!("../../../../guest-tests/quick.txt");
        let entries = list
            .lines()
            .filter(|line| line.starts_with(char::is_lowercase));
        let names = entries.flat_map(|line| line.split_whitespace().next());
        let names = Vec::from_iter(names.map(PathBuf::from));
        // `select` takes an empty list to mean all scenarios.
        assert!(!names.is_empty(), "no name would select every scenario");
        catalog.select(&names, None).unwrap()
    }

    /// True if the guest gets a device with `view` from this drive. A view is the kind of device:
    /// Open-Channel, an ordinary disk, zoned or key-value.
    fn shows(entry: &ScenarioDrive, view: View) -> bool {
        let ScenarioDrive { new_image, drive } = entry;
        let name = view.to_string();
        // Each namespace is a value of `--namespace`, which has the view before its first comma.
        let mut views = new_image
            .namespaces
            .iter()
            .flat_map(|text| text.split(',').next());
        if new_image.namespaces.is_empty() {
            drive
                .requested_view()
                .unwrap_or(drive.attach.default_view())
                == view
        } else if drive.attach == Attach::Blk {
            // A virtio disk shows only one namespace, so the view is certain only if all have it.
            views.all(|own| own == name)
        } else {
            views.any(|own| own == name)
        }
    }

    #[test]
    fn the_quick_scenarios_boot_each_view_on_each_socket_that_carries_it() {
        let scenarios = quick_scenarios(&Catalog::new().unwrap());
        for &attach in Attach::value_variants() {
            for view in View::ALL {
                let mut drives = scenarios.iter().flat_map(|scenario| &scenario.drives);
                let is_booted =
                    drives.any(|entry| entry.drive.attach == attach && shows(entry, view));
                let is_carried = attach.why_not(view).is_none();
                assert_eq!(
                    is_booted, is_carried,
                    "{view} on {attach} in guest-tests/quick.txt"
                );
            }
        }
    }

    #[test]
    fn the_quick_scenarios_boot_pblk_and_both_guests_and_need_no_further_root_disk() {
        let scenarios = quick_scenarios(&Catalog::new().unwrap());
        let starts_pblk = |scenario: &Scenario| {
            let directory = Path::new(&scenario.directory_name);
            let script = BUNDLED.get_file(directory.join(&scenario.boots[0].script));
            script
                .unwrap()
                .contents_utf8()
                .unwrap()
                .contains("\npblk_create ")
        };
        assert!(scenarios.iter().any(starts_pblk), "pblk is not booted");
        for guest in Guest::USUAL {
            let is_booted = scenarios.iter().any(|scenario| scenario.guest == guest);
            assert!(is_booted, "guest {guest} is not booted");
        }
        // `with` lists Debian packages to install in the guest, which takes another root disk.
        for scenario in &scenarios {
            assert_eq!(scenario.with, [], "{} needs a root disk", scenario.name());
        }
    }

    #[test]
    fn lists_of_guests_and_attachments_multiply_and_can_be_picked_from() {
        let catalog = Catalog::new().unwrap();
        let select = |name: &str| catalog.select(&[name.into()], None);
        // `ftl-fio` lists two guests and two ways to attach its drive.
        assert_eq!(select("ftl-fio").unwrap().len(), 4);
        assert_eq!(select("ftl-fio@blk").unwrap().len(), 2);
        let picked = select("ftl-fio@current@blk").unwrap().remove(0);
        assert_eq!(picked.name(), "ftl-fio@current@blk");
        assert_eq!(picked.guest, Guest::Current);
        assert_eq!(picked.drives[0].drive.attach, Attach::Blk);
        let in_latest = catalog
            .select(&["ftl-fio".into()], Some(Guest::Latest))
            .unwrap();
        let names = Vec::from_iter(in_latest.iter().map(Scenario::name));
        assert_eq!(names, ["ftl-fio@nvme", "ftl-fio@blk"]);
        assert!(
            in_latest
                .iter()
                .all(|scenario| scenario.guest == Guest::Latest)
        );
        let error = select("one-pu@blk").unwrap_err().to_string();
        assert!(error.contains("does not run with `blk`"), "{error}");
    }
}
