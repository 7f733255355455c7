//! Scenarios: folders with a scenario.toml, as described in docs/guides/scenarios.md.

use std::num::{NonZeroU8, NonZeroU32};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use include_dir::{Dir, include_dir};
use serde::Deserialize;
use tempfile::TempDir;

use super::choices::Choices;
use super::plans::Plans;
use super::{
    Attach, Boot, CopyOut, Drive, Exchange, Guest, GuestFiles, Memory, NewImage, Package, Share,
    Task, scratch_dir,
};
use crate::base::input::{self, Source};
use crate::base::time::Timing;
use crate::media::nand::View;

static BUNDLED: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/guest-tests");

const MANIFEST: &str = "scenario.toml";
const MAX_MANIFEST_BYTES: u64 = 64 << 10;
const GUEST_FOLDER: &str = "/scenario";
const DEFAULT_TIMEOUT_SECS: u32 = 600;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Manifest {
    description: String,
    guest: Choices<Guest>,
    attach: Choices<Attach>,
    cpus: Option<NonZeroU8>,
    memory: Memory,
    iommu: bool,
    append: String,
    timeout: Option<NonZeroU32>,
    with: Vec<Package>,
    share: Vec<Share>,
    copy_out: Vec<CopyOut>,
    net: bool,
    qemu_args: Vec<String>,
    drive: Option<Vec<DriveEntry>>,
    boot: Vec<BootEntry>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct DriveEntry {
    profile: Option<String>,
    spec: Option<String>,
    seed: Option<u64>,
    timing: Option<String>,
    view: Option<String>,
    namespaces: Vec<String>,
    /// The one that a virtio disk is.
    namespace: Option<u32>,
    set: toml::Table,
    faults: Option<String>,
    exit_on_power_cut: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BootEntry {
    script: String,
    #[serde(default)]
    allow: Vec<String>,
    faults: Option<String>,
}

/// A series of boots on the same, new, drives.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub name: String,
    pub description: String,
    pub guest: Guest,
    pub attach: Attach,
    pub(super) with: Vec<Package>,
    /// Each drive's image is named relative to the folder that it is yet to be created in.
    pub(super) drives: Vec<(NewImage, Drive)>,
    /// Each boot, still without its drives, and the name of its script.
    pub(super) boots: Vec<(String, Boot)>,
    pub(super) plans: Plans,
}

impl Scenario {
    /// One scenario for each guest and each way of attaching that the folder lists.
    fn load(folder: &Path) -> Result<Vec<Self>> {
        let source = Source::read(&folder.join(MANIFEST), MAX_MANIFEST_BYTES)?;
        let mut manifest: Manifest = source.toml()?;
        if manifest.boot.is_empty() {
            bail!(source.error_at_key("boot", "there is nothing to run: add a [[boot]] table"));
        }
        let entries = manifest.drive.take();
        let entries = entries.unwrap_or_else(|| vec![DriveEntry::default()]);
        let of_drives = entries.iter().map(|entry| entry.faults.as_deref());
        let of_boots = manifest.boot.iter().map(|entry| entry.faults.as_deref());
        let plans = Plans::find(folder, &source, of_drives, of_boots)?;
        let drives = entries.into_iter().enumerate();
        let drives = drives
            .map(|(index, entry)| entry.resolve(index, folder, &source))
            .collect::<Result<_>>()?;

        let files = guest_files(folder)?;
        let exchange = Exchange {
            share: manifest.share,
            copy_out: manifest.copy_out,
            net: manifest.net,
        };
        let exchange =
            (exchange.anchored(folder)).map_err(|it| source.error_at_key("share", it))?;
        let timeout_secs = manifest.timeout.map_or(DEFAULT_TIMEOUT_SECS, u32::from);
        let mut boots = Vec::new();
        for (index, BootEntry { script, allow, .. }) in manifest.boot.into_iter().enumerate() {
            if script.contains('/') || !folder.join(&script).is_file() {
                let message = format!("there is no file `{script}` beside {MANIFEST}");
                bail!(source.error_at_key(&format!("boot.{index}.script"), message));
            }
            if allow.iter().any(|text| text.trim().is_empty()) {
                let message = "an empty text would allow every line: quote part of the line";
                bail!(source.error_at_key(&format!("boot.{index}.allow"), message));
            }
            let word = shlex::try_quote(&script)?;
            let command = format!("cd {GUEST_FOLDER} && sh -e ./{word}");
            let boot = Boot {
                files: files.clone(),
                exchange: exchange.clone(),
                cpus: manifest.cpus.map_or(1, u8::from),
                memory: manifest.memory,
                iommu: manifest.iommu,
                append: manifest.append.clone(),
                qemu_args: manifest.qemu_args.iter().map(Into::into).collect(),
                timeout: Some(Duration::from_secs(timeout_secs.into())),
                allow,
                ..Boot::new(Task::Script(command))
            };
            boots.push((script, boot));
        }
        let folder = folder.canonicalize()?;
        let template = Self {
            name: folder.file_name().unwrap_or_default().display().to_string(),
            description: manifest.description,
            guest: Guest::default(),
            attach: Attach::default(),
            with: manifest.with,
            drives,
            boots,
            plans,
        };
        let mut scenarios = Vec::new();
        for (guest, guest_suffix) in manifest.guest.with_suffixes() {
            for (attach, attach_suffix) in manifest.attach.with_suffixes() {
                let mut scenario = template.clone();
                scenario.name += &format!("{guest_suffix}{attach_suffix}");
                (scenario.guest, scenario.attach) = (guest, attach);
                for (_, drive) in &mut scenario.drives {
                    drive.attach = attach;
                }
                scenarios.push(scenario);
            }
        }
        Ok(scenarios)
    }
}

impl DriveEntry {
    fn resolve(self, index: usize, folder: &Path, source: &Source) -> Result<(NewImage, Drive)> {
        let mut serve_args = Vec::new();
        if let Some(timing) = self.timing {
            if let Err(message) = timing.parse::<Timing>() {
                bail!(source.error_at_key(&format!("drive.{index}.timing"), message));
            }
            serve_args.push(format!("--timing={timing}").into());
        }
        if let Some(view) = self.view {
            if View::from_str(&view, false).is_err() {
                let views = View::ALL.map(|it| it.to_string()).join(" or ");
                let message = format!("`{view}` is not a view: use {views}");
                bail!(source.error_at_key(&format!("drive.{index}.view"), message));
            }
            serve_args.push(format!("--view={view}").into());
        }
        let profile = self.profile.map(|name| match folder.join(&name) {
            file if file.is_file() => file.into(),
            _ => name.into(),
        });
        serve_args.extend(
            self.namespace
                .map(|nsid| format!("--namespace={nsid}").into()),
        );
        if self.exit_on_power_cut {
            serve_args.push("--exit-on-power-cut".into());
        }
        let new_image = NewImage {
            profile,
            spec: self.spec,
            // A test must meet the same defects in every run.
            seed: self.seed.or(Some(index as u64)),
            settings: settings("", &self.set),
            namespaces: self.namespaces,
        };
        let drive = Drive {
            image: format!("drive-{index}.img").into(),
            attach: Attach::default(),
            serve_args,
        };
        Ok((new_image, drive))
    }
}

/// Flattens nested tables into the `KEY=VALUE` of `--set`.
fn settings(prefix: &str, table: &toml::Table) -> Vec<String> {
    let pairs = table.iter().flat_map(|(key, value)| match value {
        toml::Value::Table(table) => settings(&format!("{prefix}{key}."), table),
        toml::Value::String(text) => vec![format!("{prefix}{key}={text}")],
        other => vec![format!("{prefix}{key}={other}")],
    });
    pairs.collect()
}

/// The folder as the guest gets it: with its scripts and fio jobs in the encoding it can read.
fn guest_files(folder: &Path) -> Result<GuestFiles> {
    let mut files = GuestFiles::default();
    let in_guest = Path::new(GUEST_FOLDER);
    files.copy(folder, in_guest)?;
    for entry in folder.read_dir()? {
        let entry = entry?;
        let path = entry.path();
        if path.is_file() && path.extension().is_some_and(|e| e == "sh" || e == "fio") {
            let text = Task::read_text(&path)?;
            files.add(&in_guest.join(entry.file_name()), 0o755, text);
        }
    }
    Ok(files)
}

/// Finds scenarios, bundled or in the user's folders.
pub struct Catalog {
    /// The bundled scenarios, unpacked so that they are read like any other.
    bundled: TempDir,
}

impl Catalog {
    pub fn new() -> Result<Self> {
        let bundled = scratch_dir()?;
        BUNDLED.extract(bundled.path())?;
        Ok(Self { bundled })
    }

    /// The scenarios that `names` stand for, or all bundled ones if there are no names. A name is
    /// that of a bundled scenario, or a folder that is or holds scenarios. After a `@` may come
    /// a guest or a way of attaching, to pick among those that a scenario lists.
    pub fn select(&self, names: &[PathBuf]) -> Result<Vec<Scenario>> {
        let bundled = folders_under(self.bundled.path())?;
        if names.is_empty() {
            return load_all(&bundled);
        }
        let mut scenarios = Vec::new();
        for name in names {
            scenarios.extend(pick(name, &bundled)?);
        }
        Ok(scenarios)
    }
}

fn load_all(folders: &[PathBuf]) -> Result<Vec<Scenario>> {
    let loaded = folders.iter().map(|folder| Scenario::load(folder));
    Ok(loaded.collect::<Result<Vec<_>>>()?.concat())
}

fn pick(name: &Path, bundled: &[PathBuf]) -> Result<Vec<Scenario>> {
    let split = name.to_str().and_then(|name| name.rsplit_once('@'));
    let Some((base, choice)) = split.filter(|_| !name.exists()) else {
        return load_all(&resolve(name, bundled)?);
    };
    let mut scenarios = pick(Path::new(base), bundled)?;
    scenarios.retain(|s| s.guest.to_string() == choice || s.attach.to_string() == choice);
    ensure!(
        !scenarios.is_empty(),
        "`{base}` does not run with `{choice}`; `ocssd test --list {base}` shows how it runs"
    );
    Ok(scenarios)
}

fn resolve(name: &Path, bundled: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let typed = name.display().to_string();
    if name.ends_with(MANIFEST) && name.is_file() {
        return Ok(vec![name.with_file_name(".")]);
    }
    if name.is_dir() {
        let found = folders_under(name)?;
        ensure!(!found.is_empty(), "there is no {MANIFEST} under {typed}");
        return Ok(found);
    }
    let names = || bundled.iter().flat_map(|path| path.file_name()?.to_str());
    let index = names().position(|name| name == typed).with_context(|| {
        let hint = match input::nearest(&typed, names()) {
            Some(name) => format!("did you mean `{name}`?"),
            None => "`ocssd test --list` shows those".into(),
        };
        format!("`{typed}` is neither a folder nor a bundled scenario; {hint}")
    })?;
    Ok(vec![bundled[index].clone()])
}

fn folders_under(root: &Path) -> Result<Vec<PathBuf>> {
    let mut folders = Vec::new();
    for entry in walkdir::WalkDir::new(root).sort_by_file_name() {
        let folder = entry?.into_path();
        if folder.join(MANIFEST).is_file() {
            folders.push(folder);
        }
    }
    Ok(folders)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(manifest: &str) -> Result<Vec<Scenario>> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join(MANIFEST), manifest).unwrap();
        std::fs::write(folder.path().join("a.sh"), "true").unwrap();
        Scenario::load(folder.path())
    }

    #[test]
    fn nested_and_quoted_profile_keys_become_settings() {
        let scenario = load(
            "[[drive]]\nset.geometry.pus = 3\nset.\"rules.window\" = \"data\"\n\
             [[boot]]\nscript = \"a.sh\"",
        );
        let (new_image, _) = &scenario.unwrap()[0].drives[0];
        assert_eq!(new_image.settings, ["geometry.pus=3", "rules.window=data"]);
    }

    #[test]
    fn lists_of_guests_and_attachments_multiply_and_can_be_picked_from() {
        let catalog = Catalog::new().unwrap();
        let select = |name: &str| catalog.select(&[name.into()]);
        assert_eq!(select("ftl-fio").unwrap().len(), 4);
        assert_eq!(select("ftl-fio@blk").unwrap().len(), 2);
        let picked = select("ftl-fio@current@blk").unwrap().remove(0);
        assert_eq!(picked.name, "ftl-fio@current@blk");
        assert_eq!(picked.guest, Guest::Current);
        assert_eq!(picked.drives[0].1.attach, Attach::Blk);
        let error = select("one-pu@blk").unwrap_err().to_string();
        assert!(error.contains("does not run with `blk`"), "{error}");
    }

    #[test]
    fn each_mistake_names_its_line_and_its_fix() {
        for (manifest, message) in [
            ("", "add a [[boot]]"),
            ("\ngest = \"current\"", ":2: unknown key `gest`"),
            (
                "[[boot]]\ntimeout = 5",
                ":2: unknown key `timeout` here: it belongs above",
            ),
            ("faults = 'a'", "below [[drive]] or below [[boot]]"),
            ("attach = []", ":1: the list is empty"),
            ("attach = [\"blk\", \"blk\"]", ":1: `blk` is listed twice"),
            ("attach = \"blck\"", "`blk`"),
            ("attach = [\"nvme\", \"blck\"]", "`blk`"),
            (
                "[[boot]]\nscript = \"a.sh\"\n[[drive]]\nview = \"raw\"",
                ":4: `raw` is not a view",
            ),
            ("\nwith = ['a b']", ":2: `a b` is not the name of one"),
            ("copy_out = ['log']", ":1: write a guest path"),
            (
                "\nshare = ['none:/mnt']\n[[boot]]\nscript = 'a.sh'",
                ":2: there is no folder",
            ),
            ("memory = \"lots\"", ":1: `lots` is not a memory size"),
            ("[[boot]]\nscript = \"b.sh\"", ":2: there is no file `b.sh`"),
            (
                "[[boot]]\nscript = \"a.sh\"\nallow = [\"\"]",
                ":3: an empty",
            ),
            (
                "[[boot]]\nscript = \"a.sh\"\n[[drive]]\ntiming = \"fast\"",
                ":4: `fast` is not a timing",
            ),
        ] {
            let error = load(manifest).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
