//! An authoritative DNS server for a fixed set of A and AAAA records.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Packet, PacketFlag, RCODE, ResourceRecord};
use tokio::net::UdpSocket;

const TTL_SECONDS: u32 = 60;

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub name: String,
    pub address: IpAddr,
}

pub struct Server {
    sockets: Vec<UdpSocket>,
    records: Vec<Record>,
}

impl Server {
    pub async fn bind(addresses: &[IpAddr], port: u16, records: Vec<Record>) -> Result<Self> {
        let mut sockets = Vec::new();
        for &address in addresses {
            let address = SocketAddr::new(address, port);
            let socket = UdpSocket::bind(address).await;
            sockets.push(socket.with_context(|| format!("cannot serve DNS on {address}"))?);
        }
        Ok(Self { sockets, records })
    }

    pub async fn run(self) -> Result<()> {
        try_join_all(self.sockets.iter().map(|socket| self.serve(socket))).await?;
        Ok(())
    }

    async fn serve(&self, socket: &UdpSocket) -> Result<()> {
        let mut buffer = [0; 1500];
        loop {
            let (length, peer) = socket.recv_from(&mut buffer).await?;
            if let Some(reply) = answer(&self.records, &buffer[..length])
                && let Err(error) = socket.send_to(&reply, peer).await
            {
                tracing::debug!(%peer, %error, "DNS reply not sent");
            }
        }
    }
}

fn answer(records: &[Record], query: &[u8]) -> Option<Vec<u8>> {
    let query = Packet::parse(query).ok()?;
    if query.has_flags(PacketFlag::RESPONSE) {
        return None;
    }
    let question = query.questions.first()?;
    let name = question.qname.to_string();
    let mut reply = Packet::new_reply(query.id());
    reply.set_flags(PacketFlag::AUTHORITATIVE_ANSWER | PacketFlag::RECURSION_AVAILABLE);
    if query.has_flags(PacketFlag::RECURSION_DESIRED) {
        reply.set_flags(PacketFlag::RECURSION_DESIRED);
    }
    reply.questions.push(question.clone());
    *reply.rcode_mut() = RCODE::NameError;
    for record in records {
        if !record.name.eq_ignore_ascii_case(&name) {
            continue;
        }
        *reply.rcode_mut() = RCODE::NoError;
        let data = match record.address {
            IpAddr::V4(address) => RData::A(address.into()),
            IpAddr::V6(address) => RData::AAAA(address.into()),
        };
        let found = ResourceRecord::new(question.qname.clone(), CLASS::IN, TTL_SECONDS, data);
        if found.match_qtype(question.qtype) {
            reply.answers.push(found);
        }
    }
    tracing::info!(%name, kind = ?question.qtype, answers = reply.answers.len(), "DNS");
    reply.build_bytes_vec_compressed().ok()
}

#[cfg(test)]
mod tests {
    use simple_dns::{Name, Question, TYPE};

    use super::*;

    fn ask(name: &str, kind: TYPE) -> (RCODE, usize) {
        let records = [Record {
            name: "idms.home.example".into(),
            address: "fd00::2".parse().unwrap(),
        }];
        let mut query = Packet::new_query(7);
        let name = Name::new(name).unwrap();
        let question = Question::new(name, kind.into(), CLASS::IN.into(), false);
        query.questions.push(question);
        let reply = answer(&records, &query.build_bytes_vec().unwrap()).unwrap();
        let reply = Packet::parse(&reply).unwrap();
        (reply.rcode(), reply.answers.len())
    }

    #[test]
    fn a_missing_family_is_not_a_missing_name() {
        assert_eq!(ask("IDMS.home.example", TYPE::AAAA), (RCODE::NoError, 1));
        assert_eq!(ask("idms.home.example", TYPE::A), (RCODE::NoError, 0));
        assert_eq!(ask("other.home.example", TYPE::A), (RCODE::NameError, 0));
    }
}
