//! Local binding (FIS 1.5): who an application is, its requests, and what it is told.

use std::sync::Arc;

use obapp_api::{
    ApiError, CouplingMode, DynamicId, ErrorCause, Event, LocationRequest, RegisterRequest,
    Registration, ServiceAvailability, SessionCause, SubscriptionId,
};
use tracing::info;

use super::{
    Action, Control, Operator, Profile, Review, Ticket,
    api::{Answer, CertificateNames, Command, Operation, Reply, Request, StreamSerial},
    radios::Bearer,
    timer::Timer,
};
use crate::{
    config::{Coupling, DomainName, Permission},
    location::Refusal,
};

pub(super) struct Binding {
    pub profile: Arc<Profile>,
    /// The one that registered, or that last opened the stream.
    pub certificate: CertificateNames,
    pub stream: Option<StreamSerial>,
    /// It has opened its stream. This outlasts the stream by the grace time.
    pub bound: bool,
    /// The availability that it was last told.
    pub available: Option<bool>,
    /// The domain that it last knew to serve it.
    pub domain: Option<DomainName>,
    /// Tight-coupled: what carries its traffic there.
    pub bearer: Option<Bearer>,
}

/// `None` leaves the request to be answered when the network has.
pub(super) type Outcome = Result<Option<Reply>, ApiError>;

impl Binding {
    /// Notes the availability. If that is news, says whether it is that of a new domain.
    pub fn learn(&mut self, available: bool, domain: &DomainName) -> Option<bool> {
        let known = self.domain.get_or_insert_with(|| domain.clone());
        let crossed = available && known != domain;
        if crossed {
            *known = domain.clone();
        }
        (self.available.replace(available) != Some(available) || crossed).then_some(crossed)
    }
}

impl Control {
    pub(super) fn on_request(&mut self, ticket: Ticket, request: Request) {
        let outcome = match request.command {
            _ if self.stopping => Err(stopping()),
            Command::Register(body) => self.register(&request.peer, &body).map(Some),
            Command::Bound(id, operation) => {
                (self.authenticate(id, &request.peer)).and_then(|profile| {
                    if let (Operation::OpenStream(_), Some(binding)) =
                        (&operation, self.bindings.get_mut(&id))
                    {
                        binding.certificate = request.peer;
                    }
                    self.operate(ticket, id, &profile, operation)
                })
            }
        };
        self.conclude(ticket, outcome);
    }

    pub(super) fn on_operator(&mut self, ticket: Ticket, command: Operator) {
        let outcome = match command {
            _ if self.stopping => Err(stopping()),
            Operator::Transition(domain) => self.trigger(&domain, "the command line").map(Some),
            Operator::TrainData(fields) => self.change_train_data(fields).map(Some),
            Operator::Aliases(name, operation) => match self.apps.get(name.as_str()) {
                Some(app) => self.operate_on_aliases(ticket, &app.profile.clone(), operation),
                None => Err(unknown("application", &name, self.apps.keys())),
            },
        };
        self.conclude(ticket, outcome);
    }

    /// Ends a binding and all that it has.
    pub(super) fn unbind(&mut self, id: DynamicId, why: &str) {
        let Some(Binding { profile, .. }) = self.bindings.remove(&id) else {
            return;
        };
        info!(application = %profile.app.name, why, "binding ended");
        self.act(Action::CloseEvents(id));
        self.timers.stop(Timer::StreamGrace(id));
        self.subscriptions.remove_all(id);
        for key in self.sessions_of(&profile) {
            self.close(key, SessionCause::LocalReleased, why);
        }
        self.dismiss_driver(&profile, why);
        if let Some(app) = self.apps.get_mut(&profile.app.name) {
            app.binding = None;
        }
        self.doubt(Review::Pool);
    }

    /// The application's binding, if it is bound.
    pub(super) fn binding_of(&self, profile: &Profile) -> Option<DynamicId> {
        let id = self.apps.get(&profile.app.name)?.binding?;
        self.bindings.get(&id)?.bound.then_some(id)
    }

    pub(super) fn notify(&mut self, id: DynamicId, event: Event) {
        if self.bindings.get(&id).is_some_and(|binding| binding.bound) {
            self.act(Action::Notify(id, event));
        }
    }

    pub(super) fn notify_app(&mut self, profile: &Profile, event: Event) {
        if let Some(id) = self.binding_of(profile) {
            self.act(Action::Notify(id, event));
        }
    }

    /// Tells each loose-coupled application what has changed (FIS 3.4.3.1.4).
    pub(super) fn announce_availability(&mut self) {
        let states = self.apps.values().filter_map(|app| {
            let (id, seat) = (self.binding_of(&app.profile)?, app.equipment?);
            let domain = self.seats.get(&seat)?.domain.clone();
            Some((id, self.serving_client(seat).is_some(), domain))
        });
        for (id, available, domain) in states.collect::<Vec<_>>() {
            let binding = self.bindings.get_mut(&id);
            if let Some(crossed) = binding.and_then(|binding| binding.learn(available, &domain)) {
                let news = ServiceAvailability::new(available, crossed);
                self.notify(id, Event::ServiceAvailability(news));
            }
        }
    }

    pub(super) fn report_locations(&mut self) {
        let reports = (self.subscriptions).reports(self.now.instant, self.now.wall_clock);
        for (id, report) in reports {
            self.notify(id, Event::LocationReport(report));
        }
        match self.subscriptions.deadline() {
            Some(at) => self.timers.set(Timer::Location, at),
            None => self.timers.stop(Timer::Location),
        }
    }

    fn conclude(&mut self, ticket: Ticket, outcome: Outcome) {
        if let Some(answer) = outcome.transpose() {
            self.act(Action::Reply(ticket, answer));
        }
    }

    fn register(&mut self, peer: &CertificateNames, request: &RegisterRequest) -> Answer {
        let static_id = &request.static_id;
        // One answer for an unknown id and another's, so that ids cannot be found by trying.
        let app = (self.apps.values_mut())
            .find(|app| app.profile.app.static_id == *static_id && app.profile.admits(peer))
            .ok_or_else(|| {
                forbidden(format!(
                    "staticId: the gateway's configuration does not give \"{static_id}\" to the \
                     certificate for {peer}; use that application's own id and certificate"
                ))
            })?;
        let profile = app.profile.clone();
        let category = &profile.app.category;
        if request.app_category.as_str() != category {
            let detail = format!("appCategory: \"{static_id}\" is configured as \"{category}\"");
            return Err(ApiError::new(ErrorCause::UnknownAppCategory, detail));
        }
        let coupling = match profile.app.coupling {
            Coupling::Tight => CouplingMode::Tight,
            Coupling::Loose | Coupling::SuperLoose => CouplingMode::Loose,
        };
        if request.coupling_mode != coupling {
            let detail = format!("couplingMode: \"{static_id}\" is configured as \"{coupling}\"");
            return Err(forbidden(detail));
        }

        if let Some(old) = app.binding {
            self.unbind(old, "the application registered again");
        }
        let id = DynamicId::random();
        info!(application = %profile.app.name, "application registered");
        if let Some(app) = self.apps.get_mut(&profile.app.name) {
            app.binding = Some(id);
        }
        let binding = Binding {
            profile,
            certificate: peer.clone(),
            stream: None,
            bound: false,
            available: None,
            domain: None,
            bearer: None,
        };
        self.bindings.insert(id, binding);
        self.act(Action::OpenEvents(id));
        self.start_timer(Timer::StreamGrace(id), self.config.timers.stream_grace);
        Ok(Reply::Registered(Registration::new(id)))
    }

    fn authenticate(
        &self,
        id: DynamicId,
        peer: &CertificateNames,
    ) -> Result<Arc<Profile>, ApiError> {
        let Some(binding) = self.bindings.get(&id) else {
            let detail = "dynamicId: no such registration; register again";
            return Err(ApiError::new(ErrorCause::Unregistered, detail));
        };
        if !binding.profile.admits(peer) {
            return Err(forbidden(format!(
                "dynamicId: it was not given to the certificate for {peer}; use the certificate \
                 that registered"
            )));
        }
        Ok(binding.profile.clone())
    }

    fn operate(
        &mut self,
        ticket: Ticket,
        id: DynamicId,
        profile: &Arc<Profile>,
        operation: Operation,
    ) -> Outcome {
        let mut reply = Reply::Done;
        match operation {
            Operation::Keepalive => {}
            Operation::Deregister => self.unbind(id, "the application deregistered"),
            Operation::OpenStream(serial) => self.open_stream(id, serial),
            Operation::StreamClosed(serial) => self.close_stream(id, serial),
            Operation::StreamOverflowed => self.unbind(id, "it has missed events"),
            Operation::OpenSession(request) => reply = self.open_session(profile, request)?,
            Operation::AnswerSession(session, answer) => {
                let key = self.find_session(profile, session)?;
                reply = self.answer_session(key, answer.accept_at)?;
            }
            Operation::GetSession(session) => {
                reply = self.describe_session(self.find_session(profile, session)?);
            }
            Operation::ListSessions => {
                let keys = self.sessions_of(profile).into_iter();
                let ids = keys.filter_map(|key| Some(self.sessions.get(key)?.id));
                reply = Reply::Sessions(ids.collect());
            }
            Operation::CloseSession(session) => {
                self.close_on_request(self.find_session(profile, session)?);
            }
            Operation::CloseSessions => {
                for key in self.sessions_of(profile) {
                    self.close_on_request(key);
                }
            }
            Operation::SubscribeLocation(request) => reply = self.subscribe(id, request)?,
            Operation::ListSubscriptions => {
                reply = Reply::Subscriptions(self.subscriptions.list(id))
            }
            Operation::Unsubscribe(None) => self.subscriptions.remove_all(id),
            Operation::Unsubscribe(Some(subscription)) => {
                if !self.subscriptions.remove(id, subscription) {
                    let detail = "subscriptionId: this application has no such subscription";
                    return Err(ApiError::new(ErrorCause::NotFound, detail));
                }
            }
            Operation::Transition(domain) => {
                profile.require(Permission::Transition, "transition")?;
                reply = self.trigger(domain.as_str(), profile.app.name.as_str())?;
            }
            Operation::GetTrainData => reply = self.change_train_data(Vec::new())?,
            Operation::SetTrainData(data) => {
                profile.require(Permission::SetTrainData, "set-train-data")?;
                self.replace_train_data(data)?;
            }
            Operation::LogIn(request) => {
                profile.require(Permission::LogIn, "log-in")?;
                return self.log_in(ticket, profile, &request);
            }
            Operation::LogOut => return self.log_out(ticket, profile),
            Operation::ListAliases
            | Operation::ActivateAlias(_)
            | Operation::DeactivateAlias(_)
            | Operation::AliasesOf(_)
            | Operation::UsersOf(_) => return self.operate_on_aliases(ticket, profile, operation),
        }
        Ok(Some(reply))
    }

    fn open_stream(&mut self, id: DynamicId, serial: StreamSerial) {
        let Some(binding) = self.bindings.get_mut(&id) else {
            return;
        };
        binding.stream = Some(serial);
        if !std::mem::replace(&mut binding.bound, true) {
            info!(application = %binding.profile.app.name, "application bound");
            self.serve_tight_applications();
            self.announce_availability();
            // Reports from before this had no stream to go to.
            self.subscriptions.renew(id);
            self.report_locations();
            self.doubt(Review::Pool);
        }
        self.timers.stop(Timer::StreamGrace(id));
    }

    fn close_stream(&mut self, id: DynamicId, serial: StreamSerial) {
        let binding = self.bindings.get_mut(&id);
        if binding.is_some_and(|binding| binding.stream.take_if(|open| *open == serial).is_some()) {
            self.start_timer(Timer::StreamGrace(id), self.config.timers.stream_grace);
        }
    }

    fn subscribe(&mut self, id: DynamicId, request: LocationRequest) -> Answer {
        let subscription = SubscriptionId::random();
        let added = self.subscriptions.add(id, subscription, request);
        added.map_err(|refusal| {
            let cause = match refusal {
                Refusal::NoTrigger => ErrorCause::IllFormedRequest,
                Refusal::TooMany => ErrorCause::TooManyRequests,
            };
            ApiError::new(cause, refusal.to_string())
        })?;
        // The first report follows the answer that names its subscription.
        self.timers.set(Timer::Location, self.now.instant);
        Ok(Reply::Subscribed(subscription))
    }
}

impl Profile {
    fn admits(&self, peer: &CertificateNames) -> bool {
        (self.app.certificate_name.as_deref()).is_some_and(|name| peer.contains(name))
    }

    fn require(&self, permission: Permission, word: &str) -> Result<(), ApiError> {
        if self.app.may.contains(&permission) {
            return Ok(());
        }
        let name = &self.app.name;
        Err(forbidden(format!(
            "this application may not do that; add \"{word}\" to applications.{name}.may"
        )))
    }
}

pub(super) fn forbidden(detail: impl Into<String>) -> ApiError {
    ApiError::new(ErrorCause::Unauthorized, detail)
}

pub(super) fn ill_formed(field: &str, why: impl std::fmt::Display) -> ApiError {
    ApiError::new(ErrorCause::IllFormedRequest, format!("{field}: {why}"))
}

/// Refuses a name that is not in the configuration, and lists those that are.
pub(super) fn unknown(
    kind: &str,
    name: &str,
    known: impl Iterator<Item = impl ToString>,
) -> ApiError {
    let known = known.map(|name| name.to_string()).collect::<Vec<_>>();
    let detail = format!(
        "{kind}: {name:?} is not configured; use one of: {}",
        known.join(", ")
    );
    ApiError::new(ErrorCause::NotFound, detail)
}

fn stopping() -> ApiError {
    ApiError::new(
        ErrorCause::Unavailable,
        "the gateway is stopping; bind again when it is back",
    )
}
