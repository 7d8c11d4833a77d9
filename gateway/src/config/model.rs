//! The configuration as plain data: defaults applied, references checked, files read.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use ipnet::IpNet;
use mcx_client::{ClientConfig, ClientId, McId, Secret};
use obapp_api::{CommunicationCategory, StaticId};

use super::{AppName, DomainName, Plmn, RadioName};
use crate::{
    location::Area,
    naming::{AccessRule, AliasPattern, AliasTemplate, GsmrRule, RemoteRule},
};

/// Every name in here is a key of the map that it refers to.
#[derive(Clone, Debug)]
pub struct Config {
    pub role: Role,
    pub home_domain: DomainName,
    pub state_dir: PathBuf,
    pub control_socket: PathBuf,
    pub log_level: tracing::Level,
    pub api: Api,
    pub ops: Ops,
    pub lan: Lan,
    pub domains: BTreeMap<DomainName, Domain>,
    pub radios: BTreeMap<RadioName, Radio>,
    /// By `appCategory` in lower case, the built-in ones included.
    pub categories: BTreeMap<String, Category>,
    pub applications: BTreeMap<AppName, Application>,
    pub gsmr_numbers: Vec<GsmrRule>,
    pub location: Location,
    pub timers: Timers,
    pub limits: Limits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Onboard,
    Trackside,
}

#[derive(Clone, Debug)]
pub struct Api {
    pub listen: Vec<SocketAddr>,
    /// PEM, like the next two. The gateway's own certificate comes first.
    pub certificate: String,
    pub key: Secret,
    pub client_ca: String,
    /// PEM: revocation lists, at most one of each authority. Empty if there is none.
    pub crl: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ops {
    pub listen: Vec<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lan {
    pub interface: String,
    /// The gateway's own addresses, each with the length of the LAN's prefix.
    pub addresses: Vec<IpNet>,
    /// At least one for each family of `addresses`.
    pub pools: Vec<IpNet>,
}

#[derive(Clone, Debug)]
pub struct Domain {
    pub plmn: Option<Plmn>,
    /// Its `sip_domain` is in lower case.
    pub mcx: mcx_client::Domain,
    /// The PEM text of what `mcx` trusts.
    pub ca: String,
    pub networks: Vec<IpNet>,
    pub area: Option<Area>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Radio {
    pub name: RadioName,
    /// Its place in the file, from 0.
    pub index: usize,
    pub interface: String,
    pub mtu: Option<u16>,
    /// Bits a second.
    pub uplink_rate: Option<u64>,
    pub kind: RadioKind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RadioKind {
    Fixed {
        gateways: Vec<IpAddr>,
        dns: Vec<IpAddr>,
    },
    At {
        port: SerialPort,
        modem: Modem,
    },
    ModemManager {
        device: Option<String>,
        port: Option<SerialPort>,
        modem: Modem,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SerialPort {
    pub path: PathBuf,
    pub baud_rate: u32,
}

/// What a 5G module is told. All text in here is safe between the quotes of an AT command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Modem {
    pub dnn: String,
    pub slice: Option<Slice>,
    pub ip_type: IpType,
    pub pin: Option<Secret>,
    /// A program and its arguments; empty if there is none.
    pub power_cycle: Vec<String>,
    pub plmn: PlmnChoice,
}

/// An S-NSSAI (TS 23.003 28.4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slice {
    pub sst: u8,
    /// 24 bits.
    pub sd: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IpType {
    Ipv4,
    Ipv6,
    Ipv4v6,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlmnChoice {
    /// The network of the serving domain.
    FollowDomain,
    /// The module's own choice.
    Auto,
    Stay(Plmn),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Category {
    /// For signalling and tight coupling. The four below equal it unless the file overrides them.
    pub qos: Qos,
    pub data_basic: Qos,
    pub data_critical: Qos,
    pub video_basic: Qos,
    pub video_critical: Qos,
    /// Bits a second that its applications together may send on one radio.
    pub max_rate: Option<u64>,
    /// In order of preference; never empty.
    pub radios: Vec<RadioName>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Qos {
    /// Six digits (FIS 3.3.2.1.13).
    pub priority: u32,
    pub dscp: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Application {
    pub name: AppName,
    /// A super-loose application never registers; its name stands in.
    pub static_id: StaticId,
    pub category: String,
    pub coupling: Coupling,
    pub kind: AppType,
    /// Type II: where it is registered. Type IV: its first user's domain. Type I: every domain.
    /// Trackside, where every application is type IV: its users' domains.
    pub domains: Vec<DomainName>,
    /// `None` exactly when it is super-loose.
    pub certificate_name: Option<String>,
    pub addresses: Vec<IpAddr>,
    pub aliases: Vec<AliasTemplate>,
    pub allowed_aliases: Vec<AliasPattern>,
    pub may: BTreeSet<Permission>,
    /// Empty exactly when it is tight-coupled.
    pub users: Vec<User>,
    pub remotes: Vec<RemoteRule>,
    pub access: Vec<AccessRule>,
    pub links: Vec<Link>,
    pub network: Option<Network>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coupling {
    Loose,
    Tight,
    SuperLoose,
}

/// How an application behaves at a border (FIS 3.4.1.1.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AppType {
    I,
    II,
    IV,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Permission {
    Transition,
    SetTrainData,
    LogIn,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub mc_id: McId,
    pub password: Secret,
    /// Its home.
    pub domain: DomainName,
    pub sip: SipCredentials,
    /// For the domains in which `sip` is not valid.
    pub visited: BTreeMap<DomainName, SipCredentials>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SipCredentials {
    pub user: String,
    pub password: Secret,
}

/// A session that the gateway opens for a device that knows nothing of OBapp.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    /// A `remoteId` that the application's rules resolve.
    pub remote: String,
    /// Where the device sends to.
    pub address: IpAddr,
    /// The device, in the same family.
    pub local: IpAddr,
    pub open: Open,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Always,
    OnDemand { idle: Duration },
}

/// What a trackside host-to-network remote offers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Network {
    pub prefixes: Vec<IpNet>,
    pub dns: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Location {
    pub source: Option<LocationSource>,
    /// An older fix is not current.
    pub max_age: Duration,
    /// How many metres inside an area the train must be for it to count as entered.
    pub border_distance: f64,
    /// For how long.
    pub border_time: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LocationSource {
    /// `host:port`.
    Gpsd(String),
    Nmea(SerialPort),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub answer: Duration,
    pub session_setup: Duration,
    pub session_hold: Duration,
    pub stream_grace: Duration,
    pub failback: Duration,
    pub transition_retry: Duration,
    pub radio_silence: Duration,
    pub session_expires: Duration,
    pub registration: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Of one application.
    pub sessions: usize,
    pub total_sessions: usize,
    pub requests_per_second: u32,
    pub request_burst: u32,
    /// Undelivered, of one application.
    pub events: usize,
}

impl Config {
    /// The client of `user` in `domain`, which migrates there if that is not its home.
    /// `None` if either domain is not configured.
    pub fn client_config(
        &self,
        user: &User,
        domain: &DomainName,
        client_id: ClientId,
    ) -> Option<ClientConfig> {
        let (home, serving) = (self.domains.get(&user.domain)?, self.domains.get(domain)?);
        let sip = user.visited.get(domain).unwrap_or(&user.sip);
        let (mc_id, password) = (user.mc_id.clone(), user.password.clone());
        let mut client = ClientConfig::new(mc_id, password, serving.mcx.clone());
        client.sip_user = sip.user.clone();
        client.sip_password = sip.password.clone();
        client.home_idms = (*domain != user.domain).then(|| home.mcx.idms.clone());
        client.client_id = client_id;
        client.timers.registration = self.timers.registration;
        client.timers.session_expires = self.timers.session_expires;
        Some(client)
    }

    /// In the file's order.
    pub fn radios_in_order(&self) -> Vec<&Radio> {
        let mut radios: Vec<_> = self.radios.values().collect();
        radios.sort_by_key(|radio| radio.index);
        radios
    }
}

impl Category {
    pub fn qos_for(&self, communication: CommunicationCategory) -> Qos {
        match communication {
            CommunicationCategory::DataBasic => self.data_basic,
            CommunicationCategory::DataCritical => self.data_critical,
            CommunicationCategory::VideoBasic => self.video_basic,
            CommunicationCategory::VideoCritical => self.video_critical,
            _ => self.qos,
        }
    }
}

impl Radio {
    /// `None` for a fixed interface.
    pub fn modem(&self) -> Option<&Modem> {
        match &self.kind {
            RadioKind::Fixed { .. } => None,
            RadioKind::At { modem, .. } | RadioKind::ModemManager { modem, .. } => Some(modem),
        }
    }
}

impl Lan {
    /// The gateway's address for an application at `host`: on its prefix, else of its family.
    pub fn next_hop(&self, host: IpAddr) -> Option<IpAddr> {
        let same_family = |own: &&IpNet| own.addr().is_ipv6() == host.is_ipv6();
        let on_link = self.addresses.iter().find(|own| own.contains(&host));
        on_link
            .or_else(|| self.addresses.iter().find(same_family))
            .map(IpNet::addr)
    }
}

impl User {
    /// A user with no settings but these, such as a driver who logs in.
    pub fn new(mc_id: McId, password: Secret, domain: DomainName) -> Self {
        let name = mc_id.as_str().split('@').next().unwrap_or_default();
        let sip = SipCredentials {
            user: name.to_owned(),
            password: password.clone(),
        };
        Self {
            mc_id,
            password,
            domain,
            sip,
            visited: BTreeMap::new(),
        }
    }
}

impl Default for Location {
    fn default() -> Self {
        Self {
            source: None,
            max_age: Duration::from_secs(3),
            border_distance: 50.0,
            border_time: Duration::from_secs(2),
        }
    }
}

impl Default for Timers {
    fn default() -> Self {
        let client = mcx_client::Timers::default();
        Self {
            answer: Duration::from_secs(4),
            // SUBSET-037-3: the application gives up after 5 s, and should learn the cause first.
            session_setup: Duration::from_millis(4500),
            session_hold: Duration::from_secs(30),
            stream_grace: Duration::from_secs(10),
            failback: Duration::from_secs(10),
            transition_retry: Duration::from_secs(5),
            radio_silence: Duration::from_millis(1500),
            session_expires: client.session_expires,
            registration: client.registration,
        }
    }
}

impl Limits {
    pub fn defaults(role: Role) -> Self {
        let (sessions, total_sessions) = match role {
            Role::Onboard => (64, 1024),
            Role::Trackside => (4096, 4096),
        };
        Self {
            sessions,
            total_sessions,
            requests_per_second: 200,
            request_burst: 400,
            events: 1024,
        }
    }
}
