//! Requests whose answer must come from the network.

use std::time::Duration;

use mcx_client::FunctionalAlias;
use obapp_api::{ApiError, ErrorCause};

use super::{
    Action, ClientKey, Control, Review, Ticket, api::Answer, seats::SeatKey, timer::Timer,
};

const PATIENCE: Duration = Duration::from_secs(10);
/// Of one seat.
const MAX_WAITING: usize = 32;

pub(super) struct Pending {
    pub seat: SeatKey,
    pub awaits: Awaits,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Awaits {
    Activation(ClientKey, FunctionalAlias),
    Deactivation(ClientKey, FunctionalAlias),
    Query(ClientKey),
    Login,
    Logout,
}

impl Awaits {
    pub fn client(&self) -> Option<ClientKey> {
        match self {
            Self::Activation(client, _) | Self::Deactivation(client, _) | Self::Query(client) => {
                Some(*client)
            }
            Self::Login | Self::Logout => None,
        }
    }

    pub fn concerns(&self, client: ClientKey, alias: &FunctionalAlias) -> bool {
        matches!(self, Self::Activation(c, a) | Self::Deactivation(c, a) if *c == client && a == alias)
    }
}

impl Control {
    pub(super) fn defer(
        &mut self,
        ticket: Ticket,
        seat: SeatKey,
        awaits: Awaits,
    ) -> Result<(), ApiError> {
        let waiting = self.pending.values().filter(|pending| pending.seat == seat);
        if awaits.client().is_some() && waiting.count() >= MAX_WAITING {
            let detail =
                format!("{MAX_WAITING} requests already wait for the network; await their answers");
            return Err(ApiError::new(ErrorCause::TooManyRequests, detail));
        }
        self.pending.insert(ticket, Pending { seat, awaits });
        self.start_timer(Timer::Request(ticket), PATIENCE);
        Ok(())
    }

    pub(super) fn waiting(&self, is_it: impl Fn(&Pending) -> bool) -> Option<Ticket> {
        let mut pending = self.pending.iter();
        pending
            .find(|(_, pending)| is_it(pending))
            .map(|(ticket, _)| *ticket)
    }

    pub(super) fn resume(&mut self, ticket: Ticket, answer: Answer) {
        if self.pending.remove(&ticket).is_some() {
            self.timers.stop(Timer::Request(ticket));
            self.act(Action::Reply(ticket, answer));
            self.doubt(Review::Pool);
        }
    }

    pub(super) fn on_request_timeout(&mut self, ticket: Ticket) {
        let login = self
            .pending
            .get(&ticket)
            .filter(|pending| pending.awaits == Awaits::Login);
        if let Some(seat) = login.map(|pending| pending.seat) {
            let why = self.why_unavailable(seat);
            return self.refuse_login(seat, ErrorCause::Unavailable, &why);
        }
        let detail = format!(
            "the network gave no answer within {} s; try again",
            PATIENCE.as_secs()
        );
        self.resume(ticket, Err(ApiError::new(ErrorCause::Unavailable, detail)));
    }

    pub(super) fn fail_requests_of(&mut self, client: ClientKey) {
        while let Some(ticket) = self.waiting(|pending| pending.awaits.client() == Some(client)) {
            let detail = "the client that was asked has logged off; try again";
            self.resume(ticket, Err(ApiError::new(ErrorCause::Unavailable, detail)));
        }
    }
}
