//! Answers and events on their way to applications.
//!
//! An answer that comes with a change of the stored state or of the firewall waits for that change,
//! so that "activated" survives a power cut and "deregistered" means closed. So does the news that a
//! tight-coupled application has a way out. Nothing else ever waits.

use std::{
    collections::HashMap,
    mem,
    time::{Duration, Instant},
};

use obapp_api::{DynamicId, Event};
use tokio::sync::oneshot;

use super::{applier::Applier, sleep_until};
use crate::{
    control::{Saved, Ticket, api::Answer},
    host::Forwarding,
    obapp::Streams,
};

/// A disk or `nft` that takes longer is not waited for.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Outbox {
    streams: Streams,
    tickets: u64,
    waiting: HashMap<Ticket, oneshot::Sender<Answer>>,
    /// What one input has caused, and whether that includes slow work.
    answers: Vec<(Ticket, Answer)>,
    slow: bool,
    held_until: Option<Instant>,
    held_answers: Vec<(Ticket, Answer)>,
    /// `None` closes the stream.
    held_events: HashMap<DynamicId, Vec<Option<Event>>>,
    overflowed: Vec<DynamicId>,
}

impl Outbox {
    pub fn new(streams: Streams) -> Self {
        Self {
            streams,
            tickets: 0,
            waiting: HashMap::new(),
            answers: Vec::new(),
            slow: false,
            held_until: None,
            held_answers: Vec::new(),
            held_events: HashMap::new(),
            overflowed: Vec::new(),
        }
    }

    pub fn expect(&mut self, reply: oneshot::Sender<Answer>) -> Ticket {
        self.tickets += 1;
        self.waiting.insert(Ticket(self.tickets), reply);
        Ticket(self.tickets)
    }

    pub fn reply(&mut self, ticket: Ticket, answer: Answer) {
        self.answers.push((ticket, answer));
    }

    pub fn open(&self, binding: DynamicId) {
        self.streams.create(binding);
    }

    pub fn notify(&mut self, binding: DynamicId, event: Option<Event>) {
        if self.held_until.is_some() && matches!(event, Some(Event::TransportAvailability(_))) {
            self.held_events.entry(binding).or_default();
        }
        match (self.held_events.get_mut(&binding), event) {
            (Some(held), event) => held.push(event),
            (None, None) => self.streams.close(binding),
            (None, Some(event)) => {
                if self.streams.push(binding, &event).is_err() {
                    self.overflowed.push(binding);
                }
            }
        }
    }

    /// Slow work has been submitted.
    pub fn hold_back(&mut self) {
        self.slow = true;
        self.held_until
            .get_or_insert_with(|| Instant::now() + PATIENCE);
    }

    /// Ends what one input has caused. Returns the bindings whose queues were full.
    pub fn flush(&mut self) -> Vec<DynamicId> {
        if mem::take(&mut self.slow) {
            self.held_answers.append(&mut self.answers);
        }
        for (ticket, answer) in self.answers.drain(..) {
            if let Some(reply) = self.waiting.remove(&ticket) {
                // The application may have gone.
                let _ = reply.send(answer);
            }
        }
        mem::take(&mut self.overflowed)
    }

    /// Ends when it is time for [`Self::release`].
    pub async fn due(&self, forwarder: &Applier<Vec<Forwarding>>, saver: &Applier<Saved>) {
        tokio::select! {
            () = sleep_until(self.held_until) => {}
            _ = async { tokio::join!(forwarder.caught_up(), saver.caught_up()) }, if self.held_until.is_some() => {}
        }
    }

    pub fn release(&mut self) {
        self.held_until = None;
        self.answers.append(&mut self.held_answers);
        for (binding, events) in mem::take(&mut self.held_events) {
            for event in events {
                self.notify(binding, event);
            }
        }
    }
}
