//! A snapshot of the gateway, with the reason for all that is not ready.
//!
//! Its JSON form is what `frmcs-gateway status --json` prints: fields may be added, never renamed.

use std::{collections::BTreeMap, net::IpAddr};

use obapp_api::{AliasState, SessionId};
use serde::{Deserialize, Serialize};

use super::{
    ClientKey, Control,
    aliases::wire_state,
    clients::Client,
    radios::Radio,
    sessions::{Phase, Session},
};
use crate::{
    config::{AppName, DomainName, Plmn, RadioName},
    naming::TrainData,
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
    /// What is wrong with the gateway itself.
    pub problems: Vec<String>,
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
    /// Tunnel sockets.
    pub legs: usize,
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

impl Control {
    /// Leaves `location` and `problems` to those who know them.
    pub fn status(&self, counters: Counters) -> Status {
        let mut radios: Vec<_> = self.radios.iter().collect();
        radios.sort_by_key(|(_, radio)| radio.index);
        let radios: Vec<_> = radios
            .into_iter()
            .map(|(name, radio)| self.radio_view(name, radio))
            .collect();
        let clients: Vec<_> = self
            .clients
            .iter()
            .map(|(key, client)| self.client_view(*key, client))
            .collect();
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
            problems: Vec::new(),
        }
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
            legs: radio.legs,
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
