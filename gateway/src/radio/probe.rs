//! One question to the P-CSCF, of which only the fact of an answer matters.

use std::io;
use std::mem::MaybeUninit;
use std::net::{IpAddr, SocketAddr};

use mcx_client::Transport;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::{TcpSocket, UdpSocket};

use super::Link;

/// CS5, the class of signalling (RFC 4594 4.2), so that bulk traffic does not starve the probe.
const DSCP: u32 = 40;

/// Whether anything came back through the link. Waits for as long as the caller lets it.
pub async fn probe(
    link: &Link,
    target: SocketAddr,
    transport: Transport,
    point_to_point: bool,
) -> bool {
    let outcome = match transport {
        Transport::Udp => options(link, target).await,
        _ => handshake(link, target).await,
    };
    match outcome.map_err(|error| error.kind()) {
        Ok(()) | Err(io::ErrorKind::ConnectionRefused) => true,
        // With neighbours, this is also how the kernel says that the next hop is dead.
        Err(io::ErrorKind::HostUnreachable) => point_to_point,
        // Above all "network unreachable", which a router says when its own radio is down.
        Err(_) => false,
    }
}

async fn options(link: &Link, target: SocketAddr) -> io::Result<()> {
    let socket = bound_socket(link, target.ip(), Type::DGRAM)?;
    // Otherwise the kernel passes on no ICMP error but "port unreachable".
    match target {
        SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?,
        SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?,
    }
    let socket = UdpSocket::from_std(socket.into())?;
    socket.connect(target).await?;
    socket
        .send(options_request(socket.local_addr()?, target).as_bytes())
        .await?;
    let receive = || {
        SockRef::from(&socket)
            .recv(&mut [MaybeUninit::uninit()])
            .map(drop)
    };
    socket
        .async_io(Interest::READABLE | Interest::ERROR, receive)
        .await
}

/// With `Max-Forwards: 0` the first hop answers, by itself and with no state (RFC 3261 16.3).
fn options_request(local: SocketAddr, target: SocketAddr) -> String {
    let id: u64 = rand::random();
    let tag = id as u32;
    format!(
        "OPTIONS sip:{target} SIP/2.0\r\n\
         Via: SIP/2.0/UDP {local};rport;branch=z9hG4bK{id:016x}\r\n\
         Max-Forwards: 0\r\n\
         From: <sip:anonymous@anonymous.invalid>;tag={tag:08x}\r\n\
         To: <sip:{target}>\r\n\
         Call-ID: {id:016x}\r\n\
         CSeq: 1 OPTIONS\r\n\
         Content-Length: 0\r\n\r\n"
    )
}

/// Closed in the ordinary way: a reset would save two packets, but SIP servers log it as an error.
async fn handshake(link: &Link, target: SocketAddr) -> io::Result<()> {
    let socket = bound_socket(link, target.ip(), Type::STREAM)?;
    TcpSocket::from_std_stream(socket.into())
        .connect(target)
        .await
        .map(drop)
}

fn bound_socket(link: &Link, peer: IpAddr, kind: Type) -> io::Result<Socket> {
    let source = link
        .addresses
        .iter()
        .find(|own| own.is_ipv6() == peer.is_ipv6());
    let source = SocketAddr::new(*source.ok_or(io::ErrorKind::AddrNotAvailable)?, 0);
    let socket = Socket::new(Domain::for_address(source), kind, None)?;
    socket.set_nonblocking(true)?;
    socket.bind_device(Some(link.interface.as_bytes()))?;
    match peer {
        IpAddr::V4(_) => socket.set_tos_v4(DSCP << 2)?,
        IpAddr::V6(_) => socket.set_tclass_v6(DSCP << 2)?,
    }
    socket.bind(&source.into())?;
    Ok(socket)
}
