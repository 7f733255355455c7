//! What the vector commands of both Open-Channel revisions share: the address list and the
//! status bit of each entry.

use std::ops::Range;

use smallvec::SmallVec;
use zerocopy::IntoBytes;

use super::{Failure, Outcome, Request};

pub const MAX_ENTRIES: usize = 64;

pub type AddressList = SmallVec<[u64; MAX_ENTRIES]>;

/// The list that dword `number` and the next point to. A list of one is held there itself.
pub fn address_list(request: Request<'_>, number: usize) -> Result<AddressList, Failure> {
    let count = usize::from(request.entry.halves(12).0) + 1;
    if count > MAX_ENTRIES {
        return Err(Failure::invalid_field(format_args!(
            "a vector has at most {MAX_ENTRIES} entries: got {count}"
        )));
    }
    let field = request.entry.qword(number);
    let mut list = AddressList::from_elem(field, count);
    if count > 1 {
        request.memory.read(field, list.as_mut_bytes())?;
        list.iter_mut().for_each(|lba| *lba = u64::from_le(*lba));
    }
    Ok(list)
}

/// The entries of a command that failed. The first failure gives the status.
#[derive(Default)]
pub struct Failures(Option<Failure>);

impl Failures {
    /// Entries beyond [`MAX_ENTRIES`], which only a plain command has, get no bit.
    pub fn add(&mut self, entries: Range<usize>, failure: impl FnOnce() -> Failure) {
        let first = self.0.get_or_insert_with(failure);
        for entry in entries.start..entries.end.min(MAX_ENTRIES) {
            first.result |= 1 << entry;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn outcome(self) -> Outcome {
        self.0.map_or(Ok(0), Err)
    }
}
