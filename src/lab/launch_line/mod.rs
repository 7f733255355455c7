//! Drives as people already describe them: by a size, or by the `-device` line of FEMU or of
//! qemu-nvme. docs/guides/femu.md says what each option becomes.

mod femu;
mod options;
mod qemu_nvme;
mod size;
#[cfg(test)]
mod tests;
mod translation;

use anyhow::Result;

use self::options::Options;
pub use self::size::{Size, parse_size};
pub use self::translation::Translation;

/// The profile that the settings change. It has no bad blocks, as neither emulator has.
pub const BASE: &str = "qemu-nvme";

/// Neither emulator's cells get slower or worse with use.
const NO_WEAR: [&str; 6] = [
    "wear.life=1000.0",
    "wear.erase_step=0ns",
    "wear.error_rate_rated=0.0",
    "wear.read_disturb=0.0",
    "wear.retention=0.0",
    "ftl.wear_limit=0.0",
];

/// Why options are not honoured, where more can be said than that ocssd lacks them.
const REASONS: [(&[&str], &str); 8] = [
    (&["fdp"], "add --set ftl.placement_handles=N"),
    (
        &["drive", "id", "bus", "addr", "bootindex"],
        "that is for QEMU; see `ocssd qemu-args`",
    ),
    (
        &["lchunkstate", "lchunktable", "lchunktable_txt", "chunkinfo"],
        "give the file to `serve --chunk-state`",
    ),
    (
        &["lwritefail", "writefail"],
        "give the file to `serve --write-fail`",
    ),
    (
        &["lresetfail", "resetfail"],
        "give the file to `serve --reset-fail`",
    ),
    (
        &["gc_thres_pcent", "gc_thres_pcent_high"],
        "the FTL starts GC by its own free space, as pblk does",
    ),
    (
        &["lsec_size", "sec_size", "lbads", "lba_index", "nlbaf"],
        "a sector is always 4096 bytes",
    ),
    (
        &["namespaces", "num_ns"],
        "give `create` a --namespace for each",
    ),
];

impl Translation {
    /// `size` is the user's: that of the backing file if the line depends on one, or else the disk's.
    pub fn of(text: &str, mut size: Option<u64>) -> Result<Self> {
        let (mut options, mut drive) = (Options::parse(text)?, Self::default());
        drive.settings.extend(NO_WEAR.map(String::from));
        if options.is_femu {
            femu::translate(&mut options, &mut drive)?;
        } else {
            qemu_nvme::translate(&mut options, &mut size, &mut drive)?;
            drive.note("qemu-nvme takes no time, and this drive takes the times that it reports; serve it with --timing off for none");
        }
        if options.has("learly_reset") {
            drive.set("rules.reset_open", options.switch("learly_reset")?);
        }
        if let Some(bytes) = size {
            drive.note("--size takes the place of the line's own size and number of blocks");
            drive.size(Size::ByChunks(bytes));
        }
        options.accept(&["namespaces=1", "lsec_size=4096", "lmax_sec_per_rq=64"]);
        for (key, value) in options.into_rest() {
            let known = REASONS
                .iter()
                .find(|(keys, _)| keys.contains(&key.as_str()));
            let reason = known.map_or("nothing in this drive stands for it", |(_, it)| it);
            drive.note(&format!("not honoured: {key}={value}: {reason}"));
        }
        Ok(drive)
    }
}
