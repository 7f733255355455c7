//! The result of one boot of a QEMU guest: why it ended, what the kernel warned of, and where its
//! logs are. `ocssd vm`, `test` and `campaign` each judge an [`Outcome`] in their own way.
//!
//! The guest runs a script or a shell, and each of its drives is emulated by a *daemon* (`ocssd
//! serve`). A script may test recovery by asking for the daemons to be killed, or for a power cut,
//! so neither counts as a failure.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use super::Kernel;
use super::log_file::{read_log, tail};

const CONSOLE_TAIL_LINES: usize = 60;
/// The number of lines that are quoted from the kernel's first complaint on. A report of KASAN's
/// has three backtraces, and fits.
const REPORT_LINES: usize = 120;
const OUTPUT_TAIL_LINES: usize = 20;

/// Why a boot ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The script or the shell exited with this status.
    Exited(u8),
    /// The script had the daemons and QEMU killed.
    Killed,
    /// A drive served with `--exit-on-power-cut` lost power, and the guest with it.
    PowerCut,
    /// The kernel printed this first line of an oops or a panic.
    Crashed(String),
    /// The kernel printed this line about a task or processor that is stuck.
    Hung(String),
    /// The time allowed ran out.
    TimedOut(Duration),
    /// The guest's kernel did not find every drive.
    NoDrives,
    /// The guest switched off or rebooted by itself.
    SwitchedOff,
    /// QEMU or a daemon failed, so the boot says nothing about the guest.
    HarnessFailed(String),
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exited(status) => write!(f, "the script exited with status {status}"),
            Self::Killed => f.write_str("the script had the daemon and QEMU killed"),
            Self::PowerCut => f.write_str("the power was cut"),
            Self::Crashed(line) => write!(f, "the kernel crashed: {line}"),
            Self::Hung(line) => write!(f, "the kernel hung: {line}"),
            Self::TimedOut(after) => write!(f, "timed out after {after:?}"),
            Self::NoDrives => f.write_str(
                "the guest did not find its drives; is their driver built into the kernel?",
            ),
            Self::SwitchedOff => {
                f.write_str("the guest switched off or rebooted before the script ended")
            }
            Self::HarnessFailed(reason) => f.write_str(reason),
        }
    }
}

/// The first line of a kernel warning, and the number of times that the warning has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    pub line: String,
    pub count: u64,
}

impl Warning {
    /// Replaces the line with its copy among the `located` messages, which may have gained a place.
    pub fn locate_in(&mut self, located: &str) {
        if let Some(line) = located.lines().find(|line| line.starts_with(&self.line)) {
            self.line = line.trim_end().into();
        }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let more = and_more(self.count);
        write!(f, "the kernel warned: {}{more}", self.line)
    }
}

/// Returns " (and N more)" for a message that came `count` times, or nothing if it came once.
pub fn and_more(count: u64) -> String {
    match count {
        0 | 1 => String::new(),
        count => format!(" (and {} more)", count - 1),
    }
}

/// Returns the part of the kernel's `messages` that explains a failure. It begins with the first of
/// the lines `complaints`, and is the end of the messages if there are none.
pub fn kernel_report(messages: &str, complaints: &[&str]) -> String {
    let lines = Vec::from_iter(messages.trim_end().lines());
    let tail_start = lines.len().saturating_sub(CONSOLE_TAIL_LINES);
    let is_complaint = |line: &&str| complaints.iter().any(|own| line.starts_with(own));
    let Some(start) = lines.iter().position(is_complaint) else {
        return lines[tail_start..].join("\n");
    };
    match start + REPORT_LINES {
        end if end < tail_start => [&lines[start..end], &["..."], &lines[tail_start..]]
            .concat()
            .join("\n"),
        _ => lines[start..].join("\n"),
    }
}

/// What came of one boot.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub ending: Ending,
    /// True if the guest got as far as starting its script or its shell.
    pub script_started: bool,
    /// The kernel's warnings, none of which ends a boot.
    pub warnings: Vec<Warning>,
    /// A line for each fault that was to be injected into a drive, but never fired.
    pub unfired: Vec<String>,
    /// A line for each file that was to be copied out, and was not.
    pub not_copied: Vec<String>,
    /// The file with all that the kernel printed.
    pub console: PathBuf,
    /// The file with all that the script printed.
    pub output: PathBuf,
}

impl Outcome {
    /// Adds files and lines to the backtraces in the console's log and in the warnings, if the
    /// kernel has complained and has symbols.
    pub(super) fn locate_frames(&mut self, kernel: &Kernel) -> Result<()> {
        if self.complaints().is_empty() || kernel.symbol_file().is_none() {
            return Ok(());
        }
        let located = kernel.locate_frames(&read_log(&self.console));
        for warning in &mut self.warnings {
            warning.locate_in(&located);
        }
        Ok(std::fs::write(&self.console, located)?)
    }

    /// Returns the first line of each of the kernel's warnings, and of its crash or hang.
    pub fn complaints(&self) -> Vec<&str> {
        let mut lines = Vec::from_iter(self.warnings.iter().map(|warning| warning.line.as_str()));
        if let Ending::Crashed(line) | Ending::Hung(line) = &self.ending {
            lines.push(line);
        }
        lines
    }

    /// Returns the part of the kernel's messages that is most likely to explain a failure.
    pub fn kernel_report(&self) -> String {
        kernel_report(&read_log(&self.console), &self.complaints())
    }

    /// Returns the ending in words. For a guest that was stuck, they say whether the script had
    /// started.
    pub fn describe_ending(&self) -> String {
        match (&self.ending, self.script_started) {
            (ending @ Ending::TimedOut(_), true) => format!("{ending} in the script"),
            (ending @ Ending::TimedOut(_), false) => format!("{ending} before starting the script"),
            (ending @ Ending::Hung(_), false) => format!("before the script began, {ending}"),
            (ending, _) => ending.to_string(),
        }
    }

    /// Returns why the boot counts as a failure, or `None` if it passed. A boot passes if it ended
    /// with exit status 0, a kill or a power cut, and the kernel gave no warning.
    pub fn failure(&self) -> Option<String> {
        let warning = self.warnings.first().map(Warning::to_string);
        match (&self.ending, warning) {
            (Ending::Exited(0) | Ending::Killed | Ending::PowerCut, warning) => warning,
            (_, Some(warning)) => Some(format!("{}; {warning}", self.describe_ending())),
            (_, None) => Some(self.describe_ending()),
        }
    }

    /// True if the kernel did not get as far as the script, although no test has cut it short.
    pub fn never_started(&self) -> bool {
        !self.script_started && self.ending != Ending::PowerCut
    }

    /// Returns a message if a power cut kept the script from running at all.
    pub fn early_cut(&self) -> Option<&'static str> {
        (self.ending == Ending::PowerCut && !self.script_started)
            .then_some("the power was cut before the script started")
    }

    /// True if the kernel's console is the place to look for the cause of a failure.
    pub fn concerns_kernel(&self) -> bool {
        use Ending::*;
        let has_warned = !self.warnings.is_empty();
        let ending_is_explained = matches!(
            self.ending,
            Exited(_) | Killed | PowerCut | HarnessFailed(_)
        );
        has_warned || !ending_is_explained
    }

    /// Returns the last lines that the kernel printed, which are enough for a stack trace.
    pub fn console_tail(&self) -> String {
        tail(&self.console, CONSOLE_TAIL_LINES)
    }

    /// Returns the last lines that the script printed.
    pub fn output_tail(&self) -> String {
        tail(&self.output, OUTPUT_TAIL_LINES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_has_the_first_complaint_however_much_follows_it() {
        let messages = String::from_iter((0..1000).map(|number| format!("line {number}.\n")));
        let report = kernel_report(&messages, &["line 900.", "line 100."]);
        assert!(report.starts_with("line 100.\n") && report.ends_with("line 999."));
        assert!(report.contains("line 219.\n...\nline 940."), "{report}");
        assert!(kernel_report(&messages, &[]).starts_with("line 940."));
    }
}
