//! The session description of an IP connectivity call (TS 24.582 13.5, RFC 3264).

use std::net::{IpAddr, SocketAddr};

use super::BadBody;
use crate::MediaPeer;
use crate::sip::{Body, Message, header, multipart};

pub const MEDIA_TYPE: &str = "application/sdp";

/// The far end's description.
#[derive(Debug, PartialEq, Eq)]
pub struct Remote {
    pub peer: MediaPeer,
    pub layout: Layout,
}

/// The media sections of an offer. An answer must have as many, in the same order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    declined_before: String,
    declined_after: String,
}

/// This end's description, whose version rises only when it changes.
pub struct Local {
    media: SocketAddr,
    layout: Layout,
    id: u32,
    version: u32,
}

impl Local {
    pub fn new(media: SocketAddr, layout: Layout) -> Self {
        Self {
            media,
            layout,
            id: rand::random(),
            version: 1,
        }
    }

    /// Whether packets can pass between this end and `peer`.
    pub fn reaches(&self, peer: &MediaPeer) -> bool {
        self.media.is_ipv6() == peer.address.is_ipv6()
    }

    pub fn follow(&mut self, layout: Layout) {
        if layout != self.layout {
            self.layout = layout;
            self.version = self.version.wrapping_add(1);
        }
    }

    pub fn body(&self) -> Body {
        let Self {
            media,
            layout:
                Layout {
                    declined_before,
                    declined_after,
                },
            id,
            version,
        } = self;
        let family = if media.is_ipv6() { "IP6" } else { "IP4" };
        let (address, port) = (media.ip(), media.port());
        let content = format!(
            "v=0\r\no=- {id} {version} IN {family} {address}\r\ns=-\r\nc=IN {family} {address}\r\n\
             t=0 0\r\n{declined_before}m=application {port} udp MCDATA\r\n\
             a=fmtp:MCDATA mcdata-ipconn-s-port={port}\r\n{declined_after}"
        );
        Body {
            content_type: MEDIA_TYPE.into(),
            content,
        }
    }
}

impl Remote {
    /// `None` if the message has no description.
    pub fn read(message: &Message) -> Result<Option<Self>, BadBody> {
        let found = multipart::find(message, MEDIA_TYPE);
        found
            .map(|bytes| Self::parse(&String::from_utf8_lossy(bytes)))
            .transpose()
    }

    fn parse(text: &str) -> Result<Self, BadBody> {
        let mut sections = text.split("\nm=");
        let session = sections.next().unwrap_or_default();
        let (mut peer, mut layout) = (None, Layout::default());
        for section in sections {
            let line = header::printable(section.lines().next().unwrap_or_default());
            let [kind, port, protocol, format, ..] =
                line.split_whitespace().collect::<Vec<_>>()[..]
            else {
                return Err(BadBody::new("an m= line of the SDP is incomplete"));
            };
            let is_ipcon = [kind, protocol, format]
                .join(" ")
                .eq_ignore_ascii_case("application udp MCDATA");
            let declined = format!("m={kind} 0 {protocol} {format}\r\n");
            match (&peer, parse_port(port)) {
                (None, Some(port)) if is_ipcon => peer = Some(read_peer(session, section, port)?),
                (None, _) => layout.declined_before += &declined,
                (Some(_), _) => layout.declined_after += &declined,
            }
        }
        let peer =
            peer.ok_or_else(|| BadBody::new("the SDP has no m=application PORT udp MCDATA"))?;
        Ok(Self { peer, layout })
    }
}

fn read_peer(session: &str, section: &str, port: u16) -> Result<MediaPeer, BadBody> {
    let mut lines = section.lines().chain(session.lines());
    let connection = lines.find_map(|line| line.strip_prefix("c=")?.split_whitespace().nth(2));
    let address = connection
        .and_then(|text| text.trim_matches(['[', ']']).parse::<IpAddr>().ok())
        .map(|address| address.to_canonical())
        .filter(|address| !address.is_unspecified() && !address.is_multicast())
        .ok_or_else(|| BadBody::new("the SDP has no unicast IP address"))?;

    // TS 24.582 13.5 and 13.6 spell the parameter in three ways.
    let names = [
        "mcdata-ipconn-s-port",
        "mcdata-ipconn-sport",
        "mcdata-ipconn",
    ];
    let source_port = section
        .lines()
        .filter_map(|line| line.strip_prefix("a=fmtp:"))
        .flat_map(|parameters| parameters.split([' ', ';']))
        .filter_map(|parameter| parameter.split_once('='))
        .find(|(name, _)| names.iter().any(|known| name.eq_ignore_ascii_case(known)))
        .and_then(|(_, value)| parse_port(value));
    Ok(MediaPeer {
        address: SocketAddr::new(address, port),
        source_port: source_port.unwrap_or(port),
        link_mtu: None,
    })
}

fn parse_port(text: &str) -> Option<u16> {
    text.parse().ok().filter(|port| *port != 0)
}
