//! The fuzz targets. They are here because they need the crate's insides; fuzz/ links them to
//! libFuzzer. A target panics if the code under it does, or if it breaks a promise.

mod drives;
mod image;
mod nvme;
mod records;
mod text;
mod trace;
mod vfio_user;
mod virtio;

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use arbitrary::{Result, Unstructured};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::base::chance::{Draw, Topic};

/// The most steps that one input may ask for.
const MAX_STEPS: usize = 200;

/// One kind of input, and the code that takes it.
pub struct Target {
    /// As fuzz/run.sh takes it.
    pub name: &'static str,
    run: fn(&mut Unstructured) -> Result<()>,
    /// Inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub const TARGETS: &[Target] = &[
    Target::new("nvme", nvme::run, noise),
    Target::new("virtio", virtio::run, noise),
    Target::new("vfio-user", vfio_user::run, noise),
    Target::new("image", image::run, noise),
    Target::new("ftl-records", records::run, noise),
    Target::new("profile", text::profile, text::profiles),
    Target::new("plan", text::plan, text::plans),
    Target::new("qemu-nvme", text::qemu_nvme, text::qemu_nvme_files),
    Target::new("control", text::control, text::requests),
    Target::new("trace", trace::run, trace::seeds),
];

impl Target {
    const fn new(
        name: &'static str,
        run: fn(&mut Unstructured) -> Result<()>,
        seeds: fn() -> Vec<Vec<u8>>,
    ) -> Self {
        Self { name, run, seeds }
    }

    /// Tries one input.
    pub fn run(&self, input: &[u8]) {
        if log::set_logger(&Unheard).is_ok() {
            log::set_max_level(log::LevelFilter::Warn);
        }
        // An error only says that the input has run out.
        let _ = (self.run)(&mut Unstructured::new(input));
    }
}

/// Formats each line, since that is code too, and drops it.
struct Unheard;

impl log::Log for Unheard {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        std::hint::black_box(record.args().to_string());
    }

    fn flush(&self) {}
}

/// Seeds for the targets that read their input as a list of choices.
fn noise() -> Vec<Vec<u8>> {
    let byte = |seed, at| Draw::new(seed, Topic::Life, &[at]).below(256) as u8;
    let input = |seed| (0..16 * (1 + seed)).map(|at| byte(seed, at)).collect();
    (0..64).map(input).collect()
}

/// Does `step` until the input is used up.
fn steps(
    input: &mut Unstructured,
    mut step: impl FnMut(&mut Unstructured) -> Result<()>,
) -> Result<()> {
    for _ in 0..MAX_STEPS {
        if input.is_empty() || step(input).is_err() {
            break;
        }
    }
    Ok(())
}

/// A number that is mostly small, and otherwise at the edge of some integer type or anything.
fn number(input: &mut Unstructured) -> Result<u64> {
    Ok(match input.arbitrary::<u8>()? {
        small @ 0..128 => u64::from(small % 8),
        128..192 => input.arbitrary::<u8>()?.into(),
        edge @ 192..240 => {
            let bits = input.choose(&[8, 12, 16, 31, 32, 45, 47, 48, 63, 64])?;
            (u64::MAX >> (64 - bits)).wrapping_add_signed(i64::from(edge % 4) - 2)
        }
        _ => input.arbitrary()?,
    })
}

/// Mostly `sound`, so that an input gets past the first checks.
fn mostly(input: &mut Unstructured, sound: u64) -> Result<u64> {
    match input.arbitrary::<u8>()? {
        0..240 => Ok(sound),
        240..248 => Ok(sound.wrapping_add_signed(input.arbitrary::<i8>()?.into())),
        _ => number(input),
    }
}

/// Up to `most` bytes of the input.
fn some_bytes<'a>(input: &mut Unstructured<'a>, most: usize) -> Result<&'a [u8]> {
    let len = input.int_in_range(0..=most)?;
    input.bytes(len.min(input.len()))
}

fn memory_file(len: u64) -> File {
    let file = File::from(memfd_create("fuzz", MemfdFlags::CLOEXEC).unwrap());
    file.set_len(len).unwrap();
    file
}

/// A file in memory, and a path that is good while it is open.
fn file_of(bytes: &[u8]) -> (File, PathBuf) {
    let mut file = memory_file(0);
    file.write_all(bytes).unwrap();
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    (file, path.into())
}
