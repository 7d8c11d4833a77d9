//! A snapshot of the gateway, with the reason for all that is not ready.
//!
//! Its JSON form is what `frmcs-gateway status --json` prints: fields may be added, never renamed.

use std::{collections::BTreeMap, net::IpAddr};

use obapp_api::{AliasState, SessionId};
use serde::{Deserialize, Serialize};

use super::{
    ClientKey, Control, Progress,
    aliases::wire_state,
    clients::Client,
    radios::Radio,
    sessions::{Phase, Session},
};
use crate::{
    config::{AppName, DomainName, Plmn, RadioName},
    naming::TrainData,
    radio::Obstacle,
    user_plane::{Counters, DropReason, Traffic},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// Every radio is up and every client is ready.
    pub ready: bool,
    pub serving_domain: DomainName,
    pub target_domain: Option<DomainName>,
    pub train_data: TrainData,
    pub radios: Vec<RadioView>,
    pub clients: Vec<ClientView>,
    pub bindings: Vec<BindingView>,
    pub sessions: Vec<SessionView>,
    pub counters: CountersView,
    /// Present if a source is configured.
    pub location: Option<crate::location::Status>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RadioView {
    pub name: RadioName,
    pub up: bool,
    pub plmn: Option<Plmn>,
    pub domain: Option<DomainName>,
    pub addresses: Vec<IpAddr>,
    pub mtu: Option<u16>,
    pub cell: Option<String>,
    pub signal: String,
    pub rsrp_dbm: Option<i16>,
    pub rsrq_db: Option<i16>,
    pub sinr_db: Option<i16>,
    pub signal_percent: Option<u8>,
    /// Tunnel sockets.
    pub legs: usize,
    /// The kind of `problem`.
    pub obstacle: Option<Obstacle>,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClientView {
    pub application: AppName,
    pub mc_id: String,
    pub mcdata_id: Option<String>,
    pub domain: DomainName,
    pub radio: Option<RadioName>,
    pub ready: bool,
    pub aliases: BTreeMap<String, AliasState>,
    /// Its user belongs to another domain, and so migrates.
    pub visiting: bool,
    /// Where `problem` lies.
    pub progress: Option<Progress>,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BindingView {
    pub application: AppName,
    pub static_id: String,
    pub stream_open: bool,
    pub available: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SessionView {
    pub session_id: SessionId,
    pub application: AppName,
    pub remote_id: String,
    pub outgoing: bool,
    pub state: SessionState,
    pub local: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    pub priority: Option<u32>,
    pub domain: Option<DomainName>,
    pub radio: Option<RadioName>,
    /// More than one while it moves.
    pub legs: usize,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum SessionState {
    Opening,
    Offered,
    Open,
    /// Open, but with no working leg.
    Suspended,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CountersView {
    #[serde(flatten)]
    pub traffic: Traffic,
    pub dropped: BTreeMap<DropReason, u64>,
}

impl SessionState {
    pub const ALL: [Self; 4] = [Self::Opening, Self::Offered, Self::Open, Self::Suspended];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Opening => "opening",
            Self::Offered => "offered",
            Self::Open => "open",
            Self::Suspended => "suspended",
        }
    }
}

impl Control {
    /// Leaves `location` to the one who knows it.
    pub fn status(&self, counters: Counters) -> Status {
        let (radios, clients) = (self.radio_views(), self.client_views());
        let bindings = self.bindings.values().map(|binding| BindingView {
            application: binding.profile.app.name.clone(),
            static_id: binding.profile.app.static_id.to_string(),
            stream_open: binding.stream.is_some(),
            available: binding.available == Some(true),
        });
        let mut bindings: Vec<_> = bindings.collect();
        bindings.sort_by(|a, b| a.application.cmp(&b.application));
        let sessions = self.sessions.iter().map(|(key, session)| {
            self.session_view(
                session,
                counters.sessions.get(&key).copied().unwrap_or_default(),
            )
        });
        Status {
            ready: !self.stopping
                && radios.iter().all(|radio| radio.up)
                && clients.iter().all(|client| client.ready),
            serving_domain: self.transition.serving.clone(),
            target_domain: self.transition.target().cloned(),
            train_data: self.train.clone(),
            radios,
            clients,
            bindings,
            sessions: sessions.collect(),
            counters: CountersView {
                traffic: counters.total,
                dropped: counters.drops,
            },
            location: None,
        }
    }

    pub fn radio_views(&self) -> Vec<RadioView> {
        let mut radios: Vec<_> = self.radios.iter().collect();
        radios.sort_by_key(|(_, radio)| radio.index);
        let views = (radios.into_iter()).map(|(name, radio)| self.radio_view(name, radio));
        views.collect()
    }

    pub fn client_views(&self) -> Vec<ClientView> {
        let views = (self.clients.iter()).map(|(key, client)| self.client_view(*key, client));
        views.collect()
    }

    fn radio_view(&self, name: &RadioName, radio: &Radio) -> RadioView {
        let status = &radio.status;
        let unexplained = match status.silent {
            true => "nothing comes back through it",
            false => "it is starting",
        };
        RadioView {
            name: name.clone(),
            up: radio.works(),
            plmn: status.plmn,
            domain: self.domain_of(radio).cloned(),
            addresses: status
                .link
                .as_ref()
                .map(|link| link.addresses.clone())
                .unwrap_or_default(),
            mtu: status.link.as_ref().map(|link| link.mtu),
            cell: status.cell.map(|cell| cell.to_string()),
            signal: status.signal.to_string(),
            rsrp_dbm: status.signal.rsrp_dbm,
            rsrq_db: status.signal.rsrq_db,
            sinr_db: status.signal.sinr_db,
            signal_percent: status.signal.percent,
            legs: radio.legs,
            obstacle: (status.obstacle)
                .or(status.silent.then_some(Obstacle::Silent))
                .or(status.link.is_none().then_some(Obstacle::Starting)),
            problem: status
                .problem
                .clone()
                .or((!radio.works()).then(|| unexplained.into())),
        }
    }

    fn client_view(&self, key: ClientKey, client: &Client) -> ClientView {
        let aliases = client.aliases.iter();
        let problem = self.client_problem(key);
        ClientView {
            application: client.profile.app.name.clone(),
            mc_id: client.mc_id.to_string(),
            mcdata_id: client.mcdata_id.as_ref().map(ToString::to_string),
            domain: client.domain.clone(),
            radio: client.bearer.as_ref().map(|bearer| bearer.radio.clone()),
            ready: problem.is_none(),
            visiting: *self.home_of(client) != client.domain,
            progress: self.progress(client),
            aliases: aliases
                .map(|(alias, state)| (alias.to_string(), wire_state(state)))
                .collect(),
            problem,
        }
    }

    fn session_view(&self, session: &Session, traffic: Traffic) -> SessionView {
        let leg = session
            .active
            .or(session.next)
            .and_then(|call| self.legs.get(&call));
        let client = leg.and_then(|leg| self.clients.get(&leg.client));
        let state = match session.phase {
            Phase::Opening => SessionState::Opening,
            Phase::Offered => SessionState::Offered,
            Phase::Open if self.is_carried(session) => SessionState::Open,
            Phase::Open => SessionState::Suspended,
        };
        let unavailable =
            state != SessionState::Open && self.serving_client(session.seat).is_none();
        SessionView {
            session_id: session.id,
            application: session.profile.app.name.clone(),
            remote_id: session.remote_id.to_string(),
            outgoing: session.is_outgoing(),
            state,
            local: session.local,
            destination: session.destination,
            priority: session.priority,
            domain: client.map(|client| client.domain.clone()),
            radio: leg.map(|leg| leg.bearer.radio.clone()),
            legs: session
                .active
                .iter()
                .chain(&session.next)
                .chain(&session.draining)
                .count(),
            traffic,
            problem: (unavailable.then(|| self.why_unavailable(session.seat)))
                .or(session.last_failure.clone()),
        }
    }
}
