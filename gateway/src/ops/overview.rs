//! All that `status`, the metrics and the status page show.
//!
//! Its JSON form is what `frmcs-gateway status --json` prints: fields may be added, never renamed.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::alarms::Alarm;
pub use crate::certificates::Lifetime;
use crate::{
    config::{AppName, Config, Coupling, DomainName, Plmn},
    control::Status,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Overview {
    #[serde(flatten)]
    pub status: Status,
    pub version: String,
    /// By the gateway's clock.
    pub time: Timestamp,
    pub uptime_seconds: f64,
    pub alarms: Vec<Alarm>,
    pub domains: Vec<DomainView>,
    pub applications: Vec<ApplicationView>,
    pub certificates: Vec<Lifetime>,
    pub reloads: Reloads,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DomainView {
    pub name: DomainName,
    pub sip_domain: String,
    pub plmn: Option<Plmn>,
    pub home: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ApplicationView {
    pub name: AppName,
    pub category: String,
    pub coupling: String,
}

/// Since the start.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Reloads {
    pub applied: u64,
    pub refused: u64,
}

impl DomainView {
    pub fn all(config: &Config) -> Vec<Self> {
        let views = config.domains.iter().map(|(name, domain)| Self {
            name: name.clone(),
            sip_domain: domain.mcx.sip_domain.clone(),
            plmn: domain.plmn,
            home: *name == config.home_domain,
        });
        views.collect()
    }
}

impl ApplicationView {
    pub fn all(config: &Config) -> Vec<Self> {
        let views = config.applications.values().map(|app| Self {
            name: app.name.clone(),
            category: app.category.clone(),
            coupling: String::from(match app.coupling {
                Coupling::Loose => "loose",
                Coupling::Tight => "tight",
                Coupling::SuperLoose => "super-loose",
            }),
        });
        views.collect()
    }
}
