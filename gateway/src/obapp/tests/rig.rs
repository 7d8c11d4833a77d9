//! A server with its PKI, its log and its stand-in.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use obapp_api::{
    ApiError, Binding, Client, ClientError, DynamicId, Event, Events, RegisterRequest, Role,
    Transport,
};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc, watch};
use tracing::subscriber::DefaultGuard;

use super::stand_in::{StandIn, available};
use crate::control::api::Operation;
use crate::obapp::{Limits, Server, Settings, Streams, Tls};

pub struct Rig {
    pub server: Server,
    pub address: SocketAddr,
    pub pki: Pki,
    pub streams: Streams,
    pub network: Arc<Semaphore>,
    pub seen: watch::Receiver<Vec<Operation>>,
    pub log: watch::Receiver<String>,
    _logging: DefaultGuard,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(|_| ())
    }

    pub fn with(adjust: impl FnOnce(&mut Settings)) -> Self {
        let (log_sender, log) = watch::channel(String::new());
        let logger = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_writer(move || Log(log_sender.clone()));
        let _logging = tracing::subscriber::set_default(logger.finish());

        let pki = Pki::new();
        let limits = Limits {
            handshake_time: PATIENCE,
            body_time: PATIENCE,
            ..Limits::default()
        };
        let listen = vec![([127, 0, 0, 1], 0).into()];
        let mut settings = Settings {
            role: Role::Onboard,
            listen,
            tls: pki.tls(),
            limits,
        };
        adjust(&mut settings);
        let streams = Streams::new(1024);
        let (control, requests) = mpsc::channel(1);
        let (seen_sender, seen) = watch::channel(Vec::new());
        let network = Arc::new(Semaphore::new(0));
        let stand_in = StandIn {
            streams: streams.clone(),
            network: network.clone(),
            seen: seen_sender,
            owners: Default::default(),
        };
        tokio::spawn(stand_in.run(requests));
        let server = Server::start(settings, streams.clone(), control).unwrap();
        Self {
            address: server.addresses()[0],
            server,
            pki,
            streams,
            network,
            seen,
            log,
            _logging,
        }
    }

    pub fn client(&self, name: &str, transport: Transport) -> Client {
        self.pki
            .client(self.address, name)
            .with_transport(transport)
    }

    pub async fn bind(&self, name: &str, transport: Transport) -> (Binding, Events) {
        bind(&self.client(name, transport), name).await
    }

    pub fn push(&self, id: DynamicId, events: impl IntoIterator<Item = Event>) {
        for event in events {
            self.streams.push(id, &event).unwrap();
        }
    }

    pub fn last_seen(&self) -> Operation {
        self.seen.borrow().last().unwrap().clone()
    }

    pub async fn wait_for(&self, count: usize, wanted: impl Fn(&Operation) -> bool) {
        let mut seen = self.seen.clone();
        soon(
            seen.wait_for(|seen| {
                seen.iter().filter(|operation| wanted(operation)).count() >= count
            }),
        )
        .await
        .unwrap();
    }

    pub async fn wait_for_log(&self, text: &str) {
        soon(self.log.clone().wait_for(|log| log.contains(text)))
            .await
            .unwrap();
    }
}

/// Binds, and reads the first event.
pub async fn bind(client: &Client, name: &str) -> (Binding, Events) {
    let (binding, mut events) = client.bind(&application(name)).await.unwrap();
    assert_eq!(soon(events.next()).await, Ok(available()));
    (binding, events)
}

pub fn application(name: &str) -> RegisterRequest {
    RegisterRequest::new("etcs".parse().unwrap(), name.parse().unwrap())
}

pub fn refusal<T: std::fmt::Debug>(result: Result<T, ClientError>) -> ApiError {
    match result {
        Err(ClientError::Refused(error)) => error,
        other => panic!("not a refusal: {other:?}"),
    }
}

const PATIENCE: Duration = Duration::from_secs(60);

pub async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work)
        .await
        .expect("it never happened")
}

pub struct Pki(CertifiedIssuer<'static, KeyPair>);

impl Pki {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(rcgen::DnType::CommonName, DynamicId::random().to_string());
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn ca(&self) -> Vec<u8> {
        self.0.pem().into()
    }

    /// A certificate and its key.
    pub fn issue(&self, name: &str) -> (Vec<u8>, Vec<u8>) {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([name.to_owned()])
            .unwrap()
            .signed_by(&key, &self.0)
            .unwrap();
        (certificate.pem().into(), key.serialize_pem().into())
    }

    pub fn tls(&self) -> Tls {
        let (certificate, key) = self.issue("127.0.0.1");
        Tls::from_pem(&certificate, &key, &self.ca()).unwrap()
    }

    pub fn client(&self, address: SocketAddr, name: &str) -> Client {
        let (certificate, key) = self.issue(name);
        Client::new(
            &format!("https://{address}"),
            &self.ca(),
            &certificate,
            &key,
        )
        .unwrap()
    }
}

/// A relay in front of the server, whose connections a test can break.
pub struct Cable {
    pub address: SocketAddr,
    fault: watch::Sender<Fault>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// Nothing is passed on, and nobody is told.
    Silent,
    Cut,
}

impl Cable {
    pub async fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let cable = Self {
            address: listener.local_addr().unwrap(),
            fault: watch::Sender::new(Fault::Cut),
        };
        let fault = cable.fault.clone();
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut fault = fault.subscribe();
                let mut far = TcpStream::connect(server).await.unwrap();
                tokio::spawn(async move {
                    tokio::select! {
                        biased;
                        _ = fault.changed() => {}
                        _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return,
                    }
                    let _ = fault.wait_for(|fault| *fault == Fault::Cut).await;
                });
            }
        });
        cable
    }

    /// Applies to the connections that are open now.
    pub fn set(&self, fault: Fault) {
        self.fault.send_replace(fault);
    }
}

struct Log(watch::Sender<String>);

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0
            .send_modify(|log| log.push_str(&String::from_utf8_lossy(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
