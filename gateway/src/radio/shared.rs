//! What the parts of one radio have in common: its settings, its times and its status.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tracing::info;

use super::{Link, RadioStatus, Settings, Watch};
use crate::config::{Plmn, RadioName};

pub struct Shared {
    pub settings: Settings,
    pub timing: Timing,
    pub watch: watch::Receiver<Option<Watch>>,
    pub status: watch::Sender<RadioStatus>,
    /// The interface has no neighbours, so "host unreachable" can only come from the network.
    pub point_to_point: AtomicBool,
}

/// Every time that the configuration does not set. docs/radios.md repeats the defaults.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// Between looks at a radio that is up, in case it fails to report a change.
    pub poll: Duration,
    /// Before something that failed is tried again; doubles up to `poll`.
    pub retry: Duration,
    /// For the answer to a command that does not involve the network.
    pub answer: Duration,
    /// Trouble lasts this long before each recovery step; doubles with each round of steps.
    pub patience: Duration,
    /// The most that any back-off grows to.
    pub longest_wait: Duration,
    /// A link that has worked this long starts recovery from the first step again.
    pub stable: Duration,
    /// A chosen network may be missing this long before any other is taken.
    pub grace: Duration,
    /// Before a network that was not found is looked for again; doubles.
    pub rescan: Duration,
    /// Between probes of a radio that carries no session.
    pub idle_probe: Duration,
    /// Such a radio is silent after probes have gone unanswered this long.
    pub idle_silence: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            poll: Duration::from_secs(5),
            retry: Duration::from_millis(250),
            answer: Duration::from_secs(5),
            patience: Duration::from_secs(20),
            longest_wait: Duration::from_secs(15 * 60),
            stable: Duration::from_secs(60),
            grace: Duration::from_secs(5),
            rescan: Duration::from_secs(30),
            idle_probe: Duration::from_secs(30),
            idle_silence: Duration::from_secs(5),
        }
    }
}

impl Timing {
    pub fn backed_off(&self, first: Duration, doublings: u32) -> Duration {
        first
            .saturating_mul(2u32.saturating_pow(doublings))
            .min(self.longest_wait)
    }
}

impl Shared {
    pub fn new(settings: Settings, timing: Timing, watch: watch::Receiver<Option<Watch>>) -> Self {
        Self {
            settings,
            timing,
            watch,
            status: watch::Sender::default(),
            point_to_point: AtomicBool::new(false),
        }
    }

    pub fn update(&self, change: impl FnOnce(&mut RadioStatus)) {
        self.status.send_if_modified(|status| {
            let before = status.clone();
            change(status);
            *status != before
        });
    }

    pub fn is_urgent(&self) -> bool {
        self.watch
            .borrow()
            .as_ref()
            .is_some_and(|watch| watch.urgent)
    }

    /// Gives a link the epoch of the one now reported if it continues that one, else a new epoch.
    pub fn with_epoch(&self, link: Link, plmn: Option<Plmn>) -> Link {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let status = self.status.borrow();
        let epoch = match &status.link {
            Some(old) if old.addresses == link.addresses && status.plmn == plmn => old.epoch,
            _ => NEXT.fetch_add(1, Ordering::Relaxed),
        };
        Link { epoch, ..link }
    }

    /// Sends each change of status, until nobody listens.
    pub async fn report(&self, events: mpsc::Sender<(RadioName, RadioStatus)>) {
        let mut changes = self.status.subscribe();
        let mut sent = RadioStatus::default();
        while let Ok(room) = events.reserve().await {
            let mut status = changes.borrow_and_update().clone();
            // Silence outlives a bearer, so that the next has to prove itself.
            status.silent &= status.link.is_some();
            if status.silent && status.problem.is_none() {
                status.problem = Some("connected, but nothing is received".into());
            }
            if status == sent {
                drop(room);
            } else {
                log_change(&sent, &status);
                sent = status.clone();
                room.send((self.settings.radio.name.clone(), status));
            }
            if changes.changed().await.is_err() {
                return;
            }
        }
    }
}

fn log_change(old: &RadioStatus, new: &RadioStatus) {
    if (&old.link, &old.problem) == (&new.link, &new.problem) {
        return;
    }
    match (&new.link, &new.problem) {
        (link, Some(problem)) => info!(link = link.is_some(), problem, "radio not in order"),
        (Some(link), None) => {
            let plmn = new.plmn.map(tracing::field::display);
            info!(plmn, addresses = ?link.addresses, mtu = link.mtu, "radio up");
        }
        (None, None) => {}
    }
}
