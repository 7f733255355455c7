//! Keeping a guest's clock right, and its watchdogs fair, on a machine that is busy.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// A guest's clock runs on while it is starved, and while a register access waits for the daemon.
/// So the kernel's check of its timer is off, and a soft lockup takes 60 s and an RCU stall 90 s,
/// well beyond the 30 s that an NVMe command may take.
const PATIENCE: &str = "no_timer_check watchdog_thresh=30 rcupdate.rcu_cpu_stall_timeout=90";

const SPAN: Duration = Duration::from_millis(10);
const TRIES: usize = 100;

/// The kernel's arguments. `has_machine_tsc` is for a guest under TCG, which reads this machine's
/// TSC but is not told its rate. Linux would time it against the PIT, and is off by a factor of ten
/// if QEMU loses the processor just then. Under KVM it has the rate from kvm-clock.
pub fn kernel_args(has_machine_tsc: bool) -> String {
    match tsc_khz().filter(|_| has_machine_tsc) {
        // The clocksource watchdog compares two clocks, and is misled in the same way.
        Some(khz) => format!("{PATIENCE} tsc_early_khz={khz} tsc=reliable"),
        None => PATIENCE.into(),
    }
}

fn tsc_khz() -> Option<u128> {
    static KHZ: LazyLock<Option<u128>> = LazyLock::new(|| {
        let (start, first) = reading()?;
        std::thread::sleep(SPAN);
        let (end, last) = reading()?;
        Some(u128::from(last.checked_sub(first)?) * 1_000_000 / (end - start).as_nanos())
    });
    *KHZ
}

/// The time, and the TSC at that time. The quickest try was not preempted between the two.
fn reading() -> Option<(Instant, u64)> {
    let tries = (0..TRIES).filter_map(|_| Some((Instant::now(), read_tsc()?, Instant::now())));
    let (before, ticks, _) = tries.min_by_key(|&(before, _, after)| after - before)?;
    Some((before, ticks))
}

#[allow(unsafe_code)]
fn read_tsc() -> Option<u64> {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    #[cfg(target_arch = "x86_64")]
    return Some(unsafe { std::arch::x86_64::_rdtsc() });
    #[cfg(not(target_arch = "x86_64"))]
    None
}
