//! The three files with which qemu-nvme sets chunk states and injects failures, in the dialects of
//! its `master` and `next` branches. docs/guides/qemu-nvme.md describes them.

mod failures;
mod line;
mod states;
#[cfg(test)]
mod tests;

use std::path::Path;

pub use self::failures::{reset_failures, write_failures};
pub use self::states::chunk_states;
use crate::base::input::{InputError, Source};

const MAX_FILE_BYTES: u64 = 16 << 20;
/// Bounds the work that wildcards ask for: each line counts once for each place it is tried on.
const MAX_STEPS: usize = 1 << 24;

pub fn read(path: &Path) -> Result<Source, InputError> {
    let source = Source::read(path, MAX_FILE_BYTES)?;
    if source.text().trim().is_empty() {
        let advice = "the file is empty; add a line, or a `#` comment to say that none is meant";
        return Err(source.error_at(None, advice));
    }
    Ok(source)
}
