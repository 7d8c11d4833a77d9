//! The client with its real sockets against a scripted P-CSCF.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use rustls::pki_types::PrivateKeyDer;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::time::{Instant, timeout};

use super::script::*;
use crate::agent::Problem;
use crate::driver::Tokens;
use crate::identity::Grant;
use crate::sip::{Frame, Framer, Message};
use crate::{
    CallId, Client, ClientConfig, CommandError, Event, Events, Path, Status, Transport, Trust,
};

const PATIENCE: Duration = Duration::from_secs(60);

/// Grants tokens as long as real ones, so that the PUBLISH is too large for UDP.
struct Generous;

impl Tokens for Generous {
    fn grant(&self, _: Path, _: bool) -> BoxFuture<'static, Result<Grant, Problem>> {
        Box::pin(async {
            Ok(Grant {
                access_token: "t".repeat(800).into(),
                ..grant(Instant::now())
            })
        })
    }

    fn prepare(&self, _: Path) -> BoxFuture<'static, Result<(), String>> {
        Box::pin(async { Ok(()) })
    }
}

struct Connection<S> {
    stream: S,
    framer: Framer,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    fn new(stream: S) -> Self {
        Self {
            stream,
            framer: Framer::default(),
        }
    }

    /// `None` when the client has closed the connection.
    async fn frame(&mut self) -> Option<Frame> {
        loop {
            if let Some(frame) = self.framer.next_frame().unwrap() {
                return Some(frame);
            }
            let mut buffer = [0; 4096];
            match soon(self.stream.read(&mut buffer)).await {
                Ok(0) | Err(_) => return None,
                Ok(length) => self.framer.extend(&buffer[..length]),
            }
        }
    }

    async fn next(&mut self) -> Option<Message> {
        loop {
            if let Frame::Message(message) = self.frame().await? {
                return Some(message);
            }
        }
    }

    async fn send(&mut self, message: Message) {
        self.stream.write_all(&message.to_bytes()).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    async fn grant(&mut self, method: &str) -> Message {
        let request = self.next().await.unwrap();
        assert_eq!(request.method(), method);
        self.send(ok(&request)).await;
        request
    }

    async fn serve(&mut self) -> Message {
        let register = self.grant("REGISTER").await;
        self.grant("PUBLISH").await;
        self.grant("SUBSCRIBE").await;
        register
    }
}

async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.expect("nothing happened")
}

async fn accept(listener: &TcpListener) -> Connection<TcpStream> {
    Connection::new(soon(listener.accept()).await.unwrap().0)
}

async fn wait_for(events: &mut Events, wanted: impl Fn(&Event) -> bool) -> Event {
    loop {
        let event = soon(events.recv()).await.unwrap();
        if wanted(&event) {
            return event;
        }
    }
}

async fn ready(events: &mut Events) {
    wait_for(events, |event| {
        matches!(event, Event::Status(Status::Ready { .. }))
    })
    .await;
}

/// No protocol timer runs out, however slow the machine.
fn patient(transport: Transport, pcscf: &[SocketAddr]) -> ClientConfig {
    let mut config = config();
    config.domain.transport = transport;
    config.domain.pcscf = pcscf.iter().map(|address| (*address).into()).collect();
    (config.timers.t1, config.timers.failover) = (PATIENCE, PATIENCE);
    config
}

fn start(config: ClientConfig) -> (Client, Events) {
    let (client, events) = Client::start_with(config, Generous);
    client
        .set_path(Some(Path::new(Some("lo".into()), Vec::new())))
        .unwrap();
    (client, events)
}

async fn listen(address: &str) -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind(address).await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// One port for both protocols. TCP refuses connections until it is told to listen.
async fn udp_and_tcp() -> (UdpSocket, TcpSocket, SocketAddr) {
    loop {
        let tcp = TcpSocket::new_v4().unwrap();
        tcp.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = tcp.local_addr().unwrap();
        if let Ok(udp) = UdpSocket::bind(address).await {
            return (udp, tcp, address);
        }
    }
}

async fn grant_datagram(socket: &UdpSocket, method: &str) -> (Message, SocketAddr) {
    let mut buffer = vec![0; 8192];
    loop {
        let (length, client) = soon(socket.recv_from(&mut buffer)).await.unwrap();
        if let Ok(request) = Message::parse(&buffer[..length]) {
            assert_eq!(request.method(), method);
            socket
                .send_to(&ok(&request).to_bytes(), client)
                .await
                .unwrap();
            return (request, client);
        }
    }
}

#[tokio::test]
async fn a_client_calls_and_stops_over_tcp_in_both_ip_versions() {
    for address in ["[::1]:0", "127.0.0.1:0"] {
        let (listener, address) = listen(address).await;
        let (client, mut events) = start(patient(Transport::Tcp, &[address]));
        let mut server = accept(&listener).await;
        let register = server.serve().await;
        assert_has(
            &register,
            &[&format!(
                "SIP/2.0/TCP {};",
                server.stream.peer_addr().unwrap()
            )],
        );
        ready(&mut events).await;

        client.call(CallId::next(), offer()).unwrap();
        let invite = server.next().await.unwrap();
        server
            .send(reply(
                &invite,
                200,
                &format!("m: <sip:session@core>\n{SDP}"),
                &sdp(5000),
            ))
            .await;
        assert!(matches!(
            soon(events.recv()).await,
            Some(Event::Answered { .. })
        ));
        assert_eq!(server.next().await.unwrap().method(), "ACK");

        client.stop();
        assert_eq!(client.prepare(Path::default()), Err(CommandError::Stopped));
        for method in ["BYE", "SUBSCRIBE", "PUBLISH", "REGISTER"] {
            server.grant(method).await;
        }
        assert!(server.next().await.is_none());
        assert_eq!(
            [soon(events.recv()).await, soon(events.recv()).await],
            [Some(Event::Stopped), None]
        );
    }
}

#[tokio::test]
async fn tls_is_spoken_only_to_a_trusted_pcscf() {
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let trust = Trust::from_pem(certified.cert.pem().as_bytes()).unwrap();
    let key = PrivateKeyDer::try_from(certified.signing_key.serialize_der()).unwrap();
    let tls = rustls::ServerConfig::builder_with_provider(
        trust.client_config().crypto_provider().clone(),
    )
    .with_safe_default_protocol_versions()
    .unwrap()
    .with_no_client_auth()
    .with_single_cert(vec![certified.cert.der().clone()], key);
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(tls.unwrap()));

    let (listener, address) = listen("127.0.0.1:0").await;
    let mut config = patient(Transport::Tls, &[address]);
    config.domain.trust = trust;
    let (_client, mut events) = start(config);
    let mut server = Connection::new(
        acceptor
            .accept(accept(&listener).await.stream)
            .await
            .unwrap(),
    );
    assert_has(&server.serve().await, &["SIP/2.0/TLS", "transport=tls"]);
    ready(&mut events).await;

    let (_sceptic, mut events) = start(patient(Transport::Tls, &[address]));
    assert!(
        acceptor
            .accept(accept(&listener).await.stream)
            .await
            .is_err()
    );
    wait_for(
        &mut events,
        |event| matches!(event, Event::Status(Status::Failing { why, .. }) if why.contains("TLS")),
    )
    .await;
}

#[tokio::test]
async fn over_udp_a_large_request_takes_tcp() {
    let (udp, tcp, address) = udp_and_tcp().await;
    let listener = tcp.listen(1).unwrap();
    let (_client, mut events) = start(patient(Transport::Udp, &[address]));
    grant_datagram(&udp, "REGISTER").await;
    let mut server = accept(&listener).await;
    assert_has(&server.grant("PUBLISH").await, &["SIP/2.0/TCP"]);
    ready(&mut events).await;
}

#[tokio::test]
async fn over_udp_the_pcscf_always_finds_a_connection_from_the_contacts_port() {
    let (udp, tcp, address) = udp_and_tcp().await;
    let listener = tcp.listen(1).unwrap();
    let (_client, _events) = start(patient(Transport::Udp, &[address]));
    // The REGISTER stays unanswered, so the client has nothing large to send.
    let (_, contact) = soon(udp.recv_from(&mut [0; 2048])).await.unwrap();
    for call_id in ["first", "after-a-close"] {
        let mut server = accept(&listener).await;
        assert_eq!(server.stream.peer_addr().unwrap(), contact);
        server.send(request("OPTIONS", call_id, "", "")).await;
        assert_eq!(server.next().await.unwrap().status(), Some(200));
    }
}

#[tokio::test]
async fn without_tcp_a_large_request_takes_udp_and_only_the_pcscf_is_heard() {
    let (udp, _closed, address) = udp_and_tcp().await;
    let (_client, mut events) = start(patient(Transport::Udp, &[address]));
    grant_datagram(&udp, "REGISTER").await;
    let (publish, client) = grant_datagram(&udp, "PUBLISH").await;
    assert_has(&publish, &["SIP/2.0/UDP"]);
    ready(&mut events).await;

    let invite = |port: u16| request("INVITE", &port.to_string(), SDP, &sdp(port)).to_bytes();
    let stranger = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    stranger.send_to(&invite(1111), client).await.unwrap();
    udp.send_to(b"\xff\xfe not SIP\r\n\r\n", client)
        .await
        .unwrap();
    udp.send_to(&invite(2222), client).await.unwrap();
    assert!(
        matches!(soon(events.recv()).await, Some(Event::Incoming { peer, .. }) if peer.source_port == 2222)
    );
}

#[tokio::test]
async fn pcscfs_are_tried_in_turn_and_a_broken_connection_is_registered_anew() {
    let (_udp, _closed, refusing) = udp_and_tcp().await;
    let (overloaded, second) = listen("127.0.0.1:0").await;
    let (working, third) = listen("127.0.0.1:0").await;
    let (_client, mut events) = start(patient(Transport::Tcp, &[refusing, second, third]));
    let mut call_ids = Vec::new();
    for _ in 0..2 {
        let mut server = accept(&overloaded).await;
        let register = server.next().await.unwrap();
        server.send(reply(&register, 503, "", "")).await;
        let mut server = accept(&working).await;
        call_ids.push(server.serve().await.call_id().to_owned());
        ready(&mut events).await;
    }
    assert_eq!(call_ids[0], call_ids[1]);
}

#[tokio::test]
async fn an_oversized_request_is_refused_and_the_connection_lives_on() {
    let (listener, address) = listen("127.0.0.1:0").await;
    let (_client, _events) = start(patient(Transport::Tcp, &[address]));
    let mut server = accept(&listener).await;
    server.serve().await;
    server
        .send(request("INVITE", "large", SDP, &"x".repeat(200_000)))
        .await;
    server.send(request("OPTIONS", "small", "", "")).await;
    assert_eq!(server.next().await.unwrap().status(), Some(513));
    assert_eq!(server.next().await.unwrap().status(), Some(200));
}

#[tokio::test]
async fn a_pcscf_that_stops_answering_keep_alives_is_left() {
    let (listener, address) = listen("127.0.0.1:0").await;
    let mut config = patient(Transport::Tcp, &[address]);
    config.timers.keep_alive = Duration::from_millis(50);
    let (_client, _events) = start(config);
    let mut server = accept(&listener).await;
    server.serve().await;
    for _ in 0..3 {
        assert!(
            matches!(server.frame().await, Some(Frame::Pong)),
            "silence alone is tolerated"
        );
    }
    server.stream.write_all(b"\r\n").await.unwrap();
    assert!(soon(server.next()).await.is_none());
    accept(&listener).await.grant("REGISTER").await;
}

#[tokio::test]
async fn a_client_whose_events_are_not_read_becomes_busy_and_loses_none() {
    let (client, mut events) = Client::start_with(config(), Generous);
    let mut calls = Vec::new();
    loop {
        let call = CallId::next();
        match client.call(call, offer()) {
            Ok(()) => calls.push(call),
            Err(error) => break assert_eq!(error, CommandError::Busy),
        }
        tokio::task::yield_now().await;
    }
    drop(client);
    for call in calls {
        assert!(
            matches!(soon(events.recv()).await, Some(Event::Failed { call: failed, .. }) if failed == call)
        );
    }
    assert_eq!(soon(events.recv()).await, Some(Event::Stopped));
}
