//! What the gateway tells systemd, if that has started it.

use sd_notify::NotifyState;
use tokio::{sync::mpsc, time::sleep};
use tracing::{debug, error};

use super::socket::{self, Call};

/// How often the watchdog is fed within its time.
const FEEDS: u32 = 4;

pub fn ready() {
    notify(&[NotifyState::Ready]);
}

/// To be followed by [`ready`], whatever the outcome.
pub fn reloading() {
    // `Type=notify-reload` pairs the notice with its signal by this time.
    let time = NotifyState::monotonic_usec_now().ok();
    let states: Vec<_> = [NotifyState::Reloading].into_iter().chain(time).collect();
    notify(&states);
}

pub fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("Stopping")]);
}

/// The line that `systemctl status` shows.
pub fn status(line: &str) {
    notify(&[NotifyState::Status(line)]);
}

/// Feeds the watchdog, if there is one, for as long as control and the user plane answer.
pub async fn feed_watchdog(calls: mpsc::Sender<Call>) {
    let Some(time) = sd_notify::watchdog_enabled() else {
        return;
    };
    loop {
        match socket::check_health(&calls).await {
            Ok(()) => notify(&[NotifyState::Watchdog]),
            Err(_) if calls.is_closed() => return,
            Err(why) => error!(%why, "the watchdog is not fed"),
        }
        sleep(time / FEEDS).await;
    }
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        debug!(%error, "cannot notify systemd");
    }
}
