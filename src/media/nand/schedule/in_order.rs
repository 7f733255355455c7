//! Channels that start their tasks strictly as they arrived.

use super::{Kind, Operation, Scheduler};

impl Scheduler {
    pub(super) fn start_in_order(&mut self, channel: usize) {
        while let Some(&task) = self.channels[channel].in_order.front() {
            let operation = self.tasks[task].operation;
            if self.pus[operation.pu].busy
                || (self.profile.controller.shared_ready && !self.pass_line(channel, operation))
            {
                return;
            }
            self.channels[channel].in_order.pop_front();
            self.start(task);
        }
    }

    /// Whether the operation may start, on a channel whose PUs share one ready line. The line rises
    /// only when all of them are ready, so to wait for one is to wait for all.
    fn pass_line(&mut self, channel: usize, Operation { kind, pu, .. }: Operation) -> bool {
        let line = &mut self.channels[channel];
        if line.unconfirmed.iter().all(|&other| !self.pus[other].busy) {
            line.unconfirmed.clear();
        } else if line.is_reading || kind == Kind::Read || line.unconfirmed.contains(&pu) {
            return false;
        }
        line.unconfirmed.push(pu);
        line.is_reading = kind == Kind::Read;
        true
    }
}
