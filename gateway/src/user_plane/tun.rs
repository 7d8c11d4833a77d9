//! The TUN device. A frame is a virtio-net header and a packet, whether or not it has offloads.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};

use tracing::debug;
use tun_rs::{DeviceBuilder, SyncDevice};

use super::packet::coalesce::Offloads;
use super::packet::offload;

/// The longest frame: an IPv6 header and the largest payload.
pub const LONGEST_FRAME: usize = offload::HEADER + 40 + u16::MAX as usize;
/// Each leg has an MTU of its own, so the kernel must not judge a packet's size for us.
const MTU: u16 = 65_000;
/// Packets that may wait for our thread.
const QUEUE: u32 = 2048;

pub struct Tun {
    device: SyncDevice,
    /// How much of a frame the device does without.
    skipped: usize,
}

impl Tun {
    /// Makes the device, which goes away with the process.
    pub fn create(name: &str) -> io::Result<Self> {
        let build = |offload| {
            DeviceBuilder::new()
                .name(name)
                .mtu(MTU)
                .offload(offload)
                .build_sync()
        };
        let device = build(true).or_else(|_| build(false)).map_err(|error| {
            let hint = match error.kind() {
                ErrorKind::ResourceBusy => "; is another gateway running?",
                ErrorKind::PermissionDenied => "; the gateway needs CAP_NET_ADMIN and /dev/net/tun",
                _ => "",
            };
            let why = format!("cannot create the TUN device {name}: {error}{hint}");
            io::Error::new(error.kind(), why)
        })?;
        device.set_nonblocking(true)?;
        if let Err(error) = device.set_tx_queue_len(QUEUE) {
            debug!(%error, "the TUN device keeps its default queue length");
        }
        let skipped = if device.tcp_gso() { 0 } else { offload::HEADER };
        Ok(Self { device, skipped })
    }

    pub fn offloads(&self) -> Offloads {
        Offloads {
            tcp: self.device.tcp_gso(),
            udp: self.device.udp_gso(),
        }
    }

    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> io::Result<&'a mut [u8]> {
        buffer[..self.skipped].fill(0);
        let length = self.device.recv(&mut buffer[self.skipped..])?;
        Ok(&mut buffer[..self.skipped + length])
    }

    pub fn write(&self, frame: &[u8]) -> io::Result<()> {
        self.device.send(&frame[self.skipped..]).map(drop)
    }
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}
