//! A module driven by the AT commands of 3GPP TS 27.007 alone.

pub mod dialogue;
pub mod parse;
mod port;
mod queries;

use std::sync::Arc;
use std::time::Duration;

use mcx_client::Secret;
use zeroize::Zeroizing;

use super::Ncgi;
use super::modem::{
    Alerts, Bearer, Fault, Modem, SEARCH_TIME, SESSION_TIME, Search, Service, State,
};
use super::shared::Timing;
use crate::config::{self, Plmn};
use crate::recorder::AtLog;
use dialogue::{Heard, INCORRECT_PASSWORD, Refusal, SIM_NOT_INSERTED};
use parse::{Fields, Registration};
pub use port::Port;
use port::refused;
pub use queries::is_dnn;

/// The context that the gateway uses.
pub const CID: u32 = 1;
/// Switching off includes deregistering from the network.
const SWITCH_TIME: Duration = Duration::from_secs(30);
/// The level of `+C5GREG` at which a change of cell is reported too.
const CELL_REPORTS: u32 = 2;

pub struct Driver {
    port: Port,
    config: config::Modem,
    /// The module has been told what to report.
    set_up: bool,
    /// The active context is known to be the configured one.
    vetted: bool,
}

impl Driver {
    pub fn new(
        port: &config::SerialPort,
        config: &config::Modem,
        alerts: &Arc<Alerts>,
        timing: Timing,
        log: AtLog,
    ) -> Self {
        let alerts = alerts.clone();
        let port = Port::new(port, timing.answer, log, move |heard| match heard {
            Heard::Lost => alerts.lost.notify_one(),
            _ => alerts.changed.notify_one(),
        });
        Self {
            port,
            config: config.clone(),
            set_up: false,
            vetted: false,
        }
    }

    /// `None` if the SIM is ready.
    async fn sim(&mut self) -> Result<Option<State>, Fault> {
        Ok(Some(
            match self
                .port
                .read("AT+CPIN?")
                .await?
                .as_deref()
                .map(|code| code.trim_matches('"'))
            {
                Ok("READY" | "SIM PIN2" | "SIM PUK2") => return Ok(None),
                Ok("SIM PIN") => {
                    let lines = self
                        .port
                        .ask("AT+CPINR=\"SIM PIN\"")
                        .await?
                        .unwrap_or_default();
                    let mut lines = lines.iter().map(|line| Fields::new(line));
                    let attempts = lines
                        .find(|fields| fields.text(1) == "SIM PIN")
                        .and_then(|fields| fields.number(2));
                    State::PinWanted { attempts }
                }
                Ok(code) if code.contains("PUK") || code.starts_with("PH-") => {
                    State::Barred(format!(
                        "the module wants the {}: unlock it by hand",
                        code.escape_debug()
                    ))
                }
                Ok(code) => {
                    State::NoWorkingSim(format!("the SIM is not ready ({})", code.escape_debug()))
                }
                Err(Refusal(Some(SIM_NOT_INSERTED))) => {
                    State::NoWorkingSim("there is no SIM".into())
                }
                Err(refusal) => State::NoWorkingSim(format!("the SIM is not ready ({refusal})")),
            },
        ))
    }

    /// Also notices a module that has restarted unseen, and so forgotten its settings.
    async fn registration(&mut self) -> Result<Registration, Fault> {
        if self.set_up {
            let registration = self.port.registration().await?;
            if registration.reporting == Some(CELL_REPORTS) {
                return Ok(registration);
            }
        }
        // Polling makes up for any that the module refuses.
        for command in ["AT+CMEE=1", "AT+COPS=3,2", "AT+CGEREP=1,0", "AT+C5GREG=2"] {
            let _ = self.port.ask(command).await?;
        }
        self.set_up = true;
        let registration = self.port.registration().await?;
        self.vetted &= registration.reporting != Some(CELL_REPORTS);
        Ok(registration)
    }

    /// The network, and whether it was chosen manually.
    async fn operator(&mut self) -> Result<(Option<Plmn>, bool), Fault> {
        const NUMERIC: u32 = 2;
        let mut line = self.port.read("AT+COPS?").await?.unwrap_or_default();
        if Fields::new(&line)
            .number(2)
            .is_some_and(|format| format != NUMERIC)
        {
            let _ = self.port.ask("AT+COPS=3,2").await?;
            line = self.port.read("AT+COPS?").await?.unwrap_or_default();
        }
        let fields = Fields::new(&line);
        Ok((fields.text(3).parse().ok(), fields.number(1) != Some(0)))
    }

    async fn is_active(&mut self) -> Result<bool, Fault> {
        let lines = self
            .port
            .ask("AT+CGACT?")
            .await?
            .map_err(refused("AT+CGACT"))?;
        let mut contexts = lines.iter().map(|line| Fields::new(line));
        Ok(contexts.any(|fields| (fields.number(1), fields.number(2)) == (Some(CID), Some(1))))
    }

    async fn bearer(&mut self) -> Result<Option<Result<Bearer, String>>, Fault> {
        if !self.is_active().await? {
            self.vetted = false;
            return Ok(None);
        }
        let (bearer, dnn) = self.port.bearer(CID).await?;
        if !self.vetted {
            self.vetted =
                is_dnn(&dnn, &self.config.dnn) && self.port.is_defined(&self.config).await?;
        }
        Ok(self.vetted.then(|| bearer.checked()))
    }
}

impl Modem for Driver {
    async fn observe(&mut self) -> Result<State, Fault> {
        let level = self.port.read("AT+CFUN?").await?;
        if level.is_ok_and(|level| Fields::new(&level).number(1) != Some(1)) {
            return Ok(State::RadioOff);
        }
        if let Some(state) = self.sim().await? {
            return Ok(state);
        }
        let registration = self.registration().await?;
        let (plmn, manual) = self.operator().await?;
        let (Ok(()), Some(plmn)) = (registration.state, plmn) else {
            let search = registration.state.err().unwrap_or(Search::Searching);
            return Ok(State::Unregistered { search, manual });
        };
        Ok(State::Registered(Service {
            plmn,
            cell: registration.nci.map(|nci| Ncgi { plmn, nci }),
            bearer: self.bearer().await?,
            signal: self.port.signal().await?,
        }))
    }

    async fn unlock(&mut self, pin: &Secret) -> Result<(), Fault> {
        let command = Zeroizing::new(["AT+CPIN=\"", pin.expose(), "\""].concat());
        match self.port.ask(&command).await? {
            Ok(_) => Ok(()),
            Err(Refusal(Some(INCORRECT_PASSWORD))) => Err(Fault::WrongPin),
            Err(refusal) => Err(refused("AT+CPIN")(refusal)),
        }
    }

    async fn set_radio(&mut self, on: bool) -> Result<(), Fault> {
        if on {
            // Some modules activate the context as they register, and never let go of it. If this
            // is refused, `connect` will say so.
            let _ = self.port.define(&self.config).await;
        }
        let command = if on { "AT+CFUN=1" } else { "AT+CFUN=4" };
        self.port.order(command, SWITCH_TIME).await.map(drop)
    }

    async fn select(&mut self, plmn: Option<Plmn>) -> Result<(), Fault> {
        let command = match plmn {
            Some(plmn) => format!("AT+COPS=1,2,\"{}\"", plmn.digits()),
            None => "AT+COPS=0".into(),
        };
        self.port.order(&command, SEARCH_TIME).await.map(drop)
    }

    async fn scan(&mut self) -> Result<Vec<Plmn>, Fault> {
        let lines = self.port.order("AT+COPS=?", SEARCH_TIME).await?;
        Ok(lines
            .iter()
            .flat_map(|line| parse::networks(line))
            .collect())
    }

    async fn connect(&mut self) -> Result<(), Fault> {
        if self.is_active().await? {
            self.disconnect().await?;
        }
        self.port.define(&self.config).await?;
        self.port
            .order(&format!("AT+CGACT=1,{CID}"), SESSION_TIME)
            .await?;
        self.vetted = true;
        Ok(())
    }

    async fn disconnect(&mut self) -> Result<(), Fault> {
        self.port
            .order(&format!("AT+CGACT=0,{CID}"), SESSION_TIME)
            .await
            .map(drop)
    }

    async fn reset(&mut self) -> Result<(), Fault> {
        self.port.reset().await
    }
}
