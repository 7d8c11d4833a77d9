//! The radios: 5G modules and fixed uplinks, each brought up, routed and supervised on its own.
//!
//! Three things run side by side for each radio, so that a module which takes minutes over a
//! command delays neither of the others: its driver (`fixed`, or `cellular` over `at` or
//! `manager`), the `liveness` check, and the reporting of its status.

mod at;
mod cellular;
mod fixed;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod interface;
mod liveness;
mod manager;
mod modem;
mod pin;
mod probe;
mod selection;
mod shared;
mod status;
mod supervisor;
mod table;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tracing::{Instrument, info_span, warn};

use crate::config::{self, Plmn, RadioKind, RadioName};
use crate::recorder::{AtLog, Recorder};
use crate::user_plane::Heard;
use interface::Interface;
use modem::Alerts;
use shared::{Shared, Timing};
pub use status::{Link, Ncgi, Obstacle, RadioStatus, Signal, Watch};

/// All that a radio needs to start.
#[derive(Clone, Debug)]
pub struct Settings {
    pub radio: config::Radio,
    /// Where refused PINs are remembered.
    pub state_dir: PathBuf,
    /// How long a radio that carries sessions may go unheard before it counts as silent.
    pub silence: Duration,
    /// When a tunnel datagram last came. While they come, no probe is sent.
    pub heard: Arc<Heard>,
    /// The network to select first.
    pub initial: Option<Plmn>,
    pub recorder: Recorder,
}

/// Starts a radio on a task of its own.
///
/// Each change of status is sent to `events`. While that queue is full, changes merge into the
/// newest; a link that went and came back meanwhile shows in its epoch.
pub fn start(settings: Settings, events: mpsc::Sender<(RadioName, RadioStatus)>) -> RadioHandle {
    start_with(settings, events, Timing::default(), None)
}

/// Commands a radio. Dropping it stops the radio too.
#[derive(Debug)]
pub struct RadioHandle {
    asked: watch::Sender<Option<Plmn>>,
    watch: watch::Sender<Option<Watch>>,
    silence: watch::Sender<Duration>,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl RadioHandle {
    /// Goes to this network, or failing that takes what coverage there is. Asking again after a
    /// failure leaves a working bearer alone unless a scan finds the network.
    pub fn select(&self, plmn: Plmn) {
        self.asked.send_replace(Some(plmn));
    }

    /// Starts the liveness check, or changes it.
    pub fn watch(&self, watch: Watch) {
        self.watch.send_replace(Some(watch));
    }

    /// Changes [`Settings::silence`].
    pub fn set_silence(&self, silence: Duration) {
        (self.silence).send_if_modified(|old| std::mem::replace(old, silence) != silence);
    }

    /// Removes the radio's addresses, routes and rules. The module keeps its bearer, for the next
    /// start to adopt.
    pub async fn stop(self) {
        drop(self.stop);
        if let Err(error) = self.task.await {
            warn!(%error, "a radio did not stop cleanly");
        }
    }
}

/// `bus` is the address of the D-Bus on which ModemManager is, if not the system's.
fn start_with(
    settings: Settings,
    events: mpsc::Sender<(RadioName, RadioStatus)>,
    timing: Timing,
    bus: Option<String>,
) -> RadioHandle {
    let (asked, requests) = watch::channel(settings.initial);
    let (watch, watched) = watch::channel(None);
    let (silence, silences) = watch::channel(settings.silence);
    let (stop, stopped) = oneshot::channel();
    let span = info_span!("radio", name = %settings.radio.name);
    let shared = Shared::new(settings, timing, watched);
    let run = async move {
        let mut interface = Interface::new(&shared.settings.radio);
        tokio::select! {
            _ = stopped => {}
            () = shared.report(events) => {}
            () = liveness::run(&shared, silences) => {}
            () = drive(&shared, &mut interface, requests, bus) => {}
        }
        interface.clear().await;
    };
    let task = tokio::spawn(run.instrument(span));
    RadioHandle {
        asked,
        watch,
        silence,
        stop,
        task,
    }
}

async fn drive(
    shared: &Shared,
    interface: &mut Interface,
    requests: watch::Receiver<Option<Plmn>>,
    bus: Option<String>,
) {
    let radio = &shared.settings.radio;
    let alerts = Arc::new(Alerts::default());
    let log = AtLog::new(&shared.settings.recorder, &radio.name);
    match &radio.kind {
        RadioKind::Fixed { gateways, dns } => {
            fixed::run(shared, interface, requests, gateways, dns).await;
        }
        RadioKind::At { port, modem } => {
            let driver = at::Driver::new(port, modem, &alerts, shared.timing, log);
            cellular::run(shared, interface, requests, modem, &alerts, driver).await;
        }
        RadioKind::ModemManager {
            device,
            port,
            modem,
        } => {
            let place = manager::Place {
                bus,
                device: device.clone(),
                interface: radio.interface.clone(),
            };
            let driver =
                manager::Driver::new(place, port.as_ref(), modem, &alerts, shared.timing, log);
            cellular::run(shared, interface, requests, modem, &alerts, driver).await;
        }
    }
}
