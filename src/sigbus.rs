//! Surviving a file that shrinks under its mapping.
//!
//! Touching a page that has gone raises SIGBUS. If the mapping is watched, the handler puts private
//! zeros in its place, so that the access finishes, and marks it. Its owner must then ask
//! [`Watch::is_cut`] before it believes what it has read.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize, compiler_fence};
use std::sync::{Arc, Mutex, PoisonError};

use vm_memory::MmapRegion;

/// Room for a client's old and new memory tables, and for the image.
const MAX_WATCHES: usize = 2048;

/// A handler can take no lock, so the table is fixed and its fields are atomic.
static SLOTS: [Slot; MAX_WATCHES] = [const { Slot::vacant() }; MAX_WATCHES];
/// Held while a vacant slot is filled.
static FILLING: Mutex<()> = Mutex::new(());

struct Slot {
    /// Zero while the slot is vacant. It is set last.
    start: AtomicUsize,
    len: AtomicUsize,
    is_cut: AtomicBool,
}

impl Slot {
    const fn vacant() -> Self {
        Self {
            start: AtomicUsize::new(0),
            len: AtomicUsize::new(0),
            is_cut: AtomicBool::new(false),
        }
    }

    /// The start and the length of the mapping, if `address` is in it.
    fn around(&self, address: usize) -> Option<(usize, usize)> {
        let (start, len) = (self.start.load(SeqCst), self.len.load(SeqCst));
        let is_steady = start != 0 && self.start.load(SeqCst) == start;
        (is_steady && address.wrapping_sub(start) < len).then_some((start, len))
    }
}

/// A mapping, kept alive for as long as the handler knows of it.
pub struct Watch {
    region: Arc<MmapRegion>,
    /// `None` if the table is full, which takes more drives in one process than a daemon has.
    slot: Option<&'static Slot>,
}

impl Watch {
    pub fn new(region: impl Into<Arc<MmapRegion>>) -> Self {
        let region = region.into();
        let _filling = FILLING.lock().unwrap_or_else(PoisonError::into_inner);
        let slot = SLOTS.iter().find(|slot| slot.start.load(SeqCst) == 0);
        if let Some(slot) = slot {
            slot.is_cut.store(false, SeqCst);
            slot.len.store(region.size(), SeqCst);
            slot.start.store(region.as_ptr() as usize, SeqCst);
        }
        Self { region, slot }
    }

    /// Whether an access has found part of the file gone. From then on the mapping is only zeros.
    pub fn is_cut(&self) -> bool {
        // The handler runs inside the accesses before this, which the compiler cannot know.
        compiler_fence(SeqCst);
        self.slot.is_some_and(|slot| slot.is_cut.load(SeqCst))
    }
}

impl std::ops::Deref for Watch {
    type Target = MmapRegion;

    fn deref(&self) -> &MmapRegion {
        &self.region
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some(slot) = self.slot {
            slot.start.store(0, SeqCst);
        }
    }
}

/// Handles SIGBUS for the whole process, which is for a program to decide and not a library.
pub fn install() -> io::Result<()> {
    // SAFETY: all zeros are a valid `sigaction`, with an empty mask.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    action.sa_sigaction = handle as *const () as usize;
    action.sa_flags = libc::SA_SIGINFO;
    // SAFETY: `handle` has the signature that SA_SIGINFO calls for, and uses only atomics and
    // plain system calls.
    match unsafe { libc::sigaction(libc::SIGBUS, &action, std::ptr::null_mut()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

extern "C" fn handle(signal: libc::c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`. The address counts only with the right code.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr() as usize) };
    let mut mapping = None;
    // While a memory table is being replaced, a mapping is in both.
    for slot in SLOTS.iter().filter(|_| code == libc::BUS_ADRERR) {
        if let Some(found) = slot.around(address) {
            slot.is_cut.store(true, SeqCst);
            mapping = Some(found);
        }
    }
    let is_mended = mapping.is_some_and(|(start, len)| {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED | libc::MAP_NORESERVE;
        // SAFETY: the range is one mapping, which the interrupted code keeps alive. It is reached
        // only as volatile memory, whose content may change at any time.
        unsafe { libc::mmap(start as *mut _, len, protection, flags, -1, 0) != libc::MAP_FAILED }
    });
    if !is_mended {
        // SAFETY: both calls are async-signal-safe. The process ends as it would have without us.
        unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}
