//! The SIM, the registration and the PDU session of a module, with no I/O.

use std::collections::BTreeMap;

use ipnet::IpNet;
use serde::Serialize;
use serde_json::{Value, json};

use super::spec::{Conditions, Cure, Network, host};
use crate::link::{Gate, Lease};

pub(super) const PIN_ATTEMPTS: u8 = 3;
/// NR connected to a 5G core (TS 27.007 clause 7.3).
pub(super) const ACCESS_TECHNOLOGY: u8 = 11;

/// The errors of TS 27.007 clause 9.2 that this module gives.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Error {
    /// Always a plain `ERROR`.
    UnknownCommand = -1,
    NotAllowed = 3,
    NoSim = 10,
    PinRequired = 11,
    PukRequired = 12,
    WrongPassword = 16,
    NoNetwork = 30,
    IncorrectParameters = 50,
    InsufficientResources = 126,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Sim {
    Absent,
    PinRequired,
    PukRequired,
    Ready,
}

/// The `<mode>` of `+COPS`.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Selection {
    Automatic = 0,
    Manual = 1,
    Deregistered = 2,
    ManualThenAutomatic = 4,
}

/// The parameters of `+CGDCONT` from the cid on, as they were written.
pub(super) type Context = Vec<String>;

pub(super) struct Bearer {
    pub cid: u8,
    pub network: usize,
    pub leases: Vec<(IpNet, Lease)>,
}

/// What the host has asked to be told, and how.
#[derive(Default)]
pub(super) struct Reporting {
    pub registration: u8,
    pub packet_events: u8,
    pub operator_format: u8,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Counters {
    /// By name and form, such as `+COPS=` and `+COPS?`. Parameters are left out: one is the PIN.
    pub commands: BTreeMap<String, u64>,
    pin_tries: u64,
    bearers: u64,
    resets: u64,
}

/// Networks are known by their place in `networks`.
pub(super) struct Modem {
    pub networks: Vec<Network>,
    pub conditions: Conditions,
    pub reporting: Reporting,
    pub counters: Counters,
    pub contexts: BTreeMap<u8, Context>,
    pub functionality: u8,
    pub selection: Selection,
    pub registered: Option<usize>,
    pub bearer: Option<Bearer>,
    pub pin_attempts: u8,
    is_locked: bool,
    is_out_of_range: bool,
    selected: Option<usize>,
    last_registered: Option<usize>,
    host_number: u8,
    last_report: String,
    unsolicited: Vec<String>,
}

impl Modem {
    pub fn new(networks: Vec<Network>, conditions: Conditions) -> Self {
        let mut modem = Self {
            networks,
            is_locked: conditions.pin.is_some(),
            conditions,
            reporting: Reporting::default(),
            counters: Counters::default(),
            contexts: BTreeMap::new(),
            functionality: 1,
            selection: Selection::Automatic,
            registered: None,
            bearer: None,
            pin_attempts: PIN_ATTEMPTS,
            is_out_of_range: false,
            selected: None,
            last_registered: None,
            host_number: 2,
            last_report: String::new(),
            unsolicited: Vec::new(),
        };
        modem.settle();
        modem
    }

    pub fn set_conditions(&mut self, conditions: Conditions) {
        let old = std::mem::replace(&mut self.conditions, conditions);
        if old.no_sim != self.conditions.no_sim {
            self.is_locked = self.conditions.pin.is_some();
            self.unsolicited
                .push(format!("+CPIN: {}", self.sim().code()));
        }
        if old.addresses != self.conditions.addresses {
            self.end_bearer("NW");
        }
        if old.mtu != self.conditions.mtu
            && let Some(bearer) = &self.bearer
        {
            self.packet_event(format!("NW MODIFY {},0,0", bearer.cid));
        }
        self.settle();
    }

    pub fn set_out_of_range(&mut self, is_out_of_range: bool) {
        self.is_out_of_range = is_out_of_range;
        self.settle();
    }

    /// Contexts, the selection mode and the PIN counter are in non-volatile memory, and stay.
    pub fn reset(&mut self) {
        self.counters.resets += 1;
        self.reporting = Reporting::default();
        self.functionality = 1;
        self.is_locked = self.conditions.pin.is_some();
        self.bearer = None;
        self.unsolicited.clear();
        self.cure(Cure::Reset);
        self.settle();
    }

    pub fn set_functionality(&mut self, level: u8) {
        self.functionality = level;
        if level != 1 {
            self.end_bearer("ME");
            self.cure(Cure::RadioOff);
        }
        self.settle();
    }

    pub fn sim(&self) -> Sim {
        match self.pin_attempts {
            _ if self.conditions.no_sim => Sim::Absent,
            0 => Sim::PukRequired,
            _ if self.is_locked && self.conditions.pin.is_some() => Sim::PinRequired,
            _ => Sim::Ready,
        }
    }

    pub fn require_sim(&self) -> Result<(), Error> {
        match self.sim() {
            Sim::Absent => Err(Error::NoSim),
            Sim::PinRequired => Err(Error::PinRequired),
            Sim::PukRequired => Err(Error::PukRequired),
            Sim::Ready => Ok(()),
        }
    }

    pub fn enter_pin(&mut self, pin: &str) -> Result<(), Error> {
        self.counters.pin_tries += 1;
        if self.sim() != Sim::PinRequired {
            return self.require_sim().and(Err(Error::NotAllowed));
        }
        if self.conditions.pin.as_deref() != Some(pin) {
            self.pin_attempts -= 1;
            return Err(Error::WrongPassword);
        }
        self.is_locked = false;
        self.pin_attempts = PIN_ATTEMPTS;
        self.unsolicited.push("+CPIN: READY".into());
        self.settle();
        Ok(())
    }

    pub fn is_in_range(&self, network: usize) -> bool {
        let is_it = |plmn: &String| self.networks[network].is_called(plmn);
        let coverage = self.conditions.coverage.as_ref();
        !self.is_out_of_range && coverage.is_none_or(|plmns| plmns.iter().any(is_it))
    }

    /// A manual selection that fails leaves the module on no network (TS 27.007 clause 7.3).
    pub fn select(&mut self, selection: Selection, plmn: Option<&str>) -> Result<(), Error> {
        self.require_sim()?;
        if self.functionality != 1 {
            return Err(Error::NotAllowed);
        }
        self.selection = selection;
        self.selected = plmn.and_then(|plmn| self.networks.iter().position(|n| n.is_called(plmn)));
        self.register(self.selected);
        match (plmn, self.registered) {
            (Some(_), None) => Err(Error::NoNetwork),
            _ => Ok(()),
        }
    }

    /// The module has one data interface, so one session at a time.
    pub fn activate(&mut self, cid: u8) -> Result<(), Error> {
        self.require_sim()?;
        let context = self.contexts.get(&cid).ok_or(Error::IncorrectParameters)?;
        let network = self.registered.ok_or(Error::NoNetwork)?;
        match &self.bearer {
            Some(bearer) if bearer.cid == cid => return Ok(()),
            None if !self.conditions.refuse_bearer => {}
            _ => return Err(Error::InsufficientResources),
        }
        if self.conditions.new_address && self.counters.bearers > 0 {
            self.host_number = if self.host_number < 250 {
                self.host_number + 1
            } else {
                2
            };
        }
        let pools = self.networks[network].pools.iter();
        let pools = pools.filter(|pool| match context[1].trim_matches('"') {
            "IP" => pool.addr().is_ipv4(),
            "IPV6" => pool.addr().is_ipv6(),
            _ => true,
        });
        let mut leases: Vec<_> = pools.map(|pool| (*pool, self.lease_from(pool))).collect();
        // TS 27.007 clause 10.1.23 has the IPv4 line first.
        leases.sort_by_key(|(pool, _)| pool.addr().is_ipv6());
        self.bearer = Some(Bearer {
            cid,
            network,
            leases,
        });
        self.counters.bearers += 1;
        self.packet_event(format!("ME PDN ACT {cid}"));
        Ok(())
    }

    pub fn deactivate(&mut self) {
        self.end_bearer("ME");
        self.cure(Cure::Reconnect);
    }

    /// `by` is `ME` for the module or `NW` for the network.
    pub fn end_bearer(&mut self, by: &str) {
        if let Some(bearer) = self.bearer.take() {
            self.packet_event(format!("{by} PDN DEACT {}", bearer.cid));
        }
    }

    /// The fields of `+C5GREG` from `<stat>` on (TS 27.007 clause 10.1.47).
    pub fn registration(&self) -> Vec<String> {
        let status = match self.registered {
            Some(0) => 1,
            Some(_) => 5,
            None if self.is_searching() => 2,
            None => 0,
        };
        let mut fields = vec![status.to_string()];
        if let Some(network) = self.registered.filter(|_| self.reporting.registration >= 2) {
            let allowed_slices = "01";
            fields.extend([
                format!("\"{:06X}\"", 0xA1B2 + network),
                format!("\"{:09X}\"", self.conditions.cell),
                ACCESS_TECHNOLOGY.to_string(),
                allowed_slices.len().to_string(),
                format!("\"{allowed_slices}\""),
            ]);
        }
        fields
    }

    pub fn set_registration_reporting(&mut self, level: u8) {
        self.reporting.registration = level;
        self.last_report = self.registration().join(",");
    }

    pub fn take_unsolicited(&mut self) -> Vec<String> {
        std::mem::take(&mut self.unsolicited)
    }

    pub fn gate(&self) -> Gate {
        match &self.bearer {
            Some(bearer) if self.registered.is_some() && !self.conditions.silent => {
                Gate::Bearer(bearer.leases.iter().map(|(_, lease)| *lease).collect())
            }
            _ => Gate::Closed,
        }
    }

    pub fn state(&self) -> Value {
        let leases = self.bearer.iter().flat_map(|bearer| &bearer.leases);
        json!({
            "sim": self.sim(),
            "pin-attempts-left": self.pin_attempts,
            "functionality": self.functionality,
            "selection": self.selection,
            "plmn": self.registered.map(|network| &self.networks[network].plmn),
            "addresses": leases.map(|(_, lease)| lease.on_train).collect::<Vec<_>>(),
            "contexts": self.contexts.values().map(|fields| fields.join(",")).collect::<Vec<_>>(),
            "counters": self.counters,
        })
    }

    fn lease_from(&self, pool: &IpNet) -> Lease {
        let in_network = host(pool, self.host_number);
        let mut given = self.conditions.addresses.iter().copied();
        let given = given.find(|address| address.is_ipv6() == in_network.is_ipv6());
        Lease {
            on_train: given.unwrap_or(in_network),
            in_network,
        }
    }

    fn is_searching(&self) -> bool {
        self.functionality == 1
            && self.sim() == Sim::Ready
            && self.selection != Selection::Deregistered
    }

    /// Stays on its network for as long as that is in range.
    fn settle(&mut self) {
        self.register(self.registered);
    }

    fn register(&mut self, first_choice: Option<usize>) {
        let mut choices = vec![first_choice, self.selected];
        if self.selection != Selection::Manual {
            // TS 23.122 clause 4.4.3.1: the last registered PLMN comes before the home one.
            choices.push(self.last_registered);
            choices.extend((0..self.networks.len()).map(Some));
        }
        let found = choices
            .into_iter()
            .flatten()
            .find(|&network| self.is_in_range(network));
        self.registered = found.filter(|_| self.is_searching());
        self.last_registered = self.registered.or(self.last_registered);

        let report = self.registration().join(",");
        if self.reporting.registration > 0 && report != self.last_report {
            self.unsolicited.push(format!("+C5GREG: {report}"));
        }
        self.last_report = report;

        let bearer_survives = match self.registered {
            Some(network) => self.bearer.as_ref().is_some_and(|b| b.network == network),
            None => self.conditions.keep_bearer && self.is_searching(),
        };
        if !bearer_survives {
            self.end_bearer("NW");
        }
    }

    fn cure(&mut self, step: Cure) {
        if self
            .conditions
            .cured_by
            .is_some_and(|needed| step >= needed)
        {
            self.conditions.silent = false;
        }
    }

    fn packet_event(&mut self, event: String) {
        if self.reporting.packet_events > 0 {
            self.unsolicited.push(format!("+CGEV: {event}"));
        }
    }
}

impl Sim {
    pub fn code(self) -> &'static str {
        match self {
            Self::Absent => "NOT READY",
            Self::PinRequired => "SIM PIN",
            Self::PukRequired => "SIM PUK",
            Self::Ready => "READY",
        }
    }
}

impl Error {
    pub fn text(self) -> &'static str {
        match self {
            Self::UnknownCommand => "unknown",
            Self::NotAllowed => "operation not allowed",
            Self::NoSim => "SIM not inserted",
            Self::PinRequired => "SIM PIN required",
            Self::PukRequired => "SIM PUK required",
            Self::WrongPassword => "incorrect password",
            Self::NoNetwork => "no network service",
            Self::IncorrectParameters => "Incorrect parameters",
            Self::InsufficientResources => "insufficient resources",
        }
    }
}
