//! Every timer of `control`.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use mcx_client::CallId;
use obapp_api::DynamicId;

use super::{ClientKey, Ticket, seats::SeatKey};
use crate::{config::RadioName, user_plane::SessionKey};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    /// The binding has no event stream; it ends with this.
    StreamGrace(DynamicId),
    /// An outgoing session gets its final answer by now.
    Setup(SessionKey),
    /// An incoming session is refused if the application has not answered by now.
    Answer(SessionKey),
    /// An open session has no working leg; it closes with this.
    Hold(SessionKey),
    /// The pause after a failed call.
    Redial(SessionKey),
    /// A new leg must be established, or a replaced one be gone, by now.
    Leg(CallId),
    /// The pause after a super-loose link's session has failed.
    LinkPause(SessionKey),
    /// Time to see whether an on-demand link is idle.
    LinkIdle(SessionKey),
    /// A request that waits for the network is answered by now.
    Request(Ticket),
    /// A client that changes radio, or is authorised anew, still counts as available.
    Settling(ClientKey),
    /// A retiring client is told to stop by now, even if it has not registered to log off.
    Farewell(ClientKey),
    /// The pause before a client that has stopped unasked is replaced.
    Restart(SeatKey),
    /// A radio that has no link is still counted on.
    Outage(RadioName),
    /// A radio that is back is used only for lack of another.
    Probation(RadioName),
    /// Sessions may leave a radio before it changes network.
    Vacate(RadioName),
    /// The next try at a target domain that has not been reached.
    TransitionRetry,
    /// The only radio goes back to the serving domain if the target does not serve by now.
    TransitionAttempt,
    /// Tight-coupled applications can still reach the domain that was left.
    Overlap,
    /// A location report is due.
    Location,
}

#[derive(Debug, Default)]
pub(super) struct Timers {
    deadlines: BTreeMap<Timer, Instant>,
    queue: BTreeSet<(Instant, Timer)>,
}

impl Timers {
    pub fn set(&mut self, timer: Timer, at: Instant) {
        self.stop(timer.clone());
        self.deadlines.insert(timer.clone(), at);
        self.queue.insert((at, timer));
    }

    pub fn stop(&mut self, timer: Timer) {
        if let Some(at) = self.deadlines.remove(&timer) {
            self.queue.remove(&(at, timer));
        }
    }

    pub fn runs(&self, timer: Timer) -> bool {
        self.deadlines.contains_key(&timer)
    }

    pub fn deadline(&self, timer: Timer) -> Option<Instant> {
        self.deadlines.get(&timer).copied()
    }

    pub fn next(&self) -> Option<Instant> {
        self.queue.first().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Timer> {
        if self.next()? > now {
            return None;
        }
        let (_, timer) = self.queue.pop_first()?;
        self.deadlines.remove(&timer);
        Some(timer)
    }
}
