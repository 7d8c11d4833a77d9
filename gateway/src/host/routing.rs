//! Routes all that is forwarded from the LAN into the TUN devices, so that a session costs no route.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;
use std::path::Path;

use futures_util::TryStreamExt;
use nix::net::if_::if_nametoindex;
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute};
use rtnetlink::packet_route::{AddressFamily, IpProtocol};
use rtnetlink::{Handle, IpVersion, RouteMessageBuilder};

use super::PROBE_MARK;
use crate::user_plane::{LANES, lane_name};

/// Leads into the first TUN device. The table before it leads into the second, and so on.
const TABLE: u8 = 99;
const LANE_TABLES: Range<u8> = TABLE + 1 - LANES as u8..TABLE;
const ALL_TABLES: Range<u8> = LANE_TABLES.start..TABLE + 1;
/// After the radios' rules, which take tight-coupled traffic, and before the main table.
const LANE_PRIORITY: u32 = 2999;
const LAN_PRIORITY: u32 = 3000;
const PROBE_PRIORITY: u32 = 3001;
/// After the main table: the kernel's ICMP errors to a far end have no other way back.
const ICMP_PRIORITY: u32 = 33_000;

pub async fn install(lan_interface: &str) -> io::Result<()> {
    with_netlink(async |netlink| {
        remove_rules(netlink, ALL_TABLES).await?;
        add_routes(netlink, 0, TABLE).await?;
        for version in versions() {
            let icmp = match version {
                IpVersion::V4 => IpProtocol::Icmp,
                IpVersion::V6 => IpProtocol::from(nix::libc::IPPROTO_ICMPV6),
            };
            let from = |interface: &str| RuleAttribute::Iifname(interface.into());
            let own_errors = vec![from("lo"), RuleAttribute::IpProtocol(icmp)];
            let rules = [
                (LAN_PRIORITY, vec![from(lan_interface)]),
                (PROBE_PRIORITY, vec![RuleAttribute::FwMark(PROBE_MARK)]),
                (ICMP_PRIORITY, own_errors),
            ];
            for (priority, selectors) in rules {
                add_rule(netlink, &version, priority, selectors, TABLE).await?;
            }
        }
        Ok(())
    })
    .await
}

/// Gives each group of senders a TUN device of its own. Meanwhile they use the first.
pub async fn set_lanes(lan_interface: &str, lanes: &[Vec<IpAddr>]) -> io::Result<()> {
    with_netlink(async |netlink| {
        remove_rules(netlink, LANE_TABLES).await?;
        for (senders, table) in lanes.iter().zip(LANE_TABLES.rev()) {
            add_routes(netlink, (TABLE - table).into(), table).await?;
            for sender in senders {
                let version = match sender {
                    IpAddr::V4(_) => IpVersion::V4,
                    IpAddr::V6(_) => IpVersion::V6,
                };
                let selectors = vec![
                    RuleAttribute::Iifname(lan_interface.into()),
                    RuleAttribute::Source(*sender),
                ];
                add_rule(netlink, &version, LANE_PRIORITY, selectors, table).await?;
            }
        }
        Ok(())
    })
    .await
}

/// Removes the rules. The routes go with the TUN devices.
pub async fn remove() -> io::Result<()> {
    with_netlink(async |netlink| remove_rules(netlink, ALL_TABLES).await).await
}

pub async fn with_netlink<T>(work: impl AsyncFnOnce(&Handle) -> io::Result<T>) -> io::Result<T> {
    let (connection, netlink, _) = rtnetlink::new_connection()?;
    tokio::select! {
        outcome = work(&netlink) => outcome,
        () = connection => Err(io::Error::other("the netlink socket closed")),
    }
}

async fn add_routes(netlink: &Handle, lane: usize, table: u8) -> io::Result<()> {
    let (tun, table) = (if_nametoindex(lane_name(lane).as_str())?, table.into());
    for version in versions() {
        let route = match version {
            IpVersion::V4 => {
                let route = RouteMessageBuilder::<Ipv4Addr>::new();
                route.output_interface(tun).table_id(table).build()
            }
            IpVersion::V6 => {
                let route = RouteMessageBuilder::<Ipv6Addr>::new();
                route.output_interface(tun).table_id(table).build()
            }
        };
        let added = netlink.route().add(route).replace().execute().await;
        added.map_err(io::Error::other)?;
    }
    Ok(())
}

async fn add_rule(
    netlink: &Handle,
    version: &IpVersion,
    priority: u32,
    selectors: Vec<RuleAttribute>,
    table: u8,
) -> io::Result<()> {
    let rule = netlink.rule().add().action(RuleAction::ToTable);
    let mut rule = rule.table_id(table.into()).priority(priority);
    let (family, address_bits) = match version {
        IpVersion::V4 => (AddressFamily::Inet, 32),
        IpVersion::V6 => (AddressFamily::Inet6, 128),
    };
    let message = rule.message_mut();
    message.header.family = family;
    if (selectors.iter()).any(|selector| matches!(selector, RuleAttribute::Source(_))) {
        message.header.src_len = address_bits;
    }
    message.attributes.extend(selectors);
    rule.execute().await.map_err(io::Error::other)
}

async fn remove_rules(netlink: &Handle, tables: Range<u8>) -> io::Result<()> {
    for version in versions() {
        let rules = netlink.rule().get(version).execute().try_collect().await;
        let mut rules: Vec<_> = rules.map_err(io::Error::other)?;
        rules.retain(|rule| tables.contains(&rule.header.table));
        for rule in rules {
            let removed = netlink.rule().del(rule).execute().await;
            removed.map_err(io::Error::other)?;
        }
    }
    Ok(())
}

/// IPv6 may have been left out of the kernel.
fn versions() -> impl Iterator<Item = IpVersion> {
    let ipv6 = Path::new("/proc/sys/net/ipv6")
        .exists()
        .then_some(IpVersion::V6);
    ipv6.into_iter().chain([IpVersion::V4])
}
