//! One gateway: its `Control`, and a runtime that carries out and records each action.

use std::{collections::BTreeMap, sync::Arc};

use obapp_api::SessionId;
use rand::{SeedableRng, rngs::SmallRng};

use super::{End, Sim, applications::Applications, plane::Plane, radios::Radio};
use crate::{
    config::Config,
    control::{Action, Control, Input, Now, Saved, SessionView, Status, Ticket, api::Answer},
    host::Forwarding,
    user_plane::{Counters, SessionKey},
};

pub struct Gateway {
    pub control: Control,
    pub config: Arc<Config>,
    pub apps: Applications,
    pub plane: Plane,
    pub replies: BTreeMap<Ticket, Answer>,
    pub forwarding: Vec<Forwarding>,
    pub saved: Saved,
    /// Every action in its `Debug` form, once a scenario has set this.
    pub journal: Option<Vec<String>>,
    pub(super) radios: Vec<Radio>,
    tickets: u64,
}

impl Gateway {
    pub(super) fn new(config: Arc<Config>, saved: Saved, now: Now) -> Self {
        let mut control = Control::new(config.clone(), saved.clone(), now);
        control.dice = SmallRng::seed_from_u64(0);
        Self {
            control,
            radios: config
                .radios_in_order()
                .into_iter()
                .map(Radio::new)
                .collect(),
            config,
            apps: Applications::default(),
            plane: Plane::default(),
            replies: BTreeMap::new(),
            forwarding: Vec::new(),
            saved,
            journal: None,
            tickets: 0,
        }
    }

    pub fn status(&self) -> Status {
        self.control.status(Counters::default())
    }

    pub fn serving(&self) -> &str {
        self.control.transition.serving.as_str()
    }

    /// The domain of each of the application's clients, oldest first.
    pub fn domains_of(&self, app: &str) -> Vec<&str> {
        (self.control.clients.values())
            .filter(|client| client.profile.app.name.as_str() == app)
            .map(|client| client.domain.as_str())
            .collect()
    }

    #[track_caller]
    pub fn session(&self, id: SessionId) -> SessionView {
        let mut sessions = self.status().sessions.into_iter();
        let found = sessions.find(|session| session.session_id == id);
        found.unwrap_or_else(|| panic!("the session has ended: {:?}", self.apps.end_of(id)))
    }

    /// The domain and the radio that carry a session, as in `home/radio0`.
    #[track_caller]
    pub fn way_of(&self, id: SessionId) -> String {
        let session = self.session(id);
        format!("{}/{}", session.domain.unwrap(), session.radio.unwrap())
    }

    pub fn key_of(&self, id: SessionId) -> Option<SessionKey> {
        let mut sessions = self.control.sessions.iter();
        sessions.find_map(|(key, session)| (session.id == id).then_some(key))
    }

    /// The place in the journal of the first action that mentions `text`.
    #[track_caller]
    pub fn first(&self, text: &str) -> usize {
        let journal = self.journal.as_ref().unwrap();
        let place = journal.iter().position(|action| action.contains(text));
        place.unwrap_or_else(|| panic!("no {text} in {journal:#?}"))
    }

    pub fn count(&self, text: &str) -> usize {
        let journal = self.journal.iter().flatten();
        journal.filter(|action| action.contains(text)).count()
    }

    pub(super) fn ticket(&mut self) -> Ticket {
        self.tickets += 1;
        Ticket(self.tickets)
    }

    #[track_caller]
    pub(super) fn assert_idle(&self) {
        let (control, status) = (&self.control, self.status());
        assert!(status.sessions.is_empty(), "{status:#?}");
        assert!(control.sessions.is_empty() && control.addresses.is_empty());
        assert!(control.legs.is_empty() && control.pending.is_empty());
        assert!(control.apps.values().all(|app| app.sessions.is_empty()));
        assert!(control.radios.values().all(|radio| radio.legs == 0));
        for client in control.clients.values() {
            let domain = &client.domain;
            assert!(client.legs == 0 && client.is_ready(), "{status:#?}");
            assert!(!control.travels(&client.profile) || *domain == status.serving_domain);
        }
        assert_eq!(control.poll_timeout(), None, "{:?}", control.timers);
        assert!(self.plane.sockets.is_empty());
        assert!(self.plane.sessions.keys().eq(control.links.keys()));
        assert_eq!(self.replies.len() as u64, self.tickets, "a reply is owed");
        self.apps.assert_nothing_is_owed();
    }
}

impl Sim {
    pub(super) fn carry_out(&mut self, end: End) {
        while let Some(action) = self.gateways[end].control.poll_action() {
            if let Some(journal) = &mut self.gateways[end].journal {
                journal.push(format!("{action:?}"));
            }
            if let Some(input) = self.perform(end, action) {
                let now = self.now();
                self.gateways[end].control.handle(input, now);
            }
        }
        self.look_for_gaps();
    }

    fn perform(&mut self, end: End, action: Action) -> Option<Input> {
        let gateway = &mut self.gateways[end];
        match action {
            Action::Reply(ticket, answer) => {
                gateway.apps.on_reply(ticket, &answer);
                let earlier = gateway.replies.insert(ticket, answer);
                assert_eq!(earlier, None, "a second reply");
            }
            Action::OpenEvents(binding) => gateway.apps.open_events(binding),
            Action::CloseEvents(binding) => gateway.apps.close_events(binding),
            Action::Notify(binding, event) => self.notify(end, binding, event),
            Action::StartClient(key, config) => self.start_client((end, key), &config),
            Action::Client(key, order) => return self.order_client((end, key), order),
            Action::Plane(order) => gateway.plane.obey(order),
            Action::Measure(key) => return Some(Input::Measured(key, gateway.plane.packets)),
            Action::SelectPlmn(radio, plmn) => self.select(&radio, plmn),
            Action::Watch(..) | Action::Note(..) => {}
            Action::Forward(open) => gateway.forwarding = open,
            Action::Save(saved) => gateway.saved = saved,
        }
        None
    }
}
