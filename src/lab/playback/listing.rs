//! Entries as a table or as JSON.

use std::io::{self, Write};

use serde::Serialize;
use virtio_bindings::virtio_blk::VIRTIO_BLK_S_UNSUPP;

use super::entries::{Command, Entry};
use super::{Entries, Filter};
use crate::base::units::Nsid;
use crate::device::nvme::ocssd1::spec::{GET_BAD_BLOCKS, SET_BAD_BLOCKS};
use crate::device::nvme::ocssd2::spec::{GEOMETRY, VECTOR_COPY};
use crate::device::nvme::spec::kv;
use crate::device::nvme::spec::register::{CC_ENABLE, CC_SHUTDOWN};
use crate::device::nvme::spec::{Status, admin, io as nvm, pebble, willow};
use crate::media::faults::Op;
use crate::media::trace::{AppRun, Event, Fault, Record, Run, Socket, Submission, Wire};

/// A scattered read has up to 64.
const PLACES_SHOWN: usize = 4;

pub fn write_table(entries: Entries, filter: &Filter, out: &mut impl Write) -> anyhow::Result<()> {
    let columns = ["time/s", "command", "took/us", "waited/us"].map(String::from);
    write_row(out, columns, "what")?;
    each_listed(entries, filter, |entry| match entry {
        Entry::Command(command) => {
            let micros = |nanos: u64| format!("{:.1}", nanos as f64 / 1e3);
            let waited = command.completion.as_ref().map(|(_, done)| done.waited);
            let [took, waited] =
                [command.latency(), waited].map(|nanos| nanos.map_or("-".into(), micros));
            let number = command.submission.command.to_string();
            let columns = [seconds(command.at), number, took, waited];
            write_row(out, columns, &describe_command(&command))
        }
        Entry::Other(Record { at, event }) => {
            let columns = [seconds(at), String::new(), String::new(), String::new()];
            write_row(out, columns, &describe_event(&event))
        }
    })
}

/// One array, with an entry on each line.
pub fn write_json(entries: Entries, filter: &Filter, out: &mut impl Write) -> anyhow::Result<()> {
    let mut separator = "";
    write!(out, "[")?;
    each_listed(entries, filter, |entry| {
        writeln!(out, "{}", std::mem::replace(&mut separator, ","))?;
        Ok(match entry {
            Entry::Command(command) => serde_json::to_writer(&mut *out, &Joined::of(&command)),
            Entry::Other(record) => serde_json::to_writer(&mut *out, &record),
        }?)
    })?;
    Ok(writeln!(out, "\n]")?)
}

#[derive(Serialize)]
struct Joined<'a> {
    at: u64,
    event: &'static str,
    #[serde(flatten)]
    submission: &'a Submission,
    status: Option<u16>,
    result: Option<u64>,
    cause: Option<&'a str>,
    took: Option<u64>,
    waited: Option<u64>,
    faults: &'a [Fault],
}

impl<'a> Joined<'a> {
    fn of(command: &'a Command) -> Self {
        let done = command.completion.as_ref().map(|(_, done)| done);
        Self {
            at: command.at,
            event: "command",
            submission: &command.submission,
            status: command.status(),
            result: done.map(|done| done.result),
            cause: (done.map(|done| &*done.cause)).filter(|cause| !cause.is_empty()),
            took: command.latency(),
            waited: done.map(|done| done.waited),
            faults: &command.faults,
        }
    }
}

/// What the PUs did is left to the timeline.
fn each_listed(
    mut entries: Entries,
    filter: &Filter,
    mut list: impl FnMut(Entry) -> io::Result<()>,
) -> anyhow::Result<()> {
    while let Some(entry) = entries.next_entry()? {
        let of_pu = matches!(&entry, Entry::Other(record) if matches!(record.event, Event::Pu(_)));
        if !of_pu && filter.admits(&entry) {
            list(entry)?;
        }
    }
    Ok(())
}

fn write_row(out: &mut impl Write, columns: [String; 4], what: &str) -> io::Result<()> {
    let [time, number, took, waited] = columns;
    // A trace may come from anywhere, and must not drive the terminal.
    let what = what.replace(char::is_control, " ");
    writeln!(out, "{time:>11} {number:>8} {took:>9} {waited:>9}  {what}")
}

fn seconds(nanos: u64) -> String {
    format!("{:.6}", nanos as f64 / 1e9)
}

fn describe_command(command: &Command) -> String {
    let submission = &command.submission;
    let mut text = format!("{} {}", name(submission), places(submission));
    text.truncate(text.trim_end().len());
    let nsid = submission.nsid();
    if nsid.is_valid() && nsid != Nsid::FIRST {
        text += &format!(" in namespace {nsid}");
    }
    text += &format!(": {}", describe_status(submission, command.status()));
    if let Some((_, done)) = command.completion.as_ref()
        && !done.cause.is_empty()
    {
        text += &format!(": {}", done.cause);
    }
    for same in command.faults.chunk_by(|a, b| a.rule == b.rule) {
        text += &format!(" [rule {}: {}]", same[0].rule, same[0].effect);
    }
    text
}

pub fn describe_status(submission: &Submission, status: Option<u16>) -> String {
    match (status, &submission.wire) {
        (None, _) => "never completed".into(),
        (Some(0), _) => "ok".into(),
        (Some(status), Wire::Nvme(_)) => Status(status).to_string(),
        (Some(status), Wire::Blk(_)) => match status.into() {
            VIRTIO_BLK_S_UNSUPP => format!("unsupported ({status})"),
            _ => format!("I/O error ({status})"),
        },
    }
}

pub fn name(submission: &Submission) -> String {
    let command = match &submission.wire {
        Wire::Nvme(command) => command,
        Wire::Blk(request) if request.refused.is_some() => return "refused request".into(),
        Wire::Blk(request) if request.zeroes => return "write-zeroes".into(),
        Wire::Blk(_) if submission.op == Op::Admin => return "get-id".into(),
        Wire::Blk(_) => return submission.op.to_string(),
    };
    let name = match (submission.queue, command.opcode) {
        (0, admin::DELETE_SQ) => "delete-sq",
        (0, admin::CREATE_SQ) => "create-sq",
        (0, admin::GET_LOG_PAGE) => return format!("get-log {:#04x}", command.cdw[0] as u8),
        (0, admin::DELETE_CQ) => "delete-cq",
        (0, admin::CREATE_CQ) => "create-cq",
        (0, admin::IDENTIFY) => "identify",
        (0, admin::ABORT) => "abort",
        (0, admin::SET_FEATURES) => {
            let [feature, value, ..] = command.cdw;
            return format!("set-feature {:#04x} to {value:#x}", feature as u8);
        }
        (0, admin::GET_FEATURES) => return format!("get-feature {:#04x}", command.cdw[0] as u8),
        (0, admin::ASYNC_EVENT_REQUEST) => "async-event",
        (0, admin::DOORBELL_BUFFER_CONFIG) => "doorbell-buffers",
        (0, admin::NAMESPACE_MANAGEMENT) if command.cdw[0] & 0xf == 0 => "create-ns",
        (0, admin::NAMESPACE_MANAGEMENT) => "delete-ns",
        (0, admin::NAMESPACE_ATTACHMENT) if command.cdw[0] & 0xf == 0 => "attach-ns",
        (0, admin::NAMESPACE_ATTACHMENT) => "detach-ns",
        (0, admin::SELF_TEST) => "self-test",
        (0, admin::FORMAT) => "format",
        (0, admin::SANITIZE) => "sanitize",
        (0, willow::INSTALL) => "install-app",
        (0, willow::REMOVE) => return format!("remove-app {}", command.cdw[0]),
        (0, willow::GRANT) => return format!("grant to queue {}", command.cdw[0] as u16),
        (0, GEOMETRY) => "geometry",
        (0, SET_BAD_BLOCKS) => "set-bad-blocks",
        (0, GET_BAD_BLOCKS) => "get-bad-blocks",
        (_, kv::PUT) if command.first_key.is_some() => {
            return format!("put of {} from", command.cdw[1]);
        }
        (_, kv::STORE) if command.first_key.is_some() => "store",
        (_, kv::RETRIEVE) if command.first_key.is_some() => "retrieve",
        (_, kv::LIST) if command.first_key.is_some() => "list from",
        (_, kv::DELETE) if command.first_key.is_some() => "delete",
        (_, kv::EXIST) if command.first_key.is_some() => "exist",
        (_, opcode) if submission.op == Op::Admin => return format!("opcode {opcode:#04x}"),
        (_, VECTOR_COPY | nvm::COPY) => "copy to",
        (_, pebble::REMAP) => "remap to",
        (_, pebble::FILE_WRITE) => "fs-write",
        (_, pebble::READ_FILE_MAP) => "read-file-map",
        (_, pebble::CLEAR_FILE_MAP) => "clear-file-map",
        (_, willow::CALL_SENDING | willow::CALL_RECEIVING) => {
            return format!("call app {}", command.cdw[1] >> 16);
        }
        (_, nvm::COMPARE) => "compare",
        (_, nvm::VERIFY) => "verify",
        (_, nvm::WRITE_UNCORRECTABLE) => "write-uncorrectable",
        (_, nvm::WRITE_ZEROES) => "write-zeroes",
        _ => return submission.op.to_string(),
    };
    name.into()
}

pub fn places(submission: &Submission) -> String {
    if let Wire::Nvme(command) = &submission.wire
        && let Some(key) = &command.first_key
    {
        return format!("\"{key}\"");
    }
    let on_nand = submission.sectors.iter().map(|&run| place(run));
    let on_disk = (submission.blocks.iter()).map(|[first, count]| format!("block {first}+{count}"));
    let mut shown: Vec<_> = on_nand.chain(on_disk).take(PLACES_SHOWN).collect();
    let more = submission.sectors.len() + submission.blocks.len() - shown.len();
    shown.extend((more > 0).then(|| format!("and {more} more")));
    shown.join(" ")
}

pub fn place(run: Run) -> String {
    let (at, count) = (run.first(), run.count());
    let (chunk, sector) = (at.chunk, at.sector);
    let (group, pu, chunk) = (chunk.group, chunk.pu, chunk.chunk);
    format!("{group}/{pu}/{chunk}/{sector}+{count}")
}

pub fn describe_event(event: &Event) -> String {
    match event {
        Event::Attach { socket } => match socket {
            Socket::Nvme => "ready as an NVMe controller".into(),
            Socket::Blk => "ready as a virtio disk".into(),
        },
        Event::Fault(fault) => {
            let at = fault.sector.map(|run| format!(" at {}", run.first()));
            let (rule, effect) = (fault.rule, fault.effect);
            format!("rule {rule}: {effect}{}", at.unwrap_or_default())
        }
        Event::Pu(operation) => operation.op.to_string(),
        Event::App(run) => {
            let AppRun {
                app,
                spu,
                rpc,
                fuel,
                ..
            } = run;
            let end = run
                .result
                .map_or("stopped".into(), |it| format!("returns {it}"));
            let prints = run.prints.iter().map(|it| format!("; prints {it:?}"));
            let micros = run.took as f64 / 1e3;
            format!("app {app} on SPU {spu}, RPC {rpc}: {end} after {fuel} fuel and {micros:.1} us")
                + &String::from_iter(prints)
        }
        Event::AddRule { id, rule, .. } => format!("rule {id} added: {rule}"),
        Event::RemoveRule { id } => format!("rule {id} removed"),
        Event::Timing { timing } => format!("timing set to {timing}"),
        Event::Set { settings } => format!("set {}", settings.join(" ")),
        Event::PowerCut { .. } => "power cut".into(),
        Event::Configure { cc, .. } if cc & CC_ENABLE == 0 => "controller disabled".into(),
        Event::Configure { cc, .. } if cc & CC_SHUTDOWN != 0 => "controller shut down".into(),
        Event::Configure { .. } => "controller enabled".into(),
        Event::Activate => "driver started".into(),
        Event::Preset(preset) => format!(
            "chunk {} of the chunk log set {}, with write pointer {} of {} and {} erases",
            preset.index, preset.state, preset.write_pointer, preset.sectors, preset.erase_count
        ),
        Event::Reset => "device reset".into(),
        Event::Fatal { cause } => format!("controller stopped: {cause}"),
        Event::Stop => "clean stop".into(),
        Event::Submit(_) | Event::Complete(_) | Event::Polled => String::new(),
    }
}
