//! The plain data that describes the host's networking.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::config::AppName;

/// The interfaces that belong to the gateway. All others are left alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub lan_interface: String,
    /// The gateway's own LAN addresses, with their prefixes.
    pub lan_addresses: Vec<IpNet>,
    /// Each radio's interface, in the configuration's order. It need not exist yet.
    pub radio_interfaces: Vec<String>,
}

/// Lets a tight-coupled application reach some networks over one radio.
///
/// Where two of them cover the same packet, the earlier one counts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forwarding {
    pub application: AppName,
    pub addresses: Vec<IpAddr>,
    pub networks: Vec<IpNet>,
    /// The radio's position in [`Settings::radio_interfaces`].
    pub radio: usize,
    pub dscp: u8,
}
