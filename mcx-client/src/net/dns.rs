//! A stub resolver (RFC 1035) that asks a path's own servers, through that path.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

use futures_util::future::select;
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::race::first_success;
use super::{Path, about, within};

const SERVER_HEAD_START: Duration = Duration::from_millis(500);
const RETRANSMIT_AFTER: Duration = Duration::from_secs(1);
const QUERY_TIMEOUT: Duration = Duration::from_secs(5);
/// How long addresses of one family wait for those of the other: enough for one retransmission.
const OTHER_FAMILY_GRACE: Duration = Duration::from_millis(1500);

/// The addresses of `name` in the families that the path has. Never empty.
pub(super) async fn lookup(
    path: &Path,
    servers: &[SocketAddr],
    name: &str,
) -> io::Result<Vec<IpAddr>> {
    let attempts = servers.iter().map(|&server| async move {
        let found = lookup_at(path, server, name).await;
        found.map_err(about(format!("DNS server {}", server.ip())))
    });
    first_success(attempts.collect(), SERVER_HEAD_START).await
}

async fn lookup_at(path: &Path, server: SocketAddr, name: &str) -> io::Result<Vec<IpAddr>> {
    let ask_for = async |kind, family: IpAddr| {
        if path.reaches(family) {
            within(QUERY_TIMEOUT, ask(path, server, name, kind)).await
        } else {
            Ok(Vec::new())
        }
    };
    let ipv6 = pin!(ask_for(TYPE::AAAA, [0_u16; 8].into()));
    let ipv4 = pin!(ask_for(TYPE::A, [0_u8; 4].into()));
    let (first, second) = select(ipv6, ipv4).await.factor_first();
    match first {
        Ok(mut addresses) if !addresses.is_empty() => {
            if let Ok(Ok(more)) = timeout(OTHER_FAMILY_GRACE, second).await {
                addresses.extend(more);
            }
            Ok(addresses)
        }
        first => match (first, second.await) {
            (_, Ok(addresses)) if !addresses.is_empty() => Ok(addresses),
            (Err(error), _) | (_, Err(error)) => Err(error),
            _ => Err(not_found("it has no address in this radio's IP versions")),
        },
    }
}

async fn ask(path: &Path, server: SocketAddr, name: &str, kind: TYPE) -> io::Result<Vec<IpAddr>> {
    let mut query = Packet::new_query(rand::random());
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    let name = Name::new(name).map_err(io::Error::other)?;
    let question = Question::new(name, kind.into(), CLASS::IN.into(), false);
    query.questions.push(question);
    let request = query.build_bytes_vec().map_err(io::Error::other)?;

    let socket = path.bind_udp(server.ip())?;
    socket.connect(server).await?;
    let mut retransmit = tokio::time::interval(RETRANSMIT_AFTER);
    let mut buffer = vec![0; 4096];
    loop {
        tokio::select! {
            _ = retransmit.tick() => {
                socket.send(&request).await?;
            }
            length = socket.recv(&mut buffer) => match reply_to(&query, &buffer[..length?]) {
                Some(reply) if reply.has_flags(PacketFlag::TRUNCATION) => break,
                Some(reply) => return addresses_in(&reply, kind),
                None => {}
            }
        }
    }
    let bytes = exchange_over_tcp(path, server, &request).await?;
    let reply = reply_to(&query, &bytes).ok_or_else(|| io::Error::other("malformed reply"))?;
    addresses_in(&reply, kind)
}

async fn exchange_over_tcp(path: &Path, server: SocketAddr, request: &[u8]) -> io::Result<Vec<u8>> {
    let length = u16::try_from(request.len()).map_err(io::Error::other)?;
    let mut stream = path.connect_tcp(server).await?;
    stream
        .write_all(&[&length.to_be_bytes(), request].concat())
        .await?;
    let mut reply = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut reply).await?;
    Ok(reply)
}

fn reply_to<'a>(query: &Packet<'_>, bytes: &'a [u8]) -> Option<Packet<'a>> {
    let question_of = |packet: &Packet<'_>| {
        let question = packet.questions.first()?;
        Some((question.qname.to_string().to_lowercase(), question.qtype))
    };
    Packet::parse(bytes).ok().filter(|reply| {
        reply.id() == query.id()
            && reply.has_flags(PacketFlag::RESPONSE)
            && question_of(reply) == question_of(query)
    })
}

/// A recursive server follows aliases itself, so every address in the answer is the name's.
fn addresses_in(reply: &Packet<'_>, kind: TYPE) -> io::Result<Vec<IpAddr>> {
    match reply.rcode() {
        RCODE::NoError => {}
        RCODE::NameError => return Err(not_found("no such name")),
        code => return Err(io::Error::other(format!("it answered {code:?}"))),
    }
    let addresses = reply
        .answers
        .iter()
        .filter_map(|record| match (&record.rdata, kind) {
            (RData::A(a), TYPE::A) => Some(IpAddr::V4(a.address.into())),
            (RData::AAAA(aaaa), TYPE::AAAA) => Some(IpAddr::V6(aaaa.address.into())),
            _ => None,
        });
    Ok(addresses.collect())
}

fn not_found(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, why)
}
