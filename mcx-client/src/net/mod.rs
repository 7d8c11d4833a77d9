//! The way out through one radio: its sockets, its DNS servers and TLS.

mod dns;
mod endpoint;
mod race;
#[cfg(test)]
mod tests;
mod trust;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;
use std::{fmt, io};

use rustls::pki_types::ServerName;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpSocket, TcpStream, UdpSocket};
use tokio_rustls::TlsConnector;

pub use endpoint::{Endpoint, EndpointError, Host};
pub use trust::{Trust, TrustError};

pub(crate) type TlsStream = tokio_rustls::client::TlsStream<TcpStream>;

const DNS_PORT: u16 = 53;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
const ADDRESS_HEAD_START: Duration = Duration::from_millis(500);
const MAX_ADDRESSES_PER_FAMILY: usize = 4;
const PORT_ATTEMPTS: usize = 16;

/// One way into a network. The default is the host's own routes and resolver.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Path {
    /// The interface to which every socket is bound, so that nothing leaves by another.
    pub interface: Option<String>,
    /// The source addresses. With none the kernel chooses, in either family.
    pub addresses: Vec<IpAddr>,
    /// The network's DNS servers. Only a path with no interface falls back to the host's resolver.
    pub dns: Vec<IpAddr>,
    /// The P-CSCFs that the network announced, which are tried before the configured ones.
    pub pcscf: Vec<IpAddr>,
    /// The largest packet that the link carries.
    pub mtu: Option<u16>,
    /// The DSCP of every packet, from 0 to 63.
    pub dscp: u8,
}

/// Keeps a TCP port from other sockets, also between two connections from it.
pub(crate) struct HeldPort {
    number: u16,
    _socket: Socket,
}

impl Path {
    /// A path from these addresses; the other fields can be set afterwards.
    pub fn new(interface: Option<String>, addresses: Vec<IpAddr>) -> Self {
        Self {
            interface,
            addresses,
            ..Self::default()
        }
    }

    /// The addresses of an endpoint that this path can reach, IPv6 first. Never empty.
    pub async fn resolve(&self, endpoint: &Endpoint) -> io::Result<Vec<SocketAddr>> {
        let mut found = match &endpoint.host {
            Host::Ip(address) => vec![*address],
            Host::Name(name) => {
                let found = self.lookup(name).await;
                found.map_err(about(format!("cannot resolve {name}")))?
            }
        };
        found.retain(|address| self.reaches(*address));
        if found.is_empty() {
            return Err(no_source_for(&endpoint.host));
        }
        let family = |ipv6| {
            let of_family = found
                .iter()
                .filter(move |address| address.is_ipv6() == ipv6);
            of_family.take(MAX_ADDRESSES_PER_FAMILY)
        };
        let with_port = |address: &IpAddr| SocketAddr::new(*address, endpoint.port);
        Ok(family(true).chain(family(false)).map(with_port).collect())
    }

    /// The address from which packets to `peer` leave; unspecified if the kernel is to choose.
    pub(crate) fn source_for(&self, peer: IpAddr) -> Option<IpAddr> {
        if self.addresses.is_empty() {
            return Some(match peer {
                IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            });
        }
        let is_link_local = |ip| matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        self.addresses.iter().copied().find(|&own| {
            own.is_ipv6() == peer.is_ipv6() && (is_link_local(peer) || !is_link_local(own))
        })
    }

    /// An unconnected socket on a free port, in the family of `peer`.
    pub(crate) fn bind_udp(&self, peer: IpAddr) -> io::Result<UdpSocket> {
        UdpSocket::from_std(self.socket(peer, Type::DGRAM, 0)?.into())
    }

    /// The same, with the TCP port of the same number.
    pub(crate) fn bind_udp_and_tcp(&self, peer: IpAddr) -> io::Result<(UdpSocket, HeldPort)> {
        for _ in 0..PORT_ATTEMPTS {
            let udp = self.bind_udp(peer)?;
            let number = udp.local_addr()?.port();
            match self.socket(peer, Type::STREAM, number) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                bound => return bound.map(|_socket| (udp, HeldPort { number, _socket })),
            }
        }
        let why = "no port is free for both UDP and TCP";
        Err(io::Error::new(io::ErrorKind::AddrInUse, why))
    }

    pub(crate) async fn connect_tcp(&self, peer: SocketAddr) -> io::Result<TcpStream> {
        self.connect_tcp_from(None, peer).await
    }

    pub(crate) async fn connect_tcp_from(
        &self,
        port: Option<&HeldPort>,
        peer: SocketAddr,
    ) -> io::Result<TcpStream> {
        let connect = async {
            let port = port.map_or(0, |held| held.number);
            let socket = self.socket(peer.ip(), Type::STREAM, port)?;
            socket.set_tcp_nodelay(true)?;
            if let Some(mtu) = self.mtu {
                // A radio link drops what is too large without a word, so PMTU discovery fails.
                let headers = if peer.is_ipv6() { 60 } else { 40 };
                socket.set_tcp_mss(u32::from(mtu.clamp(576, 9000) - headers))?;
            }
            TcpSocket::from_std_stream(socket.into())
                .connect(peer)
                .await
        };
        let connected = within(CONNECT_TIMEOUT, connect).await;
        connected.map_err(about(format!("cannot connect to {peer}")))
    }

    /// Connects to `peer`, whose certificate must be for `name`.
    pub(crate) async fn connect_tls(
        &self,
        peer: SocketAddr,
        name: &Host,
        trust: &Trust,
    ) -> io::Result<TlsStream> {
        let name = match name {
            Host::Name(name) => ServerName::try_from(name.clone()).map_err(io::Error::other)?,
            Host::Ip(address) => ServerName::from(*address),
        };
        let stream = self.connect_tcp(peer).await?;
        let handshake = TlsConnector::from(trust.client_config()).connect(name, stream);
        within(CONNECT_TIMEOUT, handshake)
            .await
            .map_err(trust::explain_handshake)
            .map_err(about(format!("TLS with {peer} failed")))
    }

    /// Resolves the endpoint and connects to the first of its addresses that works.
    pub(crate) async fn dial_tls(&self, to: &Endpoint, trust: &Trust) -> io::Result<TlsStream> {
        let peers = self.resolve(to).await?.into_iter();
        let attempts = peers.map(|peer| self.connect_tls(peer, &to.host, trust));
        race::first_success(attempts.collect(), ADDRESS_HEAD_START).await
    }

    fn reaches(&self, peer: IpAddr) -> bool {
        self.source_for(peer).is_some()
    }

    async fn lookup(&self, name: &str) -> io::Result<Vec<IpAddr>> {
        match (&self.dns[..], &self.interface) {
            ([], None) => {
                let found = within(CONNECT_TIMEOUT, tokio::net::lookup_host((name, 0))).await?;
                Ok(found.map(|address| address.ip()).collect())
            }
            ([], Some(interface)) => {
                Err(io::Error::other(format!("{interface} has no DNS server")))
            }
            (servers, _) => {
                let servers: Vec<_> = servers.iter().map(|&ip| (ip, DNS_PORT).into()).collect();
                dns::lookup(self, &servers, name).await
            }
        }
    }

    /// Port 0 is any free one.
    fn socket(&self, peer: IpAddr, kind: Type, port: u16) -> io::Result<Socket> {
        let source = self.source_for(peer).ok_or_else(|| no_source_for(peer))?;
        let source = SocketAddr::new(source, port);
        let socket = Socket::new(Domain::for_address(source), kind.nonblocking(), None)?;
        if let Some(interface) = &self.interface {
            let bound = socket.bind_device(Some(interface.as_bytes()));
            bound.map_err(about(format!("cannot use interface {interface}")))?;
        }
        if port != 0 {
            // A held port is shared with the connections from it.
            socket.set_reuse_address(true)?;
        }
        let traffic_class = u32::from(self.dscp << 2);
        match source {
            SocketAddr::V4(_) => socket.set_tos_v4(traffic_class)?,
            SocketAddr::V6(_) => socket.set_tclass_v6(traffic_class)?,
        }
        let bound = socket.bind(&source.into());
        bound.map_err(about(format!("cannot send from {}", source.ip())))?;
        Ok(socket)
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
        let why = format!("no answer in {} s", limit.as_secs());
        Err(io::Error::new(io::ErrorKind::TimedOut, why))
    })
}

fn about(subject: String) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{subject}: {error}"))
}

fn no_source_for(peer: impl fmt::Display) -> io::Error {
    let why = format!("the radio has no address in the IP version of {peer}");
    io::Error::new(io::ErrorKind::AddrNotAvailable, why)
}
