//! Reads a batch of messages from a socket. With UDP GRO each may hold many datagrams.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;

use nix::libc;

use super::sys::{self, Slot};

/// What one leg may deliver before the others have their turn.
pub const MESSAGES: usize = 8;
/// A control message starts with its length in a machine word, then its level and type.
pub const CONTROL_HEADER: usize = WORD + 8;
pub const WORD: usize = size_of::<usize>();

/// One set of buffers serves every leg, so that memory does not grow with the sessions.
pub struct Inbox {
    slots: [Slot; MESSAGES],
}

pub struct Message<'a> {
    pub sender: Option<SocketAddr>,
    /// How many messages the socket has had no room for since it was opened, if any.
    pub overflows: Option<u32>,
    data: &'a mut [u8],
    segment: usize,
}

impl Inbox {
    pub fn new() -> Self {
        let slots = std::array::from_fn(|_| Slot {
            data: vec![0; 1 << 16],
            length: 0,
            name: [0; sys::NAME],
            control: [0; sys::CONTROL],
            control_length: 0,
        });
        Self { slots }
    }

    pub fn receive<'a, S: AsFd>(
        &'a mut self,
        socket: &S,
    ) -> io::Result<impl ExactSizeIterator<Item = Message<'a>> + use<'a, S>> {
        let count = sys::receive(socket.as_fd(), &mut self.slots)?;
        Ok(self.slots[..count].iter_mut().map(|slot| {
            let control = &slot.control[..slot.control_length];
            let segment = control_value(control, libc::SOL_UDP, libc::UDP_GRO);
            Message {
                sender: sender(&slot.name),
                overflows: control_value(control, libc::SOL_SOCKET, libc::SO_RXQ_OVFL),
                segment: segment.map_or(slot.length, |size| size as usize).max(1),
                data: &mut slot.data[..slot.length],
            }
        }))
    }
}

impl<'a> Message<'a> {
    pub fn datagrams(self) -> impl Iterator<Item = &'a mut [u8]> {
        let empty = self.data.is_empty().then_some(Default::default());
        self.data.chunks_mut(self.segment).chain(empty)
    }
}

/// Reads a `sockaddr_in` or a `sockaddr_in6`.
fn sender(name: &[u8; sys::NAME]) -> Option<SocketAddr> {
    let address: IpAddr = match i32::from(u16::from_ne_bytes(field(name, 0)?)) {
        libc::AF_INET => field::<4>(name, 4)?.into(),
        libc::AF_INET6 => field::<16>(name, 8)?.into(),
        _ => return None,
    };
    Some(SocketAddr::new(
        address,
        u16::from_be_bytes(field(name, 2)?),
    ))
}

fn control_value(mut control: &[u8], level: i32, kind: i32) -> Option<u32> {
    loop {
        let length = usize::from_ne_bytes(field(control, 0)?).max(CONTROL_HEADER);
        if [field(control, WORD)?, field(control, WORD + 4)?] == [level, kind].map(i32::to_ne_bytes)
        {
            return field(control, CONTROL_HEADER).map(u32::from_ne_bytes);
        }
        control = control.get(length.next_multiple_of(WORD)..)?;
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}
