//! Writing a trace.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::{Completion, Event, Fault, Header, MAGIC, Record, Run, Submission, Wire};
use crate::base::output::{Kind, RefusedFile, claim, unwritable};
use crate::base::time::{Time, Timing};
use crate::media::faults::{Command, Faults};

const BUFFER_BYTES: usize = 64 << 10;
const TRACE: Kind = Kind {
    name: "a trace",
    has_head: |head| head.starts_with(MAGIC),
};

enum Sink {
    File(BufWriter<File>, PathBuf),
    Completions(Vec<Completion>),
    /// The file took no more.
    Broken,
}

pub struct Recorder {
    sink: Sink,
    pub now: Time,
    commands: u64,
    /// The command to which faults of this instant belong.
    submitting: Option<(u64, Time)>,
    /// The last poll, if nothing has been submitted since.
    polled: Option<Time>,
    /// The rules and the timing as the trace has them so far.
    rules: BTreeSet<u64>,
    timing: Timing,
}

impl Recorder {
    /// Begins a trace in a new file or a pipe, or in place of an earlier trace.
    pub fn create(path: &Path, header: &Header) -> Result<Self, RefusedFile> {
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, claim(path, TRACE)?);
        (write_line(&mut out, header).and_then(|()| out.flush())).map_err(unwritable(path))?;
        Ok(Self::new(Sink::File(out, path.to_owned())))
    }

    /// Keeps nothing but completions, for [`Recorder::take_completions`].
    pub fn of_completions() -> Self {
        Self::new(Sink::Completions(Vec::new()))
    }

    pub fn take_completions(&mut self) -> Vec<Completion> {
        match &mut self.sink {
            Sink::Completions(kept) => std::mem::take(kept),
            _ => Vec::new(),
        }
    }

    fn new(sink: Sink) -> Self {
        Self {
            sink,
            now: Time::ZERO,
            commands: 0,
            submitting: None,
            polled: None,
            rules: BTreeSet::new(),
            timing: Timing::REAL,
        }
    }

    /// Returns the command's number.
    pub fn submit(&mut self, now: Time, queue: u16, command: &Command, wire: Wire) -> u64 {
        self.commands += 1;
        (self.submitting, self.polled) = (Some((self.commands, now)), None);
        let submission = Submission::new(self.commands, queue, command, wire);
        self.note(now, Event::Submit(submission));
        self.commands
    }

    pub fn complete(&mut self, now: Time, completion: Completion) {
        match &mut self.sink {
            Sink::Completions(kept) => kept.push(completion),
            _ => self.note(now, Event::Complete(completion)),
        }
    }

    /// Records something whose effect depends on how far the drive had got.
    pub fn change(&mut self, now: Time, event: Event) {
        self.mark_poll();
        self.note(now, event);
    }

    pub fn mark_poll(&mut self) {
        if let Some(at) = self.polled.take() {
            self.note(at, Event::Polled);
        }
    }

    /// The drive has done all that was due by `now`. The host is told only after this call, so a
    /// killed daemon has traced every completion that was seen.
    pub fn polled(&mut self, now: Time) {
        (self.submitting, self.polled) = (None, Some(now));
        self.flush();
    }

    /// Records the rules that have fired, and how the rules and the timing have changed.
    pub fn follow(&mut self, now: Time, faults: &mut Faults, timing: Timing) {
        self.now = now;
        for firing in faults.take_firings() {
            let command = self.submitting.filter(|&(_, at)| at == firing.at);
            let fault = Fault {
                rule: firing.rule,
                effect: firing.effect,
                sector: firing.sector.map(|at| Run::new(at, 1)),
                command: command.map(|(number, _)| number),
            };
            self.note(firing.at, Event::Fault(fault));
        }
        // Ids only grow, so any change shows in the count or in the last one.
        let armed = faults.armed();
        if (armed.len(), armed.last().map(|last| &last.id)) != (self.rules.len(), self.rules.last())
        {
            let ids = armed.iter().map(|armed| armed.id).collect();
            let before = std::mem::replace(&mut self.rules, ids);
            for id in &before - &self.rules {
                self.change(now, Event::RemoveRule { id });
            }
            for added in armed.iter().filter(|armed| !before.contains(&armed.id)) {
                let (id, seed, rule) = (added.id, added.seed, added.rule.to_string());
                self.change(now, Event::AddRule { id, seed, rule });
            }
        }
        if std::mem::replace(&mut self.timing, timing) != timing {
            let timing = timing.to_string();
            self.change(now, Event::Timing { timing });
        }
    }

    /// Records something that the drive did.
    pub fn note(&mut self, at: Time, event: Event) {
        let at = at.as_nanos();
        self.write(|out| write_line(out, &Record { at, event }));
    }

    pub fn flush(&mut self) {
        self.write(Write::flush);
    }

    fn write(&mut self, action: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if let Sink::File(out, path) = &mut self.sink
            && let Err(error) = action(out)
        {
            let path = path.display();
            log::warn!("the trace {path} ends here, and the drive carries on: {error}");
            if let Sink::File(out, _) = std::mem::replace(&mut self.sink, Sink::Broken) {
                // Dropping the writer whole would try its buffer once more.
                drop(out.into_parts());
            }
        }
    }
}

fn write_line(out: &mut impl Write, line: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, line)?;
    out.write_all(b"\n")
}
