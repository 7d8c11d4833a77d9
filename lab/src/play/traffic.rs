//! Traffic whose arrival is checked: TCP to an echo port, ping and DNS.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpStream, UdpSocket};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, Question, TYPE};

use crate::handle::Host;
use crate::plan::ECHO_PORTS;
use crate::wait::{self, PATIENCE};

/// Its length is prime, so that no segment size can hide a piece that is lost or repeated.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| (0..65_521).map(|_| rand::random()).collect());

/// A TCP connection to a remote's echo port.
pub struct Connection(TcpStream);

impl Connection {
    pub fn open(host: &Host, remote: IpAddr) -> Result<Self> {
        let address = SocketAddr::new(remote, ECHO_PORTS[0]);
        let stream = host.enter(|| Ok(TcpStream::connect_timeout(&address, PATIENCE)?));
        let stream = stream.with_context(|| format!("cannot connect to {address}"))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(stream))
    }

    /// Sends `bytes` bytes and compares each as it comes back. Returns how many did.
    pub fn exchange(&self, bytes: usize) -> Result<usize> {
        let pieces = || {
            let starts = (0..bytes).step_by(PATTERN.len());
            starts.map(move |start| &PATTERN[..PATTERN.len().min(bytes - start)])
        };
        std::thread::scope(|scope| {
            // If writing fails, reading does too, and says where.
            scope.spawn(|| pieces().try_for_each(|piece| (&self.0).write_all(piece)));
            let mut buffer = vec![0; PATTERN.len()];
            let outcome = pieces().try_fold(0, |checked, piece| {
                let echo = &mut buffer[..piece.len()];
                (&self.0).read_exact(echo).with_context(|| {
                    format!("the echo stopped after {checked} of {bytes} bytes")
                })?;
                ensure!(echo == piece, "the echo is wrong after byte {checked}");
                Ok(checked + piece.len())
            });
            if outcome.is_err() {
                // Frees the writer.
                let _ = self.0.shutdown(Shutdown::Both);
            }
            outcome
        })
    }
}

/// Whether `ping` gets an answer from `remote` within `patience`.
pub fn ping(host: &Host, remote: IpAddr, patience: Duration) -> Result<bool> {
    let mut ping = Command::new("ping");
    let seconds = patience.as_secs().max(1).to_string();
    ping.args(["-n", "-c", "1", "-W", &seconds, &remote.to_string()]);
    let output = host.enter(|| ping.output().context("cannot run `ping`"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.code() != Some(2), "{complaint}");
    Ok(output.status.success())
}

/// Asks `server` for the address that `name` has in the server's own family.
pub fn look_up(host: &Host, server: IpAddr, name: &str) -> Result<IpAddr> {
    let kind = if server.is_ipv6() {
        TYPE::AAAA
    } else {
        TYPE::A
    };
    let mut query = Packet::new_query(rand::random());
    let question = Question::new(Name::new(name)?, kind.into(), CLASS::IN.into(), false);
    query.questions.push(question);
    let socket = udp_to(host, SocketAddr::new(server, 53))?;
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    let mut buffer = [0; 1500];
    let length = wait::until(&format!("an answer from the DNS server {server}"), || {
        socket.send(&query.build_bytes_vec()?)?;
        Ok(socket.recv(&mut buffer).ok())
    })?;
    let answers = Packet::parse(&buffer[..length])?.answers;
    let address = answers.iter().find_map(|answer| match &answer.rdata {
        RData::A(record) => Some(Ipv4Addr::from(record.address).into()),
        RData::AAAA(record) => Some(Ipv6Addr::from(record.address).into()),
        _ => None,
    });
    address.with_context(|| format!("{server} knows no address for {name}"))
}

/// A socket on `host` that is connected to `peer`.
pub fn udp_to(host: &Host, peer: SocketAddr) -> Result<UdpSocket> {
    let any: IpAddr = match peer {
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
    };
    let socket = host.enter(|| Ok(UdpSocket::bind((any, 0))?))?;
    socket.connect(peer)?;
    Ok(socket)
}
