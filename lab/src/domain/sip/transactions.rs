//! Transactions (RFC 3261 17): what is sent again, and what is recognised when it comes again.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::dialog::Dialog;
use super::message::{Message, Start};
use super::request::Request;
use super::transport::{Flow, Transport};
use crate::domain::recent::Recent;
use crate::domain::unique;

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
const TIMEOUT: Duration = Duration::from_secs(32);
/// Timer C.
const RINGING: Duration = Duration::from_secs(180);

/// A branch and a method.
type TransactionId = (String, String);
/// The Call-ID and CSeq number that an INVITE shares with its ACK.
type InviteId = (String, u32);

pub struct Transactions {
    pub now: Instant,
    pub outbox: Vec<(Flow, Message)>,
    /// The last response to each recent request.
    received: Recent<TransactionId, Option<Message>>,
    unacknowledged: HashMap<InviteId, Sending>,
    requests: HashMap<TransactionId, Sending>,
    acks: Recent<InviteId, Message>,
}

/// How something sent in the dialog with the local tag `dialog` ended.
pub struct Outcome {
    pub dialog: String,
    pub method: String,
    pub result: Result<Message, Failure>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Failure {
    Timeout,
    NoConnection,
    NoAck,
}

struct Sending {
    dialog: String,
    user: Option<String>,
    flow: Flow,
    message: Message,
    interval: Duration,
    again: Option<Instant>,
    deadline: Instant,
    proceeding: bool,
    cancelled: bool,
}

impl Transactions {
    pub fn new(now: Instant) -> Self {
        Self {
            now,
            outbox: Vec::new(),
            received: Recent::default(),
            unacknowledged: HashMap::new(),
            requests: HashMap::new(),
            acks: Recent::default(),
        }
    }

    /// Whether `request` came before, in which case it has been answered again.
    pub fn is_repeat(&mut self, request: &Request) -> bool {
        let id = (request.branch.clone(), request.method.clone());
        let Some(last) = self.received.get_mut(&id) else {
            self.received.insert(id, None, self.now);
            return false;
        };
        let again = last.clone().map(|response| (request.flow, response));
        self.outbox.extend(again);
        true
    }

    pub fn knows_invite(&mut self, cancel: &Request) -> bool {
        let id = (cancel.branch.clone(), "INVITE".into());
        self.received.get_mut(&id).is_some()
    }

    pub fn respond(&mut self, request: &Request, response: Message) {
        // RFC 3261 13.3.1.4: a 2xx is repeated over any transport.
        let awaits_ack = match response.status() {
            Some(200..300) => true,
            Some(300..) => request.flow.transport == Transport::Udp,
            _ => false,
        };
        if awaits_ack && request.method == "INVITE" {
            let mut sending = self.sending(&request.to_tag, request.flow, response.clone());
            sending.again = Some(self.now + T1);
            let id = (request.call_id.clone(), request.cseq);
            self.unacknowledged.insert(id, sending);
        }
        let id = (request.branch.clone(), request.method.clone());
        self.received.insert(id, Some(response.clone()), self.now);
        self.outbox.push((request.flow, response));
    }

    pub fn acknowledged(&mut self, ack: &Request) {
        self.unacknowledged.remove(&(ack.call_id.clone(), ack.cseq));
    }

    /// Starts a client transaction and returns its branch.
    pub fn request(&mut self, dialog: &Dialog, mut request: Message) -> String {
        let branch = format!("z9hG4bK{}", unique());
        request.set_first("Via", dialog.flow.via(&branch));
        self.start(&dialog.tag, dialog.user.clone(), dialog.flow, request);
        branch
    }

    /// Sends the ACK of a 2xx, and again whenever the 2xx is repeated.
    pub fn ack(&mut self, flow: Flow, mut ack: Message) {
        ack.set_first("Via", flow.via(&format!("z9hG4bK{}", unique())));
        self.send_ack(flow, ack);
    }

    /// Cancels an INVITE as soon as it has a provisional response (RFC 3261 9.1).
    pub fn cancel(&mut self, branch: &str) {
        let Some(invite) = self.requests.get_mut(&(branch.into(), "INVITE".into())) else {
            return;
        };
        invite.cancelled = true;
        if invite.proceeding {
            invite.deadline = self.now + TIMEOUT;
            let cancel = companion(&invite.message, "CANCEL", &invite.message);
            let (dialog, user, flow) = (invite.dialog.clone(), invite.user.clone(), invite.flow);
            self.start(&dialog, user, flow, cancel);
        }
    }

    /// Takes a response, and yields it if it is the first final one.
    pub fn response(&mut self, flow: Flow, response: Message) -> Option<Outcome> {
        let id = transaction_id(&response)?;
        let (status, invite) = (response.status()?, id.1 == "INVITE");
        let Some(sending) = self.requests.get_mut(&id) else {
            if invite && status >= 200 {
                let ack = self.acks.get_mut(&invite_id(&response)?)?;
                self.outbox.push((flow, ack.clone()));
            }
            return None;
        };
        if status < 200 {
            if invite && !std::mem::replace(&mut sending.proceeding, true) {
                sending.again = None;
                sending.deadline = self.now + RINGING;
                if sending.cancelled {
                    self.cancel(&id.0);
                }
            }
            return None;
        }
        let sending = self.requests.remove(&id)?;
        if invite && status >= 300 {
            self.send_ack(sending.flow, companion(&sending.message, "ACK", &response));
        }
        Some(sending.outcome(Ok(response)))
    }

    /// Sends all that is still unanswered by `user` again on a new flow.
    pub fn move_user(&mut self, user: &str, new: Flow) {
        for ((branch, _), sending) in &mut self.requests {
            if sending.user.as_deref() == Some(user) {
                sending.flow = new;
                sending.message.set_first("Via", new.via(branch));
                if !sending.proceeding {
                    sending.again = (new.transport == Transport::Udp).then(|| self.now + T1);
                    self.outbox.push((new, sending.message.clone()));
                }
            }
        }
    }

    /// Fails the INVITEs on `flow`, so that their callers need not wait. The rest may yet move.
    pub fn connection_lost(&mut self, flow: Flow) -> Vec<Outcome> {
        self.requests
            .extract_if(|(_, method), sending| method == "INVITE" && sending.flow == flow)
            .map(|(_, sending)| sending.outcome(Err(Failure::NoConnection)))
            .collect()
    }

    pub fn tick(&mut self) -> Vec<Outcome> {
        let now = self.now;
        self.received.expire(TIMEOUT, now);
        self.acks.expire(TIMEOUT, now);
        let requests = self.requests.extract_if(|_, sent| sent.deadline <= now);
        let mut outcomes: Vec<_> = requests
            .map(|(_, sent)| sent.outcome(Err(Failure::Timeout)))
            .collect();
        let responses = self
            .unacknowledged
            .extract_if(|_, sent| sent.deadline <= now)
            .filter(|(_, sent)| sent.message.status() < Some(300));
        outcomes.extend(responses.map(|(_, sent)| sent.outcome(Err(Failure::NoAck))));

        let requests = self.requests.values_mut();
        for sending in requests.chain(self.unacknowledged.values_mut()) {
            if sending.again.is_some_and(|again| again <= now) {
                sending.interval = (sending.interval * 2).min(T2);
                sending.again = Some(now + sending.interval);
                self.outbox.push((sending.flow, sending.message.clone()));
            }
        }
        outcomes
    }

    fn start(&mut self, dialog: &str, user: Option<String>, flow: Flow, request: Message) {
        if let Some(id) = transaction_id(&request) {
            let mut sending = self.sending(dialog, flow, request.clone());
            sending.user = user;
            self.requests.insert(id, sending);
        }
        self.outbox.push((flow, request));
    }

    fn send_ack(&mut self, flow: Flow, ack: Message) {
        if let Some(id) = invite_id(&ack) {
            self.acks.insert(id, ack.clone(), self.now);
        }
        self.outbox.push((flow, ack));
    }

    fn sending(&self, dialog: &str, flow: Flow, message: Message) -> Sending {
        Sending {
            dialog: dialog.into(),
            user: None,
            flow,
            message,
            interval: T1,
            again: (flow.transport == Transport::Udp).then(|| self.now + T1),
            deadline: self.now + TIMEOUT,
            proceeding: false,
            cancelled: false,
        }
    }
}

impl Sending {
    fn outcome(self, result: Result<Message, Failure>) -> Outcome {
        Outcome {
            method: self.message.cseq().unwrap_or_default().1.into(),
            dialog: self.dialog,
            result,
        }
    }
}

fn transaction_id(message: &Message) -> Option<TransactionId> {
    Some((message.branch()?.into(), message.cseq()?.1.into()))
}

fn invite_id(message: &Message) -> Option<InviteId> {
    Some((message.header("Call-ID")?.into(), message.cseq()?.0))
}

/// The CANCEL or ACK that belongs to `invite`'s own transaction, with the To of `addressed`.
fn companion(invite: &Message, method: &str, addressed: &Message) -> Message {
    let uri = match &invite.start {
        Start::Request { uri, .. } => uri.as_str(),
        Start::Response { .. } => "",
    };
    let (cseq, _) = invite.cseq().unwrap_or_default();
    Message::request(method, uri)
        .copying(invite, "Via")
        .copying(invite, "Route")
        .copying(invite, "Max-Forwards")
        .copying(invite, "From")
        .copying(addressed, "To")
        .copying(invite, "Call-ID")
        .with("CSeq", format!("{cseq} {method}"))
}
