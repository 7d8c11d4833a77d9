//! Keeps a wrong PIN from blocking the SIM, which would put a train out of service until somebody
//! comes with the PUK.
//!
//! A try is written down before it is made and struck out once the SIM has opened, so whatever
//! ends the gateway in between, the next run knows of it.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use mcx_client::Secret;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use tracing::warn;

use super::modem::{Fault, Modem};
use crate::atomic_file;

/// What a SIM starts with, and returns to on the right PIN (ETSI TS 102 221 11.1.9).
const ALL_ATTEMPTS: u32 = 3;
const FORMAT: u32 = 1;

pub struct PinGuard {
    path: PathBuf,
    pin: Option<Secret>,
    /// Read when the SIM first asks for its PIN.
    record: Option<Record>,
    damaged: bool,
    /// The SIM's count when `permit` last agreed.
    attempts: Option<u32>,
    /// The module said yes to our try; the SIM has yet to be seen open.
    accepted: bool,
    /// A try may take this long to show in the SIM's count.
    settle: Duration,
    last_try: Instant,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Record {
    version: u32,
    tries: Vec<Try>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Try {
    salt: u32,
    digest: Vec<u8>,
    attempts_before: Option<u32>,
    /// Refused, or left without an outcome for the second time.
    spent: bool,
}

impl PinGuard {
    pub fn new(path: PathBuf, pin: Option<Secret>, settle: Duration) -> Self {
        Self {
            path,
            pin,
            record: None,
            damaged: false,
            attempts: None,
            accepted: false,
            settle,
            // A predecessor's try may still be under way.
            last_try: Instant::now(),
        }
    }

    /// Whether the PIN may be tried on a SIM with so many attempts left, or else why not.
    pub async fn permit(&mut self, attempts: Option<u32>) -> Result<(), String> {
        self.load().await;
        if self.pin.is_none() {
            return Err("the SIM wants a PIN, and this radio has no `pin`".into());
        }
        let untouched = attempts.is_some_and(|left| left >= ALL_ATTEMPTS);
        let no_tries = self
            .record
            .as_ref()
            .is_none_or(|record| record.tries.is_empty());
        let settled = self.last_try.elapsed() >= self.settle;
        let why = match self.own_try() {
            Some(_) if !settled && self.accepted => "the SIM is checking its PIN",
            Some(earlier) if earlier.spent => {
                "the SIM did not take this PIN, which is not tried again: correct `pin`"
            }
            Some(earlier)
                if earlier.attempts_before.is_none() || attempts < earlier.attempts_before =>
            {
                "a try of this PIN was cut short and may have been refused, so it is not tried \
                 again: check `pin`"
            }
            Some(_) if !settled => "a try of the PIN was cut short: waiting for the SIM's count",
            _ if attempts.is_some_and(|left| left <= 1) => {
                "the SIM has one PIN attempt left, which the gateway never uses: unlock it by hand"
            }
            None if !untouched && (self.damaged || (no_tries && attempts.is_some())) => {
                "the SIM may have refused this PIN before, and there is no record to tell: unlock \
                 it by hand"
            }
            _ => {
                self.attempts = attempts;
                return Ok(());
            }
        };
        Err(why.into())
    }

    /// Tries the PIN. Only after `permit` has agreed.
    pub async fn enter(&mut self, modem: &mut impl Modem) -> Result<(), Fault> {
        let Some(pin) = self.pin.clone() else {
            return Ok(());
        };
        let before = self.record.clone();
        let repeated = self.own_try().is_some();
        self.note(&pin, repeated);
        if let Err(error) = self.save().await {
            // On a full count a refusal would show in the count, which then stands in for the record.
            if repeated || self.attempts.is_none_or(|left| left < ALL_ATTEMPTS) {
                self.record = before;
                return Err(Fault::Refused(format!(
                    "it is not tried unless recorded, and {error}"
                )));
            }
            warn!(%error, "only the SIM's own count keeps a refused PIN from being tried again");
        }
        let outcome = modem.unlock(&pin).await;
        self.last_try = Instant::now();
        self.accepted = outcome.is_ok();
        if outcome == Err(Fault::WrongPin) {
            warn!("the SIM refused the PIN, which will not be tried again");
            self.note(&pin, true);
            self.save_or_warn().await;
        }
        outcome
    }

    pub async fn sim_is_open(&mut self) {
        if std::mem::take(&mut self.accepted) {
            self.strike_out();
            self.save_or_warn().await;
        }
    }

    fn own_try(&self) -> Option<&Try> {
        let pin = self.pin.as_ref()?;
        self.record
            .as_ref()?
            .tries
            .iter()
            .find(|earlier| earlier.was(pin))
    }

    fn strike_out(&mut self) {
        if let (Some(record), Some(pin)) = (&mut self.record, &self.pin) {
            record.tries.retain(|earlier| !earlier.was(pin));
        }
    }

    fn note(&mut self, pin: &Secret, spent: bool) {
        self.strike_out();
        let salt = rand::random();
        let record = self.record.get_or_insert_default();
        record.version = FORMAT;
        record.tries.push(Try {
            salt,
            digest: fingerprint(salt, pin),
            attempts_before: self.attempts,
            spent,
        });
    }

    async fn load(&mut self) {
        if self.record.is_some() {
            return;
        }
        let record = match tokio::fs::read(&self.path).await {
            Ok(bytes) => serde_json::from_slice(&bytes)
                .ok()
                .filter(|record: &Record| record.version == FORMAT),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Some(Record::default()),
            Err(_) => None,
        };
        self.damaged = record.is_none();
        if self.damaged {
            warn!(path = %self.path.display(), "cannot read the record of PIN tries");
        }
        self.record = Some(record.unwrap_or_default());
    }

    async fn save(&self) -> io::Result<()> {
        let (path, record) = (self.path.clone(), self.record.clone().unwrap_or_default());
        let text = serde_json::to_vec(&record)?;
        let written = spawn_blocking(move || atomic_file::write(&path, &text, 0o600)).await?;
        written.map_err(|error| {
            io::Error::other(format!(
                "{} cannot be written: {error}",
                self.path.display()
            ))
        })
    }

    async fn save_or_warn(&self) {
        if let Err(error) = self.save().await {
            warn!(%error, "cannot record the outcome of the PIN");
        }
    }
}

impl Try {
    fn was(&self, pin: &Secret) -> bool {
        self.digest == fingerprint(self.salt, pin)
    }
}

/// So few digits cannot be hidden by a hash. What protects the right PIN is the file's mode, and
/// that it is struck out at once.
fn fingerprint(salt: u32, pin: &Secret) -> Vec<u8> {
    let salted = zeroize::Zeroizing::new(format!("{salt}:{}", pin.expose()));
    digest(&SHA256, salted.as_bytes()).as_ref().to_vec()
}
