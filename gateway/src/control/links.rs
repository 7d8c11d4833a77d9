//! Super-loose coupling (FIS 1.4.1.1.8): sessions that the gateway opens for a device.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use obapp_api::{CommunicationCategory, RemoteId, SessionCause, SessionOriginator};

use super::{
    Action, ClientKey, Control, PlaneOrder, Profile, Review, sessions::Session, timer::Timer,
};
use crate::{
    config::{self, Open},
    user_plane::{Flow, SessionKey},
};

/// The first pause after a failure; it doubles up to 32 times this.
const PAUSE: Duration = Duration::from_secs(1);
/// How often the counters are read within the idle time.
const READINGS: u32 = 4;

/// The user plane knows a link for good, so that it can hold a packet for it. Its key is also that
/// of each session that carries it.
pub(super) struct Link {
    pub profile: Arc<Profile>,
    pub config: config::Link,
    /// A packet is waiting.
    wanted: bool,
    failures: u32,
    /// The client whose server has asked for a pause, and the end of that.
    put_off: Option<(ClientKey, Instant)>,
    packets: u64,
    busy_at: Instant,
}

impl Control {
    pub(super) fn add_links(&mut self, profile: &Arc<Profile>) {
        let own = (self.links.values()).filter(|link| link.profile.app.name == profile.app.name);
        let known: Vec<_> = own.map(|link| link.config.clone()).collect();
        for config in profile.app.links.iter().filter(|it| !known.contains(it)) {
            let key = SessionKey(self.next_serial());
            let (local, remote) = (config.local, config.address);
            let flow = Flow::Host {
                local,
                remote,
                far: None,
            };
            self.act(Action::Plane(PlaneOrder::SetSession(key, vec![flow])));
            let link = Link {
                profile: profile.clone(),
                config: config.clone(),
                wanted: false,
                failures: 0,
                put_off: None,
                packets: 0,
                busy_at: self.now.instant,
            };
            self.links.insert(key, link);
        }
    }

    pub(super) fn on_packet_held(&mut self, key: SessionKey) {
        if self.sessions.get(key).is_none()
            && let Some(link) = self.links.get_mut(&key)
        {
            link.wanted = true;
            self.doubt(Review::Pool);
        }
    }

    pub(super) fn open_links(&mut self) {
        let due = self.links.iter().filter(|&(&key, link)| {
            (link.wanted || link.config.open == Open::Always) && self.sessions.get(key).is_none()
        });
        let sessions = due.filter_map(|(key, link)| {
            let seat = self.acting_seat(&link.profile).ok()?;
            let (client, by) = (self.serving_client(seat)?, link.put_off.map(|(by, _)| by));
            if self.is_paused(Timer::LinkPause(*key), by, client) {
                return None;
            }
            let remote = RemoteId::lossy(&link.config.remote);
            let (originator, category) =
                (SessionOriginator::Local, CommunicationCategory::DataBasic);
            let mut session = Session::new(&link.profile, seat, originator, remote, category);
            session.local = Some(link.config.local);
            Some((*key, session))
        });
        for (key, session) in sessions.collect::<Vec<_>>() {
            if let Some(link) = self.links.get_mut(&key) {
                (link.wanted, link.put_off) = (false, None);
            }
            self.timers.stop(Timer::LinkPause(key));
            match self.make_room(&session.profile, session.qos.priority) {
                Ok(()) => self.start_opening(key, session),
                Err(_) => self.on_link_closed(key, false),
            }
        }
    }

    pub(super) fn on_link_opened(&mut self, key: SessionKey) {
        if let Some(link) = self.links.get_mut(&key) {
            (link.failures, link.busy_at) = (0, self.now.instant);
            if let Open::OnDemand { idle } = link.config.open {
                self.start_timer(Timer::LinkIdle(key), idle / READINGS);
            }
        }
    }

    pub(super) fn put_off_link(&mut self, key: SessionKey, by: ClientKey, pause: Duration) {
        if let Some(link) = self.links.get_mut(&key) {
            link.put_off = (!pause.is_zero()).then(|| (by, self.now.instant + pause));
        }
    }

    pub(super) fn on_link_closed(&mut self, key: SessionKey, was_open: bool) {
        let Some(link) = self.links.get_mut(&key) else {
            return;
        };
        self.timers.stop(Timer::LinkIdle(key));
        if !was_open || link.config.open == Open::Always {
            let now = self.now.instant;
            let asked = (link.put_off).map_or(Duration::ZERO, |(_, end)| {
                end.saturating_duration_since(now)
            });
            let pause = asked + PAUSE * (1 << link.failures.min(5));
            link.failures = link.failures.saturating_add(1);
            self.start_pause(Timer::LinkPause(key), pause);
        }
    }

    pub(super) fn on_link_measured(&mut self, key: SessionKey, packets: u64) {
        let (Some(link), Some(_)) = (self.links.get_mut(&key), self.sessions.get(key)) else {
            return;
        };
        let Open::OnDemand { idle } = link.config.open else {
            return;
        };
        if std::mem::replace(&mut link.packets, packets) != packets {
            link.busy_at = self.now.instant;
        }
        if self.now.instant.duration_since(link.busy_at) >= idle {
            self.close(key, SessionCause::LocalReleased, "the link is idle");
        } else {
            self.start_timer(Timer::LinkIdle(key), idle / READINGS);
        }
    }
}
