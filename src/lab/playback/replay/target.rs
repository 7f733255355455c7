//! What a replay needs of a device.

use anyhow::Result;

use crate::base::time::Time;
use crate::media::Media;
use crate::media::trace::{Event, Submission};

/// A drive behind one kind of socket, without the socket.
pub trait Target {
    fn media(&mut self) -> &mut Media;

    /// `failure` is the status that the command had, unless it succeeded.
    fn submit(&mut self, now: Time, submission: &Submission, failure: Option<u16>) -> Result<()>;

    /// Does all that is due by `now`.
    fn poll(&mut self, now: Time);

    fn next_event(&self) -> Option<Time>;

    /// Repeats a reset, or anything else that only this kind of target has.
    fn apply(&mut self, now: Time, event: &Event);
}
