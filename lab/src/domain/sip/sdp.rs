//! Session descriptions (RFC 8866) for IPcon (TS 24.582 13.5) and for voice.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, bail, ensure};

pub const CONTENT_TYPE: &str = "application/sdp";

/// One end of an IPcon tunnel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tunnel {
    pub address: SocketAddr,
    pub source_port: u16,
}

impl Tunnel {
    pub fn parse(text: &str) -> Result<Self> {
        let sdp = Sdp::parse(text)?;
        let [media] = sdp.values("m=").collect::<Vec<_>>()[..] else {
            bail!("IPcon wants exactly one m= line");
        };
        let ["application", port, "udp", "MCDATA"] = media.split(' ').collect::<Vec<_>>()[..]
        else {
            bail!("the m= line is not: application PORT udp MCDATA");
        };
        let port = parse_port(port)?;
        let format = sdp.values("a=fmtp:MCDATA ").next();
        let source_port = match format.context("a=fmtp:MCDATA is missing")?.split_once('=') {
            Some(("mcdata-ipconn-s-port" | "mcdata-ipconn-sport", port)) => parse_port(port)?,
            None if format == Some("mcdata-ipconn") => port,
            _ => bail!("a=fmtp:MCDATA has no mcdata-ipconn-s-port"),
        };
        Ok(Self {
            address: SocketAddr::new(sdp.address()?, port),
            source_port,
        })
    }

    pub fn to_sdp(self, origin: &Origin) -> String {
        format!(
            "{}m=application {} udp MCDATA\r\na=fmtp:MCDATA mcdata-ipconn-s-port={}\r\n",
            origin.session(self.address.ip()),
            self.address.port(),
            self.source_port
        )
    }
}

/// The `o=` line of one dialog. Its version rises with each change (RFC 3264 8).
pub struct Origin {
    id: u32,
    pub version: u32,
    address: IpAddr,
}

impl Origin {
    pub fn new(address: IpAddr) -> Self {
        Self {
            id: rand::random(),
            version: 1,
            address,
        }
    }

    /// The session-level lines, with `media` as the connection address.
    pub fn session(&self, media: IpAddr) -> String {
        let Self { id, version, .. } = self;
        let (origin, media) = (network_address(self.address), network_address(media));
        format!("v=0\r\no=- {id} {version} {origin}\r\ns=-\r\nc={media}\r\nt=0 0\r\n")
    }
}

/// A description that has the mandatory lines.
pub struct Sdp<'a>(&'a str);

impl<'a> Sdp<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        let mut lines = text.lines();
        for start in ["v=0", "o=", "s="] {
            let present = lines.next().is_some_and(|line| line.starts_with(start));
            ensure!(present, "the SDP does not begin with v=0, o= and s=");
        }
        let timed = lines.any(|line| line.starts_with("t="));
        ensure!(timed, "the SDP has no t= line");
        Ok(Self(text))
    }

    /// What follows `prefix` on each line that begins with it.
    pub fn values(&self, prefix: &str) -> impl Iterator<Item = &'a str> {
        let lines = self.0.lines();
        lines.filter_map(move |line| line.strip_prefix(prefix))
    }

    fn address(&self) -> Result<IpAddr> {
        let line = self.values("c=").last().context("the SDP has no c= line")?;
        let address = match line.split(' ').collect::<Vec<_>>()[..] {
            ["IN", "IP4", address] => address.parse().map(IpAddr::V4).ok(),
            ["IN", "IP6", address] => address.parse().map(IpAddr::V6).ok(),
            _ => None,
        };
        let address = address.filter(|address| !address.is_unspecified());
        address.with_context(|| format!("c={line} is not a usable address"))
    }
}

fn parse_port(text: &str) -> Result<u16> {
    let port = text.parse().ok().filter(|port| *port != 0);
    port.with_context(|| format!("{text} is not a usable port"))
}

fn network_address(address: IpAddr) -> String {
    format!("IN IP{} {address}", if address.is_ipv6() { 6 } else { 4 })
}
