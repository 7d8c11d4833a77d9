//! A radio's network interface in the kernel: its addresses, its MTU and the way through it.
//!
//! Each call compares what the kernel has with what it should have and changes the difference, so
//! what a killed predecessor left, or somebody removed, needs no code of its own.

use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use ipnet::IpNet;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::address::{
    AddressAttribute, AddressFlags, AddressHeaderFlags, AddressMessage,
};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags};
use rtnetlink::packet_route::route::{RouteAttribute, RouteMessage, RouteType};
use rtnetlink::{Handle, LinkUnspec, MulticastGroup};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::table::{Route, Table, default_routes};
use crate::config::{Radio, RadioKind};

/// Below this the kernel takes IPv6 off the interface (RFC 8200 5).
const IPV6_MIN_MTU: u16 = 1280;
/// It usually takes under a millisecond. After this the link is used all the same.
const LOCAL_ROUTE_PATIENCE: Duration = Duration::from_secs(1);

pub struct Interface {
    name: String,
    table: Table,
    /// A module's addresses are ours to set; a fixed interface's are the system's.
    owned: bool,
    /// The MTU to go back to when the bearer that changed it has gone.
    original_mtu: Option<u16>,
    netlink: Option<Handle>,
    changed: Arc<Notify>,
    tasks: JoinSet<()>,
}

#[derive(Clone, Copy, Debug)]
pub struct Device {
    pub index: u32,
    flags: LinkFlags,
    pub mtu: u16,
}

impl Device {
    pub fn is_point_to_point(&self) -> bool {
        self.flags
            .intersects(LinkFlags::Noarp | LinkFlags::Pointopoint)
    }
}

impl Interface {
    pub fn new(radio: &Radio) -> Self {
        Self {
            name: radio.interface.clone(),
            table: Table::new(radio),
            owned: !matches!(radio.kind, RadioKind::Fixed { .. }),
            original_mtu: None,
            netlink: None,
            changed: Arc::default(),
            tasks: JoinSet::new(),
        }
    }

    /// Returns when a link or an address has changed since the last call.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Gives a module's interface the addresses of its bearer, and routes through it.
    pub async fn configure(
        &mut self,
        addresses: &[IpAddr],
        gateways: &[IpAddr],
        mtu: Option<u16>,
    ) -> io::Result<Device> {
        let netlink = self.netlink()?;
        let mut device = self.device(&netlink).await?;
        // An advertisement would put a default route into the main table.
        self.set_sysctl("ipv6", "accept_ra", "0");
        if !device.flags.contains(LinkFlags::Up) {
            let up = LinkUnspec::new_with_index(device.index).up().build();
            netlink
                .link()
                .set(up)
                .execute()
                .await
                .map_err(self.cannot("bring up"))?;
            device = self.device(&netlink).await?;
        }
        self.check_carrier(device)?;

        let floor = if addresses.iter().any(IpAddr::is_ipv6) {
            IPV6_MIN_MTU
        } else {
            0
        };
        let mtu = mtu.or(self.original_mtu).unwrap_or(device.mtu).max(floor);
        if mtu != device.mtu {
            match set_mtu(&netlink, device, mtu).await {
                Ok(()) => {
                    self.original_mtu.get_or_insert(device.mtu);
                    device.mtu = mtu;
                }
                // The network allows more than the driver does.
                Err(_) if mtu > device.mtu => {}
                Err(error) => return Err(self.cannot("set the MTU of")(error)),
            }
        }
        let set = set_addresses(&netlink, device, addresses).await;
        set.map_err(self.cannot("set the addresses of"))?;
        let gateways = if device.is_point_to_point() {
            &[]
        } else {
            gateways
        };
        self.route(&netlink, &default_routes(device, addresses, gateways))
            .await?;
        Ok(device)
    }

    /// Routes through a fixed interface, and returns the addresses that the system gave it.
    pub async fn follow(
        &mut self,
        gateways: &[IpAddr],
        mtu: Option<u16>,
    ) -> io::Result<(Device, Vec<IpAddr>)> {
        let netlink = self.netlink()?;
        let mut device = self.device(&netlink).await?;
        self.check_carrier(device)?;
        device.mtu = device.mtu.min(mtu.unwrap_or(u16::MAX));

        let found = addresses_of(&netlink, device)
            .await
            .map_err(self.cannot("read"))?;
        let unproven = AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed;
        let mut found: Vec<_> = found
            .into_iter()
            .filter(|(_, message)| !message.header.flags.intersects(unproven))
            .collect();
        found.sort_by_key(|(prefix, message)| {
            let deprecated = message
                .header
                .flags
                .contains(AddressHeaderFlags::Deprecated);
            (prefix.addr().is_ipv4(), deprecated)
        });
        let addresses: Vec<_> = found.iter().map(|(prefix, _)| prefix.addr()).collect();
        if addresses.is_empty() {
            return Err(io::Error::other(format!(
                "interface {} has no address",
                self.name
            )));
        }
        let mut routes = default_routes(device, &addresses, gateways);
        for (prefix, _) in found {
            let neighbours = Route::new(device, prefix.trunc(), None, 0);
            if prefix.prefix_len() < prefix.max_prefix_len() && !routes.contains(&neighbours) {
                routes.push(neighbours);
            }
        }
        self.route(&netlink, &routes).await?;
        Ok((device, addresses))
    }

    /// Removes everything that `configure` or `follow` put in place, in this run or an earlier.
    pub async fn clear(&mut self) {
        if let Err(error) = self.try_clear().await {
            warn!(%error, "cannot remove the radio's routes and addresses");
        }
    }

    async fn try_clear(&mut self) -> io::Result<()> {
        let netlink = self.netlink()?;
        self.table
            .set(&netlink, &[])
            .await
            .map_err(io::Error::other)?;
        let original_mtu = self.original_mtu.take();
        if self.owned
            && let Ok(device) = self.device(&netlink).await
        {
            set_addresses(&netlink, device, &[])
                .await
                .map_err(io::Error::other)?;
            if let Some(mtu) = original_mtu {
                set_mtu(&netlink, device, mtu)
                    .await
                    .map_err(io::Error::other)?;
            }
        }
        Ok(())
    }

    fn netlink(&mut self) -> io::Result<Handle> {
        if let Some(netlink) = &self.netlink {
            return Ok(netlink.clone());
        }
        // A socket of their own for notifications, so that a flood of them never costs a reply.
        let groups = [
            MulticastGroup::Link,
            MulticastGroup::Ipv4Ifaddr,
            MulticastGroup::Ipv6Ifaddr,
        ];
        let (listener, _, mut notifications) = rtnetlink::new_multicast_connection(&groups)?;
        let (connection, netlink, _) = rtnetlink::new_connection()?;
        let changed = self.changed.clone();
        self.tasks.spawn(connection);
        self.tasks.spawn(listener);
        self.tasks.spawn(async move {
            while notifications.next().await.is_some() {
                changed.notify_one();
            }
        });
        Ok(self.netlink.insert(netlink).clone())
    }

    async fn device(&self, netlink: &Handle) -> io::Result<Device> {
        let request = netlink.link().get().match_name(self.name.clone());
        let found: Result<Vec<_>, _> = request.execute().try_collect().await;
        let found = found.map_err(self.cannot("find"))?;
        let link = found.first().ok_or(io::ErrorKind::NotFound)?;
        let mtu = link
            .attributes
            .iter()
            .find_map(|attribute| match attribute {
                LinkAttribute::Mtu(mtu) => u16::try_from(*mtu).ok(),
                _ => None,
            });
        Ok(Device {
            index: link.header.index,
            flags: link.header.flags,
            mtu: mtu.unwrap_or(u16::MAX),
        })
    }

    fn check_carrier(&self, device: Device) -> io::Result<()> {
        let problem = match device.flags {
            flags if !flags.contains(LinkFlags::Up) => "is down",
            flags if !flags.contains(LinkFlags::LowerUp | LinkFlags::Running) => "has no carrier",
            _ => return Ok(()),
        };
        Err(io::Error::other(format!(
            "interface {} {problem}",
            self.name
        )))
    }

    async fn route(&self, netlink: &Handle, routes: &[Route]) -> io::Result<()> {
        // The reverse path filter looks in the main table, which knows nothing of this interface.
        self.set_sysctl("ipv4", "rp_filter", "0");
        self.table
            .set(netlink, routes)
            .await
            .map_err(self.cannot("route through"))
    }

    fn set_sysctl(&self, family: &str, key: &str, value: &str) {
        let path = format!("/proc/sys/net/{family}/conf/{}/{key}", self.name);
        if let Err(error) = std::fs::write(&path, value) {
            debug!(path, %error, "cannot set a kernel parameter");
        }
    }

    fn cannot(&self, what: &str) -> impl FnOnce(rtnetlink::Error) -> io::Error {
        move |error| {
            let cause = match error {
                rtnetlink::Error::NetlinkError(message) => message.to_io().to_string(),
                other => other.to_string(),
            };
            io::Error::other(format!("cannot {what} interface {}: {cause}", self.name))
        }
    }
}

async fn set_mtu(netlink: &Handle, device: Device, mtu: u16) -> Result<(), rtnetlink::Error> {
    let change = LinkUnspec::new_with_index(device.index)
        .mtu(mtu.into())
        .build();
    netlink.link().set(change).execute().await
}

/// Host addresses with no prefix route, which leave the main table untouched.
async fn set_addresses(
    netlink: &Handle,
    device: Device,
    wanted: &[IpAddr],
) -> Result<(), rtnetlink::Error> {
    let mut missing: Vec<IpNet> = wanted.iter().copied().map(IpNet::from).collect();
    // Last first: a primary IPv4 address takes its secondaries with it.
    for (prefix, message) in addresses_of(netlink, device).await?.into_iter().rev() {
        if missing.contains(&prefix) {
            missing.retain(|wanted| *wanted != prefix);
        } else {
            netlink.address().del(message).execute().await?;
        }
    }
    for prefix in &missing {
        let mut request = netlink
            .address()
            .add(device.index, prefix.addr(), prefix.prefix_len());
        let attributes = &mut request.message_mut().attributes;
        attributes.retain(|attribute| !matches!(attribute, AddressAttribute::Broadcast(_)));
        // The network gives the whole prefix to this module alone (TS 23.501 5.8.2.2.3).
        attributes.push(AddressAttribute::Flags(
            AddressFlags::Nodad | AddressFlags::Noprefixroute,
        ));
        request.replace().execute().await?;
    }
    for prefix in missing {
        if let IpAddr::V6(address) = prefix.addr() {
            let _ = timeout(LOCAL_ROUTE_PATIENCE, await_local_route(netlink, address)).await;
        }
    }
    Ok(())
}

/// A new IPv6 address sends at once, but receives only when a worker of the kernel has given it a
/// route. An answer that comes before is lost, and TCP and DNS take a second to ask again.
async fn await_local_route(netlink: &Handle, address: Ipv6Addr) -> Result<(), rtnetlink::Error> {
    let destination = RouteAttribute::Destination(address.into());
    let is_its_own = |route: &RouteMessage| {
        route.header.kind == RouteType::Local && route.attributes.contains(&destination)
    };
    loop {
        let mut all = RouteMessage::default();
        all.header.address_family = AddressFamily::Inet6;
        let routes: Vec<_> = netlink.route().get(all).execute().try_collect().await?;
        if routes.iter().any(is_its_own) {
            return Ok(());
        }
        sleep(Duration::from_millis(1)).await;
    }
}

/// All but the link-local IPv6 addresses, which are the kernel's.
async fn addresses_of(
    netlink: &Handle,
    device: Device,
) -> Result<Vec<(IpNet, AddressMessage)>, rtnetlink::Error> {
    let request = netlink.address().get().set_link_index_filter(device.index);
    let found: Vec<_> = request.execute().try_collect().await?;
    let with_prefix = |message: AddressMessage| {
        let mut own = None;
        for attribute in &message.attributes {
            match attribute {
                AddressAttribute::Local(address) => own = Some(*address),
                // This is the peer's, if there is also a local one.
                AddressAttribute::Address(address) => own = own.or(Some(*address)),
                _ => {}
            }
        }
        let own = own.filter(|own| !matches!(own, IpAddr::V6(own) if own.is_unicast_link_local()));
        Some((IpNet::new(own?, message.header.prefix_len).ok()?, message))
    };
    Ok(found.into_iter().filter_map(with_prefix).collect())
}
