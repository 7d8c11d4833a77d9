//! What a client is started with.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Endpoint, IdentityProvider, McId, Observer, Secret, Trust};

/// One MC user in one service domain.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientConfig {
    /// The name given to the identity management server.
    pub mc_id: McId,
    /// The password given to the identity management server.
    pub password: Secret,
    /// The digest user name, and the user part of the public SIP identity.
    /// In the form `user@host` it names the host of that identity as well.
    pub sip_user: String,
    /// The digest password.
    pub sip_password: Secret,
    /// The domain that serves this client.
    pub domain: Domain,
    /// Set when `domain` is a partner: the user logs in here and migrates.
    pub home_idms: Option<IdentityProvider>,
    /// Should stay the same across restarts, so that the servers replace what
    /// an earlier run left behind instead of counting a second device.
    pub client_id: ClientId,
    /// Protocol timers.
    pub timers: Timers,
    /// Is shown each SIP message and each exchange with an IdMS, without their secrets.
    pub observer: Option<Observer>,
}

impl ClientConfig {
    /// A user at home, whose SIP credentials are the MC ID up to its `@` and
    /// the same password, with a random client ID and default timers.
    pub fn new(mc_id: McId, password: Secret, domain: Domain) -> Self {
        let name = mc_id.as_str();
        Self {
            sip_user: name.split_once('@').map_or(name, |(user, _)| user).into(),
            sip_password: password.clone(),
            mc_id,
            password,
            domain,
            home_idms: None,
            client_id: ClientId::random(),
            timers: Timers::default(),
            observer: None,
        }
    }
}

/// A service domain: its SIP core, MCData server and identity management server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Domain {
    /// The registrar's domain name.
    pub sip_domain: String,
    /// Tried in turn, after those that the path discovered.
    pub pcscf: Vec<Endpoint>,
    /// How to reach a P-CSCF.
    pub transport: Transport,
    /// The SIP URI of the participating MCData function.
    pub psi: String,
    /// The authorities that vouch for a P-CSCF reached over TLS.
    pub trust: Trust,
    /// The identity management server.
    pub idms: IdentityProvider,
    /// The `Resource-Priority` of each INVITE, such as `mcpttp.4`.
    pub resource_priority: Option<String>,
}

impl Domain {
    /// A domain reached over TCP at a discovered P-CSCF, whose PSI is `sip:mcdata@` its name.
    pub fn new(sip_domain: impl Into<String>, trust: Trust, idms: IdentityProvider) -> Self {
        let sip_domain = sip_domain.into();
        Self {
            psi: format!("sip:mcdata@{sip_domain}"),
            sip_domain,
            pcscf: Vec::new(),
            transport: Transport::Tcp,
            trust,
            idms,
            resource_priority: None,
        }
    }
}

/// The transport between a client and its P-CSCF.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// UDP, with TCP for large requests (RFC 3261 18.1.1).
    Udp,
    /// TCP.
    Tcp,
    /// TLS over TCP.
    Tls,
}

impl Transport {
    /// The port of a P-CSCF for which only an address is known.
    pub fn default_port(self) -> u16 {
        match self {
            Self::Udp | Self::Tcp => 5060,
            Self::Tls => 5061,
        }
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        })
    }
}

/// Protocol timers. Start from [`Timers::default`]. With a pause of zero, a client reports
/// [`Status::Failing`](crate::Status::Failing) and sends nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timers {
    /// The round-trip estimate of RFC 3261. A transaction gives up after 64 times this. 500 ms.
    pub t1: Duration,
    /// The lifetime asked for in REGISTER. 600 s.
    pub registration: Duration,
    /// The session interval asked for (RFC 4028, which allows no less than 90 s). 300 s.
    pub session_expires: Duration,
    /// The longest pause between keep-alives (RFC 5626 4.4). 30 s.
    pub keep_alive: Duration,
    /// The pause between checks that the server still knows this client. 60 s.
    pub check: Duration,
    /// How long a P-CSCF may take to accept a connection or to answer a REGISTER
    /// before the next is tried. 4 s.
    pub failover: Duration,
    /// The first pause after a failure; it doubles with each further one. 500 ms.
    pub retry_min: Duration,
    /// Where the doubling ends. 8 s.
    pub retry_max: Duration,
    /// The first pause after the refusal of a password or of an alias;
    /// it doubles up to 16 times this. 30 s.
    pub retry_refused: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            t1: Duration::from_millis(500),
            registration: Duration::from_secs(600),
            session_expires: Duration::from_secs(300),
            keep_alive: Duration::from_secs(30),
            check: Duration::from_secs(60),
            failover: Duration::from_secs(4),
            retry_min: Duration::from_millis(500),
            retry_max: Duration::from_secs(8),
            retry_refused: Duration::from_secs(30),
        }
    }
}

/// The MCData client ID, which is also the SIP instance ID. Shown as `urn:uuid:…`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ClientId(Uuid);

impl ClientId {
    /// A new random ID.
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }

    /// The ID that always belongs to `name`, for instance to a device's own
    /// random ID joined with a user's name.
    pub fn derive(name: &str) -> Self {
        let hash = ring::digest::digest(&ring::digest::SHA256, name.as_bytes());
        let mut bytes = [0; 16];
        bytes.copy_from_slice(&hash.as_ref()[..16]);
        Self(uuid::Builder::from_custom_bytes(bytes).into_uuid())
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.urn().fmt(f)
    }
}

impl FromStr for ClientId {
    type Err = InvalidClientId;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self).map_err(|_| InvalidClientId)
    }
}

/// The text is not a UUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a client ID is a UUID, with or without urn:uuid: in front")]
#[non_exhaustive]
pub struct InvalidClientId;
