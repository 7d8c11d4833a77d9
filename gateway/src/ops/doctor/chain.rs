//! Judges each link from structured causes, and knows the remedy of each. Pure.

use obapp_api::AliasState;

use super::probe::Probed;
use crate::{
    control::{ClientStep, ClientView, Progress, RadioView, StepOutcome},
    ops::{
        alarms::{Alarm, AlarmKind},
        overview::Overview,
    },
    radio::Obstacle,
};

/// Each needs those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Link {
    Configuration,
    Gateway,
    Module,
    Sim,
    Registration,
    Bearer,
    Liveness,
    Domain,
    Dns,
    Pcscf,
    Login,
    Migration,
    Authorisation,
    Alias,
}

/// How one radio, client or name fares at one link.
pub struct Finding {
    pub link: Link,
    pub detail: String,
    /// Present if it is broken.
    pub remedy: Option<&'static str>,
}

pub fn walk(overview: &Overview, probed: &Probed) -> Vec<Finding> {
    let mut findings = vec![
        configuration(probed.configuration.clone()),
        holds(Link::Gateway, format!("version {}", overview.version)),
    ];
    findings.extend(overview.alarms.iter().filter_map(alarm));
    findings.extend(overview.status.radios.iter().flat_map(radio));
    let radio_is_broken = (overview.status.radios.iter()).any(|radio| radio.obstacle.is_some());
    findings.extend(probed.lookups.iter().map(|lookup| match lookup {
        Ok(name) => holds(Link::Dns, name),
        Err(why) => broken(
            Link::Dns,
            why,
            "check the names in the domain's `idms` and `pcscf`, and a fixed radio's `dns`. If \
             they are right, the network's DNS server is at fault: tell its operator.",
        ),
    }));
    findings.extend(overview.status.clients.iter().flat_map(client));
    // That clients are then without a radio is no news.
    findings.retain(|f| !(radio_is_broken && f.link == Link::Domain && f.remedy.is_some()));
    findings
}

pub fn without_gateway(file: Result<(), String>, why: String) -> Vec<Finding> {
    let remedy = "start it with `systemctl restart frmcs-gateway`; if it stops again, \
                  `journalctl -u frmcs-gateway` says why.";
    vec![configuration(file), broken(Link::Gateway, why, remedy)]
}

impl Link {
    pub const ALL: [Self; 14] = [
        Self::Configuration,
        Self::Gateway,
        Self::Module,
        Self::Sim,
        Self::Registration,
        Self::Bearer,
        Self::Liveness,
        Self::Domain,
        Self::Dns,
        Self::Pcscf,
        Self::Login,
        Self::Migration,
        Self::Authorisation,
        Self::Alias,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Configuration => "configuration",
            Self::Gateway => "gateway",
            Self::Module => "module",
            Self::Sim => "SIM",
            Self::Registration => "network registration",
            Self::Bearer => "bearer",
            Self::Liveness => "liveness",
            Self::Domain => "service domain",
            Self::Dns => "DNS",
            Self::Pcscf => "P-CSCF",
            Self::Login => "login",
            Self::Migration => "migration",
            Self::Authorisation => "service authorisation",
            Self::Alias => "alias",
        }
    }
}

const WAIT: &str = "this step is under way, so ask again in a few seconds. If it stays so, \
                    `frmcs-gateway trace --all` shows what goes unanswered.";

fn configuration(outcome: Result<(), String>) -> Finding {
    let remedy = "correct the file as each error says, then reload or start the gateway.";
    match outcome {
        Ok(()) => holds(Link::Configuration, "valid"),
        Err(errors) => broken(Link::Configuration, errors, remedy),
    }
}

/// Radios and clients have links of their own, and a warning breaks none.
fn alarm(alarm: &Alarm) -> Option<Finding> {
    let remedy = match alarm.kind {
        AlarmKind::ClockWrong => "set the clock; certificates and tokens depend on it.",
        AlarmKind::CertificateExpired => "replace the certificate, then reload the gateway.",
        AlarmKind::StateNotWritable => "make `state-dir` writable, and check its free space.",
        AlarmKind::FirewallFailing => "install nftables, and give the gateway CAP_NET_ADMIN.",
        _ => return None,
    };
    let detail = format!("{}: {}", alarm.subject, alarm.detail);
    Some(broken(Link::Gateway, detail, remedy))
}

fn radio(radio: &RadioView) -> Vec<Finding> {
    let name = &radio.name;
    let fault = radio.obstacle.map(|obstacle| {
        let (link, remedy) = radio_remedy(obstacle);
        let why = radio.problem.as_deref().unwrap_or_default();
        broken(link, format!("{name}: {why}"), remedy)
    });
    let mut passed = Vec::new();
    // A fixed radio has no network of its own.
    if radio.plmn.is_some() || fault.as_ref().is_some_and(|f| f.link < Link::Bearer) {
        passed.extend([Link::Module, Link::Sim].map(|link| holds(link, name)));
        passed.extend((radio.plmn).map(|plmn| holds(Link::Registration, format!("{name} {plmn}"))));
    }
    passed.extend([Link::Bearer, Link::Liveness].map(|link| holds(link, name)));
    up_to(passed, fault)
}

fn radio_remedy(obstacle: Obstacle) -> (Link, &'static str) {
    match obstacle {
        Obstacle::Starting => (Link::Module, WAIT),
        Obstacle::Module => (
            Link::Module,
            "check the module's power and cable, the radio's `port` or `device`, and that no \
             other program holds the port. A module may take a minute to start.",
        ),
        Obstacle::Sim => (Link::Sim, "insert a working SIM."),
        Obstacle::SimLocked => (
            Link::Sim,
            "give the radio the right `pin` and restart the gateway, or unlock the SIM by hand \
             where the line above says so.",
        ),
        Obstacle::NoCoverage => (
            Link::Registration,
            "check the antenna and its cable, and that the train stands in FRMCS coverage.",
        ),
        Obstacle::Denied => (
            Link::Registration,
            "ask the network's operator to check the SIM's subscription and roaming rights.",
        ),
        Obstacle::OtherNetwork => (
            Link::Registration,
            "check the radio's `plmn` and that of the serving domain, and that this network \
             covers the place.",
        ),
        Obstacle::NoBearer => (
            Link::Bearer,
            "check the radio's `dnn`, `slice` and `ip-type` against the subscription.",
        ),
        Obstacle::Interface => (
            Link::Bearer,
            "check the radio's `interface`: it must exist, and have a carrier and an address.",
        ),
        Obstacle::Silent => (
            Link::Liveness,
            "the P-CSCF does not answer probes through this radio. Check the signal and the \
             domain's `pcscf`; if they are right, tell the network's operator.",
        ),
    }
}

fn client(client: &ClientView) -> Vec<Finding> {
    let (user, domain) = (&client.mc_id, &client.domain);
    let fault = match client.progress {
        Some(progress) => {
            let Some((link, remedy)) = client_remedy(progress) else {
                return Vec::new();
            };
            let why = client.problem.as_deref().unwrap_or_default();
            Some(broken(link, format!("{user} in {domain}: {why}"), remedy))
        }
        None => None,
    };
    // A login for the next domain can fail before any radio is there.
    if client.radio.is_none() {
        return Vec::from_iter(fault);
    }
    let mut passed = Vec::from([Link::Domain, Link::Pcscf].map(|link| holds(link, domain)));
    let name = user.split('@').next().unwrap_or_default();
    passed.extend([Link::Login, Link::Authorisation].map(|link| holds(link, name)));
    passed.extend(client.visiting.then(|| holds(Link::Migration, name)));
    let aliases = client.aliases.iter();
    passed.extend(aliases.filter_map(|(name, state)| alias(user, name, state)));
    up_to(passed, fault)
}

/// `None` for a client that is no longer wanted.
fn client_remedy(Progress { step, outcome }: Progress) -> Option<(Link, &'static str)> {
    let (link, if_failed, if_refused) = match step {
        ClientStep::LogOff => return None,
        ClientStep::Radio => {
            let remedy = "no radio that the application's category may use is in the domain's \
                          network. Check the category's `radios` and the domain's `plmn`; if the \
                          train is in another domain, run `frmcs-gateway transition DOMAIN`.";
            (Link::Domain, remedy, remedy)
        }
        ClientStep::Registration => (
            Link::Pcscf,
            "check the domain's `pcscf`, `transport` and, for TLS, `ca`. If they are right, the \
             SIP core is down: tell the network's operator.",
            "correct the user's password or SIP credentials and reload the gateway, or have the \
             network's operator provision the user.",
        ),
        ClientStep::Login => (
            Link::Login,
            "check the domain's `idms` and `ca`. If they are right, the identity management \
             server is down: tell the network's operator.",
            "correct the user's `mc-id` and `password`, or what else the line above names, and \
             reload the gateway. Repeated tries may have locked the account.",
        ),
        ClientStep::Migration => (
            Link::Migration,
            "the partner's MCData server is not working: tell its operator.",
            "ask the operators of both domains to let this user migrate.",
        ),
        ClientStep::Authorisation => (
            Link::Authorisation,
            "check the domain's `psi`. If it is right, the MCData server is down: tell the \
             network's operator.",
            "ask the network's operator to allow this user MCData, and check that no other \
             gateway uses the same MC ID.",
        ),
        ClientStep::Aliases => (Link::Alias, WAIT, WAIT),
    };
    let remedy = match outcome {
        StepOutcome::UnderWay => WAIT,
        StepOutcome::Failed => if_failed,
        StepOutcome::Refused => if_refused,
    };
    Some((link, remedy))
}

fn alias(user: &str, alias: &str, state: &AliasState) -> Option<Finding> {
    const HELD: &str = "check the train data. `frmcs-gateway alias --app APP users ALIAS` names \
                        the holders: have one give it up, or add --take-over to `alias activate`.";
    let (words, remedy) = match state {
        AliasState::Inactive => return None,
        AliasState::Active => return Some(holds(Link::Alias, alias)),
        AliasState::InUse | AliasState::TakeOverPossible => ("is in use by another user", HELD),
        AliasState::LimitReached => ("has as many users as it may", HELD),
        AliasState::TakenOver => ("was taken away by the network", HELD),
        AliasState::NotAllowed => (
            "is not allowed",
            "check the application's `aliases` and the train data, or ask the network's operator \
             to let this user hold the alias.",
        ),
        _ => ("got no decision from the server", WAIT),
    };
    let detail = format!("{user}: {alias} {words}");
    Some(broken(Link::Alias, detail, remedy))
}

/// Nothing is known of the links behind a fault.
fn up_to(mut passed: Vec<Finding>, fault: Option<Finding>) -> Vec<Finding> {
    if let Some(fault) = fault {
        passed.retain(|finding| finding.link < fault.link);
        passed.push(fault);
    }
    passed
}

fn holds(link: Link, detail: impl ToString) -> Finding {
    Finding {
        link,
        detail: detail.to_string(),
        remedy: None,
    }
}

fn broken(link: Link, detail: impl ToString, remedy: &'static str) -> Finding {
    Finding {
        remedy: Some(remedy),
        ..holds(link, detail)
    }
}
