//! The FTL as its users see it.

use std::io;

use super::Ftl;
use super::policy::Stream;
use super::settle::MAX_REMAPS_FOR_PARITY;
use crate::base::time::{Time, Timing};
use crate::media::faults::PowerCut;
use crate::media::nand::Nand;
use crate::store::{Completion, Disk, DiskError, Request, Topology};

/// Copies of stalled writes, and the work of stalled trims, are bounded by holding further requests
/// back.
const MAX_STALLED_SECTORS: u64 = 8192;

impl Disk for Ftl {
    fn topology(&self) -> Topology {
        Topology {
            blocks: self.capacity,
            min_write: 1,
            optimal_write: self.shape.unit * self.shape.pus as u32,
            discard_unit: 1,
        }
    }

    fn is_read_only(&self) -> bool {
        self.read_only
    }

    fn spare_percent(&self) -> u8 {
        let margin = |sectors| {
            self.shape
                .most_blocks(sectors, 0)
                .saturating_sub(self.capacity)
        };
        (100 * margin(self.pool.good_sectors) / margin(self.factory_sectors).max(1)).min(100) as u8
    }

    fn ready(&self) -> bool {
        self.stalled_sectors < MAX_STALLED_SECTORS
    }

    fn submit(&mut self, now: Time, tag: u64, request: Request) {
        self.catch_up(now);
        // A caller that heeds `ready` finds at most the end of a trim here.
        while self.is_trimming {
            self.catch_up(now);
        }
        self.advance_to(now);
        if let Err(error) = self.accept(tag, request) {
            self.complete(tag, Err(error));
        }
        *self.nand.ftl_counters_mut() = self.counters;
    }

    fn cancel(&mut self) {
        self.fail_arriving(DiskError::Cancelled);
        self.fail_stalled(DiskError::Cancelled);
    }

    fn poll(&mut self, now: Time) -> Option<Completion> {
        if self.completions.is_empty() {
            self.catch_up(now);
        }
        self.completions
            .pop_front()
            .filter(|_| self.nand.is_powered())
    }

    fn next_event(&self) -> Option<Time> {
        let at_once = self.nand.is_powered() && (self.has_work || !self.completions.is_empty());
        at_once.then_some(self.now).or(self.nand.next_event())
    }

    fn restore_power(&mut self, now: Time) {
        self.nand.restore_power();
        replace_with::replace_with_or_abort(self, |old| {
            Self::unstarted(old.nand, old.shape, now.max(old.now)).at(old.site)
        });
        if let Err(error) = self.start() {
            log::error!("{error}");
            // Half a map must not be served.
            let _ = self.nand.cut_power(now, PowerCut::default());
        }
    }

    fn stop(&mut self, now: Time) -> io::Result<()> {
        if !self.nand.is_powered() {
            return self.nand.sync();
        }
        self.advance_to(now);
        let timing = self.nand.timing();
        self.nand.set_timing(Timing::OFF);
        self.fail_arriving(DiskError::WriteFailed);
        self.fail_stalled(DiskError::WriteFailed);
        (self.stopping, self.disk_is_full) = (true, false);
        self.write_out();
        let is_stored = self.is_written_out() || !self.nand.is_powered();
        if !self.snapshot_is_current && self.empty_buffer() {
            self.write_snapshot();
        }
        self.nand.set_timing(timing);
        self.nand.sync()?;
        if !is_stored {
            return Err(io::Error::other(
                "writes that were not flushed could not be stored, and are lost",
            ));
        }
        Ok(())
    }

    fn nand(&self) -> &Nand {
        &self.nand
    }

    fn nand_mut(&mut self) -> &mut Nand {
        &mut self.nand
    }
}

impl Ftl {
    /// Writes out all that is buffered, letting the clock run ahead.
    pub(super) fn write_out(&mut self) {
        loop {
            for stream in Stream::ALL {
                self.hurry(stream);
            }
            self.step();
            if self.nand.next_event().is_none() {
                return;
            }
            self.catch_up(Time::from_nanos(u64::MAX));
        }
    }

    /// Points the map at the NAND for all that is written out, and tells whether that is everything.
    /// What turns out to lack parity is written again first.
    fn empty_buffer(&mut self) -> bool {
        for _ in 0..=MAX_REMAPS_FOR_PARITY {
            if !self.is_written_out() {
                break;
            }
            for stream in Stream::ALL {
                self.retire_units(stream, true);
            }
            if self.is_written_out() && self.stale_hole_maps.is_empty() {
                return true;
            }
            self.write_out();
        }
        false
    }

    fn is_written_out(&self) -> bool {
        self.writers
            .iter()
            .all(|writer| writer.ring.durable == writer.ring.head())
    }
}
