//! A trace in Chrome's trace-event JSON, which Perfetto opens. A group is a process and a PU is a
//! thread; the host's commands overlap, so they are asynchronous slices of a process of their own.

use std::collections::HashSet;
use std::io::{self, Write};

use serde_json::{Value, json};

use super::entries::{Command, Entry};
use super::listing::{describe_event, describe_status, name, place, places};
use super::{Entries, Filter};
use crate::media::trace::{Event, Record, Run};

const HOST: u64 = 1;

pub fn write_timeline(
    mut entries: Entries,
    filter: &Filter,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let host = json!({"ph": "M", "name": "process_name", "pid": HOST, "args": {"name": "host"}});
    writeln!(out, r#"{{"displayTimeUnit":"ns","traceEvents":["#)?;
    write!(out, "{host}")?;
    let mut timeline = Timeline {
        out,
        named: HashSet::new(),
    };
    while let Some(entry) = entries.next_entry()? {
        match entry {
            _ if !filter.admits(&entry) => {}
            Entry::Command(command) => timeline.command(&command)?,
            Entry::Other(Record { at, event }) => timeline.event(at, &event)?,
        }
    }
    Ok(writeln!(out, "\n]}}")?)
}

struct Timeline<'a, W> {
    out: &'a mut W,
    /// The threads that have been given their names.
    named: HashSet<u64>,
}

impl<W: Write> Timeline<'_, W> {
    fn command(&mut self, command: &Command) -> io::Result<()> {
        let submission = &command.submission;
        let waited = command.completion.as_ref().map(|(_, done)| done.waited);
        let mut slice = json!({
            "ph": "b", "cat": "command", "name": name(submission), "pid": HOST, "tid": HOST,
            "id2": {"local": submission.command.to_string()}, "ts": micros(command.at),
        });
        let mut begin = slice.clone();
        begin["args"] = json!({
            "command": submission.command,
            "place": places(submission),
            "status": describe_status(submission, command.status()),
            "waited_us": waited.map(micros),
        });
        self.emit(&begin)?;
        if let Some((end, _)) = command.completion {
            (slice["ph"], slice["ts"]) = ("e".into(), micros(end).into());
            self.emit(&slice)?;
        }
        (command.faults.iter()).try_for_each(|&fault| self.event(command.at, &Event::Fault(fault)))
    }

    fn event(&mut self, at: u64, event: &Event) -> io::Result<()> {
        let (name, ts) = (describe_event(event), micros(at));
        let (pid, tid) = match event {
            Event::Pu(operation) => self.track_of(operation.sectors)?,
            Event::Fault(fault) => fault
                .sector
                .map_or(Ok((HOST, HOST)), |at| self.track_of(at))?,
            _ => (HOST, HOST),
        };
        self.emit(&match event {
            Event::Pu(operation) => json!({
                "ph": "X", "cat": "nand", "name": name, "pid": pid, "tid": tid, "ts": ts,
                "dur": micros(operation.took),
                "args": {"place": place(operation.sectors), "waited_us": micros(operation.waited)},
            }),
            _ => json!({"ph": "i", "s": "t", "name": name, "pid": pid, "tid": tid, "ts": ts}),
        })
    }

    /// The process and the thread of a PU. Thread ids must differ across processes too.
    fn track_of(&mut self, run: Run) -> io::Result<(u64, u64)> {
        let at = run.first().chunk;
        let pid = HOST + 1 + u64::from(at.group);
        let tid = (pid << 17) + u64::from(at.pu);
        if self.named.insert(tid) {
            for (kind, name) in [
                ("process_name", format!("group {}", at.group)),
                ("thread_name", format!("PU {}", at.pu)),
            ] {
                let args = json!({"name": name});
                self.emit(&json!({"ph": "M", "name": kind, "pid": pid, "tid": tid, "args": args}))?;
            }
        }
        Ok((pid, tid))
    }

    fn emit(&mut self, event: &Value) -> io::Result<()> {
        write!(self.out, ",\n{event}")
    }
}

fn micros(nanos: u64) -> f64 {
    nanos as f64 / 1e3
}
