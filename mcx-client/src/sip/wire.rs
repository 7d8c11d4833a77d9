//! What the transactions know of the flow to the P-CSCF, and what they want sent on it.

use std::collections::VecDeque;
use std::net::SocketAddr;

use super::Message;
use crate::observe::Tap;
use crate::{CallId, Transport};

/// The two ends of a flow (RFC 5626 3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub transport: Transport,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub mtu: Option<u16>,
}

/// A UDP flow has a TCP connection beside it for large requests; the others have only a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Datagram,
    Stream,
}

#[derive(Default)]
pub struct Wire {
    pub flow: Option<Flow>,
    /// The connection beside a UDP flow has failed lately.
    pub stream_refused: bool,
    /// Emptied after each input, so it holds no more than that input caused.
    pub outbox: VecDeque<(Channel, Vec<u8>)>,
    pub tap: Option<Tap>,
}

impl Wire {
    /// Without a flow the message is lost, as it might be on the air.
    pub fn send(&mut self, channel: Channel, message: &Message) {
        if self.flow.is_some() {
            let (method, status, call_id) = (message.method(), message.status(), message.call_id());
            tracing::trace!(method, status, call_id, ?channel, "sending");
            self.outbox.push_back((channel, message.to_bytes()));
            self.observe(true, channel, message);
        }
    }

    pub fn observe(&mut self, sent: bool, channel: Channel, message: &Message) {
        if let (Some(tap), Some(flow)) = (&mut self.tap, self.flow) {
            tap.message(sent, flow, channel, message);
        }
    }

    pub fn observe_dialog(&self, call: CallId, call_id: &str) {
        if let Some(tap) = &self.tap {
            tap.dialog(call, call_id);
        }
    }

    /// Chooses the channel for a request (RFC 3261 18.1.1) and writes the Via that goes with it.
    pub fn route(&self, request: &mut Message, branch: &str) -> Option<Channel> {
        let flow = self.flow?;
        let via = |transport| {
            format!(
                "SIP/2.0/{transport} {};branch={branch};rport",
                flow.sent_by()
            )
        };
        request.headers.set_first("Via", via(flow.transport));
        if flow.transport != Transport::Udp {
            return Some(Channel::Stream);
        }
        // The radio's MTU can only lower the limit: that of the whole path is not known.
        let limit = usize::from(flow.mtu.unwrap_or(1500).min(1500)).saturating_sub(200);
        if self.stream_refused || request.to_bytes().len() <= limit {
            return Some(Channel::Datagram);
        }
        request.headers.set_first("Via", via(Transport::Tcp));
        Some(Channel::Stream)
    }
}

impl Flow {
    /// The local address as SIP writes it, which is without a zone.
    pub fn sent_by(&self) -> SocketAddr {
        SocketAddr::new(self.local.ip(), self.local.port())
    }

    /// The P-CSCF as the first hop of a route.
    pub fn first_hop(&self) -> String {
        let remote = SocketAddr::new(self.remote.ip(), self.remote.port());
        format!("<sip:{remote}{};lr>", self.uri_parameter())
    }

    pub fn uri_parameter(&self) -> &'static str {
        match self.transport {
            Transport::Udp => "",
            Transport::Tcp => ";transport=tcp",
            Transport::Tls => ";transport=tls",
        }
    }
}
