//! A radio's own routing table, and the two rules that lead to it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteScope,
};
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute};
use rtnetlink::{Handle, IpVersion, RouteMessageBuilder};

use super::interface::Device;
use crate::config::Radio;
use crate::host::FIRST_RADIO_MARK;

// The radio's index is added to each.
const TABLE: u32 = 100;
const INTERFACE_RULE: u32 = 1000;
const MARK_RULE: u32 = 2000;

/// The kernel lowers anything more to this.
const MAX_ROUTE_MTU: u16 = 65_520;

pub struct Table {
    interface: String,
    radio_index: u32,
}

/// An entry of the radio's routing table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    to: IpNet,
    via: Option<IpAddr>,
    device: u32,
    metric: u32,
    mtu: u32,
}

impl Table {
    pub fn new(radio: &Radio) -> Self {
        Self {
            interface: radio.interface.clone(),
            radio_index: radio.index as u32,
        }
    }

    /// Leaves exactly these routes, and the rules that they need.
    pub async fn set(&self, netlink: &Handle, routes: &[Route]) -> Result<(), rtnetlink::Error> {
        let attempt = async || {
            self.set_routes(netlink, routes).await?;
            self.set_rules(netlink, routes).await
        };
        // A listing can be wrong if another radio changed its own meanwhile: that must not cost a link.
        if attempt().await.is_ok() {
            Ok(())
        } else {
            attempt().await
        }
    }

    async fn set_routes(&self, netlink: &Handle, wanted: &[Route]) -> Result<(), rtnetlink::Error> {
        let table = TABLE + self.radio_index;
        let mut missing = wanted.to_vec();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut all = RouteMessage::default();
            all.header.address_family = family;
            let found: Vec<_> = netlink.route().get(all).execute().try_collect().await?;
            for mut message in found {
                // What the kernel has learnt of a path's MTU is listed too, but is no route.
                let learnt = message.header.flags.contains(RouteFlags::Cloned);
                if learnt || !message.attributes.contains(&RouteAttribute::Table(table)) {
                    continue;
                }
                let route = Route::read(&message);
                if let Some(place) = missing.iter().position(|wanted| *wanted == route) {
                    missing.remove(place);
                } else {
                    // The kernel refuses the flags that it reports, such as "link down".
                    message.header.flags = RouteFlags::empty();
                    netlink.route().del(message).execute().await?;
                }
            }
        }
        for route in missing {
            netlink
                .route()
                .add(route.message(table))
                .replace()
                .execute()
                .await?;
        }
        Ok(())
    }

    /// Leaves the radio's two rules in each family that has one of `routes`, and none elsewhere.
    async fn set_rules(&self, netlink: &Handle, routes: &[Route]) -> Result<(), rtnetlink::Error> {
        let table = TABLE + self.radio_index;
        let rules = [
            (
                INTERFACE_RULE,
                RuleAttribute::Oifname(self.interface.clone()),
            ),
            (
                MARK_RULE,
                RuleAttribute::FwMark(FIRST_RADIO_MARK + self.radio_index),
            ),
        ];
        let families = [
            (IpVersion::V4, AddressFamily::Inet),
            (IpVersion::V6, AddressFamily::Inet6),
        ];
        for (version, family) in families {
            let routed = routes
                .iter()
                .any(|route| family_of(route.to.addr()) == family);
            let found: Vec<_> = netlink.rule().get(version).execute().try_collect().await?;
            for (base, selector) in &rules {
                let priority = RuleAttribute::Priority(base + self.radio_index);
                let wanted = [
                    priority.clone(),
                    selector.clone(),
                    RuleAttribute::Table(table),
                ];
                let mut missing = routed;
                for rule in found
                    .iter()
                    .filter(|rule| rule.attributes.contains(&priority))
                {
                    if missing && wanted.iter().all(|part| rule.attributes.contains(part)) {
                        missing = false;
                    } else {
                        netlink.rule().del(rule.clone()).execute().await?;
                    }
                }
                if missing {
                    let mut request = netlink.rule().add().action(RuleAction::ToTable);
                    request.message_mut().header.family = family;
                    request.message_mut().attributes.extend(wanted);
                    request.execute().await?;
                }
            }
        }
        Ok(())
    }
}

impl Route {
    /// Routes of a lower `rank` are preferred.
    pub fn new(device: Device, to: IpNet, via: Option<IpAddr>, rank: usize) -> Self {
        // Not 0, which IPv6 would replace with its default.
        let metric = rank as u32 + 1;
        Self {
            to,
            via,
            device: device.index,
            metric,
            mtu: device.mtu.min(MAX_ROUTE_MTU).into(),
        }
    }

    fn read(message: &RouteMessage) -> Self {
        let address = |address: &RouteAddress| match address {
            RouteAddress::Inet(address) => Some(IpAddr::from(*address)),
            RouteAddress::Inet6(address) => Some(IpAddr::from(*address)),
            _ => None,
        };
        let to = everywhere(message.header.address_family);
        let mut route = Self {
            to,
            via: None,
            device: 0,
            metric: 0,
            mtu: 0,
        };
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Destination(destination) => {
                    let length = message.header.destination_prefix_length;
                    let prefix = address(destination).and_then(|to| IpNet::new(to, length).ok());
                    route.to = prefix.unwrap_or(to);
                }
                RouteAttribute::Gateway(gateway) => route.via = address(gateway),
                RouteAttribute::Oif(device) => route.device = *device,
                RouteAttribute::Priority(metric) => route.metric = *metric,
                RouteAttribute::Metrics(metrics) => {
                    if let [RouteMetric::Mtu(mtu)] = metrics[..] {
                        route.mtu = mtu;
                    }
                }
                _ => {}
            }
        }
        route
    }

    fn message(&self, table: u32) -> RouteMessage {
        let builder = RouteMessageBuilder::<IpAddr>::new().table_id(table);
        let mut message = builder
            .output_interface(self.device)
            .priority(self.metric)
            .build();
        message.header.address_family = family_of(self.to.addr());
        message.header.destination_prefix_length = self.to.prefix_len();
        message.attributes.extend([
            RouteAttribute::Destination(self.to.addr().into()),
            RouteAttribute::Metrics(vec![RouteMetric::Mtu(self.mtu)]),
        ]);
        match self.via {
            Some(gateway) => {
                message.header.flags = RouteFlags::Onlink;
                message
                    .attributes
                    .push(RouteAttribute::Gateway(gateway.into()));
            }
            None => message.header.scope = RouteScope::Link,
        }
        message
    }
}

/// For each family that has an address: a route by each of its gateways, else one on the link.
pub fn default_routes(device: Device, addresses: &[IpAddr], gateways: &[IpAddr]) -> Vec<Route> {
    let mut routes = Vec::new();
    for family in [AddressFamily::Inet6, AddressFamily::Inet] {
        if !addresses
            .iter()
            .any(|address| family_of(*address) == family)
        {
            continue;
        }
        let usable = |hop: &IpAddr| family_of(*hop) == family && !addresses.contains(hop);
        let mut hops: Vec<_> = gateways.iter().copied().filter(usable).map(Some).collect();
        if hops.is_empty() {
            hops.push(None);
        }
        let route = |(rank, via)| Route::new(device, everywhere(family), via, rank);
        routes.extend(hops.into_iter().enumerate().map(route));
    }
    routes
}

fn family_of(address: IpAddr) -> AddressFamily {
    if address.is_ipv6() {
        AddressFamily::Inet6
    } else {
        AddressFamily::Inet
    }
}

fn everywhere(family: AddressFamily) -> IpNet {
    match family {
        AddressFamily::Inet6 => IpNet::new_assert(Ipv6Addr::UNSPECIFIED.into(), 0),
        _ => IpNet::new_assert(Ipv4Addr::UNSPECIFIED.into(), 0),
    }
}
