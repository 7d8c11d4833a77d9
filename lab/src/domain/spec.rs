//! What a service domain is told when it starts.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::dns;
use super::jwt::{PublicKey, SigningKey};
use super::sip::header::Uri;

/// One service domain. Nothing in it is generated at start, so a restart changes no key.
#[derive(Clone, Serialize, Deserialize)]
pub struct Spec {
    /// `home.example`. The participating function is `sip:mcdata@home.example`.
    pub sip_domain: String,
    /// Every service listens on each of these.
    pub addresses: Vec<IpAddr>,
    pub ports: Ports,
    /// The address of a SIP core that stands in for the domain's own. Users reach the MCData
    /// server through it alone, and it is trusted to have authenticated them.
    pub sip_core: Option<IpAddr>,
    /// PEM chain for SIP over TLS and for the IdMS.
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// `https://idms.home.example`, without a path.
    pub issuer: String,
    pub signing_key: SigningKey,
    pub dns: Vec<dns::Record>,
    pub users: Vec<User>,
    /// The first rule that matches an alias decides. An alias that matches none is not allowed.
    pub aliases: Vec<AliasRule>,
    pub partners: Vec<Partner>,
    /// Bound last: once it answers, every service listens.
    pub admin_socket: PathBuf,
    pub settings: Settings,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ports {
    pub sip: u16,
    pub sips: u16,
    pub https: u16,
    pub dns: u16,
}

/// A subscriber. Its SIP user name is `name`, at home and abroad.
#[derive(Clone, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    /// For the IdMS and for SIP digest.
    pub password: String,
    pub kind: UserKind,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UserKind {
    /// MC ID `NAME@home.example`, MCData ID `sip:NAME@home.example`.
    Data,
    /// Logs in at the partner whose SIP domain is `home`, and may migrate here, where its MCData ID
    /// is `sip:NAME.home@abroad.example`.
    Visitor { home: String },
    /// A cab radio: SIP digest only.
    Voice,
}

/// Who may hold the aliases whose decoded user part matches `pattern`, where `*` is a wildcard.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AliasRule {
    pub pattern: String,
    /// Patterns for [`User::name`].
    pub users: Vec<String>,
    pub mode: AliasMode,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AliasMode {
    Exclusive,
    /// At most this many holders.
    Shared(usize),
    TakeOver,
}

/// An interconnected domain.
#[derive(Clone, Serialize, Deserialize)]
pub struct Partner {
    pub sip_domain: String,
    /// Its SIP core over TCP. Requests from this IP address are trusted as the partner's.
    pub sip: SocketAddr,
    pub issuer: String,
    pub public_key: PublicKey,
}

/// The switches, which the admin socket can also change.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Settings {
    pub digest: Algorithm,
    pub qop: bool,
    /// Answer every request but ACK, CANCEL and OPTIONS with 407 unless it has credentials.
    pub challenge_all: bool,
    /// Carry media through the server and rewrite the SDP.
    pub relay: bool,
    pub refuse_migration: bool,
    pub hold_migration: bool,
    pub hold_authorisation: bool,
    pub notify_first: bool,
    /// Say in the NOTIFY why an alias was refused, which no standard server does.
    pub refusal_hint: bool,
    /// Keep the caller's MCData ID from the callee.
    pub hide_caller_id: bool,
    pub aliases_per_user: usize,
    pub token_seconds: u64,
    pub nonce_seconds: u32,
    /// The longest registration granted.
    pub registration_seconds: u32,
    /// The longest subscription granted.
    pub subscription_seconds: u32,
    /// The longest session interval granted.
    pub session_seconds: u32,
    /// A shorter session interval gets 422.
    pub min_session_seconds: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Algorithm {
    #[serde(rename = "SHA-256")]
    Sha256,
    #[serde(rename = "MD5")]
    Md5,
}

impl User {
    pub(super) fn mc_id(&self, sip_domain: &str) -> String {
        match &self.kind {
            UserKind::Visitor { home } => format!("{}@{home}", self.name),
            UserKind::Data | UserKind::Voice => format!("{}@{sip_domain}", self.name),
        }
    }

    pub(super) fn mcdata_id(&self, sip_domain: &str) -> Uri {
        match &self.kind {
            UserKind::Visitor { home } => {
                let label = home.split('.').next().unwrap_or(home);
                Uri::new(&format!("{}.{label}", self.name), sip_domain)
            }
            UserKind::Data | UserKind::Voice => Uri::new(&self.name, sip_domain),
        }
    }
}

impl Default for Ports {
    fn default() -> Self {
        Self {
            sip: 5060,
            sips: 5061,
            https: 443,
            dns: 53,
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            digest: Algorithm::Sha256,
            qop: true,
            challenge_all: false,
            relay: false,
            refuse_migration: false,
            hold_migration: false,
            hold_authorisation: false,
            notify_first: false,
            refusal_hint: true,
            hide_caller_id: false,
            aliases_per_user: 16,
            token_seconds: 3600,
            nonce_seconds: 7200,
            registration_seconds: 3600,
            subscription_seconds: u32::MAX,
            session_seconds: 1800,
            min_session_seconds: 90,
        }
    }
}
