//! A new configuration in a running gateway. What it does not concern is not touched.

use std::{collections::BTreeMap, mem, sync::Arc};

use mcx_client::Status;
use obapp_api::{DynamicId, Event, SessionCause, UpcomingDeregistration};

use super::{
    Action, ClientKey, Control, PlaneOrder, Profile, Review,
    api::CertificateNames,
    clients::Client,
    seats::Occupant,
    sessions::{Phase, Session},
    timer::Timer,
};
use crate::{
    config::{AppName, Application, Config, Coupling, Link, Permission},
    naming::{Direction, check_access},
};

impl Control {
    /// Each binding, with the certificate that last opened its stream.
    pub fn certificates(&self) -> impl Iterator<Item = (DynamicId, &AppName, &CertificateNames)> {
        let bindings = self.bindings.iter();
        bindings.map(|(id, binding)| (*id, &binding.profile.app.name, &binding.certificate))
    }

    /// `config` differs in nothing that [`Changes`](crate::config::Changes) says needs a restart.
    pub(super) fn reload(&mut self, config: Arc<Config>) {
        let old = mem::replace(&mut self.config, config.clone());
        self.borders.revise(&config);
        // All that ends comes first: its addresses and users may pass to another application.
        let mut kept = BTreeMap::new();
        let profiles = self.apps.values().map(|app| app.profile.clone());
        for profile in profiles.collect::<Vec<_>>() {
            let name = &profile.app.name;
            let successor = (config.applications.get(name))
                .filter(|app| is_same_application(&profile.app, app))
                .and_then(|app| {
                    let category = config.categories.get(&app.category)?.clone();
                    let app = app.clone();
                    Some(Arc::new(Profile { app, category }))
                });
            match successor {
                Some(successor) => {
                    self.withdraw(&profile, &successor.app);
                    kept.insert(name.clone(), successor);
                }
                None if config.applications.contains_key(name) => {
                    self.remove_app(&profile, "the application's configuration has changed");
                }
                None => self.remove_app(&profile, "the application is no longer configured"),
            }
        }
        self.mark_outdated_clients(&old, &kept);
        self.swap_profiles(&kept);
        for (name, app) in &config.applications {
            match kept.get(name) {
                Some(profile) => self.add_links(profile),
                None => self.add_app(app),
            }
        }
        self.forget_outdated_losses();
        self.doubt(Review::Sessions);
    }

    /// A failure that came of the wrong time need not wait out its pause.
    pub(super) fn on_clock_set(&mut self) {
        let failing = self.clients.iter().filter(|(_, client)| is_failing(client));
        self.outdated.extend(failing.map(|(key, _)| *key));
        self.doubt(Review::Pool);
    }

    /// Retires each outdated client once that costs no session. Its seat then starts a new one.
    pub(super) fn replace_outdated_clients(&mut self) {
        for key in mem::take(&mut self.outdated) {
            match self.clients.get(&key).filter(|client| !client.stopping) {
                Some(client) if client.legs == 0 || is_failing(client) => self.retire(key),
                Some(_) => _ = self.outdated.insert(key),
                None => {}
            }
        }
    }

    fn remove_app(&mut self, profile: &Profile, why: &str) {
        self.close_sessions(profile, why, |_| true);
        if let Some(id) = self.apps.get(&profile.app.name).and_then(|app| app.binding) {
            let notice = UpcomingDeregistration::new(0);
            self.notify(id, Event::UpcomingDeregistration(notice));
            self.unbind(id, why);
        }
        self.remove_links(profile, &[]);
        let app = self.apps.remove(&profile.app.name);
        if let Some(seat) = app.and_then(|app| self.seats.get_mut(&app.equipment?)) {
            seat.occupant = Occupant::Nobody;
        }
    }

    /// Ends what the application has, but may no longer have.
    fn withdraw(&mut self, profile: &Profile, new: &Application) {
        let old = &profile.app;
        self.remove_links(profile, &new.links);
        if !new.may.contains(&Permission::LogIn) {
            self.dismiss_driver(profile, "the application may no longer log anybody in");
        }
        let is_gone = |address| !new.addresses.contains(&address);
        // A session that the gateway has answered itself holds an address of each family.
        let answers_for_less = old.coupling == Coupling::SuperLoose
            && (old.network != new.network || old.addresses.iter().copied().any(is_gone));
        let why = "the session's address is no longer the application's";
        self.close_sessions(profile, why, |session| {
            let lost = |local| old.addresses.contains(&local) && is_gone(local);
            session.local.is_some_and(lost) || (answers_for_less && !session.is_outgoing())
        });
        if old.access != new.access {
            let why = "the application's access rules no longer allow the session";
            self.close_sessions(profile, why, |session| is_denied(session, new));
        }
    }

    fn close_sessions(&mut self, profile: &Profile, why: &str, ends: impl Fn(&Session) -> bool) {
        for key in self.sessions_of(profile) {
            if self.sessions.get(key).is_some_and(&ends) {
                self.close(key, SessionCause::LocalReleased, why);
            }
        }
    }

    fn remove_links(&mut self, profile: &Profile, except: &[Link]) {
        let gone = self.links.iter().filter(|(_, link)| {
            link.profile.app.name == profile.app.name && !except.contains(&link.config)
        });
        for key in gone.map(|(key, _)| *key).collect::<Vec<_>>() {
            let why = "the link is no longer configured";
            self.close(key, SessionCause::LocalReleased, why);
            self.links.remove(&key);
            self.timers.stop(Timer::LinkPause(key));
            self.act(Action::Plane(PlaneOrder::RemoveSession(key)));
        }
    }

    /// A client keeps the settings with which it started.
    fn mark_outdated_clients(&mut self, old: &Config, kept: &BTreeMap<AppName, Arc<Profile>>) {
        let live = self.clients.iter().filter(|(_, client)| !client.stopping);
        for key in live.map(|(key, _)| *key).collect::<Vec<_>>() {
            match self.is_current(key, old, kept) {
                Some(true) => {}
                Some(false) => _ = self.outdated.insert(key),
                None => self.remove_user(key),
            }
        }
    }

    /// A far end need not let another user carry a session on, so they end here with their cause.
    fn remove_user(&mut self, client: ClientKey) {
        let carried = self.legs.values().filter(|leg| leg.client == client);
        for key in carried.map(|leg| leg.session).collect::<Vec<_>>() {
            let why = "the session's MC user is no longer configured";
            self.close(key, SessionCause::LocalReleased, why);
        }
        self.retire(client);
    }

    /// `None` if the client's user is gone.
    fn is_current(
        &self,
        key: ClientKey,
        old: &Config,
        kept: &BTreeMap<AppName, Arc<Profile>>,
    ) -> Option<bool> {
        let (client, new) = (self.clients.get(&key)?, &self.config);
        let seat = self.seats.get(&client.seat)?;
        let users = match seat.occupant {
            Occupant::Equipment => &kept.get(&client.profile.app.name)?.app.users,
            _ => &seat.users,
        };
        let user = users.iter().find(|user| user.mc_id == client.mc_id)?;
        let same_servers = [&client.domain, &user.domain].into_iter().all(|name| {
            let both = old.domains.get(name).zip(new.domains.get(name));
            both.is_some_and(|(old, new)| old.has_same_servers(new))
        });
        let timers = |config: &Config| (config.timers.registration, config.timers.session_expires);
        Some(same_servers && seat.users.contains(user) && timers(old) == timers(new))
    }

    fn swap_profiles(&mut self, kept: &BTreeMap<AppName, Arc<Profile>>) {
        let swap = |profile: &mut Arc<Profile>| {
            if let Some(new) = kept.get(&profile.app.name) {
                *profile = new.clone();
            }
        };
        (self.apps.values_mut()).for_each(|app| swap(&mut app.profile));
        (self.bindings.values_mut()).for_each(|binding| swap(&mut binding.profile));
        (self.clients.values_mut()).for_each(|client| swap(&mut client.profile));
        (self.links.values_mut()).for_each(|link| swap(&mut link.profile));
        for seat in self.seats.values_mut() {
            swap(&mut seat.profile);
            if seat.occupant == Occupant::Equipment {
                seat.users = seat.profile.app.users.clone();
            }
        }
        for key in self.sessions.keys() {
            if let Some(session) = self.sessions.get_mut(key) {
                swap(&mut session.profile);
            }
        }
    }
}

/// Whether a binding and a seat that were made for `old` would be made the same for `new`.
fn is_same_application(old: &Application, new: &Application) -> bool {
    let home = |app: &Application| app.users.first().map(|user| user.domain.clone());
    old.static_id == new.static_id
        && old.certificate_name == new.certificate_name
        && old.category == new.category
        && (old.coupling, old.kind) == (new.coupling, new.kind)
        && home(old) == home(new)
}

/// One that is still opening is checked when its answer comes.
fn is_denied(session: &Session, app: &Application) -> bool {
    let direction = match session.is_outgoing() {
        true => Direction::Outgoing,
        false => Direction::Incoming,
    };
    let (peer, own) = ((&session.peer).into(), session.own_alias.as_ref());
    session.phase != Phase::Opening && check_access(&app.access, direction, peer, own).is_err()
}

fn is_failing(client: &Client) -> bool {
    matches!(client.status, Status::Failing { .. })
}
