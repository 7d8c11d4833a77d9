//! Finding out what passes. To show that something does, a test waits long; to show that it does
//! not, it tries for [`GLANCE`].

use std::fs::File;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result};
use frmcs_tests::plan::{CAB_RADIO, Domain};
use frmcs_tests::{FAMILIES, Family, Lab, PATIENCE, udp_to, wait};
use nix::poll::{PollFd, PollFlags, ppoll};

pub const GLANCE: Duration = Duration::from_secs(1);

/// A question for `sip.home.example`, type A.
const DNS_QUERY: &[u8] = b"\0\x01\0\0\0\x01\0\0\0\0\0\0\x03sip\x04home\x07example\0\0\x01\0\x01";
const OPTIONS: &[u8] = b"OPTIONS sip:home.example SIP/2.0\r\n\
    Via: SIP/2.0/UDP cab.invalid;branch=z9hG4bKprobe;rport\r\nMax-Forwards: 70\r\n\
    From: <sip:cab-radio@home.example>;tag=1\r\nTo: <sip:home.example>\r\n\
    Call-ID: probe\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n";

#[derive(Clone, Copy, Debug)]
pub enum Service {
    Sip,
    Https,
    Dns,
    Media,
}

/// A UDP flow or a TCP connection from the train, with both of its ends.
pub struct Flow {
    train: File,
    ground: File,
    /// As the ground sees it.
    pub source: IpAddr,
}

impl Service {
    pub const ALL: [Self; 4] = [Self::Sip, Self::Https, Self::Dns, Self::Media];

    /// Its packets, for nftables.
    pub fn expression(self) -> &'static str {
        match self {
            Self::Sip => "udp dport 5060",
            Self::Https => "tcp dport 443",
            Self::Dns => "udp dport 53",
            Self::Media => "udp dport > 5060",
        }
    }

    fn answers(self, lab: &Lab, host: &str, domain: Domain, family: Family) -> Result<bool> {
        let server = domain.server().of(family);
        let ask = |port, question| {
            let socket = udp_to(&lab.host(host)?, SocketAddr::new(server, port))?;
            socket.send(question)?;
            Ok(is_readable(&socket, GLANCE) && socket.recv(&mut [0; 1500]).is_ok())
        };
        match self {
            Self::Sip => ask(5060, OPTIONS),
            Self::Dns => ask(53, DNS_QUERY),
            Self::Media => Ok(Flow::try_udp(lab, host, domain, family)?.is_some()),
            Self::Https => {
                let route = format!("::{}", SocketAddr::new(server, 443));
                let url = format!("{}/.well-known/openid-configuration", domain.issuer());
                let mut curl = lab.on(host, &["curl", "-sf", "--noproxy", "*", &url])?;
                curl.args(["--connect-timeout", "2", "--connect-to", &route, "--cacert"]);
                let output = curl.arg(lab.directory().ca()).output()?;
                Ok(output.status.success())
            }
        }
    }
}

/// Waits until the cab radio has reached every service of `domain` in both families.
pub fn await_open(lab: &Lab, domain: Domain) -> Result<()> {
    for (service, family) in every_service() {
        let what = format!("{service:?} of {} over {family:?}", domain.name);
        wait::until_true(&what, || service.answers(lab, CAB_RADIO, domain, family))?;
    }
    Ok(())
}

#[track_caller]
pub fn assert_shut(lab: &Lab, host: &str, domain: Domain) -> Result<()> {
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let probes: Vec<_> = every_service()
            .map(|(service, family)| {
                scope.spawn(move || service.answers(lab, host, domain, family))
            })
            .collect();
        probes.into_iter().map(|probe| probe.join()).collect()
    });
    for (probe, outcome) in every_service().zip(outcomes) {
        let answers = outcome.ok().context("a probe has panicked")??;
        assert!(!answers, "{host} reaches {probe:?} of {}", domain.name);
    }
    Ok(())
}

/// Nothing more arrives at either end of any of them.
#[track_caller]
pub fn assert_ended(flows: &[Flow]) {
    let ends = || flows.iter().flat_map(|flow| [&flow.train, &flow.ground]);
    for mut end in ends() {
        // The gateway's kernel may have answered with an error.
        let _ = end.write(b"!");
    }
    std::thread::sleep(GLANCE);
    for (number, mut end) in ends().enumerate() {
        let arrived = is_readable(end, Duration::ZERO) && matches!(end.read(&mut [0]), Ok(1));
        assert!(!arrived, "flow {} goes on", number / 2);
    }
}

pub fn every_service() -> impl Iterator<Item = (Service, Family)> {
    let in_both = |service| FAMILIES.map(|family| (service, family));
    Service::ALL.into_iter().flat_map(in_both)
}

pub fn is_readable(socket: impl AsFd, patience: Duration) -> bool {
    let mut watched = [PollFd::new(socket.as_fd(), PollFlags::POLLIN)];
    ppoll(&mut watched, Some(patience.into()), None) == Ok(1)
}

impl Flow {
    /// UDP and TCP in each family from the cab radio, each seen to carry data both ways.
    pub fn all_kinds(lab: &Lab, domain: Domain) -> Result<Vec<Self>> {
        let mut flows = Vec::new();
        for family in FAMILIES {
            let udp = || Self::try_udp(lab, CAB_RADIO, domain, family);
            flows.push(wait::until("a UDP flow", udp)?);
            flows.push(Self::tcp(lab, domain, family)?);
        }
        flows.iter().try_for_each(Self::exchange)?;
        Ok(flows)
    }

    /// One byte each way, with no second try.
    pub fn exchange(&self) -> Result<()> {
        for (mut from, mut to) in [(&self.train, &self.ground), (&self.ground, &self.train)] {
            from.write_all(b"?")?;
            anyhow::ensure!(is_readable(to, PATIENCE), "the flow has ended");
            to.read_exact(&mut [0])?;
        }
        Ok(())
    }

    fn try_udp(lab: &Lab, host: &str, domain: Domain, family: Family) -> Result<Option<Self>> {
        let bind = || Ok(UdpSocket::bind((domain.server().of(family), 0))?);
        let ground = lab.host(domain.name)?.enter(bind)?;
        let train = udp_to(&lab.host(host)?, ground.local_addr()?)?;
        train.send(b"?")?;
        if !is_readable(&ground, GLANCE) {
            return Ok(None);
        }
        let (_, source) = ground.recv_from(&mut [0])?;
        ground.connect(source)?;
        Ok(Some(Self::of(train.into(), ground.into(), source)))
    }

    fn tcp(lab: &Lab, domain: Domain, family: Family) -> Result<Self> {
        let bind = || Ok(TcpListener::bind((domain.server().of(family), 0))?);
        let listener = lab.host(domain.name)?.enter(bind)?;
        let address = listener.local_addr()?;
        let connect = || Ok(TcpStream::connect_timeout(&address, PATIENCE)?);
        let train = lab.host(CAB_RADIO)?.enter(connect)?;
        let (ground, source) = listener.accept()?;
        Ok(Self::of(train.into(), ground.into(), source))
    }

    fn of(train: OwnedFd, ground: OwnedFd, source: SocketAddr) -> Self {
        Self {
            train: train.into(),
            ground: ground.into(),
            source: source.ip(),
        }
    }
}
