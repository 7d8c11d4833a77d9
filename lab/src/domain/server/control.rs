//! The admin requests: the state of the domain, and the switches that tests throw.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::aliases::Changes;
use super::calls::{Call, Phase};
use super::{Account, METHODS, Server};
use crate::domain::AliasRule;
use crate::domain::sip::header::Uri;
use crate::domain::sip::message::Message;
use crate::domain::sip::request::Request;

const REFUSALS_KEPT: usize = 64;

#[derive(Default)]
pub struct Counts {
    /// By method, then by transport. Retransmissions are not counted.
    requests: BTreeMap<&'static str, BTreeMap<&'static str, u64>>,
    /// The latest, the oldest first.
    refusals: VecDeque<Value>,
}

#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
enum Command {
    State {},
    Set(Map<String, Value>),
    Forget {
        user: String,
        #[serde(default, rename = "keep-registration")]
        keep_registration: bool,
    },
    AddAliasRule(AliasRule),
    AssignAlias {
        user: String,
        alias: String,
    },
    RemoveAlias {
        user: String,
        alias: String,
    },
    EndCall {
        id: u64,
        reason: Option<String>,
        #[serde(default)]
        silently: bool,
    },
    CallCabRadio {
        user: String,
    },
    HangUpCabRadio {
        user: String,
    },
}

impl Counts {
    pub fn request(&mut self, request: &Request) {
        let method = METHODS.into_iter().find(|known| *known == request.method);
        let transports = self.requests.entry(method.unwrap_or("other")).or_default();
        *transports.entry(request.flow.transport.name()).or_default() += 1;
    }

    /// Challenges are part of normal life, and are left out.
    pub fn refusal(&mut self, response: &Message) {
        if matches!(response.status(), Some(401 | 407)) {
            return;
        }
        if self.refusals.len() == REFUSALS_KEPT {
            self.refusals.pop_front();
        }
        self.refusals.push_back(json!({
            "method": response.cseq().map(|(_, method)| method),
            "status": response.status(),
            "warning": response.header("Warning"),
        }));
    }
}

impl Server {
    pub fn administer(&mut self, request: Value, now: Instant) -> Result<Value> {
        self.sip.now = now;
        let command = Command::deserialize(&request)?;
        if !matches!(command, Command::State {}) {
            tracing::info!("admin: {request}");
        }
        let mut changes = Changes::default();
        match command {
            Command::State {} => return Ok(self.state()),
            Command::Set(switches) => self.set(switches)?,
            Command::Forget {
                user,
                keep_registration,
            } => {
                self.named(&user)?;
                match keep_registration {
                    true => self.drop_authorisation(&user),
                    false => self.lapse(&user),
                }
            }
            Command::AddAliasRule(rule) => {
                let rules = &mut self.aliases.rules;
                rules.retain(|old| old.pattern != rule.pattern);
                rules.insert(0, rule);
            }
            Command::AssignAlias { user, alias } => {
                let authorised = self.named(&user)?.authorisation.is_some();
                ensure!(authorised, "{user} is not authorised");
                let alias = self.alias(&alias)?;
                self.aliases.assign(&user, &alias, &mut changes);
            }
            Command::RemoveAlias { user, alias } => {
                let alias = self.alias(&alias)?;
                let held = self.aliases.holds(&user, &alias);
                ensure!(held, "{user} does not hold {alias}");
                self.aliases.remove(&user, &alias, &mut changes);
            }
            Command::EndCall {
                id,
                reason,
                silently,
            } => {
                let known = self.calls.iter().any(|(other, _)| other == id);
                ensure!(known, "there is no call {id}");
                let one_line = !reason.iter().any(|text| text.contains(char::is_control));
                ensure!(one_line, "the reason has a control character");
                match silently {
                    true => drop(self.calls.remove(id)),
                    false => self.end_call(id, None, reason.as_deref()),
                }
            }
            Command::CallCabRadio { user } => self.call_cab_radio(&user)?,
            Command::HangUpCabRadio { user } => {
                let ended = self.end_voice_calls(|call| call.dialog.user.as_ref() == Some(&user));
                ensure!(ended > 0, "{user} has no answered voice call");
            }
        }
        self.announce(&changes, None);
        Ok(json!({}))
    }

    fn set(&mut self, switches: Map<String, Value>) -> Result<()> {
        let mut settings = serde_json::to_value(&self.settings)?;
        for (name, value) in switches {
            settings[name] = value;
        }
        self.settings = serde_json::from_value(settings)?;
        self.idms.set_token_seconds(self.settings.token_seconds);

        // Whatever is still to be held goes straight back.
        let accounts = self.accounts.values_mut();
        let held: Vec<_> = accounts.filter_map(|a| a.held.take()).collect();
        for request in held {
            let result = match request.method.as_str() {
                "REGISTER" => self.migrate(&request.from.user, &request),
                _ => self.publish_settings(&request.from.user, &request),
            };
            if let Err(refusal) = result {
                self.refuse(&request, refusal);
            }
        }
        Ok(())
    }

    fn state(&self) -> Value {
        let left = |until: Instant| until.duration_since(self.sip.now).as_secs();
        let registrations = self.by_user(|account| {
            let registration = account.registration.as_ref()?;
            Some(json!({
                "transport": registration.flow.transport.name(),
                "source": registration.flow.peer,
                "contact": registration.contact,
                "expiresIn": left(registration.expires),
                "migrated": account.migrated,
            }))
        });
        let authorisations = self.by_user(|account| {
            let authorisation = account.authorisation.as_ref()?;
            Some(json!({
                "mcdataId": account.mcdata_id,
                "clientId": authorisation.client_id,
                "expiresIn": left(authorisation.expires),
            }))
        });
        let held = self.by_user(|account| match account.held.as_ref()?.method.as_str() {
            "REGISTER" => Some("migration".into()),
            _ => Some("authorisation".into()),
        });
        let aliases = self.aliases.all().iter();
        let subscriptions = (self.subscriptions.values())
            .map(|watch| json!({"user": watch.dialog.user, "topic": watch.topic}));
        let voice_calls = self.voice_calls.values().map(|call| {
            json!({
                "user": call.dialog.user,
                "emergency": call.emergency,
                "answered": call.answered,
                "rtpSource": call.echo.peer(),
                "rtpPackets": call.echo.packets(),
            })
        });
        json!({
            "settings": self.settings,
            "registrations": registrations,
            "authorisations": authorisations,
            "held": held,
            "aliases": BTreeMap::from_iter(aliases.map(|(alias, holders)| (&alias.user, holders))),
            "subscriptions": Vec::from_iter(subscriptions),
            "calls": Vec::from_iter(self.calls.iter().map(describe)),
            "locations": self.by_user(|account| account.location.clone().map(Into::into)),
            "voiceCalls": Vec::from_iter(voice_calls),
            "requests": self.counts.requests,
            "refusals": self.counts.refusals,
            "grants": self.idms.grants(),
        })
    }

    fn by_user(&self, describe: impl Fn(&Account) -> Option<Value>) -> Map<String, Value> {
        let entry = |account: &Account| Some((account.user.name.clone(), describe(account)?));
        self.accounts.values().filter_map(entry).collect()
    }

    fn named(&self, user: &str) -> Result<&Account> {
        let account = self.accounts.get(user);
        account.with_context(|| format!("there is no user {user}"))
    }

    fn alias(&self, text: &str) -> Result<Uri> {
        match text.starts_with("sip:") {
            true => text.parse(),
            false => Ok(Uri::new(text, &self.spec.sip_domain)),
        }
    }
}

fn describe((id, call): (u64, &Call)) -> Value {
    let mut entry = json!(call.parties);
    entry["id"] = id.into();
    entry["state"] = json!(match call.phase {
        Phase::Ringing(_) => "ringing",
        Phase::Abandoned => "cancelled",
        Phase::Answered(_) => "answered",
        Phase::Established => "established",
    });
    let media = call.legs.each_ref().map(|leg| Some(leg.media?.address));
    entry["media"] = json!(media);
    entry["relayedPackets"] = json!(call.relay.as_ref().map(|relay| relay.packets()));
    entry
}
