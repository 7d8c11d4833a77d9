//! The media that the server itself handles: relayed tunnels and the controller's RTP echo.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::sip::sdp::Tunnel;

const MAX_DATAGRAM: usize = 9216;

/// Two sockets, one facing each end of a call. Dropping it closes them.
pub struct Relay {
    pub addresses: [SocketAddr; 2],
    ends: watch::Sender<[Option<Tunnel>; 2]>,
    packets: Arc<AtomicU64>,
    _tasks: JoinSet<()>,
}

/// Returns RTP to the first address that sends some, whatever the SDP said (RFC 7362).
pub struct Echo {
    pub address: SocketAddr,
    latched: watch::Sender<Option<SocketAddr>>,
    packets: Arc<AtomicU64>,
    _task: JoinSet<()>,
}

impl Relay {
    pub fn open([first, second]: [IpAddr; 2]) -> Result<Self> {
        let sockets = [Arc::new(bind(first)?), Arc::new(bind(second)?)];
        let addresses = [sockets[0].local_addr()?, sockets[1].local_addr()?];
        let ends = watch::Sender::new([None::<Tunnel>; 2]);
        let packets = Arc::new(AtomicU64::new(0));
        let mut tasks = JoinSet::new();
        for (from, to) in [(0, 1), (1, 0)] {
            let (sockets, packets, mut ends) = (sockets.clone(), packets.clone(), ends.subscribe());
            tasks.spawn(async move {
                // What overtakes the callee's answer waits in the socket.
                let _ = ends.wait_for(|ends| ends.iter().all(Option::is_some)).await;
                let mut buffer = vec![0; MAX_DATAGRAM];
                while let Ok((length, source)) = sockets[from].recv_from(&mut buffer).await {
                    let ends = *ends.borrow();
                    if let (Some(sender), Some(receiver)) = (ends[from], ends[to])
                        && source == SocketAddr::new(sender.address.ip(), sender.source_port)
                    {
                        packets.fetch_add(1, Ordering::Relaxed);
                        let _ = sockets[to]
                            .send_to(&buffer[..length], receiver.address)
                            .await;
                    }
                }
            });
        }
        Ok(Self {
            addresses,
            ends,
            packets,
            _tasks: tasks,
        })
    }

    pub fn connect(&self, ends: [Option<Tunnel>; 2]) {
        self.ends.send_replace(ends);
    }

    pub fn packets(&self) -> u64 {
        self.packets.load(Ordering::Relaxed)
    }
}

impl Echo {
    pub fn open(address: IpAddr) -> Result<Self> {
        let socket = bind(address)?;
        let address = socket.local_addr()?;
        let latched = watch::Sender::new(None);
        let packets = Arc::new(AtomicU64::new(0));
        let (latch, count) = (latched.clone(), packets.clone());
        let mut task = JoinSet::new();
        task.spawn(async move {
            let mut buffer = vec![0; MAX_DATAGRAM];
            while let Ok((length, source)) = socket.recv_from(&mut buffer).await {
                let is_rtp = length >= 12 && buffer[0] >> 6 == 2;
                if is_rtp && latch.borrow().is_none_or(|peer| peer == source) {
                    latch.send_replace(Some(source));
                    count.fetch_add(1, Ordering::Relaxed);
                    let _ = socket.send_to(&buffer[..length], source).await;
                }
            }
        });
        Ok(Self {
            address,
            latched,
            packets,
            _task: task,
        })
    }

    pub fn peer(&self) -> Option<SocketAddr> {
        *self.latched.borrow()
    }

    pub fn unlatch(&self) {
        self.latched.send_replace(None);
    }

    pub fn packets(&self) -> u64 {
        self.packets.load(Ordering::Relaxed)
    }
}

fn bind(address: IpAddr) -> Result<UdpSocket> {
    let socket = std::net::UdpSocket::bind((address, 0))?;
    socket.set_nonblocking(true)?;
    Ok(UdpSocket::from_std(socket)?)
}
