//! What fio's JSON output says of a drive.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use crate::base::units::SECTOR_BYTES;

const MAX_DEPTH: u64 = 1024;
const MAX_SECTORS: u64 = 512;

/// One job, with all its clones.
#[derive(Clone, Debug, PartialEq)]
pub struct Measured {
    pub name: String,
    pub writes: bool,
    pub is_random: bool,
    pub sectors: u64,
    /// Of all its threads together.
    pub depth: usize,
    pub iops: f64,
}

type Options = BTreeMap<String, serde_json::Value>;

#[derive(Deserialize)]
struct Document {
    #[serde(default, rename = "global options")]
    options: Options,
    jobs: Vec<Job>,
}

#[derive(Deserialize)]
struct Job {
    jobname: String,
    groupid: i64,
    #[serde(default)]
    error: i64,
    #[serde(default, rename = "job options")]
    options: Options,
    read: Direction,
    write: Direction,
}

#[derive(Deserialize)]
struct Direction {
    iops: f64,
    io_kbytes: f64,
    total_ios: f64,
}

/// `clones` has the job once for each thread, or once for all if fio has reported groups.
fn measure(clones: &[Job], global: &Options) -> Result<Measured> {
    let job = &clones[0];
    let option = |key: &str| {
        job.options
            .get(key)
            .or(global.get(key))
            .and_then(|it| it.as_str())
    };
    let count = |key| {
        option(key)
            .map_or(Ok(1), str::parse::<u64>)
            .with_context(|| format!("its {key} is not a number"))
    };
    ensure!(
        clones.iter().all(|it| it.jobname == job.jobname),
        "others ran beside it; add `stonewall`"
    );
    ensure!(clones.iter().all(|it| it.error == 0), "it failed");
    ensure!(
        count("direct")? == 1 && option("direct").is_some(),
        "it measures the page cache; add `direct=1`"
    );
    if let Some(key) = [
        "rate",
        "rate_iops",
        "thinktime",
        "fsync",
        "fdatasync",
        "bssplit",
        "bsrange",
    ]
    .into_iter()
    .find(|it| option(it).is_some())
    {
        bail!("it has `{key}`");
    }
    let (writes, is_random) = match option("rw").or(option("readwrite")).unwrap_or("read") {
        "read" => (false, false),
        "randread" => (false, true),
        "write" => (true, false),
        "randwrite" => (true, true),
        other => bail!("`rw={other}` is not only reads or only writes"),
    };
    let sum = |figure: fn(&Direction) -> f64| -> f64 {
        clones
            .iter()
            .map(|it| figure(if writes { &it.write } else { &it.read }))
            .sum()
    };
    let (iops, sectors) = (
        sum(|it| it.iops),
        sum(|it| it.io_kbytes) * 1024.0 / sum(|it| it.total_ios) / SECTOR_BYTES as f64,
    );
    ensure!((1.0..1e9).contains(&iops), "it has {iops} IOPS");
    ensure!(
        (1.0..=MAX_SECTORS as f64).contains(&sectors.round())
            && (sectors / sectors.round() - 1.0).abs() < 0.1,
        "its blocks are not whole sectors of 4 KiB, up to 2 MiB"
    );
    let is_synchronous = option("ioengine").is_none_or(|it| it.contains("sync"));
    let depth =
        count("numjobs")?.saturating_mul(if is_synchronous { 1 } else { count("iodepth")? });
    ensure!(
        (1..=MAX_DEPTH).contains(&depth),
        "its depth is not from 1 to {MAX_DEPTH}"
    );
    Ok(Measured {
        name: job.jobname.clone(),
        writes,
        is_random,
        sectors: sectors.round() as u64,
        depth: depth as usize,
        iops,
    })
}

/// The jobs that the model can repeat. Each other one gets a warning.
pub fn parse(text: &str) -> Result<Vec<Measured>> {
    // fio prints its notes in front of the document.
    let start = text.find('{').unwrap_or(0);
    let document = serde_json::Deserializer::from_str(&text[start..])
        .into_iter::<Document>()
        .next();
    let document = document
        .transpose()
        .map_err(anyhow::Error::from)
        .and_then(|it| it.context("it is empty"));
    let document = document.context("this is not fio's JSON; run fio with --output-format=json")?;
    let groups = document.jobs.chunk_by(|a, b| a.groupid == b.groupid);
    let measured = groups
        .filter(|it| it[0].jobname != "prepare")
        .filter_map(|clones| {
            let warn =
                |why: &anyhow::Error| log::warn!("job {:?} is left out: {why}", clones[0].jobname);
            measure(clones, &document.options).inspect_err(warn).ok()
        });
    Ok(measured.collect())
}
