//! Server transactions (RFC 3261 17.2, RFC 6026), with the repeating of a 2xx until its ACK.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::{Channel, Message, Schedule, Wire, random_token};

/// Room for each of the most calls that a client takes to be set up and ended within half a minute.
const MAX_TRANSACTIONS: usize = 32 * 1024;

pub struct ServerTransactions {
    t1: Duration,
    transactions: HashMap<RequestKey, Transaction>,
    schedule: Schedule<(RequestKey, Timer)>,
}

/// Names a request of the peer. It leaves out the branch, so that an ACK has the key of its INVITE.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestKey {
    call_id: String,
    from_tag: String,
    number: u32,
    method: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Retransmit,
    End,
}

struct Transaction {
    branch: String,
    channel: Channel,
    response: Option<Message>,
    interval: Duration,
}

impl RequestKey {
    /// `None` if the request lacks what a response needs.
    pub fn of(request: &Message) -> Option<Self> {
        let (number, method) = request.cseq()?;
        let complete = ["Via", "From", "To", "Call-ID"]
            .iter()
            .all(|name| request.headers.get(name).is_some());
        (complete && method == request.method()).then(|| Self {
            call_id: request.call_id().into(),
            from_tag: request.tag("From").unwrap_or_default().into(),
            number,
            method: method.into(),
        })
    }

    /// The INVITE that an ACK or a CANCEL is about.
    pub fn invite(&self) -> Self {
        Self {
            method: "INVITE".into(),
            ..self.clone()
        }
    }
}

impl ServerTransactions {
    pub fn new(t1: Duration) -> Self {
        Self {
            t1,
            transactions: HashMap::new(),
            schedule: Schedule::new(),
        }
    }

    /// Returns the key of a request that is new and must be answered, or of an ACK. Deals with the rest.
    pub fn receive(
        &mut self,
        wire: &mut Wire,
        channel: Channel,
        request: &Message,
    ) -> Option<RequestKey> {
        let Some(key) = RequestKey::of(request) else {
            refuse(wire, channel, request, 400);
            return None;
        };
        if key.method == "ACK" {
            self.stop_repeating(&key.invite());
            return Some(key);
        }
        let branch = request.branch().unwrap_or_default();
        if let Some(known) = self.transactions.get_mut(&key) {
            if known.branch != branch {
                refuse(wire, channel, request, 482); // RFC 3261 8.2.2.2
            } else if let Some(response) = &known.response {
                known.channel = channel;
                wire.send(channel, response);
            }
            return None;
        }
        if self.transactions.len() >= MAX_TRANSACTIONS {
            refuse(wire, channel, request, 503);
            return None;
        }
        let transaction = Transaction {
            branch: branch.into(),
            channel,
            response: None,
            interval: self.t1,
        };
        self.transactions.insert(key.clone(), transaction);
        Some(key)
    }

    pub fn respond(&mut self, wire: &mut Wire, now: Instant, key: &RequestKey, response: Message) {
        let Some(transaction) = self.transactions.get_mut(key) else {
            return;
        };
        wire.send(transaction.channel, &response);
        let (is_invite, is_reliable) = (
            key.method == "INVITE",
            transaction.channel == Channel::Stream,
        );
        if response.status() >= Some(200) {
            if is_reliable && !is_invite {
                self.transactions.remove(key);
                return;
            }
            // A 2xx is repeated on any transport, since a later hop may be UDP (13.3.1.4).
            if is_invite && (response.is_success() || !is_reliable) {
                self.schedule
                    .set((key.clone(), Timer::Retransmit), now + self.t1);
            }
            self.schedule
                .set((key.clone(), Timer::End), now + self.t1 * 64);
        }
        transaction.response = Some(response);
    }

    pub fn contains(&self, key: &RequestKey) -> bool {
        self.transactions.contains_key(key)
    }

    /// The peer has shown that it has the final response to this INVITE.
    pub fn stop_repeating(&mut self, key: &RequestKey) {
        self.schedule.clear(&(key.clone(), Timer::Retransmit));
        if let Some(transaction) = self.transactions.get_mut(key) {
            transaction
                .response
                .take_if(|response| response.status() >= Some(200));
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.schedule.earliest()
    }

    pub fn expire(&mut self, wire: &mut Wire, now: Instant) {
        while let Some((key, timer)) = self.schedule.pop_due(now) {
            if timer == Timer::End {
                self.stop_repeating(&key);
                self.transactions.remove(&key);
            } else if let Some(transaction) = self.transactions.get_mut(&key)
                && let Some(response) = &transaction.response
            {
                wire.send(transaction.channel, response);
                transaction.interval = (transaction.interval * 2).min(self.t1 * 8);
                self.schedule.set((key, timer), now + transaction.interval);
            }
        }
    }
}

/// Answers a request without keeping anything of it.
fn refuse(wire: &mut Wire, channel: Channel, request: &Message, status: u16) {
    tracing::debug!(method = request.method(), status, "refusing a request");
    if request.method() != "ACK" && request.headers.get("Via").is_some() {
        wire.send(
            channel,
            &Message::response(request, status, &random_token()),
        );
    }
}
