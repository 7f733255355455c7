//! Loads a scenario from its directory, which has a scenario.toml, the *manifest*, and the scripts
//! that it names. A mistake in the manifest is reported with its line.

use std::num::{NonZeroU8, NonZeroU32};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use serde::Deserialize;

use super::choices::Choices;
use super::matrix::Matrix;
use super::plans::Plans;
use super::variant::{Pick, Scenario, ScenarioBoot, ScenarioDrive};
use crate::base::input::Source;
use crate::base::time::Timing;
use crate::lab::harness::{
    Attach, Boot, CopyOut, Drive, Exchange, Guest, GuestFiles, KernelOption, Memory, NewImage,
    Package, Share, Task,
};
use crate::media::nand::View;

/// The file that makes a directory a scenario.
pub(super) const MANIFEST: &str = "scenario.toml";
const MAX_MANIFEST_BYTES: u64 = 64 << 10;
/// The path at which the guest gets a copy of the scenario's directory.
const GUEST_DIRECTORY: &str = "/scenario";
const DEFAULT_TIMEOUT_SECS: u32 = 600;

/// The keys of a scenario.toml.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Manifest {
    description: String,
    guest: Choices<Guest>,
    attach: Choices<Attach>,
    cpus: Option<NonZeroU8>,
    memory: Memory,
    iommu: bool,
    /// More words for the kernel's command line.
    append: String,
    /// The limit for each boot, in seconds.
    timeout: Option<NonZeroU32>,
    /// The Debian packages to install in the guest.
    with: Vec<Package>,
    /// The options that the guest's kernel must have.
    needs: Vec<KernelOption>,
    share: Vec<Share>,
    copy_out: Vec<CopyOut>,
    net: bool,
    qemu_args: Vec<String>,
    /// The `[[drive]]` tables. A manifest without the key gets one drive with the defaults.
    drive: Option<Vec<DriveEntry>>,
    boot: Vec<BootEntry>,
}

/// The keys of one `[[drive]]` table.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct DriveEntry {
    /// The kind of drive: the name of a built-in profile, or a file beside the manifest.
    profile: Option<String>,
    /// The revision of the Open-Channel specification.
    spec: Option<String>,
    seed: Option<u64>,
    timing: Option<String>,
    /// What the guest sees of the NAND: its raw chunks, a disk, zones or keys.
    view: Option<Choices<String>>,
    namespaces: Vec<String>,
    /// The namespace that is served, if the drive is attached as a virtio disk.
    namespace: Option<u32>,
    /// Changes to the keys of the profile.
    set: toml::Table,
    /// The file of faults to inject into this drive.
    faults: Option<String>,
    exit_on_power_cut: bool,
}

/// The keys of one `[[boot]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BootEntry {
    script: String,
    /// Parts of kernel messages that are expected, and so do not fail the boot.
    #[serde(default)]
    allow: Vec<String>,
    /// The file of faults that replaces every drive's own during this boot.
    faults: Option<String>,
}

/// Loads the scenario in `directory`, and returns a variant of it for each combination of the values
/// that its manifest lists.
pub fn load(directory: &Path) -> Result<Vec<Scenario>> {
    let source = Source::read(&directory.join(MANIFEST), MAX_MANIFEST_BYTES)?;
    let mut manifest: Manifest = source.toml()?;
    if manifest.boot.is_empty() {
        bail!(source.error_at_key("boot", "there is nothing to run: add a [[boot]] table"));
    }
    let drive_entries = manifest.drive.take();
    let drive_entries = drive_entries.unwrap_or_else(|| vec![DriveEntry::default()]);
    let drive_faults = drive_entries.iter().map(|entry| entry.faults.as_deref());
    let boot_faults = manifest.boot.iter().map(|entry| entry.faults.as_deref());
    let plans = Plans::find(directory, &source, drive_faults, boot_faults)?;
    let mut matrix = Matrix::default();
    matrix.add(manifest.guest.0.into_iter().map(Pick::Guest));
    matrix.add(manifest.attach.0.into_iter().map(Pick::Attach));
    let drives = drive_entries.into_iter().enumerate();
    let drives = drives
        .map(|(index, entry)| entry.resolve(index, directory, &source, &mut matrix))
        .collect::<Result<_>>()?;

    let files = guest_files(directory)?;
    let exchange = Exchange {
        share: manifest.share,
        copy_out: manifest.copy_out,
        net: manifest.net,
    };
    let exchange = exchange
        .anchored(directory)
        .map_err(|error| source.error_at_key("share", error))?;
    let timeout_secs = manifest.timeout.map_or(DEFAULT_TIMEOUT_SECS, u32::from);
    let mut boots = Vec::new();
    for (index, entry) in manifest.boot.into_iter().enumerate() {
        entry.check(index, directory, &source)?;
        let BootEntry { script, allow, .. } = entry;
        let quoted_script = shlex::try_quote(&script)?;
        let command = format!("cd {GUEST_DIRECTORY} && sh -e ./{quoted_script}");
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
        boots.push(ScenarioBoot { script, boot });
    }
    let directory = directory.canonicalize()?;
    // The matrix fills in the guest, the way of attaching, and the drives' views and settings.
    let template = Scenario {
        directory_name: directory
            .file_name()
            .unwrap_or_default()
            .display()
            .to_string(),
        picks: Vec::new(),
        description: manifest.description,
        guest: Guest::default(),
        attach: Attach::default(),
        with: manifest.with,
        needs: manifest.needs,
        drives,
        boots,
        plans,
    };
    matrix.variants(template, &source)
}

impl BootEntry {
    /// Checks the table of boot number `index`, in the scenario in `directory`.
    fn check(&self, index: usize, directory: &Path, source: &Source) -> Result<()> {
        let script = &self.script;
        if script.contains('/') || !directory.join(script).is_file() {
            let message = format!("there is no file `{script}` beside {MANIFEST}");
            bail!(source.error_at_key(&format!("boot.{index}.script"), message));
        }
        if self.allow.iter().any(|text| text.trim().is_empty()) {
            let message = "an empty text would allow every line: quote part of the line";
            bail!(source.error_at_key(&format!("boot.{index}.allow"), message));
        }
        Ok(())
    }
}

impl DriveEntry {
    /// Checks the table of drive number `index`, and turns it into options for `ocssd create` and
    /// `ocssd serve`. Those that may have several values go to the `matrix`.
    fn resolve(
        self,
        index: usize,
        directory: &Path,
        source: &Source,
        matrix: &mut Matrix,
    ) -> Result<ScenarioDrive> {
        let mut serve_args = Vec::new();
        if let Some(timing) = self.timing {
            if let Err(message) = timing.parse::<Timing>() {
                bail!(source.error_at_key(&format!("drive.{index}.timing"), message));
            }
            serve_args.push(format!("--timing={timing}").into());
        }
        if let Some(Choices(views)) = self.view {
            let known = View::ALL.map(|known| known.to_string());
            if let Some(view) = views.iter().find(|view| !known.contains(view)) {
                let message = format!("`{view}` is not a view: use {}", known.join(" or "));
                bail!(source.error_at_key(&format!("drive.{index}.view"), message));
            }
            matrix.add(
                views
                    .into_iter()
                    .map(|view| Pick::View { drive: index, view }),
            );
        }
        matrix.add_settings(index, "", &self.set, source)?;
        let profile = self.profile.map(|name| match directory.join(&name) {
            file if file.is_file() => file.into(),
            _ => name.into(),
        });
        if let Some(nsid) = self.namespace {
            serve_args.push(format!("--namespace={nsid}").into());
        }
        if self.exit_on_power_cut {
            serve_args.push("--exit-on-power-cut".into());
        }
        let new_image = NewImage {
            profile,
            spec: self.spec,
            // A test must meet the same defects in every run.
            seed: self.seed.or(Some(index as u64)),
            settings: Vec::new(),
            namespaces: self.namespaces,
        };
        let drive = Drive {
            image: format!("drive-{index}.img").into(),
            attach: Attach::default(),
            serve_args,
        };
        Ok(ScenarioDrive { new_image, drive })
    }
}

/// Returns the scenario's directory as the guest gets it. Its scripts and fio jobs are converted to
/// UTF-8 with Unix line ends, and made executable.
fn guest_files(directory: &Path) -> Result<GuestFiles> {
    let mut files = GuestFiles::default();
    let in_guest = Path::new(GUEST_DIRECTORY);
    files.copy(directory, in_guest)?;
    for entry in directory.read_dir()? {
        let entry = entry?;
        let path = entry.path();
        let extension = path.extension().unwrap_or_default();
        if path.is_file() && (extension == "sh" || extension == "fio") {
            let text = Task::read_text(&path)?;
            files.add(&in_guest.join(entry.file_name()), 0o755, text);
        }
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(manifest: &str) -> Result<Vec<Scenario>> {
        let directory = tempfile::tempdir().unwrap();
        std::fs::write(directory.path().join(MANIFEST), manifest).unwrap();
        std::fs::write(directory.path().join("a.sh"), "true").unwrap();
        super::load(directory.path())
    }

    #[test]
    fn nested_and_quoted_profile_keys_become_settings() {
        let scenario = load(
            "[[drive]]\nset.geometry.pus = 3\nset.\"rules.window\" = \"data\"\n\
             [[boot]]\nscript = \"a.sh\"",
        );
        let new_image = &scenario.unwrap()[0].drives[0].new_image;
        assert_eq!(new_image.settings, ["geometry.pus=3", "rules.window=data"]);
    }

    #[test]
    fn lists_of_views_and_of_settings_multiply() {
        let scenarios = load(
            "[[drive]]\nview = ['ftl', 'zoned']\nset.geometry.pus = [2]\n\
             [[drive]]\nset.geometry = { chunks = 8, pus = [2, 4] }\n[[boot]]\nscript = 'a.sh'",
        );
        let scenarios = scenarios.unwrap();
        let suffixes = scenarios
            .iter()
            .map(|own| own.name().replace(&own.directory_name, ""));
        assert_eq!(
            Vec::from_iter(suffixes),
            [
                "@ftl@1:geometry.pus=2",
                "@ftl@1:geometry.pus=4",
                "@zoned@1:geometry.pus=2",
                "@zoned@1:geometry.pus=4"
            ]
        );
        let [first, second] = &scenarios[3].drives[..] else {
            panic!("the scenario has two drives");
        };
        assert_eq!(first.drive.requested_view(), Some(View::Zoned));
        assert_eq!(first.new_image.settings, ["geometry.pus=2"]);
        assert_eq!(
            second.new_image.settings,
            ["geometry.chunks=8", "geometry.pus=4"]
        );
    }

    #[test]
    fn each_mistake_names_its_line_and_its_fix() {
        // Each row is a manifest with one mistake, and a part of the error. `:2:` is a line number.
        for (manifest, message) in [
            ("", "add a [[boot]]"),
            ("\ngest = \"current\"", ":2: unknown key `gest`"),
            // These keys exist, but in another table.
            (
                "[[boot]]\ntimeout = 5",
                ":2: unknown key `timeout` here: it belongs above",
            ),
            ("faults = 'a'", "below [[drive]] or below [[boot]]"),
            ("attach = []", ":1: the list is empty"),
            ("attach = [\"blk\", \"blk\"]", ":1: `blk` is listed twice"),
            // A misspelt value is answered with the right one, alone or in a list.
            ("attach = \"blck\"", "`blk`"),
            ("attach = [\"nvme\", \"blck\"]", "`blk`"),
            (
                "[[boot]]\nscript = \"a.sh\"\n[[drive]]\nview = \"raw\"",
                ":4: `raw` is not a view",
            ),
            (
                "[[boot]]\nscript = 'a.sh'\n[[drive]]\nset.geometry.pus = []",
                ":4: the list is empty",
            ),
            (
                "[[boot]]\nscript = 'a.sh'\n[[drive]]\nset.geometry.pus = [2, 2]",
                ":4: `2` is listed twice",
            ),
            (
                "[[boot]]\nscript = 'a.sh'\n[[drive]]\nset.geometry = [{ pus = 2 }]",
                ":4: a list holds plain values",
            ),
            (
                "needs = ['NVM=y']",
                ":1: `NVM=y` is not the name of a kernel's option",
            ),
            ("\nwith = ['a b']", ":2: `a b` is not the name of one"),
            // `log` is not an absolute path in the guest.
            ("copy_out = ['log']", ":1: write a guest path"),
            (
                "\nshare = ['none:/mnt']\n[[boot]]\nscript = 'a.sh'",
                ":2: there is no directory",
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
