//! A flash translation layer in the manner of pblk, which makes an ordinary disk of the NAND.
//! docs/ftl.md gives the overview.
//!
//! It uses the NAND as a host would: it reads, writes and erases, reads the chunk log, and learns
//! of a failure only when the operation completes. Each file adds one concern to [`Ftl`].

mod activity;
mod barrier;
mod disk;
mod filling;
mod gc;
mod holes;
mod limiter;
mod lines;
mod map;
mod policy;
mod pool;
mod reader;
pub mod records;
mod recovery;
mod requests;
mod ring;
mod scan;
mod settle;
mod shape;
mod site;
mod snapshot;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::{BTreeSet, VecDeque};

use slab::Slab;

use self::activity::Activity;
use self::barrier::Barriers;
use self::gc::{Gc, Moving};
use self::lines::Lines;
use self::map::{Map, Place};
use self::policy::{Policy, Stream};
use self::pool::Pool;
use self::records::Tag;
use self::requests::{Arriving, Stalled};
use self::ring::{Data, Origin};
use self::shape::Shape;
pub use self::shape::Unsuitable;
pub use self::site::Site;
use self::writer::Writer;
use crate::base::time::Time;
use crate::media::nand::{Finished, FtlCounters, Nand, View, WriteError};
use crate::media::profile::Profile;
use crate::store::{Completion, DiskError};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the built-in FTL cannot use this drive: {0}")]
    Unsuitable(Unsuitable),
    #[error("the built-in FTL cannot recover this drive: {0}")]
    Padding(WriteError),
    #[error("the built-in FTL cannot read the image: {0}; start it again once the disk is well")]
    HostRead(std::io::Error),
    #[error(
        "the built-in FTL cannot use a drive with short chunks; give them their whole `cnlb` again \
         with --chunk-state"
    )]
    ShortChunks,
    #[error("the power failed while the built-in FTL was starting")]
    PowerCut,
}

/// Not `#[from]`: that would make it a source as well, and the cause would be printed twice.
impl From<Unsuitable> for OpenError {
    fn from(reason: Unsuitable) -> Self {
        Self::Unsuitable(reason)
    }
}

/// An FTL that did not start gives its NAND back.
pub struct NotOpened {
    pub nand: Nand,
    pub error: OpenError,
}

impl std::fmt::Debug for NotOpened {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.error.fmt(f)
    }
}

/// Whether the FTL can run on a drive of this profile, given enough good chunks.
pub fn check(profile: &Profile) -> Result<(), OpenError> {
    Shape::new(profile, &*policy::named(profile.ftl.policy))?;
    Ok(())
}

/// The lines that the profile's policy keeps free beyond those that every policy does.
pub fn extra_lines(profile: &Profile) -> u32 {
    2 * u32::from(policy::named(profile.ftl.policy).separates_gc())
}

/// What a job on the NAND is for.
enum Pending {
    /// `None` once it has been cancelled.
    Arrival(Option<Arriving>),
    HostRead {
        tag: u64,
        result: Result<(), DiskError>,
    },
    Write {
        stream: Stream,
        unit: u64,
        failed: bool,
    },
    Erase {
        pu: usize,
        chunk: u32,
    },
    EndMaps,
    GcRead(Vec<Moving>),
}

pub struct Ftl {
    nand: Nand,
    policy: Box<dyn Policy>,
    shape: Shape,
    site: Site,
    /// Of the disk, in blocks.
    capacity: u64,
    /// The payload that the drive could hold when it was new.
    factory_sectors: u64,
    active_pus: usize,
    now: Time,
    /// Orders all lines, units and snapshots. Zero stands for unknown.
    sequence: u64,

    map: Map,
    /// Regions with holes that the log does not know of yet.
    stale_hole_maps: BTreeSet<u64>,
    lines: Lines,
    pool: Pool,
    writers: [Writer; 2],
    barriers: Barriers,
    gc: Gc,
    activity: Activity,

    stalled: VecDeque<Stalled>,
    stalled_sectors: u64,
    /// A long trim has paused for the caller's sake. It takes no modelled time, so nothing else
    /// happens until it is done.
    is_trimming: bool,
    /// Keyed by the tag of the NAND's job.
    pending: Slab<Pending>,
    completions: VecDeque<Completion>,
    counters: FtlCounters,

    /// Something has changed that [`Ftl::step`] has not acted on.
    has_work: bool,
    failures_in_a_row: usize,
    /// The host's disk refused a write. It is tried again at the next request.
    disk_is_full: bool,
    read_only: bool,
    stopping: bool,
    /// The log ends with a snapshot, or is empty.
    snapshot_is_current: bool,
}

impl Ftl {
    /// Starts the FTL on whatever the NAND holds: nothing, a stopped FTL, or a crashed one. This
    /// takes no modelled time, as no host is there yet to wait for it.
    pub fn open(nand: Nand, now: Time) -> Result<Self, Box<NotOpened>> {
        let shape = Shape::new(nand.profile(), &*policy::named(nand.profile().ftl.policy));
        let mut ftl = match shape {
            Ok(shape) => Self::unstarted(nand, shape, now),
            Err(error) => {
                return Err(Box::new(NotOpened {
                    nand,
                    error: error.into(),
                }));
            }
        };
        match ftl.start() {
            Ok(()) => Ok(ftl),
            Err(error) => Err(Box::new(NotOpened {
                nand: ftl.nand,
                error,
            })),
        }
    }

    /// Moves an FTL that has had no request yet. It starts in the drive.
    pub fn at(self, site: Site) -> Self {
        Self { site, ..self }
    }

    fn unstarted(mut nand: Nand, shape: Shape, now: Time) -> Self {
        nand.set_view(View::Ftl);
        Self {
            policy: policy::named(nand.profile().ftl.policy),
            shape,
            site: Site::Drive,
            capacity: 0,
            factory_sectors: 0,
            active_pus: nand.profile().ftl.active_pus as usize,
            now,
            sequence: 1,
            map: Map::new(0),
            stale_hole_maps: BTreeSet::new(),
            lines: Lines::new(&shape),
            pool: Pool::new(&shape),
            writers: Default::default(),
            barriers: Default::default(),
            gc: Gc::default(),
            activity: Activity::new(shape.pus),
            stalled: VecDeque::new(),
            stalled_sectors: 0,
            is_trimming: false,
            pending: Slab::new(),
            completions: VecDeque::new(),
            counters: *nand.ftl_counters(),
            has_work: true,
            failures_in_a_row: 0,
            disk_is_full: false,
            read_only: false,
            stopping: false,
            snapshot_is_current: false,
            nand,
        }
    }

    fn start(&mut self) -> Result<(), OpenError> {
        let _ = self.nand.check_host_reads();
        let recovered = self.recover().and_then(|()| self.trust_reads());
        if !self.nand.is_powered() {
            return Err(OpenError::PowerCut);
        }
        recovered
    }

    /// What the host has failed to read would pass for never written, and its line be erased.
    fn trust_reads(&mut self) -> Result<(), OpenError> {
        self.nand.check_host_reads().map_err(OpenError::HostRead)
    }

    fn recover(&mut self) -> Result<(), OpenError> {
        if (self.nand.chunks().iter()).any(|chunk| chunk.missing_sectors > 0) {
            return Err(OpenError::ShortChunks);
        }
        let sound_chunks = |pu| {
            let chunks = (0..self.shape.geometry.chunks).map(|chunk| self.chunk(pu, chunk));
            chunks.filter(|chunk| !chunk.is_factory_bad()).count() as u64
        };
        self.factory_sectors = self.shape.usable(sound_chunks);
        // From the drive as it was made, so that an aged one is a worn disk, not a smaller one.
        let fresh = self.shape.capacity(
            self.factory_sectors,
            self.nand.profile().ftl.over_provisioning,
        )?;
        self.capacity = self.find_lines()?.unwrap_or(fresh);
        self.recover_map();
        self.gc.worth_looking = true;
        self.take_stock();
        Ok(())
    }

    /// The blocks that a line on every PU holds.
    pub fn line_blocks(&self) -> u64 {
        self.shape.line_sectors
    }

    /// Sets how many PUs are written at a time, from the next line on. Zero is all of them.
    pub fn set_active_pus(&mut self, pus: usize) {
        self.active_pus = pus;
    }

    fn take_sequence(&mut self) -> u64 {
        self.sequence += 1;
        self.sequence - 1
    }

    /// The one place where the map changes, so that the counts of valid sectors follow it.
    fn set_place(&mut self, block: u64, place: Place) {
        let before = self.map.set(block, place);
        for (place, change) in [(before, -1), (place, 1)] {
            if let Place::Stored(number) = place
                && let Some(line) = self.lines.owner_of_sector(&self.shape, number)
            {
                let valid = &mut self.lines.all[line].valid;
                *valid = valid.wrapping_add_signed(change);
            }
            if block < self.capacity && place.has_data() {
                self.counters.mapped_sectors =
                    self.counters.mapped_sectors.wrapping_add_signed(change);
            }
        }
    }

    /// Puts a block's newest data in the write buffer.
    fn buffer(&mut self, stream: Stream, block: u64, data: Data, origin: Origin) {
        let position = self
            .writer(stream)
            .ring
            .push(Tag::of_block(block), data, origin);
        self.set_place(block, Place::buffered(stream, position));
    }

    /// Starts all the work that can start.
    fn step(&mut self) {
        self.has_work = false;
        loop {
            let progress = |ftl: &Self| {
                (
                    ftl.pending.len(),
                    ftl.completions.len(),
                    ftl.stalled_sectors,
                    ftl.lines.all.len(),
                )
            };
            let before = progress(self);
            self.admit();
            if self.is_trimming {
                self.has_work = true;
                return;
            }
            self.watch_free_space();
            self.collect_garbage();
            self.pass_barriers();
            Stream::ALL
                .into_iter()
                .for_each(|stream| self.write_units(stream));
            if !self.nand.is_powered() {
                return;
            }
            if progress(self) == before {
                break;
            }
        }
        let only_host_jobs_pending = || {
            self.pending
                .iter()
                .all(|(_, job)| matches!(job, Pending::HostRead { .. } | Pending::Arrival(_)))
        };
        if self.disk_is_full {
            self.fail_stalled(DiskError::WriteFailed);
            self.fail_waiting_flushes();
        } else if (!self.stalled.is_empty() || self.has_waiting_flush()) && only_host_jobs_pending()
        {
            // Nothing is under way that could ever let these requests through.
            if self.gc.is_paused {
                self.fail_stalled(DiskError::WriteFailed);
            } else {
                self.wear_out();
            }
            self.fail_waiting_flushes();
        }
        self.take_stock();
    }

    /// Turns read-only while there is still room to store what is buffered, and updates the counters.
    fn take_stock(&mut self) {
        if self.counters.mapped_sectors > self.shape.most_blocks(self.pool.good_sectors, 0)
            || self.pool.good_sectors == 0
        {
            self.wear_out();
        }
        self.counters.capacity_sectors = self.capacity;
        self.counters.spare_sectors = self.pool.good_sectors.saturating_sub(self.capacity);
        self.counters.read_only = self.read_only.into();
        *self.nand.ftl_counters_mut() = self.counters;
    }

    fn wear_out(&mut self) {
        if !std::mem::replace(&mut self.read_only, true) {
            log::warn!("too few good chunks are left: the drive is worn out, and now read-only");
        }
        self.fail_stalled(DiskError::ReadOnly);
    }

    fn job_done(&mut self, finished: Finished) {
        self.advance_to(finished.at);
        match self.pending.remove(finished.tag as usize) {
            Pending::Arrival(None) => return,
            Pending::Arrival(Some(request)) => self.arrive(request),
            Pending::HostRead { tag, result } => {
                return self.complete_as(Finished { tag, ..finished }, result);
            }
            Pending::Write {
                stream,
                unit,
                failed,
            } => self.write_done(stream, unit, failed),
            Pending::Erase { pu, chunk } => self.erase_done(pu, chunk),
            Pending::EndMaps => self.end_maps_read(),
            Pending::GcRead(moving) => self.live_sectors_read(moving),
        }
        self.step();
    }

    /// Acts on each of the NAND's events at its own time. So what the FTL does depends on when the
    /// requests came, and not on how punctually it is polled.
    fn catch_up(&mut self, now: Time) {
        if self.has_work {
            self.step();
        }
        while !self.is_trimming
            && let Some(at) = self.nand.next_event().filter(|&at| at <= now)
        {
            if let Some(finished) = self.nand.poll(at) {
                self.job_done(finished);
            }
        }
    }
}
