//! What can be done to a drive while it runs, other than by its host's commands.

use std::io;

use super::Media;
use super::trace::Event;
use crate::base::input::InputError;
use crate::base::time::{Time, Timing};
use crate::media::faults::{Plan, PowerCut};

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// The plan must have been checked. Its rules count their `after` from now.
    AddRules(Plan),
    RemoveRules(Vec<u64>),
    ClearRules,
    CutPower(PowerCut),
    Timing(Timing),
}

impl Media {
    /// Changes timing and wear keys until the image is closed, for the operations that begin from
    /// now on. Returns what may be unexpected about the settings.
    pub fn tune(&mut self, now: Time, settings: &[String]) -> Result<Vec<String>, InputError> {
        let (profile, remarks) = self.nand.profile().tuned(settings)?;
        if profile != *self.nand.profile() {
            let settings = settings.into();
            self.trace(now, Event::Set { settings });
            self.nand.set_profile(profile);
        }
        Ok(remarks)
    }

    /// Every other live change goes through here. Returns the ids of the rules that it added.
    pub fn apply(&mut self, now: Time, change: Change) -> io::Result<Vec<u64>> {
        // A trace learns of a change by comparing, so it is shown the drive before and after.
        self.recorder(now);
        let mut added = Vec::new();
        match change {
            Change::AddRules(mut plan) => {
                for after in plan.rules.iter_mut().flat_map(|rule| &mut rule.after) {
                    after.nanos = after.nanos.saturating_add(now.as_nanos());
                }
                added = self.add_faults(&plan);
            }
            Change::RemoveRules(mut ids) => {
                // From the back, so that few rules have to move up.
                ids.sort_unstable();
                for id in ids.into_iter().rev() {
                    self.faults.remove(id);
                }
            }
            Change::ClearRules => self.faults.clear(),
            Change::CutPower(cut) => {
                let (paired_page, capacitor_fails) = (cut.damages_paired_page, cut.capacitor_fails);
                self.trace(
                    now,
                    Event::PowerCut {
                        paired_page,
                        capacitor_fails,
                    },
                );
                self.nand.cut_power(now, cut)?;
            }
            Change::Timing(timing) => self.nand.set_timing(timing),
        }
        self.recorder(now);
        Ok(added)
    }
}
