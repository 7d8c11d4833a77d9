//! The sockets between a client and its P-CSCF. Each is connected, so nobody else is heard.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use crate::agent::Input;
use crate::net::{HeldPort, TlsStream};
use crate::sip::{Channel, Flow, Frame, Framer, MAX_MESSAGE, Message};
use crate::{Domain, Endpoint, Host, Path, Timers, Transport};

/// Room for a BYE in each call at once.
const OUTBOUND: usize = 32 * 1024;
/// When it is full the sockets are not read.
const INBOUND: usize = 64;
/// How long a dropped link may take to send what was queued.
const LINGER: Duration = Duration::from_millis(500);
/// The pause before the connection beside a UDP flow is opened again doubles between these two,
/// until one has lasted for `STEADY`.
const SHORTEST_REOPENING: Duration = Duration::from_secs(1);
const LONGEST_REOPENING: Duration = Duration::from_secs(300);
const STEADY: Duration = Duration::from_secs(10);
// RFC 5626 4.4.1
const PING: &[u8] = b"\r\n\r\n";

/// One attempt to open a flow, and then that flow. Dropping it closes the sockets.
pub struct Link {
    datagrams: mpsc::Sender<Vec<u8>>,
    stream: mpsc::Sender<Vec<u8>>,
    inputs: mpsc::Receiver<Input>,
}

pub struct Dial {
    pub path: Path,
    pub domain: Domain,
    pub timers: Timers,
    pub tried: Vec<SocketAddr>,
    pub patience: Duration,
}

enum Socket {
    Udp(UdpSocket, HeldPort),
    Tcp(TcpStream),
    Tls(Box<TlsStream>),
}

type Queue = mpsc::Receiver<Vec<u8>>;

impl Link {
    pub fn open(dial: Dial) -> Self {
        let (datagrams, datagram_queue) = mpsc::channel(OUTBOUND);
        let (stream, stream_queue) = mpsc::channel(OUTBOUND);
        let (report, inputs) = mpsc::channel(INBOUND);
        tokio::spawn(async move {
            let dropped = async {
                report.closed().await;
                sleep(LINGER).await;
            };
            tokio::select! {
                () = dial.run(datagram_queue, stream_queue, &report) => {}
                () = dropped => {}
            }
        });
        Self {
            datagrams,
            stream,
            inputs,
        }
    }

    /// False if the queue is full, which means that the P-CSCF has stopped reading.
    pub fn send(&self, channel: Channel, message: Vec<u8>) -> bool {
        let queue = match channel {
            Channel::Datagram => &self.datagrams,
            Channel::Stream => &self.stream,
        };
        !matches!(
            queue.try_send(message),
            Err(mpsc::error::TrySendError::Full(_))
        )
    }

    /// `None` once the attempt has failed or the flow has broken, and that has been reported.
    pub async fn next(&mut self) -> Option<Input> {
        self.inputs.recv().await
    }
}

impl Dial {
    async fn run(&self, datagrams: Queue, mut stream: Queue, report: &mpsc::Sender<Input>) {
        let (socket, flow) = match self.connect_in_turn().await {
            Ok(connected) => connected,
            Err(why) => return tell(report, Input::Unreachable(why)).await,
        };
        tell(report, Input::Connected(flow)).await;
        let ended = match socket {
            Socket::Tcp(socket) => self.carry_stream(socket, None, &mut stream, report).await,
            Socket::Tls(socket) => self.carry_stream(socket, None, &mut stream, report).await,
            Socket::Udp(socket, port) => tokio::select! {
                ended = self.send_datagrams(&socket, datagrams) => ended,
                Err(error) = receive_datagrams(&socket, report) => Err(error),
                never = self.carry_large(&port, flow.remote, &mut stream, report) => match never {},
            },
        };
        if let Err(error) = ended {
            tell(report, Input::FlowBroken(error.to_string())).await;
        }
    }

    async fn connect_in_turn(&self) -> Result<(Socket, Flow), String> {
        let mut failures = Vec::new();
        let mut tried = self.tried.clone();
        for endpoint in self.candidates() {
            let addresses = self.path.resolve(&endpoint).await.unwrap_or_else(|error| {
                failures.push(error.to_string());
                Vec::new()
            });
            for address in addresses {
                if tried.contains(&address) {
                    continue;
                }
                tried.push(address);
                match timeout(self.patience, self.connect(&endpoint, address)).await {
                    Ok(Ok(connected)) => return Ok(connected),
                    Ok(Err(error)) => failures.push(error.to_string()),
                    Err(_) => failures.push(format!("no answer from P-CSCF {address}")),
                }
            }
        }
        Err(failures.join("; "))
    }

    fn candidates(&self) -> Vec<Endpoint> {
        let port = self.domain.transport.default_port();
        let discovered = self
            .path
            .pcscf
            .iter()
            .map(|ip| SocketAddr::new(*ip, port).into());
        discovered
            .chain(self.domain.pcscf.iter().cloned())
            .collect()
    }

    async fn connect(&self, endpoint: &Endpoint, remote: SocketAddr) -> io::Result<(Socket, Flow)> {
        let transport = self.domain.transport;
        let (local, socket) = match transport {
            Transport::Udp => {
                let (socket, port) = self.path.bind_udp_and_tcp(remote.ip())?;
                socket.connect(remote).await?;
                (socket.local_addr()?, Socket::Udp(socket, port))
            }
            Transport::Tcp => {
                let socket = self.path.connect_tcp(remote).await?;
                (socket.local_addr()?, Socket::Tcp(socket))
            }
            Transport::Tls => {
                let socket = self.connect_tls(endpoint, remote).await?;
                (
                    socket.get_ref().0.local_addr()?,
                    Socket::Tls(Box::new(socket)),
                )
            }
        };
        Ok((
            socket,
            Flow {
                transport,
                local,
                remote,
                mtu: self.path.mtu,
            },
        ))
    }

    /// A discovered P-CSCF is only an address, which certificates seldom name. It may show itself
    /// to be a configured P-CSCF, the SIP domain (RFC 5922) or that address.
    async fn connect_tls(&self, endpoint: &Endpoint, remote: SocketAddr) -> io::Result<TlsStream> {
        let mut names = Vec::new();
        if !self.domain.pcscf.contains(endpoint) {
            names.extend(
                self.domain
                    .pcscf
                    .iter()
                    .map(|configured| configured.host.clone()),
            );
            names.extend(self.domain.sip_domain.parse::<Host>());
        }
        for name in &names {
            match self
                .path
                .connect_tls(remote, name, &self.domain.trust)
                .await
            {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {}
                connected => return connected,
            }
        }
        self.path
            .connect_tls(remote, &endpoint.host, &self.domain.trust)
            .await
    }

    /// Ends well only when the link has been dropped and the queue is empty.
    async fn carry_stream(
        &self,
        socket: impl AsyncRead + AsyncWrite,
        first: Option<Vec<u8>>,
        queue: &mut Queue,
        report: &mpsc::Sender<Input>,
    ) -> io::Result<()> {
        let (reader, mut writer) = tokio::io::split(socket);
        let liveness = Liveness::default();
        let write = async {
            let mut next = first;
            loop {
                if let Some(bytes) = next {
                    writer.write_all(&bytes).await?;
                    writer.flush().await?;
                }
                next = match timeout(self.keep_alive_pause(), queue.recv()).await {
                    Ok(None) => return writer.shutdown().await,
                    Ok(message) => message,
                    Err(_) => Some(liveness.ping()?),
                };
            }
        };
        tokio::select! {
            ended = write => ended,
            Err(error) = read_stream(reader, &liveness, report) => Err(error),
        }
    }

    async fn send_datagrams(&self, socket: &UdpSocket, mut queue: Queue) -> io::Result<()> {
        loop {
            // The keep-alive holds open the firewalls on the way, and draws an ICMP error from a dead port.
            let next = timeout(self.keep_alive_pause(), queue.recv()).await;
            let Some(datagram) = next.unwrap_or_else(|_| Some(PING.to_vec())) else {
                return Ok(());
            };
            socket
                .send(&datagram)
                .await
                .map(drop)
                .or_else(tolerate_loss)?;
        }
    }

    /// Keeps a connection beside a UDP flow, for the large requests of either end (RFC 3261 18.1.1).
    /// The P-CSCF sends its own to the Contact, where nothing listens. So this connection comes from
    /// the Contact's port, which lets the P-CSCF find it, and is opened before anybody needs it.
    async fn carry_large(
        &self,
        port: &HeldPort,
        remote: SocketAddr,
        queue: &mut Queue,
        report: &mpsc::Sender<Input>,
    ) -> Infallible {
        let mut pause = Duration::ZERO;
        loop {
            let spread = pause.mul_f64(rand::random_range(0.5..=1.0));
            let first = match timeout(spread, queue.recv()).await {
                Ok(None) => return std::future::pending().await,
                Ok(request) => request,
                Err(_) => None,
            };
            let connecting = self.path.connect_tcp_from(Some(port), remote);
            let connected = timeout(self.timers.t1 * 4, connecting).await;
            let refused = !matches!(connected, Ok(Ok(_)));
            if let Ok(Ok(socket)) = connected {
                tell(report, Input::StreamOpened).await;
                let opened = Instant::now();
                let ended = self.carry_stream(socket, first, queue, report).await;
                tracing::debug!(?ended, "the connection for large requests has ended");
                if opened.elapsed() >= STEADY {
                    pause = Duration::ZERO;
                }
            }
            while queue.try_recv().is_ok() {}
            tell(report, Input::StreamEnded { refused }).await;
            pause = (pause * 2).clamp(SHORTEST_REOPENING, LONGEST_REOPENING);
        }
    }

    fn keep_alive_pause(&self) -> Duration {
        self.timers
            .keep_alive
            .mul_f64(rand::random_range(0.8..=1.0))
    }
}

/// Silence after a keep-alive counts only against a P-CSCF that has answered one.
#[derive(Default)]
struct Liveness {
    pinged: AtomicBool,
    answers_pings: AtomicBool,
}

impl Liveness {
    fn ping(&self) -> io::Result<Vec<u8>> {
        if self.pinged.swap(true, Ordering::Relaxed) && self.answers_pings.load(Ordering::Relaxed) {
            return Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "no answer to a keep-alive",
            ));
        }
        Ok(PING.to_vec())
    }

    fn heard(&self, frame: &Frame) {
        if self.pinged.swap(false, Ordering::Relaxed) && matches!(frame, Frame::Pong) {
            self.answers_pings.store(true, Ordering::Relaxed);
        }
    }
}

async fn read_stream(
    mut reader: impl AsyncRead + Unpin,
    liveness: &Liveness,
    report: &mpsc::Sender<Input>,
) -> io::Result<Infallible> {
    let mut framer = Framer::default();
    let mut buffer = vec![0; 8 * 1024];
    loop {
        match reader.read(&mut buffer).await? {
            0 => return Err(io::Error::other("it closed the connection")),
            length => framer.extend(&buffer[..length]),
        }
        while let Some(frame) = framer.next_frame().map_err(io::Error::other)? {
            liveness.heard(&frame);
            match frame {
                Frame::Message(message) => {
                    tell(report, Input::Received(Channel::Stream, message)).await
                }
                Frame::TooLarge(head) => tell(report, Input::TooLarge(head)).await,
                Frame::Skipped(error) => tracing::debug!(%error, "ignoring a SIP message"),
                Frame::Pong => {}
            }
        }
    }
}

async fn receive_datagrams(
    socket: &UdpSocket,
    report: &mpsc::Sender<Input>,
) -> io::Result<Infallible> {
    let mut buffer = vec![0; MAX_MESSAGE];
    loop {
        let length = socket
            .recv(&mut buffer)
            .await
            .or_else(|error| tolerate_loss(error).map(|()| 0))?;
        let datagram = &buffer[..length];
        match Message::parse(datagram) {
            Ok(message) => tell(report, Input::Received(Channel::Datagram, message)).await,
            Err(_) if datagram.trim_ascii().is_empty() => {}
            Err(error) => tracing::debug!(%error, "ignoring a SIP datagram"),
        }
    }
}

/// Only a closed port ends a UDP flow. Any other error is one lost datagram.
fn tolerate_loss(error: io::Error) -> io::Result<()> {
    if error.kind() == io::ErrorKind::ConnectionRefused {
        return Err(error);
    }
    tracing::debug!(%error, "a SIP datagram was lost");
    Ok(())
}

async fn tell(report: &mpsc::Sender<Input>, input: Input) {
    // It fails only when the link has been dropped, and then nobody cares.
    let _ = report.send(input).await;
}
