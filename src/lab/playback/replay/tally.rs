//! Comparing a replay's completions with the trace's.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::lab::playback::listing::{describe_status, name, places};
use crate::media::trace::{Completion, Submission};

const MAX_LISTED: usize = 20;

#[derive(Debug, Default, Serialize)]
pub struct Verdict {
    pub commands: u64,
    /// Those that completed in the trace.
    pub compared: u64,
    pub different: u64,
    /// Those that took longer than in the trace.
    pub late: u64,
    /// The first few.
    pub differences: Vec<Difference>,
}

#[derive(Debug, Serialize)]
pub struct Difference {
    pub command: u64,
    pub what: String,
    pub recorded: String,
    pub replayed: String,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for it in &self.differences {
            let (command, what) = (it.command, &it.what);
            write!(f, "command {command}, {what}: ")?;
            writeln!(f, "was {}, is now {}", it.recorded, it.replayed)?;
        }
        let (commands, compared) = (self.commands, self.compared);
        write!(f, "replayed {commands} commands; ")?;
        write!(f, "of the {compared} that had completed, ")?;
        match self.different {
            0 => write!(f, "all have the same status")?,
            count => write!(f, "{count} have another status")?,
        }
        match self.late {
            0 => Ok(()),
            count => write!(f, ", and {count} took longer"),
        }
    }
}

struct Open {
    submission: Submission,
    recorded: Option<Completion>,
    replayed: Option<Completion>,
}

#[derive(Default)]
pub struct Tally {
    /// Commands that have yet to complete in the trace, the replay or both.
    open: BTreeMap<u64, Open>,
    awaited: usize,
    verdict: Verdict,
}

impl Tally {
    pub fn submitted(&mut self, submission: Submission) -> Result<()> {
        self.verdict.commands += 1;
        let (number, expected) = (submission.command, self.verdict.commands);
        ensure!(
            number == expected,
            "this is command {number}, not {expected}; only a whole trace can be replayed"
        );
        let open = Open {
            submission,
            recorded: None,
            replayed: None,
        };
        self.open.insert(number, open);
        Ok(())
    }

    pub fn has_replayed(&self, command: u64) -> bool {
        (self.open.get(&command)).is_some_and(|open| open.replayed.is_some())
    }

    pub fn awaits_replay(&self) -> bool {
        self.awaited > 0
    }

    pub fn recorded(&mut self, completion: Completion) {
        let command = completion.command;
        if let Some(open) = self.open.get_mut(&command)
            && open.recorded.replace(completion).is_none()
        {
            match open.replayed {
                Some(_) => self.close(command),
                None => self.awaited += 1,
            }
        }
    }

    pub fn replayed(&mut self, completion: Completion) {
        let command = completion.command;
        if let Some(open) = self.open.get_mut(&command) {
            open.replayed = Some(completion);
            if open.recorded.is_some() {
                self.awaited -= 1;
                self.verdict.late += 1;
                self.close(command);
            }
        }
    }

    pub fn verdict(mut self) -> Verdict {
        while let Some(&command) = self.open.keys().next() {
            self.close(command);
        }
        self.verdict
    }

    fn close(&mut self, command: u64) {
        let Some(open) = self.open.remove(&command) else {
            return;
        };
        let outcome = |done: Option<Completion>| done.map(|done| (done.status, done.result));
        let (recorded, replayed) = (outcome(open.recorded), outcome(open.replayed));
        if recorded.is_none() {
            return;
        }
        self.verdict.compared += 1;
        self.verdict.different += u64::from(recorded != replayed);
        if recorded != replayed && self.verdict.differences.len() < MAX_LISTED {
            let submission = &open.submission;
            let describe = |outcome: Option<(u16, u64)>| {
                let status = describe_status(submission, outcome.map(|(status, _)| status));
                match outcome {
                    Some((_, result @ 1..)) => format!("{status} with result {result:#x}"),
                    _ => status,
                }
            };
            let what = format!("{} {}", name(submission), places(submission));
            self.verdict.differences.push(Difference {
                command,
                what: what.trim_end().into(),
                recorded: describe(recorded),
                replayed: describe(replayed),
            });
        }
    }
}
