//! The oracle of key-value namespaces that share a store. Each boot after the first gets every key
//! and then lists them, and only then is it known which batches have survived.

mod history;
mod request;
#[cfg(test)]
mod tests;

use self::history::{History, Value};
use self::request::{Action, Answer, MAX_BYTES, Request, Slot};
use super::finding::{Kind, Trial};
use super::oracle::Oracle;
use super::ranges::Dice;
use super::workload::{Workload, span};
use crate::base::units::SECTOR_BYTES;
use crate::drive::Drive;
use crate::host::{Command, Completion};
use crate::store::kv::Kv;

/// One list has room for them.
const MAX_NAMES: u64 = 20_000;
const MAX_RECORDS: u64 = 8;
/// The most that a record takes beyond its value.
const OVERHEAD: usize = 128;

pub struct Keys {
    namespaces: usize,
    capacity: usize,
    /// So that a batch fits the drive's buffer.
    max_batch: usize,
    history: History,
    /// What the gets have found, until all keys have been read back.
    found: Option<Vec<Value>>,
    has_lost_buffer: bool,
    /// Of the batches that have been submitted and not answered.
    bytes_in_flight: usize,
    requests: u64,
}

fn stored_bytes(lens: impl Iterator<Item = Option<usize>>) -> usize {
    lens.map(|len| len.unwrap_or(0) + OVERHEAD).sum()
}

impl Keys {
    fn slot(&self, index: usize) -> Slot {
        let (namespace, name) = (index % self.namespaces + 1, index / self.namespaces);
        Slot {
            index,
            namespace: namespace as u32,
            name: name as u16,
        }
    }

    fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.history.current.len()).map(|index| self.slot(index))
    }

    fn draw_slot(&self, workload: &Workload, dice: Dice) -> Slot {
        let keys = self.history.current.len() as u64;
        let among = if dice.named("hot").happens(workload.hot) {
            keys.div_ceil(20)
        } else {
            keys
        };
        self.slot(dice.below(among) as usize)
    }

    fn draw_batch(&self, workload: &Workload, dice: Dice) -> Action {
        let records = if dice.named("one").happens(0.3) {
            1
        } else {
            1 + dice.named("records").below(MAX_RECORDS)
        };
        let most = (workload.blocks as usize * SECTOR_BYTES).min(self.max_batch) as u64 / records;
        let mut changes: Vec<(Slot, _)> = Vec::new();
        for dice in (0..records).map(|it| dice.numbered(it)) {
            let len = dice.named("len").below(most + 1) as usize;
            let len = match dice.named("kind").below(4) {
                0 => len % 200,
                // Around the end of a sector a record changes its form.
                1 => (len - len % SECTOR_BYTES)
                    .saturating_sub(dice.named("short").below(100) as usize),
                _ => len,
            };
            let slot = self.draw_slot(workload, dice.named("key"));
            changes.retain(|it| it.0 != slot);
            changes.push((
                slot,
                (!dice.named("delete").happens(workload.trims)).then_some(len),
            ));
        }
        Action::Put(changes)
    }

    fn draw(&self, workload: &Workload, dice: Dice) -> Action {
        let (slot, kind) = (
            self.draw_slot(workload, dice.named("key")),
            dice.named("kind"),
        );
        if kind.happens(workload.reads) {
            Action::Get(slot)
        } else if kind.happens(workload.reads + workload.flushes) {
            Action::Flush(slot.namespace)
        } else if kind.happens(workload.reads + workload.flushes + workload.formats) {
            Action::Format(slot.namespace)
        } else {
            self.draw_batch(workload, dice)
        }
    }

    fn judge_value(&mut self, slot: Slot, value: Value, trial: &mut Trial) {
        trial.blocks_checked += 1;
        match &mut self.found {
            Some(found) => found[slot.index] = value,
            None if value == self.history.current[slot.index] => {}
            None => trial.find(
                Kind::WrongData,
                1,
                format_args!("{slot} does not have its last value"),
            ),
        }
    }

    fn judge_list(&mut self, namespace: u32, keys: &[Vec<u8>], trial: &mut Trial) {
        if let Some(found) = self.found.take()
            && let Err(differing) = self
                .history
                .settle(&found, std::mem::take(&mut self.has_lost_buffer))
        {
            let slot = self.slot(differing[0]);
            let message =
                format_args!("a batch is torn or lost: {slot} does not have its last value");
            trial.find(Kind::LostData, differing.len() as u64, message);
        }
        let is_listed =
            |it: &Slot| it.namespace == namespace && self.history.current[it.index].is_some();
        if !self
            .slots()
            .filter(is_listed)
            .map(Slot::key)
            .eq(keys.iter().cloned())
        {
            trial.find(
                Kind::WrongData,
                1,
                format_args!("namespace {namespace} lists other keys than it has"),
            );
        }
    }
}

impl Oracle for Keys {
    type Request = Request;
    type Answer = Answer;

    fn new(drive: &Drive, fill: f64) -> Self {
        let capacity = drive
            .disk()
            .store_as::<Kv>()
            .expect("it was started so")
            .capacity_bytes();
        let namespaces = drive.all_served().len();
        let names = span(fill, capacity / (SECTOR_BYTES * namespaces) as u64).min(MAX_NAMES);
        Self {
            namespaces,
            capacity: capacity as usize,
            max_batch: MAX_BYTES
                .min(drive.nand().profile().kv.buffer.bytes as usize - SECTOR_BYTES),
            history: History::new(names as usize * namespaces),
            found: None,
            has_lost_buffer: false,
            bytes_in_flight: 0,
            requests: 0,
        }
    }

    fn requests(&mut self, workload: &Workload, seed: u64, boot: usize) -> Vec<Request> {
        let dice = Dice::new(seed).named("requests").numbered(boot as u64);
        let mut actions = Vec::new();
        if boot > 1 {
            self.found = Some(vec![None; self.history.current.len()]);
            actions.extend(self.slots().map(Action::Get));
            actions.extend((1..=self.namespaces as u32).map(Action::List));
        }
        actions
            .extend((0..workload.requests).map(|it| self.draw(workload, dice.numbered(it.into()))));
        let numbered = |action| {
            self.requests += 1;
            Request {
                number: self.requests,
                action,
            }
        };
        actions.into_iter().map(numbered).collect()
    }

    fn command<'a>(request: &Request, buffer: &'a mut Vec<u8>) -> Command<'a> {
        request.command(buffer)
    }

    fn answer(request: &Request, completion: Completion) -> Result<Answer, String> {
        request.answer(&completion)
    }

    fn conflict(a: &Request, b: &Request) -> bool {
        let bars = |a: &Request, b: &Request| {
            let changes = |slot| b.changes().iter().any(|it| it.0 == slot);
            match &a.action {
                Action::Get(slot) => changes(*slot),
                Action::Put(own) => own.iter().any(|it| changes(it.0)),
                Action::Flush(_) => false,
                Action::List(_) | Action::Format(_) => true,
            }
        };
        bars(a, b) || bars(b, a)
    }

    fn submitted(&mut self, request: &Request) {
        self.bytes_in_flight += stored_bytes(request.changes().iter().map(|it| it.1));
        match request.action {
            Action::Put(_) => self.history.submit(request.number, request.values()),
            // It counts from the moment that the drive takes it.
            Action::Format(namespace) => {
                (self.history).erase(|key| key % self.namespaces + 1 == namespace as usize)
            }
            _ => {}
        }
    }

    fn completed(&mut self, request: &Request, result: Result<Answer, String>, trial: &mut Trial) {
        match (&request.action, result) {
            (&Action::Get(slot), Ok(Answer::Value(value))) => self.judge_value(slot, value, trial),
            (&Action::List(namespace), Ok(Answer::Keys(keys))) => {
                self.judge_list(namespace, &keys, trial)
            }
            (Action::Flush(_), Ok(_)) => self.history.flush(request.number),
            (_, Ok(Answer::Full)) => {
                self.history.refuse(request.number);
                let held = stored_bytes(self.history.current.iter().map(|it| it.map(|it| it.0)));
                if held + self.bytes_in_flight < self.capacity && !trial.is_worn_out {
                    let message = format_args!(
                        "the {request} finds no room, with {held} of {} bytes in use",
                        self.capacity
                    );
                    trial.find(Kind::IoError, 1, message);
                }
            }
            (_, Ok(_)) => self.history.acknowledge(request.number),
            (_, Err(error)) => trial.find(
                Kind::IoError,
                1,
                format_args!("the {request} failed: {error}"),
            ),
        }
        self.bytes_in_flight -= stored_bytes(request.changes().iter().map(|it| it.1));
    }

    fn lose_buffers(&mut self) {
        self.has_lost_buffer = true;
    }

    fn restart(&mut self, was_clean: bool) {
        self.bytes_in_flight = 0;
        if was_clean {
            self.history.flush(self.requests);
        }
    }
}
