//! What the gateway tells systemd, if that has started it.

use std::{
    env, io,
    sync::{
        LazyLock,
        mpsc::{SyncSender, sync_channel},
    },
    thread,
};

use sd_notify::NotifyState;
use tokio::{sync::mpsc, time::sleep};
use tracing::{debug, error};

use super::socket::{self, Call};

/// How often the watchdog is fed within its time.
const FEEDS: u32 = 4;
/// Notices that systemd has yet to take. Further ones are dropped.
const BACKLOG: usize = 64;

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
    static COURIER: LazyLock<Option<Courier>> = LazyLock::new(|| {
        env::var_os("NOTIFY_SOCKET")?;
        Courier::start(|notice| sd_notify::notify(&[NotifyState::Custom(notice)]))
            .inspect_err(|error| error!(%error, "systemd will not be notified"))
            .ok()
    });
    if let Some(courier) = &*COURIER {
        courier.post(states);
    }
}

/// Sends on a thread of its own, since a send waits for as long as systemd's socket is full.
struct Courier(SyncSender<String>);

impl Courier {
    fn start(send: impl Fn(&str) -> io::Result<()> + Send + 'static) -> io::Result<Self> {
        let (sender, notices) = sync_channel::<String>(BACKLOG);
        thread::Builder::new()
            .name("notify".into())
            .spawn(move || {
                for notice in notices {
                    if let Err(error) = send(&notice) {
                        debug!(%error, "cannot notify systemd");
                    }
                }
            })?;
        Ok(Self(sender))
    }

    fn post(&self, states: &[NotifyState<'_>]) {
        let lines: Vec<_> = states.iter().map(ToString::to_string).collect();
        if self.0.try_send(lines.join("\n")).is_err() {
            debug!("systemd takes no notices");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use super::*;

    #[test]
    fn a_systemd_that_stalls_holds_nobody_up_and_then_gets_the_notices_in_order() {
        let (ours, systemd) = UnixDatagram::pair().unwrap();
        let courier = Courier::start(move |notice| ours.send(notice.as_bytes()).map(drop)).unwrap();

        courier.post(&[NotifyState::Ready, NotifyState::Status("Up")]);
        // Far more than a socket holds.
        (0..100_000).for_each(|_| courier.post(&[NotifyState::Watchdog]));

        let mut buffer = [0; 64];
        for expected in ["READY=1\nSTATUS=Up", "WATCHDOG=1"] {
            let length = systemd.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..length], expected.as_bytes());
        }
    }
}
