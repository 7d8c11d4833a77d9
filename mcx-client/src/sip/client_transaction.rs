//! Client transactions (RFC 3261 17.1, RFC 6026), with the answering of challenges and CANCEL.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::digest::{Credentials, Realm};
use super::{Channel, Dialog, Message, Request, Schedule, Wire, random_token};

/// How often one request is sent with new credentials, however stale the server finds its nonces.
const MAX_CHALLENGES: u8 = 4;

/// The requests in progress. `P` says what each is for.
pub struct ClientTransactions<P> {
    t1: Duration,
    credentials: Credentials,
    /// By branch, and whether it is the CANCEL of that branch.
    transactions: HashMap<Key, Transaction<P>>,
    /// The branch of the INVITE that is unanswered, by From tag.
    invites: HashMap<String, String>,
    schedule: Schedule<(Key, Timer)>,
}

/// How a request ended. Each has one, but an INVITE has another for each further dialog it creates.
pub struct Outcome<P> {
    pub purpose: P,
    pub request: Request,
    pub result: Result<Message, NoResponse>,
    /// Given when the request was cancelled: the Reason for ending a dialog that it still created.
    pub cancelled: Option<Ending>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoResponse {
    #[error("no response from the SIP core")]
    Timeout,
    #[error("the connection to the P-CSCF was lost")]
    FlowLost,
}

/// Whether the user ended a call, or only this dialog is given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Release,
    Failure,
}

type Key = (String, bool);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Retransmit,
    End,
}

struct Transaction<P> {
    /// `None` for a CANCEL, whose outcome interests nobody.
    purpose: Option<P>,
    request: Request,
    sent: Message,
    channel: Channel,
    state: State,
    interval: Duration,
    challenges: u8,
    answered: Vec<Realm>,
    cancelled: Option<Ending>,
    /// The ACK for each To tag, to be repeated when the response is.
    acks: Vec<(String, Message)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Calling,
    Proceeding,
    /// An INVITE that has had its outcome. Later responses are still acknowledged.
    Finished,
}

impl<P: Clone> ClientTransactions<P> {
    pub fn new(t1: Duration, credentials: Credentials) -> Self {
        Self {
            t1,
            credentials,
            transactions: HashMap::new(),
            invites: HashMap::new(),
            schedule: Schedule::new(),
        }
    }

    /// Sends a request. Without a flow it can only time out.
    pub fn start(&mut self, wire: &mut Wire, now: Instant, request: Request, purpose: P) {
        self.attempt(wire, now, Transaction::new(Some(purpose), request));
    }

    /// Gives up the unanswered INVITE with this From tag. CANCEL waits for a provisional response (9.1).
    pub fn cancel(&mut self, wire: &mut Wire, now: Instant, from_tag: &str, ending: Ending) {
        let Some(branch) = self.invites.remove(from_tag) else {
            return;
        };
        let key = (branch, false);
        let Some(invite) = self.transactions.get_mut(&key) else {
            return;
        };
        invite.cancelled = Some(ending);
        if invite.state == State::Proceeding {
            self.send_cancel(wire, now, &key);
        }
    }

    pub fn receive(
        &mut self,
        wire: &mut Wire,
        now: Instant,
        response: Message,
    ) -> Option<Outcome<P>> {
        let key = (response.branch()?.to_owned(), response.method() == "CANCEL");
        let transaction = self.transactions.get_mut(&key)?;
        if response.cseq() != transaction.sent.cseq() {
            return None;
        }
        if response.status()? < 200 {
            self.proceed(wire, now, &key);
            return None;
        }
        let is_repeat = transaction.is_invite() && !transaction.acknowledge(wire, &response);
        if is_repeat || transaction.state == State::Finished && !response.is_success() {
            return None;
        }

        let mut transaction = self.finish(now, &key)?;
        if self.should_repeat(&mut transaction, &response) {
            transaction.challenges += 1;
            self.attempt(wire, now, transaction);
            return None;
        }
        transaction.outcome(Ok(response))
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.schedule.earliest()
    }

    /// Retransmits what is due, and returns the next request that has timed out.
    pub fn expire(&mut self, wire: &mut Wire, now: Instant) -> Option<Outcome<P>> {
        while let Some((key, timer)) = self.schedule.pop_due(now) {
            let Some(transaction) = self.transactions.get_mut(&key) else {
                continue;
            };
            if timer == Timer::Retransmit {
                wire.send(transaction.channel, &transaction.sent);
                transaction.interval *= 2;
                if !transaction.is_invite() {
                    transaction.interval = transaction.interval.min(self.t1 * 8);
                }
                self.schedule.set((key, timer), now + transaction.interval);
            } else if transaction.state == State::Finished {
                self.transactions.remove(&key);
            } else if let Some(outcome) = self.fail(now, &key, NoResponse::Timeout) {
                return Some(outcome);
            }
        }
        None
    }

    /// Fails every request in progress, because no response can come by a flow that has gone.
    pub fn fail_all(&mut self, now: Instant) -> Vec<Outcome<P>> {
        let keys = self.keys(|transaction| transaction.state != State::Finished);
        keys.iter()
            .filter_map(|key| self.fail(now, key, NoResponse::FlowLost))
            .collect()
    }

    /// Sends by UDP what the connection beside a UDP flow may not have delivered (18.1.1).
    pub fn fall_back(&mut self, wire: &mut Wire, now: Instant) {
        for key in self.keys(|transaction| transaction.channel == Channel::Stream) {
            let Some(transaction) = self.transactions.get_mut(&key) else {
                continue;
            };
            transaction.channel = wire
                .route(&mut transaction.sent, &key.0)
                .unwrap_or(Channel::Datagram);
            if transaction.state != State::Finished {
                wire.send(transaction.channel, &transaction.sent);
            }
            if transaction.state == State::Calling {
                self.schedule.set((key, Timer::Retransmit), now + self.t1);
            }
        }
    }

    /// Whether every request has had its outcome.
    pub fn is_idle(&self) -> bool {
        self.transactions
            .values()
            .all(|transaction| transaction.state == State::Finished)
    }

    fn keys(&self, wanted: impl Fn(&Transaction<P>) -> bool) -> Vec<Key> {
        let found = self
            .transactions
            .iter()
            .filter(|(_, transaction)| wanted(transaction));
        found.map(|(key, _)| key.clone()).collect()
    }

    fn attempt(&mut self, wire: &mut Wire, now: Instant, mut transaction: Transaction<P>) {
        let Request { message, sequence } = &transaction.request;
        let cseq = format!("{} {}", sequence.advance(), message.method());
        transaction.sent = message.clone().with("CSeq", cseq);
        self.credentials.sign(&mut transaction.sent);
        let branch = new_branch();
        transaction.channel = wire
            .route(&mut transaction.sent, &branch)
            .unwrap_or(Channel::Stream);
        if let Some(tag) = transaction
            .sent
            .tag("From")
            .filter(|_| transaction.is_invite())
        {
            self.invites.insert(tag.into(), branch.clone());
        }
        self.launch(wire, now, (branch, false), transaction);
    }

    fn launch(&mut self, wire: &mut Wire, now: Instant, key: Key, mut transaction: Transaction<P>) {
        wire.send(transaction.channel, &transaction.sent);
        transaction.state = State::Calling;
        transaction.interval = self.t1;
        if transaction.channel == Channel::Datagram {
            self.schedule
                .set((key.clone(), Timer::Retransmit), now + self.t1);
        }
        self.schedule
            .set((key.clone(), Timer::End), now + self.t1 * 64);
        self.transactions.insert(key, transaction);
    }

    fn proceed(&mut self, wire: &mut Wire, now: Instant, key: &Key) {
        let calling = self
            .transactions
            .get_mut(key)
            .filter(|found| found.state == State::Calling);
        let Some(transaction) = calling else { return };
        transaction.state = State::Proceeding;
        if !transaction.is_invite() {
            transaction.interval = self.t1 * 8;
            return;
        }
        self.schedule.clear(&(key.clone(), Timer::Retransmit));
        // A first INVITE now rings until its owner cancels it; a re-INVITE keeps its deadline.
        if transaction.sent.tag("To").is_none() {
            self.schedule.clear(&(key.clone(), Timer::End));
        }
        if transaction.cancelled.is_some() {
            self.send_cancel(wire, now, key);
        }
    }

    fn send_cancel(&mut self, wire: &mut Wire, now: Instant, key: &Key) {
        let Some(invite) = self.transactions.get(key) else {
            return;
        };
        let mut cancel = Transaction::new(None, invite.request.clone());
        cancel.sent = hop_by_hop("CANCEL", &invite.sent, &invite.sent);
        cancel.channel = invite.channel;
        self.schedule
            .set((key.clone(), Timer::End), now + self.t1 * 64);
        self.launch(wire, now, (key.0.clone(), true), cancel);
    }

    fn should_repeat(&mut self, transaction: &mut Transaction<P>, response: &Message) -> bool {
        if transaction.cancelled.is_some()
            || transaction.purpose.is_none()
            || transaction.challenges == MAX_CHALLENGES
        {
            return false;
        }
        match response.status() {
            Some(401 | 407) => self
                .credentials
                .challenged(response, &mut transaction.answered),
            // Some registrars meet a nonce that they no longer know with 403, not with a challenge.
            Some(403) if response.method() == "REGISTER" && response.warning_code().is_none() => {
                self.credentials.forget() && transaction.challenges == 0
            }
            _ => false,
        }
    }

    fn fail(&mut self, now: Instant, key: &Key, why: NoResponse) -> Option<Outcome<P>> {
        self.transactions
            .get_mut(key)?
            .cancelled
            .get_or_insert(Ending::Failure);
        self.finish(now, key)?.outcome(Err(why))
    }

    /// Takes a transaction out of progress. An INVITE leaves a remainder behind for late responses.
    fn finish(&mut self, now: Instant, key: &Key) -> Option<Transaction<P>> {
        let mut transaction = self.transactions.remove(key)?;
        self.schedule.clear(&(key.clone(), Timer::Retransmit));
        self.schedule.clear(&(key.clone(), Timer::End));
        if transaction.is_invite() {
            let tag = transaction.sent.tag("From").unwrap_or_default();
            if self.invites.get(tag) == Some(&key.0) {
                self.invites.remove(tag);
            }
            let mut remainder =
                Transaction::new(transaction.purpose.clone(), transaction.request.clone());
            remainder.request.message.body = Vec::new();
            remainder.sent.headers = transaction.sent.headers.clone();
            remainder.channel = transaction.channel;
            remainder.state = State::Finished;
            remainder.cancelled = transaction.cancelled;
            remainder.acks = std::mem::take(&mut transaction.acks);
            self.transactions.insert(key.clone(), remainder);
            self.schedule
                .set((key.clone(), Timer::End), now + self.t1 * 64);
        }
        Some(transaction)
    }
}

impl<P> Transaction<P> {
    const MAX_FORKS: usize = 8;

    fn new(purpose: Option<P>, request: Request) -> Self {
        Self {
            purpose,
            sent: Message::request(request.message.method(), request.message.uri()),
            request,
            channel: Channel::Stream,
            state: State::Calling,
            interval: Duration::ZERO,
            challenges: 0,
            answered: Vec::new(),
            cancelled: None,
            acks: Vec::new(),
        }
    }

    fn is_invite(&self) -> bool {
        self.sent.method() == "INVITE"
    }

    /// Sends the ACK for a final response, and says whether that response is a new one.
    fn acknowledge(&mut self, wire: &mut Wire, response: &Message) -> bool {
        if !response.is_success() {
            wire.send(self.channel, &hop_by_hop("ACK", &self.sent, response));
            return true;
        }
        let tag = response.tag("To").unwrap_or_default();
        let is_new = self.acks.iter().all(|(known, _)| known != tag);
        if is_new && self.acks.len() < Self::MAX_FORKS {
            self.acks.push((tag.into(), self.end_to_end_ack(response)));
        }
        let Some((_, ack)) = self.acks.iter_mut().find(|(known, _)| known == tag) else {
            return false;
        };
        let branch = ack.branch().map_or_else(new_branch, String::from);
        if let Some(channel) = wire.route(ack, &branch) {
            wire.send(channel, ack);
        }
        is_new
    }

    // RFC 3261 13.2.2.4
    fn end_to_end_ack(&self, response: &Message) -> Message {
        let mut dialog = Dialog::answered(&self.request, response);
        if self.sent.tag("To").is_some() {
            dialog.keep_route_of(&self.sent);
        }
        let number = self.sent.cseq().map_or(0, |(number, _)| number);
        let mut ack = dialog
            .request("ACK")
            .message
            .with("CSeq", format_args!("{number} ACK"));
        ack.headers.copy(&self.sent.headers, "Authorization");
        ack.headers.copy(&self.sent.headers, "Proxy-Authorization");
        ack
    }

    fn outcome(self, result: Result<Message, NoResponse>) -> Option<Outcome<P>> {
        Some(Outcome {
            purpose: self.purpose?,
            request: self.request,
            result,
            cancelled: self.cancelled,
        })
    }
}

/// A CANCEL (9.1) or the ACK for a failure (17.1.1.3): part of the INVITE's own transaction.
fn hop_by_hop(method: &str, invite: &Message, to: &Message) -> Message {
    let mut request = Message::request(method, invite.uri());
    for name in ["Via", "Route", "Max-Forwards", "From", "Call-ID"] {
        request.headers.copy(&invite.headers, name);
    }
    request.headers.copy(&to.headers, "To");
    let number = invite.cseq().map_or(0, |(number, _)| number);
    request.with("CSeq", format_args!("{number} {method}"))
}

fn new_branch() -> String {
    format!("z9hG4bK{}", random_token())
}
