//! A small log-structured file store on PebbleSSD's commands, tested through power cuts.
//!
//! It cleans by copying or by remap, and syncs by node blocks or by fs_write.
//!
//! ```sh
//! cargo run --example file_store
//! ```

mod store;

use std::collections::BTreeMap;

use ocssd::host::{Error, Host};
use ocssd::{Profile, Timing};

use self::store::{Block, FileStore, Options};

const DISK_BLOCKS: u32 = 4096;
const FILES: u32 = 2;
const FILE_BLOCKS: u32 = 1200;
const POWER_CUTS: u32 = 30;
const DRIVE: [&str; 5] = [
    "ftl.bam=true",
    "ftl.file_map=500",
    "geometry.groups=1",
    "geometry.chunks=24",
    "geometry.sectors=128",
];

/// By inode and offset: the stamp that was synced, and any that has been written since.
type Expected = BTreeMap<(u32, u32), Vec<u32>>;

fn block_of(stamp: u32) -> Block {
    std::array::from_fn(|at| stamp.to_le_bytes()[at % 4])
}

/// Writes and syncs until something fails.
fn work(store: &mut FileStore, expected: &mut Expected, stamp: &mut u32) -> Result<(), Error> {
    loop {
        *stamp += 1;
        let dice = stamp.wrapping_mul(2_654_435_761) >> 8;
        let (inode, first) = (dice % FILES, dice / FILES % FILE_BLOCKS);
        let offsets = first..FILE_BLOCKS.min(first + 1 + *stamp % 5);
        for offset in offsets.clone() {
            store.write(inode, offset, &block_of(*stamp));
            expected
                .entry((inode, offset))
                .or_insert(vec![0])
                .push(*stamp);
        }
        store.fsync(inode)?;
        expected.extend(offsets.map(|offset| ((inode, offset), vec![*stamp])));
    }
}

/// Returns the fsyncs that it got through, and the blocks that the store wrote.
fn run(options: Options) -> Result<(u32, u64), Box<dyn std::error::Error>> {
    let host = Host::in_memory_with_ftl(&Profile::load("small", &DRIVE)?, 1, Timing::REAL)?;
    let mut store = FileStore::mount(host, DISK_BLOCKS, options)?;
    let (mut expected, mut stamp) = (Expected::new(), 0);
    for cut in 0..POWER_CUTS {
        store.host.add_faults(&format!(
            "rule = [{{ effect = 'power-cut', on = 'write', nth = {} }}]",
            40 + 53 * cut
        ))?;
        // That strikes only while the NAND is writing. This can also come between two remaps.
        if cut % 3 == 2 {
            store.host.add_faults(&format!(
                "rule = [{{ effect = 'fatal-status', on = 'write', nth = {} }}]",
                29 * cut
            ))?;
        }
        match work(&mut store, &mut expected, &mut stamp) {
            Err(Error::Fatal) => store.host.clear_faults()?,
            other => other?,
        }
        store.host.cut_power()?;
        store.host.reset()?;
        store.remount()?;
        for (&(inode, offset), stamps) in &mut expected {
            let data = store.read(inode, offset)?;
            stamps.retain(|&it| data == block_of(it));
            if stamps.is_empty() {
                return Err(format!("cut {cut} has lost block {offset} of file {inode}").into());
            }
        }
    }
    Ok((stamp - POWER_CUTS, store.blocks_written))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for (cleans_by_remap, syncs_by_file_map) in
        [(false, false), (true, false), (false, true), (true, true)]
    {
        let options = Options {
            cleans_by_remap,
            syncs_by_file_map,
        };
        let (syncs, blocks) = run(options)?;
        let each = blocks as f64 / f64::from(syncs);
        println!(
            "{options:?}: {syncs} fsyncs of {each:.1} blocks each, none lost in {POWER_CUTS} power cuts"
        );
    }
    Ok(())
}

#[test]
fn all_that_was_synced_outlasts_the_power_cuts() {
    main().unwrap();
}
