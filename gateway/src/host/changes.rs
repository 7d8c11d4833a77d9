//! The kernel's word that an interface, its settings or its queues have changed.

use std::io::{self, ErrorKind};

use nix::libc::{RTNLGRP_IPV4_NETCONF, RTNLGRP_IPV6_NETCONF, RTNLGRP_LINK, RTNLGRP_TC};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{AsyncSocket, AsyncSocketExt, SocketAddr, TokioSocket};

const GROUPS: [u32; 4] = [
    RTNLGRP_LINK,
    RTNLGRP_TC,
    RTNLGRP_IPV4_NETCONF,
    RTNLGRP_IPV6_NETCONF,
];
/// So that a flood of notifications holds up nothing else.
const MOST_AT_ONCE: usize = 1024;

/// What a notification says is not read: whoever waits for one looks at everything again.
pub struct Changes(TokioSocket);

impl Changes {
    pub fn listen() -> io::Result<Self> {
        let mut socket = TokioSocket::new(NETLINK_ROUTE)?;
        let groups = GROUPS.iter().map(|group| 1 << (group - 1)).sum();
        socket.socket_mut().bind(&SocketAddr::new(0, groups))?;
        Ok(Self(socket))
    }

    /// Returns when something has changed since it last returned.
    pub async fn next(&self) {
        // An overflow is an error, and tells of changes too.
        let _ = self.0.recv(&mut &mut [0][..]).await;
        for _ in 0..MOST_AT_ONCE {
            let next = self.0.socket_ref().recv(&mut &mut [0][..], 0);
            if next.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                return;
            }
        }
    }
}
