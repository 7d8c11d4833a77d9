//! What the flight recorder and the doctor need to know of `control`.

use mcx_client::{CallId, Endpoint, IdentityProvider, Path, Status, Step};
use obapp_api::{DynamicId, RemoteId, SessionId};
use serde::{Deserialize, Serialize};

use super::{
    Action, ClientKey, Control,
    clients::{Client, Preparation},
};
use crate::config::{AppName, DomainName, RadioName};

const HTTPS_PORT: u16 = 443;

/// A turn in the life of a session.
#[derive(Debug)]
pub enum Note {
    Began {
        application: AppName,
        outgoing: bool,
        remote: RemoteId,
    },
    NewLeg {
        call: CallId,
        client: ClientKey,
        radio: RadioName,
    },
    Moved(RadioName),
    Ended(String),
}

/// Where a client that is not ready stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub step: ClientStep,
    pub outcome: StepOutcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ClientStep {
    /// Finding a working radio that reaches its domain.
    Radio,
    Registration,
    Login,
    Migration,
    Authorisation,
    Aliases,
    LogOff,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum StepOutcome {
    UnderWay,
    /// A server could not be reached, or was not able.
    Failed,
    /// A server said no.
    Refused,
}

/// A server that clients must find through a radio, under any one of its names.
#[derive(Debug)]
pub struct Lookup {
    pub radio: RadioName,
    pub path: Path,
    pub names: Vec<Endpoint>,
}

impl Control {
    pub fn application_of(&self, binding: DynamicId) -> Option<&AppName> {
        Some(&self.bindings.get(&binding)?.profile.app.name)
    }

    pub fn lookups(&self) -> Vec<Lookup> {
        let mut lookups: Vec<Lookup> = Vec::new();
        for client in self.clients.values() {
            let bearer = client.bearer.as_ref().filter(|bearer| self.works(bearer));
            let (Some(bearer), Some(path)) = (bearer, &client.path) else {
                continue;
            };
            for names in self.servers_of(client, path) {
                let radio = bearer.radio.clone();
                if !(lookups.iter()).any(|known| known.radio == radio && known.names == names) {
                    let path = path.clone();
                    lookups.push(Lookup { radio, path, names });
                }
            }
        }
        lookups
    }

    pub(super) fn note(&mut self, session: SessionId, note: Note) {
        self.act(Action::Note(session, note));
    }

    /// `None` if it is ready.
    pub(super) fn progress(&self, client: &Client) -> Option<Progress> {
        use StepOutcome::{Failed, Refused, UnderWay};
        let (step, outcome) = match (&client.bearer, &client.status) {
            _ if client.stopping => (ClientStep::LogOff, UnderWay),
            (None, _) if matches!(client.preparation, Preparation::Failed(_)) => {
                (ClientStep::Login, Failed)
            }
            (None, _) => (ClientStep::Radio, Failed),
            (Some(bearer), _) if !self.works(bearer) => (ClientStep::Radio, Failed),
            (_, Status::Ready { .. }) => return None,
            (_, Status::Failing { step, refused, .. }) => {
                ((*step).into(), if *refused { Refused } else { Failed })
            }
            (_, Status::Starting(step)) => ((*step).into(), UnderWay),
            _ => (ClientStep::Registration, UnderWay),
        };
        Some(Progress { step, outcome })
    }

    /// A driver who has logged in belongs to the gateway's home.
    pub(super) fn home_of<'a>(&'a self, client: &'a Client) -> &'a DomainName {
        let user = (client.profile.app.users.iter()).find(|user| user.mc_id == client.mc_id);
        user.map_or(&self.config.home_domain, |user| &user.domain)
    }

    fn servers_of(&self, client: &Client, path: &Path) -> Vec<Vec<Endpoint>> {
        let home = self.home_of(client);
        let [serving, home] = [&client.domain, home].map(|name| self.config.domains.get(name));
        let idms = (serving.iter().chain(&home)).filter_map(|domain| origin(&domain.mcx.idms));
        let pcscf = serving
            .map(|domain| domain.mcx.pcscf.clone())
            .filter(|names| path.pcscf.is_empty() && !names.is_empty());
        idms.map(|name| vec![name]).chain(pcscf).collect()
    }
}

impl From<Step> for ClientStep {
    fn from(step: Step) -> Self {
        match step {
            Step::Registration => Self::Registration,
            Step::Login => Self::Login,
            Step::Migration => Self::Migration,
            Step::Aliases => Self::Aliases,
            _ => Self::Authorisation,
        }
    }
}

fn origin(idms: &IdentityProvider) -> Option<Endpoint> {
    let authority = idms.issuer.split('/').nth(2)?;
    Endpoint::parse_with_default_port(authority, HTTPS_PORT).ok()
}
