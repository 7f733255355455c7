//! The host's end of a submission queue and its completion queue.

use zerocopy::IntoBytes;

use super::layout::IN_BOUNDS;
use crate::device::dma::{Access, AddressSpace};
use crate::device::nvme::Ring;
use crate::device::nvme::spec::{CompletionEntry, SubmissionEntry};

pub struct QueuePair {
    submissions: Ring,
    completions: Ring,
    pub tail: u16,
    pub head: u16,
    phase: bool,
}

impl QueuePair {
    /// Clears the completion ring, so that nothing in it looks new.
    pub fn new([submissions, completions]: [Ring; 2], memory: &AddressSpace) -> Self {
        let bytes = usize::from(completions.entries) * size_of::<CompletionEntry>();
        let ring = memory.buffers(completions.base, bytes, Access::Write);
        ring.expect(IN_BOUNDS).zero(0, bytes);
        Self {
            submissions,
            completions,
            tail: 0,
            head: 0,
            phase: true,
        }
    }

    /// Adds a command. The caller sees to it that there is room, and rings the doorbell.
    pub fn push(&mut self, entry: &SubmissionEntry, memory: &AddressSpace) {
        let address = self.submissions.address_of::<SubmissionEntry>(self.tail);
        memory.write(address, entry.as_bytes()).expect(IN_BOUNDS);
        self.tail = self.submissions.after(self.tail);
    }

    /// Takes the next completion, if it has been posted.
    pub fn pop(&mut self, memory: &AddressSpace) -> Option<CompletionEntry> {
        let address = self.completions.address_of::<CompletionEntry>(self.head);
        let last = memory.load(address + CompletionEntry::LAST_DWORD as u64);
        if (last.expect(IN_BOUNDS) & CompletionEntry::PHASE != 0) != self.phase {
            return None;
        }
        let mut entry = CompletionEntry::default();
        memory.read(address, entry.as_mut_bytes()).expect(IN_BOUNDS);
        self.head = self.completions.after(self.head);
        self.phase ^= self.head == 0;
        Some(entry)
    }
}
