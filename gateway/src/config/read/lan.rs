//! `[lan]`, and the addresses that must fit it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::Devices;
use crate::config::{
    Lan,
    document::Value,
    values::{Unique, is_unicast, overlap, parse_prefix},
};

const DEFAULT_POOLS: [IpNet; 2] = [
    IpNet::new_assert(
        IpAddr::V6(Ipv6Addr::new(0xfd46, 0x524d, 0x4353, 0, 0, 0, 0, 0)),
        112,
    ),
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(100, 127, 0, 0)), 16),
];

pub(super) fn read(value: &Value<'_>, devices: &mut Devices) -> Option<Lan> {
    let table = value.table(&["interface", "addresses", "pools"])?;
    let interface = table.required("interface", "\"eth0\"", |it| {
        it.interface(&mut devices.interfaces)
    });
    let mut earlier = Vec::new();
    let pools = table.or("pools", DEFAULT_POOLS.to_vec(), |it| {
        it.filled_list(|it| pool(it, &mut earlier))
    });
    let mut taken = Unique::default();
    let addresses = table.required("addresses", "[\"fd00:1::1/64\"]", |it| {
        it.filled_list(|it| own_address(it, pools.as_deref(), &mut taken))
    });
    Some(Lan {
        interface: interface?,
        addresses: addresses?,
        pools: pools?,
    })
}

/// An address that the gateway routes to or for. `lan` is `None` if it is in error.
pub(super) fn host(value: &Value<'_>, lan: Option<&Lan>) -> Option<IpAddr> {
    let address = routable(value, value.address()?)?;
    let Some(lan) = lan else {
        return Some(address);
    };
    if lan.addresses.iter().any(|own| own.addr() == address) {
        value.fail("it is the gateway's own address", "use another")
    } else if let Some(pool) = lan.pools.iter().find(|pool| pool.contains(&address)) {
        let remedy = "use another, or move the pool with lan.pools";
        value.fail(format!("it lies in the pool {pool}"), remedy)
    } else if lan.next_hop(address).is_none() {
        let remedy = "add one to lan.addresses, or remove this";
        value.fail("the gateway has no LAN address of this IP version", remedy)
    } else {
        Some(address)
    }
}

/// A network that is reached over a radio.
pub(super) fn distant_network(value: &Value<'_>, lan: Option<&Lan>) -> Option<IpNet> {
    let prefix = value.prefix()?;
    let mut local = lan
        .into_iter()
        .flat_map(|lan| lan.addresses.iter().chain(&lan.pools));
    match local.find(|local| local.contains(&prefix)) {
        Some(local) => value.fail(
            format!("it lies in {}, which is the LAN's or a pool", local.trunc()),
            "name a network at the far end, or renumber the LAN",
        ),
        None => Some(prefix),
    }
}

fn pool(value: &Value<'_>, earlier: &mut Vec<IpNet>) -> Option<IpNet> {
    let pool = value.prefix()?;
    routable(value, pool.addr())?;
    let roomy = pool.max_prefix_len() - pool.prefix_len() >= 2;
    value.ensure(
        roomy,
        "it has fewer than four addresses",
        "shorten the prefix",
    )?;
    let apart = !earlier.iter().any(|other| overlap(other, &pool));
    value.ensure(apart, "it overlaps another pool", "remove one of the two")?;
    earlier.push(pool);
    Some(pool)
}

fn own_address(
    value: &Value<'_>,
    pools: Option<&[IpNet]>,
    taken: &mut Unique<IpAddr>,
) -> Option<IpNet> {
    let own = value.convert(
        "an address with its prefix length",
        "fd00:1::1/64",
        parse_prefix,
    )?;
    routable(value, own.addr())?;
    value.ensure(
        own.addr() != own.network() || own.max_prefix_len() - own.prefix_len() < 2,
        "it is a network, not the gateway's address on it",
        "write the gateway's own address, like \"fd00:1::1/64\"",
    )?;
    taken.claim(own.addr(), value, "remove one of the two")?;
    let pools = pools?;
    if let Some(pool) = pools.iter().find(|pool| overlap(pool, &own)) {
        let remedy = "set lan.pools to prefixes that are used nowhere on the LAN";
        return value.fail(format!("it overlaps the pool {pool}"), remedy);
    }
    value.ensure(
        pools
            .iter()
            .any(|pool| pool.addr().is_ipv6() == own.addr().is_ipv6()),
        "there is no pool of this IP version",
        "add one to lan.pools",
    )?;
    Some(own)
}

fn routable(value: &Value<'_>, address: IpAddr) -> Option<IpAddr> {
    let link_local = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    value.ensure(
        is_unicast(address) && !link_local && !address.is_loopback(),
        "packets cannot be routed with such an address",
        "use one that is not loopback, link-local or multicast",
    )?;
    Some(address)
}
