//! Routes all that is forwarded from the LAN into the TUN device, so that a session costs no route.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;

use futures_util::TryStreamExt;
use nix::net::if_::if_nametoindex;
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute};
use rtnetlink::packet_route::{AddressFamily, IpProtocol};
use rtnetlink::{Handle, IpVersion, RouteMessageBuilder};

use super::PROBE_MARK;
use crate::user_plane::TUN_NAME;

const TABLE: u8 = 99;
/// After the radios' rules, which take tight-coupled traffic, and before the main table.
const LAN_PRIORITY: u32 = 3000;
const PROBE_PRIORITY: u32 = 3001;
/// After the main table: the kernel's ICMP errors to a far end have no other way back.
const ICMP_PRIORITY: u32 = 33_000;

pub async fn install(lan_interface: &str) -> io::Result<()> {
    let tun = if_nametoindex(TUN_NAME)?;
    with_netlink(async |netlink| {
        remove_rules(netlink).await?;
        for version in versions() {
            let (family, icmp, route) = match version {
                IpVersion::V4 => {
                    let route = RouteMessageBuilder::<Ipv4Addr>::new().output_interface(tun);
                    (
                        AddressFamily::Inet,
                        IpProtocol::Icmp,
                        route.table_id(TABLE.into()).build(),
                    )
                }
                IpVersion::V6 => {
                    let route = RouteMessageBuilder::<Ipv6Addr>::new().output_interface(tun);
                    (
                        AddressFamily::Inet6,
                        IpProtocol::from(nix::libc::IPPROTO_ICMPV6),
                        route.table_id(TABLE.into()).build(),
                    )
                }
            };
            netlink.route().add(route).replace().execute().await?;
            let rules = [
                (
                    LAN_PRIORITY,
                    vec![RuleAttribute::Iifname(lan_interface.into())],
                ),
                (PROBE_PRIORITY, vec![RuleAttribute::FwMark(PROBE_MARK)]),
                (
                    ICMP_PRIORITY,
                    vec![
                        RuleAttribute::Iifname("lo".into()),
                        RuleAttribute::IpProtocol(icmp),
                    ],
                ),
            ];
            for (priority, selectors) in rules {
                let rule = netlink.rule().add().action(RuleAction::ToTable);
                let mut rule = rule.table_id(TABLE.into()).priority(priority);
                rule.message_mut().header.family = family;
                rule.message_mut().attributes.extend(selectors);
                rule.execute().await?;
            }
        }
        Ok(())
    })
    .await
}

/// Removes the rules. The routes go with the TUN device.
pub async fn remove() -> io::Result<()> {
    with_netlink(remove_rules).await
}

async fn remove_rules(netlink: &Handle) -> Result<(), rtnetlink::Error> {
    for version in versions() {
        let rules: Vec<_> = netlink.rule().get(version).execute().try_collect().await?;
        for rule in rules.into_iter().filter(|rule| rule.header.table == TABLE) {
            netlink.rule().del(rule).execute().await?;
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

async fn with_netlink(
    work: impl AsyncFnOnce(&Handle) -> Result<(), rtnetlink::Error>,
) -> io::Result<()> {
    let (connection, netlink, _) = rtnetlink::new_connection()?;
    tokio::select! {
        outcome = work(&netlink) => outcome.map_err(io::Error::other),
        () = connection => Err(io::Error::other("the netlink socket closed")),
    }
}
