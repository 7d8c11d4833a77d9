//! SIP over UDP, TCP and TLS (RFC 3261 18). The server dials partners only, never a client.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tracing::{info, warn};

use super::message::{MAX_SIZE, Message};
use crate::domain::{Spec, listen};

/// When the inbox is full, readers wait. When a connection's queue is full, it is closed.
const QUEUE: usize = 16_384;
const UDP_BUFFER: usize = 4 << 20;
const DIAL: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

/// A connection, or a pair of UDP addresses (RFC 5626).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub transport: Transport,
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

pub enum Event {
    Message(Flow, Message),
    Closed(Flow),
}

pub struct Sockets {
    udp: HashMap<SocketAddr, Arc<UdpSocket>>,
    connections: HashMap<Flow, mpsc::Sender<Vec<u8>>>,
    partners: Vec<SocketAddr>,
    inbox: mpsc::Receiver<Input>,
    inputs: mpsc::Sender<Input>,
    tasks: JoinSet<()>,
}

enum Input {
    Opened(Flow, mpsc::Sender<Vec<u8>>),
    Event(Event),
}

impl Transport {
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }
}

impl Flow {
    pub fn via(self, branch: &str) -> String {
        let transport = self.transport.name();
        format!("SIP/2.0/{transport} {};branch={branch};rport", self.local)
    }

    pub fn local_uri(self, user: &str) -> String {
        let transport = self.transport.name().to_ascii_lowercase();
        format!("sip:{user}@{};transport={transport}", self.local)
    }
}

impl Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.transport.name(), self.peer)
    }
}

impl Sockets {
    pub async fn bind(spec: &Spec, tls: &TlsAcceptor) -> Result<Self> {
        let (inputs, inbox) = mpsc::channel(QUEUE);
        let mut udp = HashMap::new();
        let mut tasks = JoinSet::new();
        for &address in &spec.addresses {
            let local = SocketAddr::new(address, spec.ports.sip);
            let socket = UdpSocket::bind(local).await;
            let socket = Arc::new(socket.with_context(|| format!("cannot serve SIP on {local}"))?);
            SockRef::from(&socket).set_recv_buffer_size(UDP_BUFFER)?;
            tasks.spawn(read_datagrams(socket.clone(), local, inputs.clone()));
            udp.insert(local, socket);

            for (port, tls) in [(spec.ports.sip, None), (spec.ports.sips, Some(tls.clone()))] {
                let inputs = inputs.clone();
                let serve = move |stream| accept(stream, tls.clone(), inputs.clone());
                tasks.spawn(listen::tcp(SocketAddr::new(address, port), serve).await?);
            }
        }
        Ok(Self {
            udp,
            connections: HashMap::new(),
            partners: spec.partners.iter().map(|partner| partner.sip).collect(),
            inbox,
            inputs,
            tasks,
        })
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            match self.inbox.recv().await? {
                Input::Opened(flow, queue) => drop(self.connections.insert(flow, queue)),
                Input::Event(event) => {
                    match &event {
                        Event::Message(flow, message) => info!("from {flow}: {message}"),
                        Event::Closed(flow) => drop(self.connections.remove(flow)),
                    }
                    return Some(event);
                }
            }
        }
    }

    /// `false` if there is no connection to send on.
    pub async fn send(&mut self, flow: Flow, message: &Message) -> bool {
        let bytes = message.to_bytes();
        let sent = if flow.transport == Transport::Udp {
            match self.udp.get(&flow.local) {
                Some(socket) => socket.send_to(&bytes, flow.peer).await.is_ok(),
                None => false,
            }
        } else {
            self.enqueue(flow, bytes)
        };
        info!(
            "{}to {flow}: {message}",
            if sent { "" } else { "not sent " }
        );
        sent || flow.transport == Transport::Udp
    }

    fn enqueue(&mut self, flow: Flow, bytes: Vec<u8>) -> bool {
        if self.partners.contains(&flow.peer) && !self.connections.contains_key(&flow) {
            while self.tasks.try_join_next().is_some() {}
            let (queue, queued) = mpsc::channel(QUEUE);
            self.connections.insert(flow, queue);
            self.tasks.spawn(dial(flow, queued, self.inputs.clone()));
        }
        let queue = self.connections.get(&flow);
        let queued = queue.is_some_and(|queue| queue.try_send(bytes).is_ok());
        if !queued {
            self.connections.remove(&flow);
        }
        queued
    }
}

async fn read_datagrams(socket: Arc<UdpSocket>, local: SocketAddr, inputs: mpsc::Sender<Input>) {
    let mut buffer = vec![0; MAX_SIZE];
    while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
        let flow = Flow {
            transport: Transport::Udp,
            local,
            peer,
        };
        let bytes = buffer[..length].trim_ascii_start();
        match Message::parse(bytes, true) {
            Ok(Some((message, _))) => {
                let _ = inputs
                    .send(Input::Event(Event::Message(flow, message)))
                    .await;
            }
            Ok(None) if bytes.is_empty() => {}
            Ok(None) => warn!("from {flow}: dropped: the message is cut short"),
            Err(error) => warn!("from {flow}: dropped: {error:#}"),
        }
    }
}

async fn accept(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    inputs: mpsc::Sender<Input>,
) -> Result<()> {
    let flow = Flow {
        transport: tls.as_ref().map_or(Transport::Tcp, |_| Transport::Tls),
        local: stream.local_addr()?,
        peer: stream.peer_addr()?,
    };
    let (queue, queued) = mpsc::channel(QUEUE);
    let _ = inputs.send(Input::Opened(flow, queue)).await;
    let result = match tls {
        None => converse(stream, flow, queued, &inputs).await,
        Some(tls) => match listen::handshake(&tls, stream).await {
            Ok(stream) => converse(stream, flow, queued, &inputs).await,
            Err(error) => Err(error),
        },
    };
    let _ = inputs.send(Input::Event(Event::Closed(flow))).await;
    result
}

async fn dial(flow: Flow, queued: mpsc::Receiver<Vec<u8>>, inputs: mpsc::Sender<Input>) {
    let connection = async {
        let socket = match flow.peer {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        // The partner knows us by this address.
        socket.bind(SocketAddr::new(flow.local.ip(), 0))?;
        let stream = timeout(DIAL, socket.connect(flow.peer)).await??;
        listen::tune(&stream)?;
        converse(stream, flow, queued, &inputs).await
    };
    if let Err(error) = connection.await {
        warn!("partner at {flow}: {error:#}");
    }
    let _ = inputs.send(Input::Event(Event::Closed(flow))).await;
}

async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    flow: Flow,
    mut queued: mpsc::Receiver<Vec<u8>>,
    inputs: &mpsc::Sender<Input>,
) -> Result<()> {
    let mut buffer = Vec::new();
    loop {
        buffer.reserve(8192);
        let mut output = Vec::new();
        tokio::select! {
            bytes = queued.recv() => {
                output = bytes.context("the peer does not read")?;
                while let Ok(more) = queued.try_recv() {
                    output.extend(more);
                }
            }
            read = stream.read_buf(&mut buffer) => {
                if read? == 0 {
                    return Ok(());
                }
                while let Some(frame) = take_frame(&mut buffer)? {
                    match frame {
                        Frame::Ping => output.extend(b"\r\n"),
                        Frame::Message(message) => {
                            let event = Event::Message(flow, message);
                            let _ = inputs.send(Input::Event(event)).await;
                        }
                    }
                }
            }
        }
        stream.write_all(&output).await?;
        stream.flush().await?;
    }
}

pub(super) enum Frame {
    /// RFC 5626 3.5.1.
    Ping,
    Message(Message),
}

pub(super) fn take_frame(buffer: &mut Vec<u8>) -> Result<Option<Frame>> {
    const PING: &[u8] = b"\r\n\r\n";
    let (frame, length) = if buffer.starts_with(PING) {
        (Frame::Ping, PING.len())
    } else {
        let blank = if buffer.starts_with(b"\r\n") { 2 } else { 0 };
        match Message::parse(&buffer[blank..], false)? {
            Some((message, length)) => (Frame::Message(message), blank + length),
            None => return Ok(None),
        }
    };
    buffer.drain(..length);
    Ok(Some(frame))
}
