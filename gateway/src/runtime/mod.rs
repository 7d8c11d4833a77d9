//! The running gateway: starts each part, feeds `control` and carries out what it decides.

mod applier;
mod clients;
mod monitor;
mod outbox;
mod reload;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    ops::ControlFlow,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::mpsc,
    time::Interval,
};
use tracing::info;

use self::{applier::Applier, clients::Clients, monitor::Monitor, outbox::Outbox};
use crate::{
    beat,
    config::{Config, RadioName, Role},
    control::{Action, ClientKey, Control, Input, Now, PlaneOrder, Saved},
    host::{self, Forwarding, Host},
    location::{self, Fix, Locator},
    obapp,
    ops::{
        doctor::probe::Plan,
        http,
        logging::Log,
        socket::{self, Call, ReloadReply},
        state::Store,
        systemd,
    },
    radio::{self, RadioHandle, RadioStatus},
    recorder::{Recorder, Tap},
    user_plane::{self, UserPlane},
};

/// Of each queue into the loop. A sender that finds it full waits, except the user plane, which
/// repeats its event with the next packet.
const QUEUE: usize = 256;
/// How long clients may take to log off, and applications to read their last events.
const GOODBYE: Duration = Duration::from_secs(3);
/// How much longer the clients may take for each session. With 4096, a stop fits systemd's 30 s.
const GOODBYE_PER_SESSION: Duration = Duration::from_millis(4);

/// Runs until SIGTERM or SIGINT. `config` was read from `file`.
pub async fn run(config: Config, file: &Path, log: Log) -> Result<()> {
    raise_descriptor_limit();
    let (mut gateway, mut inputs) = Gateway::start(Arc::new(config), file, log).await?;
    info!(version = env!("CARGO_PKG_VERSION"), "gateway started");
    gateway.tune_radios();
    gateway.carry_out();
    gateway.make_round();
    systemd::ready();
    while gateway.step(&mut inputs).await.is_continue() {}

    info!("gateway stopping");
    systemd::stopping();
    let sessions = gateway.plane.counters().sessions.len() as u32;
    gateway.feed(Input::Shutdown);
    let log_off = async {
        while !gateway.control.is_finished() && gateway.step(&mut inputs).await.is_continue() {}
    };
    // Without coverage there is nobody to say goodbye to.
    let _ = tokio::time::timeout(GOODBYE + GOODBYE_PER_SESSION * sessions, log_off).await;
    gateway.stop().await;
    info!("gateway stopped");
    Ok(())
}

struct Gateway {
    config: Arc<Config>,
    file: PathBuf,
    control: Control,
    tap: Tap,
    server: obapp::Server,
    outbox: Outbox,
    clients: Clients,
    plane: UserPlane,
    host: Arc<Host>,
    radios: BTreeMap<RadioName, RadioHandle>,
    locator: Locator,
    forwarder: Applier<Vec<Forwarding>>,
    saver: Applier<Saved>,
    log: Log,
    monitor: Monitor,
    ops: http::Server,
    reloads: mpsc::Sender<ReloadReply>,
    _socket: socket::Listener,
}

type ClientEvent = (ClientKey, mcx_client::Event);

struct Inputs {
    requests: mpsc::Receiver<obapp::Envelope>,
    calls: mpsc::Receiver<Call>,
    clients: mpsc::Receiver<ClientEvent>,
    radios: mpsc::Receiver<(RadioName, RadioStatus)>,
    fixes: mpsc::Receiver<Option<Fix>>,
    plane: mpsc::Receiver<user_plane::Event>,
    readings: mpsc::Receiver<reload::Reading>,
    rounds: Interval,
    terminate: Signal,
    interrupt: Signal,
}

impl Gateway {
    async fn start(config: Arc<Config>, file: &Path, log: Log) -> Result<(Self, Inputs)> {
        let (request_sender, requests) = mpsc::channel(QUEUE);
        let (call_sender, calls) = mpsc::channel(QUEUE);
        let (client_sender, clients) = mpsc::channel(QUEUE);
        let (radio_sender, radios) = mpsc::channel(QUEUE);
        let (fix_sender, fixes) = mpsc::channel(QUEUE);
        let (plane_sender, plane) = mpsc::channel(QUEUE);
        let (reloads, reload_requests) = mpsc::channel(QUEUE);
        let (reading_sender, readings) = mpsc::channel(1);
        let hangup = signal(SignalKind::hangup())?;
        tokio::spawn(reload::read_on_demand(
            file.to_owned(),
            hangup,
            reload_requests,
            reading_sender,
        ));
        let inputs = Inputs {
            requests,
            calls,
            clients,
            radios,
            fixes,
            plane,
            readings,
            rounds: beat::every(monitor::ROUND),
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        };

        // First, since it is what keeps a second gateway from disturbing a running one.
        let socket = socket::Listener::start(&config.control_socket, call_sender.clone())?;
        tokio::spawn(systemd::feed_watchdog(call_sender.clone()));
        let settings = user_plane::Settings {
            lan_addresses: config.lan.addresses.clone(),
        };
        let plane = UserPlane::start(settings, plane_sender)
            .context("cannot start the user plane, which needs /dev/net/tun and CAP_NET_ADMIN")?;
        let host = Arc::new(Host::start(host_settings(&config)).await?);
        let streams = obapp::Streams::new(config.limits.events);
        let server = obapp::Server::start(api_settings(&config)?, streams.clone(), request_sender)
            .context("cannot listen on api.listen")?;

        let store = Store::new(&config.state_dir);
        let control = Control::new(config.clone(), store.load(), now());
        let recorder = Recorder::default();
        let radios = config.radios.iter().map(|(name, radio)| {
            let settings = radio::Settings {
                radio: radio.clone(),
                state_dir: config.state_dir.clone(),
                silence: config.timers.radio_silence,
                heard: plane.heard(radio.index),
                recorder: recorder.clone(),
                initial: control.initial_plmn(name),
            };
            (name.clone(), radio::start(settings, radio_sender.clone()))
        });
        let firewall = host.clone();
        let gateway = Self {
            radios: radios.collect(),
            file: file.to_owned(),
            control,
            tap: Tap::new(recorder),
            server,
            outbox: Outbox::new(streams),
            clients: Clients::new(client_sender),
            plane,
            host,
            locator: location::start(&config.location, fix_sender),
            forwarder: Applier::start(move |open| {
                let firewall = firewall.clone();
                async move { Ok(firewall.set_forwarding(open).await?) }
            }),
            saver: Applier::start(move |saved| {
                let store = store.clone();
                async move { tokio::task::spawn_blocking(move || store.save(&saved)).await? }
            }),
            monitor: Monitor::new(&config),
            ops: http::Server::start(&config.ops.listen, call_sender, log.clone()),
            log,
            reloads,
            config,
            _socket: socket,
        };
        Ok((gateway, inputs))
    }

    /// Waits for one thing to happen, and deals with it. Breaks on a signal.
    async fn step(&mut self, inputs: &mut Inputs) -> ControlFlow<()> {
        let input = tokio::select! {
            Some((request, reply)) = inputs.requests.recv() => {
                Input::Request(self.outbox.expect(reply), request)
            }
            Some(first) = inputs.clients.recv() => {
                let (client, event) = self.record_statuses(first, &mut inputs.clients);
                self.clients.note(client, &event);
                Input::Client(client, event)
            }
            Some((name, status)) = inputs.radios.recv() => Input::Radio(name, status),
            Some(fix) = inputs.fixes.recv() => Input::Fix(fix),
            Some(user_plane::Event::Wanted(key)) = inputs.plane.recv() => Input::PacketHeld(key),
            Some(call) = inputs.calls.recv() => match call {
                Call::Operate(command, reply) => Input::Operator(self.outbox.expect(reply), command),
                Call::Ping(reply) => {
                    let _ = reply.send(self.plane.ping());
                    return ControlFlow::Continue(());
                }
                Call::Reload(reply) => {
                    let _ = self.reloads.try_send(reply);
                    return ControlFlow::Continue(());
                }
                Call::Probe(reply) => {
                    let (file, lookups) = (self.file.clone(), self.control.lookups());
                    let _ = reply.send(Plan { file, lookups });
                    return ControlFlow::Continue(());
                }
                Call::Recorder(reply) => {
                    let _ = reply.send(self.tap.recorder().clone());
                    return ControlFlow::Continue(());
                }
                Call::Status(reply) => {
                    let _ = reply.send(self.overview());
                    return ControlFlow::Continue(());
                }
            },
            Some(reading) = inputs.readings.recv() => {
                self.reload(reading);
                return ControlFlow::Continue(());
            }
            _ = inputs.rounds.tick() => {
                self.make_round();
                return ControlFlow::Continue(());
            }
            () = sleep_until(self.control.poll_timeout()) => {
                self.control.handle_timeout(now());
                self.carry_out();
                return ControlFlow::Continue(());
            }
            () = self.outbox.due(&self.forwarder, &self.saver) => {
                self.outbox.release();
                self.carry_out();
                return ControlFlow::Continue(());
            }
            _ = inputs.terminate.recv() => return ControlFlow::Break(()),
            _ = inputs.interrupt.recv() => return ControlFlow::Break(()),
        };
        self.feed(input);
        ControlFlow::Continue(())
    }

    /// Each change of a client's status has `control` review all clients, so those that wait in a row
    /// share one review. Returns the event that is still to be fed.
    fn record_statuses(
        &mut self,
        mut current: ClientEvent,
        queue: &mut mpsc::Receiver<ClientEvent>,
    ) -> ClientEvent {
        let is_status = |(_, event): &ClientEvent| matches!(event, mcx_client::Event::Status(_));
        let mut seen = BTreeSet::new();
        while is_status(&current)
            && let Ok(next) = queue.try_recv()
        {
            seen.insert(current.0);
            let is_independent = is_status(&next) && !seen.contains(&next.0);
            let (client, event) = mem::replace(&mut current, next);
            let input = Input::Client(client, event);
            if !is_independent {
                self.feed(input);
                break;
            }
            self.tap.input(&input);
            self.control.record(input, now());
        }
        current
    }

    fn feed(&mut self, input: Input) {
        self.tap.input(&input);
        self.control.handle(input, now());
        self.carry_out();
    }

    fn carry_out(&mut self) {
        loop {
            while let Some(action) = self.control.poll_action() {
                if let Some(input) = self.perform(action) {
                    self.control.handle(input, now());
                }
            }
            let overflowed = self.outbox.flush();
            if overflowed.is_empty() {
                return;
            }
            for binding in overflowed {
                self.control.handle(Input::EventsOverflowed(binding), now());
            }
        }
    }

    /// Returns what `control` must know of the outcome.
    fn perform(&mut self, mut action: Action) -> Option<Input> {
        self.tap.action(&mut action, &self.control);
        match action {
            Action::Note(..) => {}
            Action::Reply(ticket, answer) => self.outbox.reply(ticket, answer),
            Action::OpenEvents(binding) => self.outbox.open(binding),
            Action::Notify(binding, event) => self.outbox.notify(binding, Some(event)),
            Action::CloseEvents(binding) => self.outbox.notify(binding, None),
            Action::StartClient(key, config) => self.clients.start(key, *config),
            Action::Client(key, order) => return self.clients.order(key, order, &self.plane),
            Action::Plane(order) => self.order_plane(order),
            Action::Measure(key) => {
                let traffic = self.plane.counters().sessions.remove(&key)?;
                return Some(Input::Measured(
                    key,
                    traffic.sent_packets + traffic.received_packets,
                ));
            }
            Action::SelectPlmn(name, plmn) => self.radios.get(&name)?.select(plmn),
            Action::Watch(name, watch) => self.radios.get(&name)?.watch(watch),
            Action::Forward(open) => {
                self.forwarder.submit(open);
                self.outbox.hold_back();
            }
            Action::Save(saved) => {
                self.saver.submit(saved);
                self.outbox.hold_back();
            }
        }
        None
    }

    fn order_plane(&self, order: PlaneOrder) {
        match order {
            PlaneOrder::SetSession(key, flows) => self.plane.set_session(key, flows),
            PlaneOrder::ConnectLeg(leg, key, peer) => self.plane.connect_leg(leg, key, peer),
            PlaneOrder::SendOn(key, leg) => self.plane.send_on(key, leg),
            PlaneOrder::CloseLeg(leg) => self.plane.close_leg(leg),
            PlaneOrder::RemoveSession(key) => self.plane.remove_session(key),
            PlaneOrder::SetLinkMtu { radio, mtu } => self.plane.set_link_mtu(radio, mtu),
        }
    }

    async fn stop(mut self) {
        self.outbox.release();
        self.carry_out();
        let (saved, closed) = (self.saver.caught_up(), self.server.shutdown(GOODBYE));
        let _ = tokio::join!(tokio::time::timeout(GOODBYE, saved), closed);
        drop(self.forwarder);
        self.host.stop().await;
        for radio in self.radios.into_values() {
            radio.stop().await;
        }
    }
}

fn host_settings(config: &Config) -> host::Settings {
    let radios = config.radios_in_order().into_iter();
    host::Settings {
        lan_interface: config.lan.interface.clone(),
        lan_addresses: config.lan.addresses.clone(),
        radio_interfaces: radios.map(|radio| radio.interface.clone()).collect(),
    }
}

fn api_settings(config: &Config) -> Result<obapp::Settings> {
    let api = &config.api;
    let (key, client_ca) = (api.key.expose().as_bytes(), api.client_ca.as_bytes());
    Ok(obapp::Settings {
        role: match config.role {
            Role::Onboard => obapp_api::Role::Onboard,
            Role::Trackside => obapp_api::Role::Trackside,
        },
        listen: api.listen.clone(),
        tls: obapp::Tls::with_revocations(
            api.certificate.as_bytes(),
            key,
            client_ca,
            api.crl.as_bytes(),
        )?,
        limits: obapp::Limits {
            requests_per_second: config.limits.requests_per_second,
            request_burst: config.limits.request_burst,
            ..obapp::Limits::default()
        },
    })
}

/// Each leg has a socket. Where the limit cannot be raised, a session fails with that cause.
fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

fn now() -> Now {
    Now {
        instant: Instant::now(),
        wall_clock: SystemTime::now(),
    }
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
