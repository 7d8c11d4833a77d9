//! The flight recorder: the latest OBapp, SIP, IdMS and AT exchanges, in about 1 MB of memory.
//!
//! Nothing secret gets here. Each source passes on only what it knows to be harmless: `at` and
//! `tap` in this module, and the observer of `mcx-client`.

mod at;
mod store;
mod tap;
#[cfg(test)]
mod tests;

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use jiff::Timestamp;
use obapp_api::SessionId;
use serde::{Deserialize, Serialize};

use self::store::Store;
pub use self::{at::AtLog, tap::Tap};

#[derive(Clone, Default)]
pub struct Recorder(Arc<Mutex<Store>>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Selection {
    /// The list alone.
    Sessions,
    /// The session whose id starts with this.
    Story(String),
    Everything,
}

/// Times are by the clock as it is now, so setting it leaves no gap in a recording.
#[derive(Debug, Serialize, Deserialize)]
pub struct Recording {
    pub sessions: Vec<Session>,
    pub entries: Vec<(Timestamp, Entry)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    pub application: String,
    pub outgoing: bool,
    pub remote: String,
    pub began: Timestamp,
    /// Why it has ended.
    pub end: Option<String>,
    /// How many of its entries have made room for newer ones.
    pub forgotten: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub kind: Kind,
    /// By the gateway.
    pub sent: bool,
    /// The other end.
    pub party: String,
    pub summary: String,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Obapp,
    Sip {
        local: SocketAddr,
        remote: SocketAddr,
        udp: bool,
    },
    Idms,
    At,
    /// Something that the gateway noticed or decided.
    Note,
}

impl Recorder {
    pub fn read(&self, selection: &Selection) -> Result<Recording, String> {
        self.store().read(selection)
    }

    fn store(&self) -> MutexGuard<'_, Store> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl std::fmt::Debug for Recorder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Recorder").finish_non_exhaustive()
    }
}

impl Entry {
    fn new(kind: Kind, sent: bool, party: &str, summary: String, text: String) -> Self {
        Self {
            kind,
            sent,
            party: cut(party.into(), 80),
            summary: cut(summary, 400),
            text: cut(text, 12 << 10),
        }
    }

    fn note(summary: String) -> Self {
        Self::new(Kind::Note, true, "", summary, String::new())
    }
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Obapp => "OBapp",
            Self::Sip { .. } => "SIP",
            Self::Idms => "IdMS",
            Self::At => "AT",
            Self::Note => "",
        }
    }
}

fn cut(mut text: String, bytes: usize) -> String {
    text.truncate(text.floor_char_boundary(bytes));
    text.shrink_to_fit();
    text
}
