//! SIP dialogs: INVITE, 200, ACK and BYE between two clients, each a latency apart.

use std::time::Duration;

use mcx_client::{
    Answer, CallEnd, CallFailure, CallId, Event, FailureKind, MediaPeer, Offer, Party, Rejection,
    Target,
};

use super::{Sim, Step, clients::ClientRef, ms};
use crate::control::{ClientOrder, Input};

/// After this, a dialog that only one side knows is found to be dead.
const SESSION_EXPIRES: Duration = Duration::from_secs(90);

/// One side of a dialog.
pub struct Call {
    client: ClientRef,
    far: CallId,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Calling,
    Ringing,
    Established,
}

pub struct Invite {
    pub caller: Party,
    pub offer: Offer,
    from: CallId,
}

pub enum Signal {
    Invite(Box<Invite>),
    Ok(Box<Answer>, Party),
    Ack,
    Refusal(CallFailure),
    /// Also stands for CANCEL.
    Bye {
        failure: bool,
    },
}

impl Sim {
    /// The servers forget every dialog, and the clients find out.
    pub fn lose_dialogs(&mut self) {
        for call in self.calls.keys().copied().collect::<Vec<_>>() {
            self.lose_call(call, "481 Call Does Not Exist");
        }
    }

    pub(super) fn order_call(&mut self, client: ClientRef, order: ClientOrder) -> Option<Input> {
        let plane = &mut self.gateways[client.0].plane;
        let no_socket = |call| Some(Input::LegFailed(call, "too many open files".into()));
        match order {
            ClientOrder::Call(call, leg, socket, mut offer) => {
                let Some(media) = plane.open(leg, &socket) else {
                    return no_socket(call);
                };
                offer.media = media;
                self.place(client, call, offer);
            }
            ClientOrder::Accept(call, leg, socket, mut answer) => {
                let Some(media) = plane.open(leg, &socket) else {
                    return no_socket(call);
                };
                answer.media = media;
                let party = self.party(client, answer.own_alias.clone());
                let state = self.calls.get_mut(&call)?;
                state.state = State::Established;
                let far = state.far;
                self.send(client, far, Signal::Ok(Box::new(answer), party));
            }
            ClientOrder::Reject(call, rejection, why) => self.reject(call, rejection, &why),
            ClientOrder::HangUp(call) => self.hang_up(call, false),
            ClientOrder::Abandon(call) => self.hang_up(call, true),
            other => panic!("{other:?} concerns no call"),
        }
        None
    }

    pub(super) fn hang_up(&mut self, call: CallId, failure: bool) {
        if self.state_of(call) == Some(State::Ringing) {
            let rejection = match failure {
                true => Rejection::NotReachable,
                false => Rejection::Declined,
            };
            self.reject(call, rejection, "");
        } else if let Some(Call { client, far, .. }) = self.forget_call(call) {
            self.send(client, far, Signal::Bye { failure });
        }
    }

    /// Calls that are not yet established do not outlive their path.
    pub(super) fn fail_pending_calls(&mut self, client: ClientRef) {
        for call in self.calls_of(client) {
            let state = self.calls[&call].state;
            if state != State::Established {
                self.hang_up(call, true);
                self.emit(
                    client,
                    Duration::ZERO,
                    broken(call, state, "the flow is lost"),
                );
            }
        }
    }

    pub(super) fn lose_call(&mut self, call: CallId, why: &str) {
        if let Some(Call { client, state, .. }) = self.forget_call(call) {
            self.emit(client, Duration::ZERO, broken(call, state, why));
        }
    }

    pub(super) fn forget_call(&mut self, call: CallId) -> Option<Call> {
        let state = self.calls.remove(&call)?;
        self.after(SESSION_EXPIRES, Step::Expire(state.far));
        Some(state)
    }

    pub(super) fn calls_of(&self, client: ClientRef) -> Vec<CallId> {
        let own = self.calls.iter().filter(|(_, call)| call.client == client);
        own.map(|(call, _)| *call).collect()
    }

    /// All but an INVITE is repeated until it gets through.
    pub(super) fn send(&mut self, from: ClientRef, to: CallId, signal: Signal) {
        if self.is_online(from) {
            self.last_delivery = self.last_delivery.max(self.elapsed + self.latency);
            self.after(self.last_delivery - self.elapsed, Step::Deliver(to, signal));
        } else if self.clients.contains_key(&from) && !matches!(signal, Signal::Invite(_)) {
            self.after(ms(500), Step::Send(from, to, signal));
        }
    }

    pub(super) fn deliver(&mut self, call: CallId, signal: Signal) {
        if let Signal::Invite(invite) = signal {
            return self.ring(call, *invite);
        }
        let Some(&Call { client, far, state }) = self.calls.get(&call) else {
            return;
        };
        if !self.is_online(client) {
            return self.after(ms(500), Step::Deliver(call, signal));
        }
        let ended = |end| Event::Ended { call, end };
        let event = match (signal, state) {
            (Signal::Ok(answer, answered_by), _) => {
                self.calls.get_mut(&call).unwrap().state = State::Established;
                self.send(client, far, Signal::Ack);
                Event::Answered {
                    call,
                    peer: MediaPeer::new(answer.media),
                    addresses: answer.addresses,
                    answered_by,
                }
            }
            (Signal::Ack, _) => Event::Confirmed { call },
            (Signal::Refusal(failure), _) => Event::Failed { call, failure },
            (_, State::Ringing) => ended(CallEnd::Cancelled),
            (Signal::Bye { failure: false }, State::Established) => ended(CallEnd::Released),
            _ => broken(call, state, "the far end reports a failure"),
        };
        if matches!(event, Event::Failed { .. } | Event::Ended { .. }) {
            self.forget_call(call);
        }
        self.emit(client, Duration::ZERO, event);
    }

    fn place(&mut self, client: ClientRef, call: CallId, offer: Offer) {
        let (far, state) = (CallId::next(), State::Calling);
        self.calls.insert(call, Call { client, far, state });
        if !self.clients[&client].ready {
            return self.lose_call(call, "the client is not ready");
        }
        if self.retry_after.is_some() {
            let mut failure = CallFailure::new(FailureKind::Network, "503 Service Unavailable");
            (failure.status, failure.retry_after) = (Some(503), self.retry_after);
            return self.after(self.latency, Step::Deliver(call, Signal::Refusal(failure)));
        }
        let mut invite = Box::new(Invite {
            caller: self.party(client, offer.own_alias.clone()),
            offer,
            from: call,
        });
        (self.rewrite)(&mut invite);
        self.send(client, far, Signal::Invite(invite));
    }

    fn ring(&mut self, call: CallId, invite: Invite) {
        let (user, called_alias) = match &invite.offer.target {
            Target::User(user) => (Some(user), None),
            Target::Alias(alias) => (self.aliases.get(alias), Some(alias.clone())),
        };
        let Some(client) = user.and_then(|user| self.client_of(user)) else {
            let unknown = refusal(FailureKind::NotReachable, 404, "404 Not Found");
            return self.after(Duration::ZERO, Step::Deliver(invite.from, unknown));
        };
        if !self.is_online(client) {
            return;
        }
        let (far, state) = (invite.from, State::Ringing);
        self.calls.insert(call, Call { client, far, state });
        let incoming = Event::Incoming {
            call,
            caller: invite.caller,
            called_alias,
            priority: Some(invite.offer.priority),
            peer: MediaPeer::new(invite.offer.media),
            mark: invite.offer.mark,
        };
        self.emit(client, Duration::ZERO, incoming);
    }

    fn reject(&mut self, call: CallId, rejection: Rejection, why: &str) {
        let (kind, status) = match rejection {
            Rejection::Declined => (FailureKind::Declined, 603),
            Rejection::Busy => (FailureKind::Declined, 486),
            Rejection::NotAllowed => (FailureKind::NotAllowed, 403),
            Rejection::BadMedia => (FailureKind::Network, 488),
            Rejection::NoAnswer => (FailureKind::NotReachable, 408),
            _ => (FailureKind::NotReachable, 480),
        };
        if self.state_of(call) == Some(State::Ringing)
            && let Some(Call { client, far, .. }) = self.forget_call(call)
        {
            self.send(client, far, refusal(kind, status, why));
        }
    }

    fn state_of(&self, call: CallId) -> Option<State> {
        self.calls.get(&call).map(|call| call.state)
    }

    fn party(&self, client: ClientRef, alias: Option<mcx_client::FunctionalAlias>) -> Party {
        let mut party = Party::default();
        party.alias = alias;
        party.mcdata_id = Some(self.clients[&client].id.clone());
        party
    }
}

fn broken(call: CallId, state: State, why: &str) -> Event {
    if state != State::Calling {
        let end = CallEnd::Lost(why.into());
        return Event::Ended { call, end };
    }
    let failure = CallFailure::new(FailureKind::Network, why);
    Event::Failed { call, failure }
}

fn refusal(kind: FailureKind, status: u16, why: &str) -> Signal {
    let mut failure = CallFailure::new(kind, why);
    failure.status = Some(status);
    Signal::Refusal(failure)
}
