//! The rate limiter, which shares the write buffer between the host and garbage collection.

use super::Ftl;
use super::policy::Stream;

impl Ftl {
    /// Payload sectors that garbage collection could still write, after all that is queued.
    pub(super) fn free_sectors(&self) -> u64 {
        let open_line = self.writers[self.gc_stream() as usize].fillings.back();
        let queued: u64 = self.writers.iter().map(|writer| writer.ring.queued()).sum();
        (self.pool.sectors + open_line.map_or(0, |filling| filling.room)).saturating_sub(queued)
    }

    /// The free sectors at which the host is stopped, and those at which collection starts.
    pub(super) fn watermarks(&self) -> (u64, u64) {
        let low = self.shape.reserve(self.capacity);
        let spare = self.pool.good_sectors.saturating_sub(self.capacity + low);
        (
            low,
            low + (spare / 3).clamp(self.shape.line_sectors / 2, 2 * self.shape.line_sectors),
        )
    }

    /// The host's part of the write buffer. It shrinks with the free space, and since the buffer
    /// drains in order, so does the host's part of the bandwidth, until the two balance.
    fn host_quota(&self) -> u64 {
        let ((low, high), free) = (self.watermarks(), self.free_sectors());
        if free <= low {
            return 0;
        }
        let share = (free.min(high) - low) as f64 / (high - low) as f64;
        ((self.shape.buffer_sectors as f64 * share) as u64).max(self.shape.unit.into())
    }

    /// How many more of the host's sectors the buffer takes now.
    pub(super) fn room_for_host(&self) -> u64 {
        let ring = &self.writers[Stream::Main as usize].ring;
        self.host_quota()
            .saturating_sub(ring.queued() - ring.queued_gc)
    }

    /// How many more of garbage collection's sectors it takes.
    pub(super) fn room_for_gc(&self) -> u64 {
        let buffer = self.shape.buffer_sectors;
        let quota = buffer.saturating_sub(self.host_quota()).max(buffer / 4);
        quota.saturating_sub(self.writers[self.gc_stream() as usize].ring.queued_gc)
    }
}
