//! Watches a guest kernel's console for warnings, crashes and hangs.
//!
//! A test's script can succeed while the kernel under it complains, and a kernel that has hung
//! reports that nowhere else. So every console line is matched against known messages, and the test
//! fails if one appears.

use super::log_file::Lines;
use super::outcome::{Ending, Warning};

/// The most distinct warnings that are kept, so that a guest cannot use up our memory.
const MAX_WARNINGS: usize = 100;

/// The kinds of complaint. A crash or a hang ends the boot, and a warning does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trouble {
    Warning,
    Crash,
    Hang,
}

/// The messages that are looked for. A line that contains all the pieces of an entry shows that
/// entry's trouble, and the first entry that matches counts.
const SIGNS: &[(&[&str], Trouble)] = &[
    (&["INFO: task ", " blocked for more than "], Trouble::Hang),
    (&["BUG: soft lockup"], Trouble::Hang),
    (&["BUG: workqueue lockup"], Trouble::Hang),
    (&["hard LOCKUP"], Trouble::Hang),
    (&["INFO: rcu_", "detected stall"], Trouble::Hang),
    (&["Kernel panic"], Trouble::Crash),
    (&["kernel BUG at "], Trouble::Crash),
    (&["BUG: kernel NULL pointer"], Trouble::Crash),
    (&["BUG: unable to handle"], Trouble::Crash),
    // An oops begins with a line such as `divide error: 0000 [#1] SMP`, in which `#1` counts the
    // oopses. Only the first one matters.
    (&[": ", " [#1]"], Trouble::Crash),
    (&["WARNING: "], Trouble::Warning),
    (&["BUG: "], Trouble::Warning),
    (&["UBSAN: "], Trouble::Warning),
    (&["irq ", ": nobody cared"], Trouble::Warning),
    (&["Initramfs unpacking failed"], Trouble::Warning),
    // Linux's NVMe driver recovers from a lost or stray completion, so only these lines show such a
    // bug in the drive.
    (&["nvme", " QID ", " timeout"], Trouble::Warning),
    (&["nvme", "invalid id ", " completed"], Trouble::Warning),
];

/// A line that contains one of these texts is no trouble. Some kernels print a "WARNING: " about
/// the vulnerabilities of the host's processor, which is no fault of the guest's.
const HARMLESS: &[&str] = &["Spectre", "RETBleed: ", "Speculative Return Stack"];

/// Returns the trouble that a console line shows, if any.
fn classify(line: &str) -> Option<Trouble> {
    let shows = |pieces: &[&str]| pieces.iter().all(|piece| line.contains(piece));
    let (_, trouble) = SIGNS.iter().find(|(pieces, _)| shows(pieces))?;
    let is_harmless = HARMLESS.iter().any(|text| line.contains(text));
    (!is_harmless).then_some(*trouble)
}

/// Returns a console line without the `[  1.234567] ` that the kernel puts before it.
pub fn without_time(line: &str) -> &str {
    let split = line
        .strip_prefix('[')
        .and_then(|rest| rest.split_once("] "));
    split.map_or(line, |(_time, text)| text)
}

/// Returns what all repeats of a warning have in common: the line without its time, CPU and task.
/// For `[1.0] WARNING: CPU: 0 PID: 7 at a.c:1` that is `a.c:1`. Newer kernels put the CPU and the
/// task last, after `, CPU#`.
fn gist(line: &str) -> &str {
    let text = without_time(line);
    let text = text
        .split_once(", CPU#")
        .map_or(text, |(place, _task)| place);
    let split = text
        .strip_prefix("WARNING: CPU: ")
        .and_then(|rest| rest.split_once(" at "));
    split.map_or(text, |(_task, place)| place)
}

/// What the kernel has complained of so far in one boot.
#[derive(Default)]
pub struct Console {
    lines: Lines,
    allowed: Vec<String>,
    /// The distinct warnings, in the order in which they first came.
    pub warnings: Vec<Warning>,
    /// The first crash or hang.
    pub fatal: Option<Ending>,
}

impl Console {
    /// Returns a watcher that ignores every line that contains one of `allowed`.
    pub fn new(allowed: &[String]) -> Self {
        Self {
            allowed: allowed.to_vec(),
            ..Self::default()
        }
    }

    /// Takes the next bytes of the console, and notes the trouble in each line that they complete.
    pub fn feed(&mut self, bytes: &[u8]) {
        for line in self.lines.feed(bytes) {
            if self.allowed.iter().any(|text| line.contains(text)) {
                continue;
            }
            match classify(&line) {
                Some(Trouble::Warning) => self.warn(line),
                // Only the first crash or hang is kept, since it is the cause of any others.
                _ if self.fatal.is_some() => {}
                Some(Trouble::Crash) => self.fatal = Some(Ending::Crashed(line)),
                Some(Trouble::Hang) => self.fatal = Some(Ending::Hung(line)),
                None => {}
            }
        }
    }

    /// Records a warning, or counts it as a repeat of an earlier one.
    fn warn(&mut self, line: String) {
        let mut warnings = self.warnings.iter_mut();
        if let Some(known) = warnings.find(|known| gist(&known.line) == gist(&line)) {
            known.count += 1;
        } else if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(Warning { line, count: 1 });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Trouble::*;
    use super::*;

    #[test]
    fn complaints_are_told_apart_from_each_other_and_from_chatter() {
        for (line, trouble) in [
            ("WARNING: CPU: 0 PID: 7 at pblk-read.c:117", Some(Warning)),
            // A "BUG: " that is not listed as a crash or a hang is only a warning.
            ("BUG: scheduling while atomic: fio/9/0x2", Some(Warning)),
            ("nvme nvme0: I/O 5 QID 1 timeout, aborting", Some(Warning)),
            ("divide error: 0000 [#1] SMP", Some(Crash)),
            ("BUG: unable to handle page fault for address", Some(Crash)),
            ("watchdog: BUG: soft lockup - CPU#0 stuck", Some(Hang)),
            ("INFO: task fio:90 blocked for more than 9 s", Some(Hang)),
            ("rcu: INFO: rcu_sched self-detected stall on", Some(Hang)),
            // This one is about the machine's processor.
            ("RETBleed: WARNING: Spectre v2 mitigation leaves", None),
            // These only happen to contain the words "panic" and "timeout".
            ("Kernel command line: console=ttyS0 panic=-1", None),
            ("nvme nvme0: Shutdown timeout set to 8 seconds", None),
        ] {
            assert_eq!(classify(line), trouble, "{line}");
        }
    }

    #[test]
    fn an_allowed_line_hides_no_other() {
        let mut console = Console::new(&["known.c".into()]);
        console.feed(b"WARNING: at known.c:1\r\nWARNING: at new.c:2\r\n");
        assert_eq!(shown(&console), ["the kernel warned: WARNING: at new.c:2"]);
    }

    fn shown(console: &Console) -> Vec<String> {
        console.warnings.iter().map(ToString::to_string).collect()
    }

    #[test]
    fn a_flood_from_one_place_is_one_warning_and_hides_no_other() {
        let mut console = Console::default();
        for n in 1..=500 {
            console.feed(format!("[{n}.0] WARNING: CPU: 0 PID: {n} at a.c:1\n").as_bytes());
        }
        for n in 1..=2 {
            console.feed(format!("WARNING: b.c:1 at f+0x1/0x2, CPU#0: fio/{n}\n").as_bytes());
        }
        let flood = "the kernel warned: [1.0] WARNING: CPU: 0 PID: 1 at a.c:1 (and 499 more)";
        let newer = "the kernel warned: WARNING: b.c:1 at f+0x1/0x2, CPU#0: fio/1 (and 1 more)";
        assert_eq!(shown(&console), [flood, newer]);
    }

    #[test]
    fn the_first_fatal_line_is_the_cause() {
        let mut console = Console::default();
        console.feed(b"kernel BUG at a.c:1!\nKernel panic - not syncing\n");
        let cause = Ending::Crashed("kernel BUG at a.c:1!".into());
        assert_eq!(console.fatal, Some(cause));
    }
}
