//! Shared equipment: a driver logs in to an application, and out again (TR 22.889 9.3).
//!
//! The driver gets a seat beside the equipment's, which stays registered and reachable. The
//! password lives in that seat, in memory, for the border crossings and log-ins that may follow.

use std::sync::Arc;

use mcx_client::{McId, Secret, Status, Step};
use obapp_api::{ApiError, ErrorCause, Event, Login, LoginRequest, SessionCause, UserId};
use tracing::info;

use super::{
    ClientKey, Control, Profile, Review, Ticket,
    api::Reply,
    bindings::{Outcome, ill_formed},
    pending::Awaits,
    seats::{Occupant, SeatKey},
};
use crate::config::User;

impl Control {
    pub(super) fn log_in(
        &mut self,
        ticket: Ticket,
        profile: &Arc<Profile>,
        request: &LoginRequest,
    ) -> Outcome {
        self.acting_seat(profile)?;
        let mc_id: McId = request
            .mc_id
            .as_str()
            .parse()
            .map_err(|why| ill_formed("mcId", why))?;
        let conflict = |detail| Err(ApiError::new(ErrorCause::Conflict, detail));
        if self
            .apps
            .get(&profile.app.name)
            .is_some_and(|app| app.driver.is_some())
        {
            return conflict("somebody is logged in to this application; log out first");
        }
        let mut seated = self
            .seats
            .values()
            .filter(|seat| seat.occupant != Occupant::Nobody);
        if seated.any(|seat| seat.users.iter().any(|user| user.mc_id == mc_id)) {
            return conflict(
                "mcId: another application of this gateway uses it; log out there first",
            );
        }
        // FIS 2.1.2.1.10: the user's own domain, where the MC ID names a configured one.
        let host = mc_id.as_str().rsplit('@').next().unwrap_or_default();
        let home = (self.config.domains.iter())
            .find(|(_, domain)| domain.mcx.sip_domain.eq_ignore_ascii_case(host))
            .map_or(&self.config.home_domain, |(name, _)| name);
        let user = User::new(mc_id, Secret::new(request.password.expose()), home.clone());
        let seat = self.add_seat(profile, Occupant::Candidate, vec![user]);
        if let Some(app) = self.apps.get_mut(&profile.app.name) {
            app.driver = Some(seat);
        }
        self.defer(ticket, seat, Awaits::Login)?;
        Ok(None)
    }

    /// Answered once the driver's client has logged off, and the aliases are free.
    pub(super) fn log_out(&mut self, ticket: Ticket, profile: &Profile) -> Outcome {
        let Some(seat) = self.dismiss_driver(profile, "the driver has logged out") else {
            return Err(ApiError::new(
                ErrorCause::NotFound,
                "nobody is logged in to this application",
            ));
        };
        self.defer(ticket, seat, Awaits::Logout)?;
        Ok(None)
    }

    /// The seat of the driver who is logged in.
    pub(super) fn driver_of(&self, profile: &Profile) -> Option<SeatKey> {
        let key = self.apps.get(&profile.app.name)?.driver?;
        (self.seats.get(&key)?.occupant == Occupant::Driver).then_some(key)
    }

    pub(super) fn advance_login(&mut self, client: ClientKey) {
        let Some(client) = self.clients.get(&client) else {
            return;
        };
        let key = client.seat;
        let Some(seat) = self
            .seats
            .get_mut(&key)
            .filter(|seat| seat.occupant == Occupant::Candidate)
        else {
            return;
        };
        match &client.status {
            Status::Ready { mcdata_id, .. } => {
                seat.occupant = Occupant::Driver;
                let profile = seat.profile.clone();
                info!(application = %profile.app.name, user = %client.mc_id, "driver logged in");
                let mut login = Login::new(obapp_api::McId::lossy(client.mc_id.as_str()), true);
                login.user_id = Some(UserId::lossy(mcdata_id.as_str()));
                self.answer_login(key, Ok(Reply::Login(login.clone())));
                self.notify_app(&profile, Event::Login(login));
            }
            Status::Failing {
                refused: true,
                step,
                why,
                ..
            } if client.domain == seat.domain => {
                // Both take the password, side by side, and either may be the first to say no.
                let remedy = match step {
                    Step::Login | Step::Registration => "; check the MC ID and the password",
                    _ => "",
                };
                let why = format!("{step} failed: {why}{remedy}");
                self.refuse_login(key, ErrorCause::Unauthorized, &why);
            }
            _ => {}
        }
    }

    pub(super) fn refuse_login(&mut self, seat: SeatKey, cause: ErrorCause, why: &str) {
        self.answer_login(seat, Err(ApiError::new(cause, why)));
        if let Some(profile) = self.seats.get(&seat).map(|seat| seat.profile.clone()) {
            self.dismiss_driver(&profile, why);
        }
    }

    /// Ends the driver's sessions, aliases and registration. Returns the seat that is being left.
    pub(super) fn dismiss_driver(&mut self, profile: &Profile, why: &str) -> Option<SeatKey> {
        let key = self.apps.get_mut(&profile.app.name)?.driver.take()?;
        self.answer_login(key, Err(ApiError::new(ErrorCause::Conflict, why)));
        for session in self.sessions_of(profile) {
            if self
                .sessions
                .get(session)
                .is_some_and(|session| session.seat == key)
            {
                self.close(session, SessionCause::LocalReleased, why);
            }
        }
        self.doubt(Review::Pool);
        let seat = self.seats.get_mut(&key)?;
        let user = seat.users.pop();
        let was_in = std::mem::replace(&mut seat.occupant, Occupant::Nobody) == Occupant::Driver;
        if let Some(user) = user.filter(|_| was_in) {
            info!(application = %profile.app.name, user = %user.mc_id, why, "driver logged out");
            self.announce_aliases_dropped(key);
            let mut login = Login::new(obapp_api::McId::lossy(user.mc_id.as_str()), false);
            login.detail = Some(why.to_owned());
            self.notify_app(profile, Event::Login(login));
        }
        Some(key)
    }

    pub(super) fn on_seat_vacated(&mut self, seat: SeatKey) {
        if let Some(ticket) =
            self.waiting(|pending| pending.seat == seat && pending.awaits == Awaits::Logout)
        {
            self.resume(ticket, Ok(Reply::Done));
        }
    }

    fn answer_login(&mut self, seat: SeatKey, answer: super::api::Answer) {
        if let Some(ticket) =
            self.waiting(|pending| pending.seat == seat && pending.awaits == Awaits::Login)
        {
            self.resume(ticket, answer);
        }
    }
}
