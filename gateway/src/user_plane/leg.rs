//! One tunnel socket.
//!
//! It is never connected: a stranger's datagrams then reach us to be counted, and the kernel
//! reports no ICMP error on it.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::sync::Arc;

use nix::libc;
use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use socket2::{Domain, MsgHdr, SockAddr, Socket, Type};
use tracing::warn;

use super::inbox::{CONTROL_HEADER, WORD};
use super::packet::Family;
use super::packet::gre::TunnelMtu;
use super::{DropReason, Heard, LegSocket, Peer, SessionKey, Share, TUNNEL_MARK, TUNNEL_PORTS};
use crate::config::AppName;

/// Rides out a pause of our thread. The kernel takes the memory only while datagrams wait.
const RECEIVE_BUFFER: usize = 2 << 20;

pub struct Leg {
    pub socket: Socket,
    pub local: SocketAddr,
    pub radio: usize,
    pub priority: u32,
    pub link_mtu: u16,
    pub heard: Arc<Heard>,
    pub connection: Option<Connection>,
    /// The socket's count of overflows when we last looked.
    pub overflows: u32,
    /// Whether the kernel and the device take many datagrams in one send.
    pub segments: bool,
    application: AppName,
    share: Share,
    /// The socket as it is without a share.
    unshared: Share,
}

#[derive(Clone, Copy)]
pub struct Connection {
    pub session: SessionKey,
    pub peer: Peer,
}

/// Hands out ports in turn, so that late datagrams of a closed leg do not meet a new one.
pub struct Ports {
    last: u16,
}

impl Leg {
    /// Follows the narrower of the two ends' links.
    pub fn mtu(&self) -> TunnelMtu {
        let far = self
            .connection
            .and_then(|connection| connection.peer.link_mtu);
        let link_mtu = far.map_or(self.link_mtu, |far| far.min(self.link_mtu));
        TunnelMtu::new(Family::of(self.local.ip()), link_mtu)
    }

    pub fn open(wanted: &LegSocket, ports: &mut Ports, heard: Arc<Heard>) -> io::Result<Self> {
        let mut local = SocketAddr::new(wanted.local, 0);
        let socket = Socket::new(Domain::for_address(local), Type::DGRAM.nonblocking(), None)?;
        socket.bind_device(Some(wanted.interface.as_bytes()))?;
        socket.set_mark(TUNNEL_MARK)?;
        let traffic_class = u32::from(wanted.dscp & 0x3f) << 2;
        match Family::of(wanted.local) {
            Family::V4 => socket.set_tos_v4(traffic_class)?,
            Family::V6 => socket.set_tclass_v6(traffic_class)?,
        }
        // Only the first user namespace may exceed the system's limit.
        if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
            socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        }
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        // A kernel without GRO just delivers datagrams one by one.
        let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
        ports.bind(&socket, &mut local)?;
        let unshared = Share {
            class: socket.priority()?,
            // The kernel reports twice what it is told.
            backlog: socket.send_buffer_size()? / 2,
            batch: usize::MAX,
        };
        Ok(Self {
            application: wanted.application.clone(),
            share: unshared,
            unshared,
            segments: getsockopt(&socket, sockopt::UdpGsoSegment).is_ok(),
            socket,
            local,
            radio: wanted.radio,
            priority: wanted.priority,
            link_mtu: wanted.link_mtu,
            heard,
            connection: None,
            overflows: 0,
        })
    }

    /// A datagram counts against the socket's buffer until it leaves the radio's queue.
    pub fn take_share(&mut self, shares: &BTreeMap<(usize, AppName), Share>) {
        let share = shares.get(&(self.radio, self.application.clone()));
        let share = *share.unwrap_or(&self.unshared);
        if std::mem::replace(&mut self.share, share) == share {
            return;
        }
        let classed = self.socket.set_priority(share.class);
        if let Err(error) = classed.and(self.socket.set_send_buffer_size(share.backlog)) {
            warn!(%error, "a tunnel socket does not get its place in the radio's queue");
        }
    }

    /// Sends `datagrams`, each of `size` bytes but for a shorter last one, and never waits.
    /// A failure tells how many bytes went before it.
    pub fn send(&mut self, datagrams: &[u8], size: usize) -> Result<(), (usize, DropReason)> {
        let batch = (self.share.batch / size).max(1) * size;
        let mut batches = datagrams.chunks(batch).enumerate();
        batches.try_for_each(|(index, datagrams)| {
            self.send_batch(datagrams, size)
                .map_err(|(sent, reason)| (index * batch + sent, reason))
        })
    }

    fn send_batch(&mut self, datagrams: &[u8], size: usize) -> Result<(), (usize, DropReason)> {
        let peer = self.connection.ok_or((0, DropReason::NoLeg))?.peer;
        let peer = SockAddr::from(peer.address);
        if self.segments && datagrams.len() > size {
            let Err(error) = self.send_segmented(datagrams, size as u16, &peer) else {
                return Ok(());
            };
            match error.raw_os_error() {
                // The device cannot compute checksums.
                Some(libc::EIO) => self.segments = false,
                // The datagrams exceed the path's MTU; sent singly, they are fragmented.
                Some(libc::EINVAL | libc::EMSGSIZE) => {}
                _ => return Err((0, reason(&error))),
            }
        }
        datagrams
            .chunks(size)
            .enumerate()
            .try_for_each(|(index, datagram)| {
                let sent = self.socket.send_to(datagram, &peer);
                sent.map(drop)
                    .map_err(|error| (index * size, reason(&error)))
            })
    }

    fn send_segmented(&self, datagrams: &[u8], size: u16, peer: &SockAddr) -> io::Result<usize> {
        let mut control = [0; CONTROL_HEADER + WORD];
        control[..WORD].copy_from_slice(&(CONTROL_HEADER + 2).to_ne_bytes());
        control[WORD..CONTROL_HEADER].copy_from_slice(
            [libc::SOL_UDP, libc::UDP_SEGMENT]
                .map(i32::to_ne_bytes)
                .as_flattened(),
        );
        control[CONTROL_HEADER..][..2].copy_from_slice(&size.to_ne_bytes());
        let buffers = [IoSlice::new(datagrams)];
        let message = MsgHdr::new()
            .with_addr(peer)
            .with_buffers(&buffers)
            .with_control(&control);
        self.socket.sendmsg(&message, 0)
    }
}

impl Connection {
    pub fn is_peer(&self, sender: SocketAddr) -> bool {
        sender.ip() == self.peer.address.ip() && sender.port() == self.peer.source_port
    }
}

impl Ports {
    /// Starts anywhere, so that a restarted gateway does not meet its predecessor's peers.
    pub fn new() -> Self {
        Self {
            last: rand::random_range(TUNNEL_PORTS),
        }
    }

    fn bind(&mut self, socket: &Socket, local: &mut SocketAddr) -> io::Result<()> {
        let (first, last) = TUNNEL_PORTS.into_inner();
        for _ in TUNNEL_PORTS {
            self.last = if self.last == last {
                first
            } else {
                self.last + 1
            };
            local.set_port(self.last);
            match socket.bind(&(*local).into()) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {}
                outcome => return outcome,
            }
        }
        let why = format!("every tunnel port from {first} to {last} is in use");
        Err(io::Error::new(ErrorKind::AddrInUse, why))
    }
}

fn reason(error: &io::Error) -> DropReason {
    match error.raw_os_error() {
        Some(libc::EAGAIN | libc::ENOBUFS) => DropReason::SocketFull,
        _ => DropReason::SendFailed,
    }
}
