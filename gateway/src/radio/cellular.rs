//! Runs a 5G module: looks at it, makes the interface match, and does what the supervisor says.

use std::pin::pin;
use std::process::Stdio;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::process::Command;
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until, timeout};
use tracing::{debug, warn};

use super::interface::Interface;
use super::modem::{Alerts, Bearer, Fault, Modem, Search, Service, State};
use super::pin::PinGuard;
use super::shared::Shared;
use super::supervisor::{Action, Condition, Session, Step, Supervisor, Traffic};
use super::{Link, Obstacle, RadioStatus};
use crate::beat;
use crate::config::{self, Plmn};

const POWER_CYCLE_TIME: Duration = Duration::from_secs(60);
/// The least time between looks at a module that fails them, however often it raises an alert.
const FAULT_PAUSE: Duration = Duration::from_millis(20);

pub async fn run(
    shared: &Shared,
    interface: &mut Interface,
    requests: watch::Receiver<Option<Plmn>>,
    config: &config::Modem,
    alerts: &Alerts,
    modem: impl Modem,
) {
    let settings = &shared.settings;
    let record = settings
        .state_dir
        .join(format!("pin-{}.json", settings.radio.name));
    let mut radio = Cellular {
        config,
        modem,
        pin: PinGuard::new(record, config.pin.clone(), shared.timing.answer * 2),
        supervisor: Supervisor::new(config.plmn, !config.power_cycle.is_empty(), shared.timing),
        host: Host {
            shared,
            alerts,
            interface,
            in_use: true,
        },
        requests,
        failure: None,
    };
    let mut asked = radio.take_request();
    loop {
        radio.turn(asked).await;
        if radio.requests.has_changed().unwrap_or(false) {
            asked = radio.take_request();
        }
    }
}

struct Cellular<'a, M> {
    config: &'a config::Modem,
    modem: M,
    pin: PinGuard,
    supervisor: Supervisor,
    host: Host<'a>,
    requests: watch::Receiver<Option<Plmn>>,
    /// Why the last action failed, and the condition that it was to cure.
    failure: Option<(Condition, Fault)>,
}

/// The gateway's side of the link.
struct Host<'a> {
    shared: &'a Shared,
    alerts: &'a Alerts,
    interface: &'a mut Interface,
    /// The kernel may hold addresses and routes for this radio.
    in_use: bool,
}

impl<M: Modem> Cellular<'_, M> {
    fn take_request(&mut self) -> Option<Plmn> {
        let asked = *self.requests.borrow_and_update();
        if let Some(plmn) = asked {
            self.supervisor.selection.request(plmn);
        }
        asked
    }

    async fn turn(&mut self, asked: Option<Plmn>) {
        let shared = self.host.shared;
        let (seen, lost) = self.host.heeding_losses(self.modem.observe()).await;
        if seen.is_err() {
            sleep(FAULT_PAUSE).await;
        } else if lost {
            // Part of what was seen may be from before the loss.
            return;
        }
        let (condition, mut status) = self.assess(seen).await;
        let silent = shared.status.borrow().silent;
        let traffic = Traffic {
            silent,
            urgent: shared.is_urgent(),
        };
        let action = self.supervisor.decide(Instant::now(), condition, traffic);

        self.failure.take_if(|(then, _)| *then != condition);
        if let (Some(problem), Some((_, fault))) = (&mut status.problem, &self.failure) {
            *problem = format!("{problem}: {fault}");
        }
        let on_its_way = match condition {
            Condition::Registered { .. } | Condition::Unregistered { .. } => true,
            Condition::Locked | Condition::RadioOff => self.failure.is_none(),
            Condition::Unreachable { .. } | Condition::NotReady | Condition::Blocked => false,
        };
        let selecting = on_its_way && self.supervisor.selection.is_selecting();
        self.host
            .publish(RadioStatus {
                asked,
                selecting,
                silent,
                ..status
            })
            .await;

        if let Err(fault) = self.perform(action, silent).await {
            debug!(?action, %fault, "the module did not do as asked");
            self.failure = Some((condition, fault));
        }
    }

    async fn assess(&mut self, seen: Result<State, Fault>) -> (Condition, RadioStatus) {
        let down = |condition, obstacle, problem: &str| {
            (
                condition,
                RadioStatus {
                    problem: Some(problem.into()),
                    obstacle: Some(obstacle),
                    ..RadioStatus::default()
                },
            )
        };
        if matches!(seen, Ok(State::Unregistered { .. } | State::Registered(_))) {
            self.pin.sim_is_open().await;
        }
        match seen {
            Ok(State::Registered(service)) => self.serve(service).await,
            Ok(State::Unregistered { search, manual }) => {
                let (obstacle, problem) = match search {
                    Search::Denied => (
                        Obstacle::Denied,
                        "the network denies registration: check the subscription",
                    ),
                    Search::Searching | Search::Stopped => (Obstacle::NoCoverage, "no coverage"),
                };
                down(
                    Condition::Unregistered { search, manual },
                    obstacle,
                    problem,
                )
            }
            Ok(State::RadioOff) => down(
                Condition::RadioOff,
                Obstacle::Module,
                "the module's radio is off",
            ),
            Ok(State::PinWanted { attempts }) => match self.pin.permit(attempts).await {
                Ok(()) => down(
                    Condition::Locked,
                    Obstacle::SimLocked,
                    "the SIM wants its PIN",
                ),
                Err(why) => down(Condition::Blocked, Obstacle::SimLocked, &why),
            },
            Ok(State::Barred(why)) => down(Condition::Blocked, Obstacle::SimLocked, &why),
            Ok(State::NotReady(why)) => down(Condition::NotReady, Obstacle::Module, &why),
            Ok(State::NoWorkingSim(why)) => down(Condition::NotReady, Obstacle::Sim, &why),
            Err(Fault::Gone(why)) => down(
                Condition::Unreachable { link: false },
                Obstacle::Module,
                &why,
            ),
            Err(fault) => {
                // Nothing is known of the bearer, so it is left to the liveness check.
                let mut status = self.host.shared.status.borrow().clone();
                status.problem = Some(fault.to_string());
                status.obstacle = Some(Obstacle::Module);
                match fault {
                    Fault::NoManager(_) => (Condition::Blocked, status),
                    _ => (
                        Condition::Unreachable {
                            link: status.link.is_some(),
                        },
                        status,
                    ),
                }
            }
        }
    }

    async fn serve(&mut self, service: Service) -> (Condition, RadioStatus) {
        let Service {
            plmn,
            cell,
            signal,
            bearer,
        } = service;
        let in_use = {
            let status = self.host.shared.status.borrow();
            status.link.is_some() && status.plmn == Some(plmn)
        };
        let link = match bearer {
            _ if !in_use && !self.supervisor.selection.accepts(plmn) => Err((
                Session::Down,
                Obstacle::OtherNetwork,
                format!("on network {plmn}, which is not the one wanted"),
            )),
            None => Err((
                Session::Down,
                Obstacle::NoBearer,
                format!("no PDU session to {}", self.config.dnn),
            )),
            Some(Err(why)) => Err((Session::Unusable, Obstacle::NoBearer, why)),
            Some(Ok(bearer)) => {
                let link = self.host.bring_up(bearer, plmn).await;
                link.map_err(|error| (Session::Unusable, Obstacle::Interface, error.to_string()))
            }
        };
        let (session, link, obstacle, problem) = match link {
            Ok(link) => (Session::Up, Some(link), None, None),
            Err((session, obstacle, why)) => (session, None, Some(obstacle), Some(why)),
        };
        let status = RadioStatus {
            link,
            plmn: Some(plmn),
            cell,
            signal,
            problem,
            obstacle,
            ..RadioStatus::default()
        };
        (Condition::Registered { plmn, session }, status)
    }

    async fn perform(&mut self, action: Action, silent: bool) -> Result<(), Fault> {
        let Self {
            config,
            modem,
            pin,
            supervisor,
            host,
            requests,
            ..
        } = self;
        // A copy, so that a request is still new when the next turn takes it up.
        let mut requests = requests.clone();
        let selection = &mut supervisor.selection;
        let overtaken = async {
            while requests.changed().await.is_ok() {
                if requests
                    .borrow()
                    .is_some_and(|plmn| selection.is_overtaken_by(plmn))
                {
                    return;
                }
            }
            std::future::pending().await
        };
        match action {
            Action::Wait(time) => {
                drop(overtaken);
                host.wait(time, silent, requests).await;
                Ok(())
            }
            Action::Unlock => pin.enter(modem).await,
            Action::RadioOn => modem.set_radio(true).await,
            Action::Connect => tokio::select! {
                outcome = modem.connect() => outcome,
                () = overtaken => Ok(()),
            },
            Action::Select(plmn) => {
                let outcome = tokio::select! {
                    (outcome, _) = host.heeding_losses(modem.select(plmn)) => outcome,
                    () = overtaken => return Ok(()),
                };
                if plmn.is_some() {
                    selection.selected(Instant::now(), outcome.is_ok());
                }
                outcome
            }
            Action::Scan => {
                let found = tokio::select! {
                    found = modem.scan() => found.ok(),
                    () = overtaken => return Ok(()),
                    // Getting the link back comes first.
                    () = host.alerts.lost.notified() => {
                        host.withdraw(LOST).await;
                        Some(Vec::new())
                    }
                };
                selection.scanned(Instant::now(), found.as_deref());
                Ok(())
            }
            Action::Recover(step) => {
                let problem = host.shared.status.borrow().problem.clone();
                warn!(?step, problem, silent, "recovering the module");
                host.withdraw("recovering the module").await;
                match step {
                    Step::Reconnect => modem.disconnect().await,
                    Step::RadioOff => modem.set_radio(false).await,
                    Step::Reset => modem.reset().await,
                    Step::PowerCycle => power_cycle(&config.power_cycle).await,
                }
            }
        }
    }
}

const LOST: &str = "the module reports that its link is lost";

impl Host<'_> {
    async fn bring_up(&mut self, mut bearer: Bearer, plmn: Plmn) -> std::io::Result<Link> {
        let radio = &self.shared.settings.radio;
        bearer.limit_mtu(radio.mtu);
        self.in_use = true;
        let Bearer {
            addresses,
            gateways,
            dns,
            pcscf,
            mtu,
        } = bearer;
        let device = self.interface.configure(&addresses, &gateways, mtu).await?;
        self.shared
            .point_to_point
            .store(device.is_point_to_point(), Ordering::Relaxed);
        let interface = radio.interface.clone();
        let link = Link {
            interface,
            addresses,
            dns,
            pcscf,
            mtu: device.mtu,
            epoch: 0,
        };
        Ok(self.shared.with_epoch(link, Some(plmn)))
    }

    async fn publish(&mut self, status: RadioStatus) {
        let down = status.link.is_none();
        self.shared.update(|old| *old = status);
        if down && self.in_use {
            self.interface.clear().await;
            self.in_use = false;
        }
    }

    async fn withdraw(&mut self, why: &str) {
        let status = self.shared.status.borrow().clone();
        if status.link.is_some() {
            self.publish(RadioStatus {
                link: None,
                problem: Some(why.into()),
                obstacle: Some(Obstacle::Starting),
                ..status
            })
            .await;
        }
    }

    /// Withdraws the link as soon as the module reports it lost, and says whether it did report.
    async fn heeding_losses<T>(&mut self, work: impl Future<Output = T>) -> (T, bool) {
        let mut work = pin!(work);
        let mut lost = false;
        loop {
            tokio::select! {
                biased;
                () = self.alerts.lost.notified() => {
                    lost = true;
                    self.withdraw(LOST).await;
                }
                outcome = &mut work => return (outcome, lost),
            }
        }
    }

    async fn wait(
        &mut self,
        time: Duration,
        silent: bool,
        mut requests: watch::Receiver<Option<Plmn>>,
    ) {
        let until = match time == self.shared.timing.poll {
            true => beat::next(time),
            false => Instant::now() + time,
        };
        let mut status = self.shared.status.subscribe();
        let silence_changed =
            async { drop(status.wait_for(|status| status.silent != silent).await) };
        tokio::select! {
            biased;
            () = self.alerts.lost.notified() => self.withdraw(LOST).await,
            () = self.alerts.changed.notified() => {}
            Ok(()) = requests.changed() => {}
            () = self.interface.changed() => {}
            () = silence_changed => {}
            () = sleep_until(until.into()) => {}
        }
    }
}

async fn power_cycle(command: &[String]) -> Result<(), Fault> {
    let Some((program, arguments)) = command.split_first() else {
        return Ok(());
    };
    let mut command = Command::new(program);
    // Not killed when the gateway stops: that could leave the module without power.
    command.args(arguments).stdin(Stdio::null());
    let run = async {
        let mut child = command.spawn()?;
        match timeout(POWER_CYCLE_TIME, child.wait()).await {
            Ok(status) => status,
            Err(elapsed) => child.start_kill().and(Err(elapsed.into())),
        }
    };
    let why = match run.await {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    warn!(program, why, "the power-cycle command failed");
    Err(Fault::Refused(format!(
        "the power-cycle command failed ({why})"
    )))
}
