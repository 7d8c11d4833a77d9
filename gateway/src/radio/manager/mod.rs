//! A module driven by ModemManager, through its D-Bus API of version 1.18 or later.

pub mod bus;
mod side_port;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use mcx_client::Secret;
use serde::Serialize;
use zbus::{DynamicType, OwnedObjectPath, Variant};

use super::at::CID;
use super::modem::{
    Alerts, Bearer, Fault, Modem, SEARCH_TIME, SESSION_TIME, Search, Service, State,
};
use super::shared::Timing;
use super::{Ncgi, Signal};
use crate::config::{self, IpType, Plmn};
use crate::recorder::AtLog;
use bus::{BEARER, Bus, Interfaces, MODEM, MODEM_3GPP, Properties, SIM, state};
use side_port::SidePort;

// From ModemManager's enumerations.
const LOCK_SIM_PIN: u32 = 2;
const LOCK_SIM_PUK: u32 = 4;
const FAILED_SIM_MISSING: u32 = 2;
const FAILED_SIM_ERROR: u32 = 3;
const POWER_LOW: u32 = 2;
const NETWORK_FORBIDDEN: u32 = 3;
const METHOD_PPP: u32 = 1;
const METHOD_STATIC: u32 = 2;
const METHOD_DHCP: u32 = 3;

/// For enabling, unlocking and the like, each a long series of commands to the module.
const PROCEDURE_TIME: Duration = Duration::from_secs(60);

/// Where to find the modem.
pub struct Place {
    pub bus: Option<String>,
    /// Its device path, IMEI or primary port. Without one, it is the modem that has `interface`.
    pub device: Option<String>,
    pub interface: String,
}

pub struct Driver {
    place: Place,
    config: config::Modem,
    bus: Bus,
    side: Option<SidePort>,
    // The objects as last seen.
    modem: String,
    sim: Option<OwnedObjectPath>,
    bearers: Vec<OwnedObjectPath>,
    /// The bearer that is known to be the configured one.
    vetted: Option<OwnedObjectPath>,
    /// Kept so that a hiccup of the AT port does not look like a new P-CSCF.
    pcscf: Vec<IpAddr>,
    /// ModemManager does not tell, so this is true until we have asked for automatic selection.
    manual: bool,
}

impl Driver {
    pub fn new(
        place: Place,
        port: Option<&config::SerialPort>,
        config: &config::Modem,
        alerts: &Arc<Alerts>,
        timing: Timing,
        log: AtLog,
    ) -> Self {
        Self {
            bus: Bus::new(place.bus.clone(), timing.answer, alerts.clone()),
            side: port.map(|port| SidePort::new(port, alerts.clone(), timing, log)),
            place,
            config: config.clone(),
            modem: String::new(),
            sim: None,
            bearers: Vec::new(),
            vetted: None,
            pcscf: Vec::new(),
            manual: true,
        }
    }

    async fn find(&mut self) -> Result<Interfaces, Fault> {
        let modems = self.bus.modems().await?;
        let is_ours = |modem: &Properties| match &self.place.device {
            Some(device) => ["Device", "EquipmentIdentifier", "PrimaryPort"]
                .iter()
                .any(|name| modem.text(name) == *device),
            None => {
                let ports: Vec<(String, u32)> = modem.get("Ports").unwrap_or_default();
                ports.iter().any(|(name, _)| *name == self.place.interface)
            }
        };
        let found = modems
            .into_iter()
            .find(|(_, interfaces)| interfaces.get(MODEM).is_some_and(is_ours));
        self.modem = found
            .as_ref()
            .map(|(path, _)| path.to_string())
            .unwrap_or_default();
        self.bus
            .ours
            .send_modify(|ours| ours.modem.clone_from(&self.modem));
        let (_, interfaces) = found.ok_or_else(|| {
            (self.vetted, self.manual) = (None, true);
            Fault::Gone(match &self.place.device {
                Some(device) => format!("ModemManager has no modem {device}"),
                None => format!(
                    "ModemManager has no modem with interface {}",
                    self.place.interface
                ),
            })
        })?;
        Ok(interfaces)
    }

    async fn service(&mut self, plmn: Plmn, modem: &Properties) -> Result<Service, Fault> {
        let connected = self.connected_bearer().await?;
        let details = match &mut self.side {
            Some(side) => {
                let profile =
                    |bearer: &Properties| u32::try_from(bearer.get::<i32>("ProfileId")?).ok();
                let cid = connected
                    .as_ref()
                    .map(|bearer| profile(bearer).unwrap_or(CID));
                side.details(cid, &self.config.dnn).await
            }
            None => None,
        };
        if let Some(details) = &details {
            self.pcscf.clone_from(&details.pcscf);
        } else if connected.is_none() {
            self.pcscf.clear();
        }
        let details = details.unwrap_or_default();
        let quality: Option<(u32, bool)> = modem.get("SignalQuality");
        let percent = quality.and_then(|(percent, _)| percent.try_into().ok());
        Ok(Service {
            plmn,
            cell: details.nci.map(|nci| Ncgi { plmn, nci }),
            signal: Signal {
                percent,
                ..details.signal
            },
            bearer: connected.map(|bearer| self.ip_settings(&bearer)),
        })
    }

    async fn connected_bearer(&mut self) -> Result<Option<Properties>, Fault> {
        for path in self.bearers.clone() {
            let bearer = self.bus.properties(&path, BEARER).await?;
            if bearer.get("Connected") == Some(true)
                && (self.vetted.as_ref() == Some(&path) || self.is_as_configured(&bearer).await?)
            {
                self.bus
                    .ours
                    .send_modify(|ours| ours.bearer = path.to_string());
                self.vetted = Some(path);
                return Ok(Some(bearer));
            }
        }
        Ok(None)
    }

    async fn is_as_configured(&mut self, bearer: &Properties) -> Result<bool, Fault> {
        let settings = bearer.nested("Properties");
        let alike = settings.text("apn").eq_ignore_ascii_case(&self.config.dnn)
            && settings.get("ip-type") == Some(ip_family(self.config.ip_type));
        if !alike || self.config.slice.is_none() {
            return Ok(alike);
        }
        match &mut self.side {
            Some(side) if bearer.get("ProfileId") == Some(CID as i32) => {
                side.port.is_defined(&self.config).await
            }
            _ => Ok(false),
        }
    }

    fn ip_settings(&self, properties: &Properties) -> Result<Bearer, String> {
        let mut bearer = Bearer {
            pcscf: self.pcscf.clone(),
            ..Bearer::default()
        };
        let mut unsupported = None;
        for family in ["Ip6Config", "Ip4Config"].map(|name| properties.nested(name)) {
            match family.get("method") {
                Some(METHOD_STATIC) => {
                    let address = |name| family.text(name).parse::<IpAddr>().ok();
                    bearer.addresses.extend(address("address"));
                    bearer.gateways.extend(address("gateway"));
                    bearer
                        .dns
                        .extend(["dns1", "dns2", "dns3"].into_iter().filter_map(address));
                    bearer.limit_mtu(family.get::<u32>("mtu").and_then(|mtu| mtu.try_into().ok()));
                }
                Some(METHOD_PPP) => unsupported = Some("PPP"),
                Some(METHOD_DHCP) => unsupported = Some("DHCP or SLAAC"),
                _ => {}
            }
        }
        if let (Some(method), []) = (unsupported, &bearer.addresses[..]) {
            return Err(format!(
                "the bearer needs {method}, which the gateway does not speak: put the module in QMI or MBIM mode"
            ));
        }
        let interface = properties.text("Interface");
        if interface != self.place.interface {
            return Err(format!(
                "the bearer is on interface {interface}, not {}: correct `interface`",
                self.place.interface
            ));
        }
        bearer.checked()
    }

    async fn tell_modem(
        &mut self,
        method: &str,
        arguments: &(impl Serialize + DynamicType + Sync),
    ) -> Result<(), Fault> {
        if self.modem.is_empty() {
            return Err(Fault::Gone("there is no modem to command".into()));
        }
        self.bus
            .call((&self.modem, MODEM, method), arguments, PROCEDURE_TIME)
            .await
    }
}

impl Modem for Driver {
    async fn observe(&mut self) -> Result<State, Fault> {
        let mut interfaces = self.find().await?;
        let modem = interfaces.remove(MODEM).unwrap_or_default();
        let network = interfaces.remove(MODEM_3GPP).unwrap_or_default();
        self.sim = modem.get("Sim");
        self.bearers = modem.get("Bearers").unwrap_or_default();
        if let Some(state) = before_enabled(&modem) {
            return Ok(state);
        }
        match (network.registration(), network.text("OperatorCode").parse()) {
            (Some(Ok(())), Ok(plmn)) => self.service(plmn, &modem).await.map(State::Registered),
            (registration, _) => {
                let search = registration
                    .and_then(Result::err)
                    .unwrap_or(Search::Searching);
                Ok(State::Unregistered {
                    search,
                    manual: self.manual,
                })
            }
        }
    }

    async fn unlock(&mut self, pin: &Secret) -> Result<(), Fault> {
        let sim = self
            .sim
            .as_ref()
            .ok_or_else(|| Fault::Refused("there is no SIM".into()))?;
        self.bus
            .call((sim, SIM, "SendPin"), &pin.expose(), PROCEDURE_TIME)
            .await
    }

    async fn set_radio(&mut self, on: bool) -> Result<(), Fault> {
        self.tell_modem("Enable", &on).await?;
        if !on {
            self.tell_modem("SetPowerState", &POWER_LOW).await?;
        }
        Ok(())
    }

    async fn select(&mut self, plmn: Option<Plmn>) -> Result<(), Fault> {
        self.manual = plmn.is_some();
        let operator = plmn.as_ref().map_or("", Plmn::digits);
        self.bus
            .call(
                (&self.modem, MODEM_3GPP, "Register"),
                &operator,
                SEARCH_TIME,
            )
            .await
    }

    async fn scan(&mut self) -> Result<Vec<Plmn>, Fault> {
        let found: Vec<Properties> = self
            .bus
            .call((&self.modem, MODEM_3GPP, "Scan"), &(), SEARCH_TIME)
            .await?;
        let allowed = found
            .iter()
            .filter(|network| network.get("status") != Some(NETWORK_FORBIDDEN));
        Ok(allowed
            .filter_map(|network| network.text("operator-code").parse().ok())
            .collect())
    }

    /// Not `Simple.Connect`, which also registers and so could undo the choice of network.
    async fn connect(&mut self) -> Result<(), Fault> {
        self.disconnect().await?;
        let defined = match &mut self.side {
            Some(side) => side.port.define(&self.config).await,
            None => Err(Fault::Refused("a slice needs an AT `port`".into())),
        };
        let mut settings = HashMap::from([
            ("apn", Variant::from(self.config.dnn.as_str())),
            ("ip-type", ip_family(self.config.ip_type).into()),
            ("allow-roaming", true.into()),
        ]);
        if self.config.slice.is_some() {
            defined?;
            settings.insert("profile-id", (CID as i32).into());
        }
        let create = (self.modem.as_str(), MODEM, "CreateBearer");
        let bearer: OwnedObjectPath = self.bus.call(create, &settings, PROCEDURE_TIME).await?;
        self.vetted = Some(bearer.clone());
        self.bus
            .call((&bearer, BEARER, "Connect"), &(), SESSION_TIME)
            .await
    }

    /// Deleting a bearer disconnects it, and leaves none to pile up.
    async fn disconnect(&mut self) -> Result<(), Fault> {
        for bearer in std::mem::take(&mut self.bearers) {
            self.tell_modem("DeleteBearer", &bearer).await?;
        }
        Ok(())
    }

    async fn reset(&mut self) -> Result<(), Fault> {
        match (self.tell_modem("Reset", &()).await, &mut self.side) {
            (Err(_), Some(side)) => side.port.reset().await,
            (outcome, _) => outcome,
        }
    }
}

/// `None` once the modem is enabled.
fn before_enabled(modem: &Properties) -> Option<State> {
    let no_sim = |why: &str| State::NoWorkingSim(why.into());
    let not_ready = |why: &str| State::NotReady(why.into());
    Some(match modem.get("State").unwrap_or_default() {
        state::ENABLED.. => return None,
        state::DISABLED => State::RadioOff,
        state::LOCKED => match modem.get("UnlockRequired") {
            Some(LOCK_SIM_PIN) => {
                let retries: HashMap<u32, u32> = modem.get("UnlockRetries").unwrap_or_default();
                State::PinWanted {
                    attempts: retries.get(&LOCK_SIM_PIN).copied(),
                }
            }
            Some(LOCK_SIM_PUK) => {
                State::Barred("the module wants the SIM PUK: unlock it by hand".into())
            }
            Some(5..) => State::Barred("the module is locked: unlock it by hand".into()),
            _ => no_sim("the SIM is not ready"),
        },
        state::FAILED => match modem.get("StateFailedReason") {
            Some(FAILED_SIM_MISSING) => no_sim("there is no SIM"),
            Some(FAILED_SIM_ERROR) => no_sim("the SIM has failed"),
            _ => not_ready("ModemManager cannot use the module"),
        },
        _ => not_ready("the module is starting"),
    })
}

/// An `MMBearerIpFamily`.
fn ip_family(ip_type: IpType) -> u32 {
    match ip_type {
        IpType::Ipv4 => 1,
        IpType::Ipv6 => 2,
        IpType::Ipv4v6 => 4,
    }
}
