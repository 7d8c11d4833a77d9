use simple_dns::rdata::RData;
use simple_dns::{CLASS, Packet, PacketFlag, RCODE, ResourceRecord, TYPE};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;

const IPV4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const IPV6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

fn loopback(addresses: &[&str]) -> Path {
    Path::new(
        Some("lo".into()),
        addresses.iter().map(|a| a.parse().unwrap()).collect(),
    )
}

fn answer(query: &[u8]) -> Packet<'_> {
    let mut reply = Packet::parse(query).unwrap().into_reply();
    let question = reply.questions[0].clone();
    let data = match question.qtype == TYPE::A.into() {
        true => RData::A(IPV4.into()),
        false => RData::AAAA(IPV6.into()),
    };
    reply
        .answers
        .push(ResourceRecord::new(question.qname, CLASS::IN, 60, data));
    reply
}

/// Answers every query, after `alter` has had its way with the reply and the query's number.
async fn dns_server(alter: fn(&mut Packet<'_>, usize)) -> SocketAddr {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    tokio::spawn(async move {
        let mut buffer = [0; 512];
        for number in 0.. {
            let (length, client) = socket.recv_from(&mut buffer).await.unwrap();
            let mut reply = answer(&buffer[..length]);
            alter(&mut reply, number);
            socket
                .send_to(&reply.build_bytes_vec().unwrap(), client)
                .await
                .unwrap();
        }
    });
    address
}

async fn lookup(addresses: &[&str], servers: &[SocketAddr]) -> io::Result<Vec<IpAddr>> {
    let mut found = dns::lookup(&loopback(addresses), servers, "idms.home.example").await?;
    found.sort();
    Ok(found)
}

#[tokio::test]
async fn a_silent_or_failing_dns_server_is_passed_over() {
    let silent = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let servers = [
        silent.local_addr().unwrap(),
        dns_server(|reply, _| *reply.rcode_mut() = RCODE::ServerFailure).await,
        dns_server(|_, _| {}).await,
    ];
    let found = lookup(&["127.0.0.1", "::1"], &servers).await.unwrap();
    assert_eq!(found, [IpAddr::from(IPV4), IPV6.into()]);
    assert_eq!(lookup(&["127.0.0.1"], &servers).await.unwrap(), [IPV4]);
}

#[tokio::test]
async fn a_reply_to_another_query_is_ignored_and_the_query_is_sent_again() {
    let server = dns_server(|reply, number| {
        if number == 0 {
            reply.set_id(!reply.id());
            reply.answers.clear();
        }
    });
    assert_eq!(
        lookup(&["127.0.0.1"], &[server.await]).await.unwrap(),
        [IPV4]
    );
}

#[tokio::test]
async fn a_truncated_reply_is_fetched_over_tcp() {
    let truncate = |reply: &mut Packet<'_>, _| {
        reply.set_flags(PacketFlag::TRUNCATION);
        reply.answers.clear();
    };
    let listener = loop {
        // The free UDP port may be a TCP port in use.
        if let Ok(listener) = TcpListener::bind(dns_server(truncate).await).await {
            break listener;
        }
    };
    let server = listener.local_addr().unwrap();
    tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        let mut query = vec![0; stream.read_u16().await.unwrap().into()];
        stream.read_exact(&mut query).await.unwrap();
        let reply = answer(&query).build_bytes_vec().unwrap();
        stream
            .write_u16(reply.len().try_into().unwrap())
            .await
            .unwrap();
        stream.write_all(&reply).await.unwrap();
    });
    assert_eq!(lookup(&["127.0.0.1"], &[server]).await.unwrap(), [IPV4]);
}

#[tokio::test]
async fn each_failure_to_resolve_is_named() {
    let server = dns_server(|reply, _| *reply.rcode_mut() = RCODE::NameError).await;
    let error = lookup(&["127.0.0.1"], &[server]).await.unwrap_err();
    assert_eq!(error.to_string(), "DNS server 127.0.0.1: no such name");
    for (endpoint, cause) in [
        (
            "localhost:1",
            "cannot resolve localhost: lo has no DNS server",
        ),
        (
            "[::1]:1",
            "the radio has no address in the IP version of [::1]",
        ),
    ] {
        let error = loopback(&["127.0.0.1"])
            .resolve(&endpoint.parse().unwrap())
            .await;
        assert_eq!(error.unwrap_err().to_string(), cause);
    }
}

#[tokio::test]
async fn sockets_have_the_paths_interface_source_dscp_and_segment_size() {
    let mut path = loopback(&["fe80::1", "127.0.0.7", "::1"]);
    (path.dscp, path.mtu) = (40, Some(1400));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let tcp = path
        .connect_tcp(listener.local_addr().unwrap())
        .await
        .unwrap();
    let udp = path.bind_udp(Ipv6Addr::LOCALHOST.into()).unwrap();
    assert_eq!(tcp.local_addr().unwrap().ip(), path.addresses[1]);
    assert_eq!(udp.local_addr().unwrap().ip(), path.addresses[2]);
    let (tcp, udp) = (SockRef::from(&tcp), SockRef::from(&udp));
    assert_eq!(
        (tcp.tos_v4().unwrap(), udp.tclass_v6().unwrap()),
        (160, 160)
    );
    assert!(tcp.tcp_mss().unwrap() <= 1360);
    for socket in [tcp, udp] {
        assert_eq!(socket.device().unwrap().unwrap(), b"lo");
    }
    path.interface = Some("absent0".into());
    let error = path.bind_udp(Ipv4Addr::LOCALHOST.into()).unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("cannot use interface absent0")
    );
}

#[test]
fn endpoints_are_read_and_written_as_in_a_uri() {
    for text in ["sip.home.example:5060", "[fd00::1]:5061", "10.0.0.1:1"] {
        assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), text);
    }
    for text in [
        "sip",
        "fd00::1",
        "a:0",
        "a:65536",
        "a b:1",
        "10.0.0.256:1",
        "a..b:1",
        ":1",
    ] {
        assert!(text.parse::<Endpoint>().is_err(), "{text}");
    }
}

#[test]
fn trust_needs_a_usable_certificate() {
    let junk = b"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    assert!(
        Trust::from_pem(junk)
            .unwrap_err()
            .to_string()
            .contains("certificate 1")
    );
    assert!(
        Trust::from_pem(b"")
            .unwrap_err()
            .to_string()
            .contains("no PEM certificate")
    );
}
