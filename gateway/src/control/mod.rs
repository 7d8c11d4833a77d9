//! Every decision of the gateway, as state machines with no socket, clock or `async`.
//!
//! An [`Input`] and the time go in through [`Control::handle`]; [`Action`]s come out of
//! [`Control::poll_action`], and must be carried out in that order. An input only records what has
//! happened. [`Control::settle`] then works out what follows from the state as a whole, so the order
//! in which triggers, failures and answers arrive needs no cases of its own.

pub mod api;

mod addresses;
mod aliases;
mod bindings;
mod clients;
mod diagnosis;
mod incoming;
mod io;
mod legs;
mod links;
mod login;
mod moves;
mod outgoing;
mod pending;
mod radios;
mod reload;
mod saved;
mod seats;
mod sessions;
mod status;
mod steering;
#[cfg(test)]
mod tests;
mod tight;
mod timer;
mod transition;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use mcx_client::CallId;
use obapp_api::{DynamicId, Event, SessionCause, UpcomingDeregistration};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use self::{
    addresses::AddressBook,
    bindings::Binding,
    clients::Client,
    legs::Leg,
    links::Link,
    pending::Pending,
    radios::Radio,
    seats::{Seat, SeatKey},
    sessions::Sessions,
    timer::{Timer, Timers},
    transition::Transition,
};
pub use self::{
    diagnosis::{ClientStep, Lookup, Note, Progress, StepOutcome},
    io::{Action, ClientKey, ClientOrder, Input, Now, Operator, PlaneOrder, Ticket},
    saved::Saved,
    status::*,
};
use crate::{
    config::{AppName, Application, Category, Config, RadioName},
    host::Forwarding,
    location::{Borders, Subscriptions},
    naming::TrainData,
    user_plane::SessionKey,
};

pub struct Control {
    config: Arc<Config>,
    now: Now,
    /// Names this run of the gateway to its peers.
    instance: String,
    apps: BTreeMap<AppName, App>,
    bindings: BTreeMap<DynamicId, Binding>,
    seats: BTreeMap<SeatKey, Seat>,
    clients: BTreeMap<ClientKey, Client>,
    /// Clients that started with settings which have since changed.
    outdated: BTreeSet<ClientKey>,
    radios: BTreeMap<RadioName, Radio>,
    transition: Transition,
    sessions: Sessions,
    legs: BTreeMap<CallId, Leg>,
    links: BTreeMap<SessionKey, Link>,
    addresses: AddressBook,
    pending: BTreeMap<Ticket, Pending>,
    train: TrainData,
    subscriptions: Subscriptions,
    borders: Borders,
    forwarding: Vec<Forwarding>,
    saved: Saved,
    stopping: bool,
    review: Review,
    serial: u64,
    timers: Timers,
    /// For pauses alone. A simulation seeds it.
    dice: SmallRng,
    actions: VecDeque<Action>,
}

/// An application's configuration, shared by all that works for it.
#[derive(Debug)]
struct Profile {
    app: Application,
    category: Category,
}

struct App {
    profile: Arc<Profile>,
    binding: Option<DynamicId>,
    /// A tight-coupled application has none.
    equipment: Option<SeatKey>,
    driver: Option<SeatKey>,
    sessions: BTreeSet<SessionKey>,
}

/// How much an input has put in doubt. Opening or closing a session reviews no other session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Review {
    #[default]
    Nothing,
    /// Clients, radios, aliases and what applications have been told.
    Pool,
    /// Also the leg of each session.
    Sessions,
}

impl Control {
    pub fn new(config: Arc<Config>, saved: Saved, now: Now) -> Self {
        let transition = Transition::restore(&config, &saved);
        let serving = config.domains.get(&transition.serving);
        let plmn = serving.and_then(|domain| domain.plmn);
        let radios = config.radios.iter();
        let mut control = Self {
            now,
            instance: uuid::Uuid::new_v4().to_string(),
            apps: BTreeMap::new(),
            bindings: BTreeMap::new(),
            seats: BTreeMap::new(),
            clients: BTreeMap::new(),
            outdated: BTreeSet::new(),
            radios: (radios.map(|(name, radio)| (name.clone(), Radio::new(radio, plmn)))).collect(),
            transition,
            sessions: Sessions::default(),
            legs: BTreeMap::new(),
            links: BTreeMap::new(),
            addresses: AddressBook::new(&config.lan),
            pending: BTreeMap::new(),
            train: saved.train_data.clone(),
            subscriptions: Subscriptions::new(config.location.max_age),
            borders: Borders::new(&config),
            forwarding: Vec::new(),
            saved,
            stopping: false,
            review: Review::Pool,
            serial: 0,
            timers: Timers::default(),
            dice: SmallRng::seed_from_u64(rand::random()),
            actions: VecDeque::new(),
            config: config.clone(),
        };
        for app in config.applications.values() {
            control.add_app(app);
        }
        if let Some(target) = control.saved.target.clone() {
            control.trigger_unasked(&target, "the transition was under way at the last stop");
        }
        control.settle();
        control
    }

    pub fn handle(&mut self, input: Input, now: Now) {
        self.record(input, now);
        self.settle();
    }

    /// Leaves what follows from `input` to the next [`Self::handle`], which must come at once.
    pub fn record(&mut self, input: Input, now: Now) {
        self.now = now;
        match input {
            Input::Request(ticket, request) => self.on_request(ticket, request),
            Input::Operator(ticket, command) => self.on_operator(ticket, command),
            Input::EventsOverflowed(binding) => {
                let limit = self.config.limits.events;
                let why =
                    format!("it left its events unread: more than the {limit} of limits.events");
                self.unbind(binding, &why);
            }
            Input::Client(client, event) => self.on_client_event(client, event),
            Input::LegFailed(call, why) => self.on_leg_failed(call, why),
            Input::Radio(name, status) => self.on_radio_status(&name, status),
            Input::Fix(fix) => {
                if let Some(domain) = self.borders.update(fix.as_ref()) {
                    self.trigger_unasked(&domain, "the train has entered its area");
                }
                self.subscriptions.set_fix(fix);
                self.report_locations();
            }
            Input::PacketHeld(key) => self.on_packet_held(key),
            Input::Measured(key, packets) => self.on_link_measured(key, packets),
            Input::Reload(config) => self.reload(config),
            Input::Distrusted(binding, why) => self.unbind(binding, &why),
            Input::ClockSet => self.on_clock_set(),
            Input::Shutdown => self.shut_down(),
        }
    }

    /// Call this at [`Self::poll_timeout`].
    pub fn handle_timeout(&mut self, now: Now) {
        self.now = now;
        while let Some(timer) = self.timers.pop_due(now.instant) {
            self.on_timer(timer);
            self.settle();
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// After [`Input::Shutdown`], whether the last client has logged off.
    pub fn is_finished(&self) -> bool {
        self.stopping && self.clients.is_empty()
    }

    fn add_app(&mut self, app: &Application) {
        let Some(category) = self.config.categories.get(&app.category).cloned() else {
            return;
        };
        let profile = Arc::new(Profile {
            app: app.clone(),
            category,
        });
        let equipment = (!app.users.is_empty()).then(|| self.add_equipment_seat(&profile));
        self.add_links(&profile);
        let state = App {
            profile,
            binding: None,
            equipment,
            driver: None,
            sessions: BTreeSet::new(),
        };
        self.apps.insert(app.name.clone(), state);
    }

    fn on_timer(&mut self, timer: Timer) {
        match timer {
            Timer::StreamGrace(binding) => self.unbind(binding, "its event stream stayed closed"),
            Timer::Setup(key) => self.on_setup_timeout(key),
            Timer::Answer(key) => self.on_answer_timeout(key),
            Timer::Hold(key) => self.on_hold_timeout(key),
            Timer::Redial(key) => self.tend(key),
            Timer::Leg(call) => self.on_leg_timeout(call),
            Timer::LinkIdle(key) => self.act(Action::Measure(key)),
            Timer::Request(ticket) => self.on_request_timeout(ticket),
            Timer::TransitionRetry => self.retry_transition(),
            Timer::TransitionAttempt => self.give_way_to_serving_domain(),
            Timer::Location => self.report_locations(),
            Timer::Farewell(client) => self.order(client, ClientOrder::Stop),
            // These matter only while they run.
            Timer::Settling(_) => self.doubt(Review::Sessions),
            Timer::Restart(_)
            | Timer::Outage(_)
            | Timer::Probation(_)
            | Timer::Vacate(_)
            | Timer::Overlap
            | Timer::LinkPause(_) => self.doubt(Review::Pool),
        }
    }

    /// Brings everything into line with what is now known.
    fn settle(&mut self) {
        while self.review != Review::Nothing {
            let review = mem::take(&mut self.review);
            self.advance_transition();
            self.replace_outdated_clients();
            self.staff_seats();
            self.plan_radios();
            // Before the path, so that a new client is ready only once it has its aliases.
            self.sync_aliases();
            self.route_clients();
            if review == Review::Sessions {
                for key in self.sessions.keys() {
                    self.tend(key);
                }
            }
            self.switch_vacated_radios();
            self.watch_radios();
            self.open_links();
            self.serve_tight_applications();
            self.announce_availability();
            self.save_changes();
        }
    }

    fn shut_down(&mut self) {
        self.stopping = true;
        for key in self.sessions.keys() {
            self.close(
                key,
                SessionCause::GatewayShutdown,
                "the gateway is stopping",
            );
        }
        self.serve_tight_applications();
        self.announce_availability();
        for binding in self.bindings.keys().copied().collect::<Vec<_>>() {
            let notice = UpcomingDeregistration::new(0);
            self.notify(binding, Event::UpcomingDeregistration(notice));
            self.unbind(binding, "the gateway is stopping");
        }
        self.doubt(Review::Pool);
    }

    fn doubt(&mut self, review: Review) {
        self.review = self.review.max(review);
    }

    fn act(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    fn order(&mut self, client: ClientKey, order: ClientOrder) {
        self.act(Action::Client(client, order));
    }

    fn start_timer(&mut self, timer: Timer, after: Duration) {
        self.timers.set(timer, self.now.instant + after);
    }

    /// Up to a quarter longer, so that the trains which a server fails together drift apart.
    fn start_pause(&mut self, timer: Timer, least: Duration) {
        let pause = least.mul_f64(self.dice.random_range(1.0..=1.25));
        self.start_timer(timer, pause);
    }

    /// A pause that one client's server has asked for does not hold back another client.
    fn is_paused(&self, timer: Timer, put_off_by: Option<ClientKey>, client: ClientKey) -> bool {
        self.timers.runs(timer) && put_off_by.is_none_or(|by| by == client)
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
