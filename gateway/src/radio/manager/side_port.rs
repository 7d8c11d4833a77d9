//! The AT port beside ModemManager, for what that does not expose: P-CSCF, slice and cell.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::warn;

use crate::config;
use crate::radio::Signal;
use crate::radio::at::{Port, is_dnn};
use crate::radio::modem::{Alerts, Fault};
use crate::radio::shared::Timing;
use crate::recorder::AtLog;

pub struct SidePort {
    pub port: Port,
    /// A port that has failed is left alone for a while, so that it slows nothing else down.
    rest: Duration,
    failed_at: Option<Instant>,
}

#[derive(Debug, Default)]
pub struct Details {
    pub nci: Option<u64>,
    pub signal: Signal,
    pub pcscf: Vec<IpAddr>,
}

impl SidePort {
    pub fn new(
        config: &config::SerialPort,
        alerts: Arc<Alerts>,
        timing: Timing,
        log: AtLog,
    ) -> Self {
        // Never a loss: the bearer may be on LTE, or in another context than the port's codes mean.
        let port = Port::new(config, timing.answer, log, move |_| {
            alerts.changed.notify_one()
        });
        Self {
            port,
            rest: timing.poll,
            failed_at: None,
        }
    }

    /// `cid` is the context of the bearer, if there is one. `None` if the port does not work.
    pub async fn details(&mut self, cid: Option<u32>, dnn: &str) -> Option<Details> {
        if self
            .failed_at
            .is_some_and(|then| then.elapsed() < self.rest)
        {
            return None;
        }
        let details = self.read(cid, dnn).await;
        if let (Err(fault), None) = (&details, self.failed_at) {
            warn!(%fault, "no P-CSCF or cell from the AT port");
        }
        self.failed_at = details.is_err().then(Instant::now);
        details.ok()
    }

    async fn read(&mut self, cid: Option<u32>, dnn: &str) -> Result<Details, Fault> {
        let mut details = Details {
            signal: self.port.signal().await?,
            ..Details::default()
        };
        let mut registration = unless_refused(self.port.registration().await)?;
        if registration.is_some_and(|registration| registration.reporting < Some(2)) {
            let _ = self.port.ask("AT+C5GREG=2").await?;
            registration = unless_refused(self.port.registration().await)?;
        }
        details.nci = registration
            .filter(|found| found.state.is_ok())
            .and_then(|found| found.nci);
        if let Some(cid) = cid
            && let Some((bearer, reported)) = unless_refused(self.port.bearer(cid).await)?
            && is_dnn(&reported, dnn)
        {
            details.pcscf = bearer.pcscf;
        }
        Ok(details)
    }
}

fn unless_refused<T>(outcome: Result<T, Fault>) -> Result<Option<T>, Fault> {
    match outcome {
        Err(Fault::Refused(_)) => Ok(None),
        other => other.map(Some),
    }
}
