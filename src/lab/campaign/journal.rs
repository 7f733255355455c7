//! A run's results, a line of JSON for each seed as it ends, so that a run can be resumed or merged.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::case::{Exposure, Target};
use super::finding::Finding;
use super::seeds::Seeds;
use crate::lab::harness::copy_folder;
use crate::media::faults::Effect;

const JOURNAL: &str = "journal.jsonl";
const MAX_JOURNAL_BYTES: u64 = 4 << 30;

/// The first line.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heading {
    pub campaign: String,
    pub description: String,
    pub target: Target,
    pub fingerprint: String,
    /// Of all shards together.
    pub seeds: Seeds,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Passed,
    /// All its findings are known.
    Expected,
    Failed,
}

/// How one seed went. The field names are JSON keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub seed: u64,
    pub verdict: Verdict,
    pub seconds: f64,
    pub blocks_checked: u64,
    pub worn_out: bool,
    pub faults: BTreeMap<Effect, Exposure>,
    pub findings: Vec<Finding>,
    /// The ends of the guest's logs.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub logs: String,
}

impl Record {
    /// The gravest finding, and one that is news if there is any.
    pub fn headline(&self) -> Option<&Finding> {
        (self.findings.iter()).min_by_key(|finding| finding.expected.is_some())
    }
}

/// A run's folder, locked against other runs.
pub struct Journal {
    pub folder: PathBuf,
    pub heading: Heading,
    pub records: BTreeMap<u64, Record>,
    file: File,
}

impl Journal {
    /// Begins a run in a folder that is new or empty.
    pub fn create(folder: &Path, heading: Heading) -> Result<Self> {
        let name = folder.display();
        ensure!(
            !folder.join(JOURNAL).exists(),
            "{name} holds a run already: add --resume to carry it on, or choose another --out"
        );
        fs::create_dir_all(folder).with_context(|| format!("cannot create {name}"))?;
        let is_empty = folder.read_dir()?.next().is_none();
        ensure!(is_empty, "{name} is not empty: choose another --out");
        let mut file = lock(folder, File::options().append(true).create_new(true))?;
        write_line(&mut file, &heading)?;
        Ok(Self {
            folder: folder.into(),
            heading,
            records: BTreeMap::new(),
            file,
        })
    }

    /// Carries on the run in `folder`, or begins one if there is none. It keeps its seeds, and
    /// gains the heading's if it is to `add_seeds`.
    pub fn resume(folder: &Path, mut heading: Heading, add_seeds: bool) -> Result<Self> {
        if !folder.join(JOURNAL).exists() {
            return Self::create(folder, heading);
        }
        let (mut journal, whole_bytes) = Self::read(folder, true)?;
        journal.check_same_campaign(&heading)?;
        journal.file.set_len(whole_bytes)?;
        heading.seeds = heading.seeds.spanning(journal.heading.seeds);
        if add_seeds && journal.heading.seeds != heading.seeds {
            write_line(&mut journal.file, &heading)?;
            journal.heading = heading;
        }
        Ok(journal)
    }

    /// Also gives the length of the whole lines, since a run that is killed can leave half of one.
    fn read(folder: &Path, to_append: bool) -> Result<(Self, u64)> {
        let file = lock(folder, File::options().read(true).append(to_append))?;
        let path = folder.join(JOURNAL);
        let mut bytes = Vec::new();
        (&file).take(MAX_JOURNAL_BYTES).read_to_end(&mut bytes)?;
        let (mut heading, mut records, mut whole_bytes) = (None, BTreeMap::new(), 0);
        let lines = bytes.split_inclusive(|&byte| byte == b'\n');
        for (number, line) in (1..).zip(lines.filter(|line| line.ends_with(b"\n"))) {
            match serde_json::from_slice::<Record>(line) {
                Ok(record) => drop(records.insert(record.seed, record)),
                Err(error) => match serde_json::from_slice(line) {
                    Ok(newer) => heading = Some(newer),
                    Err(_) => bail!(
                        "{}:{number}: this is no result ({error}); delete the line, and its seed \
                         is run again",
                        path.display()
                    ),
                },
            }
            whole_bytes += line.len() as u64;
        }
        let journal = Self {
            folder: folder.into(),
            heading: heading.with_context(|| {
                format!("{} names no campaign; remove its folder", path.display())
            })?,
            records,
            file,
        };
        Ok((journal, whole_bytes))
    }

    fn check_same_campaign(&self, other: &Heading) -> Result<()> {
        ensure!(
            self.heading.fingerprint == other.fingerprint,
            "{} is a run of another campaign, or of another version of it: its results cannot be \
             mixed with those of `{}`",
            self.folder.display(),
            other.campaign
        );
        Ok(())
    }

    /// Gathers runs of one campaign, with their failures' folders, into a new folder.
    pub fn merge(parts: &[PathBuf], folder: impl FnOnce() -> Result<PathBuf>) -> Result<Self> {
        let read = |part: &PathBuf| Ok(Self::read(part, false)?.0);
        let parts = parts.iter().map(read).collect::<Result<Vec<_>>>()?;
        let mut heading = parts.first().context("name a run")?.heading.clone();
        for part in &parts {
            part.check_same_campaign(&heading)?;
            heading.seeds = heading.seeds.spanning(part.heading.seeds);
        }
        let mut merged = Self::create(&folder()?, heading)?;
        let mut records: Vec<_> = (parts.iter())
            .flat_map(|part| part.records.values().map(move |record| (part, record)))
            .collect();
        // Of two runs of one seed, the failure counts.
        records.sort_by_key(|(_, record)| (record.seed, std::cmp::Reverse(record.verdict as u8)));
        records.dedup_by_key(|(_, record)| record.seed);
        for (part, record) in records {
            let evidence = part.evidence(record.seed);
            if evidence.is_dir() {
                copy_folder(&evidence, &merged.evidence(record.seed))
                    .with_context(|| format!("cannot copy {}", evidence.display()))?;
            }
            merged.add(record.clone())?;
        }
        Ok(merged)
    }

    pub fn add(&mut self, record: Record) -> Result<()> {
        write_line(&mut self.file, &record)?;
        self.records.insert(record.seed, record);
        Ok(())
    }

    /// The folder of a seed that failed.
    pub fn evidence(&self, seed: u64) -> PathBuf {
        evidence_in(&self.folder, seed)
    }
}

pub fn evidence_in(run: &Path, seed: u64) -> PathBuf {
    run.join(format!("seed-{seed}"))
}

fn lock(folder: &Path, options: &fs::OpenOptions) -> Result<File> {
    let path = folder.join(JOURNAL);
    let file = (options.open(&path))
        .with_context(|| format!("cannot open {}; name the --out of a run", path.display()))?;
    if let Err(fs::TryLockError::WouldBlock) = file.try_lock() {
        bail!("{} is in use, or named twice", folder.display());
    }
    Ok(file)
}

fn write_line(file: &mut File, value: &impl Serialize) -> Result<()> {
    let line = serde_json::to_string(value)? + "\n";
    (file.write_all(line.as_bytes())).context("cannot write the campaign's journal")
}
