//! The ways in which one lab may differ from another.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};

use crate::plan::{FAMILIES, Family, Radio};

#[derive(Args, Clone, Serialize, Deserialize)]
pub struct Options {
    /// What the train's radios are
    #[arg(long, default_value = "at")]
    pub radios: RadioKind,
    /// Give the train radio0 alone
    #[arg(long)]
    pub single_radio: bool,
    /// Start with only the network abroad in range
    #[arg(long)]
    pub start_abroad: bool,
    /// Give each domain its area, so that the train's position triggers transitions
    #[arg(long)]
    pub borders: bool,
    /// SIP transport of every gateway
    #[arg(long, default_value = "tcp")]
    pub transport: Transport,
    /// Address families on the train's radios, for signalling and tunnels
    #[arg(long, default_value = "ipv4v6")]
    pub ip_type: IpType,
    /// Log level of every host
    #[arg(long, default_value = "info")]
    pub log_level: LogLevel,
    /// TOML to merge over the configuration of the train's gateway
    #[arg(long, value_name = "PATCH.toml")]
    pub gateway_config: Vec<PathBuf>,
    /// TOML to merge over the configuration of the trackside gateways
    #[arg(long, value_name = "PATCH.toml")]
    pub trackside_config: Vec<PathBuf>,
    /// Settings of both service domains, such as '{"digest": "MD5", "relay": true}'
    #[arg(long, value_name = "JSON")]
    pub domain_settings: Option<String>,
    /// More MC users, spare-1 and up, for applications that a patch adds to the train
    #[arg(long, value_name = "N", default_value = "0")]
    pub spare_users: u8,
    /// Do not wait for the train's gateway to be ready
    #[arg(long)]
    pub no_wait: bool,
    /// Start no gateway on the train: bridge the interfaces of its host to one that runs elsewhere
    #[arg(long)]
    pub external_gateway: bool,
}

#[derive(ValueEnum, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum RadioKind {
    /// Emulated 5G modules, driven by AT commands
    At,
    /// Fixed interfaces, as with an Ethernet-attached router
    Fixed,
}

#[derive(ValueEnum, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

#[derive(ValueEnum, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum IpType {
    Ipv4v6,
    Ipv6,
    Ipv4,
}

#[derive(ValueEnum, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

impl Options {
    pub fn fitted_radios(&self) -> impl Iterator<Item = Radio> + use<> {
        (0..if self.single_radio { 1 } else { 2 }).map(Radio)
    }
}

impl IpType {
    pub fn families(self) -> &'static [Family] {
        match self {
            Self::Ipv4v6 => &FAMILIES,
            Self::Ipv6 => &[Family::V6],
            Self::Ipv4 => &[Family::V4],
        }
    }
}

impl From<LogLevel> for tracing::Level {
    fn from(level: LogLevel) -> Self {
        match level {
            LogLevel::Error => Self::ERROR,
            LogLevel::Warn => Self::WARN,
            LogLevel::Info => Self::INFO,
            LogLevel::Debug => Self::DEBUG,
            LogLevel::Trace => Self::TRACE,
        }
    }
}
