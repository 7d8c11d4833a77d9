//! Gateways, their applications and the network between them, on virtual time.

mod applications;
mod calls;
mod clients;
mod configs;
mod gateway;
mod plane;
mod radios;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use mcx_client::{CallId, FunctionalAlias, McdataId};
use obapp_api::SessionId;

pub use self::{calls::Invite, configs::*, gateway::Gateway};
use self::{
    calls::{Call, Signal},
    clients::{Client, ClientRef},
};
use crate::{
    config::Config,
    control::{Input, Now, Operator, Saved},
    user_plane::SessionKey,
};

/// A gateway's place in the simulation.
pub type End = usize;
pub const TRAIN: End = 0;
pub const TRACK: End = 1;

/// Of a scenario that waits for something.
const PATIENCE: Duration = Duration::from_secs(120);
/// More steps than this in one instant are a loop.
const MAX_STEPS: u32 = 10_000;

pub struct Sim {
    pub gateways: Vec<Gateway>,
    /// Of each SIP message, from client to client.
    pub latency: Duration,
    /// Domains whose server refuses the train's users.
    pub refusing: BTreeSet<&'static str>,
    /// Domains whose server leaves the train's users waiting.
    pub stalling: BTreeSet<&'static str>,
    /// The server answers each INVITE with 503 and this Retry-After.
    pub retry_after: Option<Duration>,
    /// Changes each INVITE on its way.
    pub rewrite: fn(&mut Invite),
    /// When applications accept an incoming session, if they do.
    pub answer_after: Option<Duration>,
    /// Each time that packets which had reached the far end no longer did, with both ends open.
    pub gaps: Vec<String>,
    /// Who holds each alias.
    pub aliases: BTreeMap<FunctionalAlias, McdataId>,
    coverage: Vec<&'static str>,
    clients: BTreeMap<ClientRef, Client>,
    calls: BTreeMap<CallId, Call>,
    flowing: BTreeMap<(End, SessionKey), (End, SessionKey)>,
    start: Instant,
    elapsed: Duration,
    last_delivery: Duration,
    agenda: BTreeMap<(Duration, u64), Step>,
    serial: u64,
}

enum Step {
    Feed(End, Input),
    Attach { radio: usize, attempt: u64 },
    NoticeSilence(usize),
    Register { client: ClientRef, attempt: u64 },
    Send(ClientRef, CallId, Signal),
    Deliver(CallId, Signal),
    Expire(CallId),
    Accept(End, String, SessionId),
}

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

impl Sim {
    /// A train at home with every network in reach, and all applications bound and served.
    pub fn new(train: Arc<Config>) -> Self {
        Self::with(train, trackside(""), &DOMAINS)
    }

    pub fn with(train: Arc<Config>, track: Arc<Config>, coverage: &[&'static str]) -> Self {
        let mut sim = Self {
            gateways: Vec::new(),
            latency: ms(40),
            refusing: BTreeSet::new(),
            stalling: BTreeSet::new(),
            retry_after: None,
            rewrite: |_| {},
            answer_after: Some(ms(10)),
            gaps: Vec::new(),
            aliases: BTreeMap::new(),
            coverage: coverage.to_vec(),
            clients: BTreeMap::new(),
            calls: BTreeMap::new(),
            flowing: BTreeMap::new(),
            start: Instant::now(),
            elapsed: Duration::ZERO,
            last_delivery: Duration::ZERO,
            agenda: BTreeMap::new(),
            serial: 0,
        };
        sim.add_gateway(train);
        sim.add_gateway(track);
        sim.run(secs(3));
        sim
    }

    pub fn add_gateway(&mut self, config: Arc<Config>) -> End {
        let gateway = Gateway::new(config, Saved::default(), self.now());
        self.gateways.push(gateway);
        let end = self.gateways.len() - 1;
        self.power_up(end);
        end
    }

    /// As after a power cut: nobody is told, and only the stored state remains.
    pub fn restart(&mut self, end: End) {
        self.forget_clients(end);
        self.agenda.retain(|_, step| match step {
            Step::Feed(at, _) | Step::Accept(at, ..) => *at != end,
            _ => true,
        });
        self.flowing.clear();
        let old = &self.gateways[end];
        self.gateways[end] = Gateway::new(old.config.clone(), old.saved.clone(), self.now());
        self.power_up(end);
    }

    pub fn train(&self) -> &Gateway {
        &self.gateways[TRAIN]
    }

    pub fn track(&self) -> &Gateway {
        &self.gateways[TRACK]
    }

    pub fn run(&mut self, time: Duration) {
        let until = self.elapsed + time;
        let mut steps = 0;
        loop {
            let before = self.elapsed;
            if !self.step(until) {
                break;
            }
            steps = if self.elapsed == before { steps + 1 } else { 0 };
            assert!(steps < MAX_STEPS, "time stands still");
        }
        self.elapsed = until;
    }

    /// Stops right after the step that makes it true.
    #[track_caller]
    pub fn run_until(&mut self, condition: impl Fn(&Self) -> bool) {
        let until = self.elapsed + PATIENCE;
        while !condition(self) {
            let stepped = self.step(until);
            assert!(stepped, "it never happened: {:#?}", self.train().status());
        }
    }

    pub fn trigger(&mut self, domain: &str) {
        let ticket = self.gateways[TRAIN].ticket();
        let command = Operator::Transition(domain.into());
        self.feed(TRAIN, Input::Operator(ticket, command));
        assert!(self.train().replies[&ticket].is_ok());
    }

    /// Triggers a transition, and waits until the dust has settled.
    #[track_caller]
    pub fn cross(&mut self, domain: &str) {
        self.trigger(domain);
        self.run_until(|sim| sim.train().serving() == domain);
        self.run(secs(20));
    }

    pub fn feed(&mut self, end: End, input: Input) {
        let now = self.now();
        self.gateways[end].control.handle(input, now);
        self.carry_out(end);
    }

    /// Closes every session, and sees that only the serving clients remain.
    #[track_caller]
    pub fn assert_nothing_leaks(&mut self) {
        self.close_all(TRAIN);
        // Long enough for a dialog whose BYE was lost to expire, and for its session's hold.
        self.run(secs(150));
        assert!(self.calls.is_empty(), "dialogs are left");
        for (end, gateway) in self.gateways.iter().enumerate() {
            gateway.assert_idle();
            let running = self.clients.keys().filter(|(at, _)| *at == end);
            assert_eq!(running.count(), gateway.status().clients.len());
        }
    }

    fn power_up(&mut self, end: End) {
        self.carry_out(end);
        self.start_radios(end);
        self.bind_all(end);
    }

    /// Does the next thing, unless that is later than `until`.
    fn step(&mut self, until: Duration) -> bool {
        let timers = self.gateways.iter().enumerate();
        let timer = timers
            .filter_map(|(end, gateway)| Some((gateway.control.poll_timeout()? - self.start, end)))
            .min();
        let planned = self.agenda.keys().next().map(|(at, _)| *at);
        match (timer, planned) {
            (Some((at, end)), _) if at <= until && planned.is_none_or(|other| at < other) => {
                self.elapsed = self.elapsed.max(at);
                let now = self.now();
                self.gateways[end].control.handle_timeout(now);
                self.carry_out(end);
            }
            (_, Some(at)) if at <= until => {
                self.elapsed = at;
                let (_, step) = self.agenda.pop_first().unwrap();
                self.take(step);
            }
            _ => return false,
        }
        true
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Feed(end, input) => self.feed(end, input),
            Step::Attach { radio, attempt } => self.attach(radio, attempt),
            Step::NoticeSilence(radio) => self.notice_silence(radio),
            Step::Register { client, attempt } => self.register(client, attempt),
            Step::Send(from, to, signal) => self.send(from, to, signal),
            Step::Deliver(to, signal) => self.deliver(to, signal),
            Step::Expire(call) => self.lose_call(call, "the session timer expired"),
            Step::Accept(end, app, session) => drop(self.accept(end, &app, session)),
        }
    }

    fn after(&mut self, delay: Duration, step: Step) {
        let serial = self.next_serial();
        self.agenda.insert((self.elapsed + delay, serial), step);
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn now(&self) -> Now {
        Now {
            instant: self.start + self.elapsed,
            wall_clock: SystemTime::UNIX_EPOCH + self.elapsed,
        }
    }
}
