//! Clients that send exactly what a test tells them to.

use std::sync::Arc;

use axum::body::Body;
use futures_util::{SinkExt, StreamExt};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use obapp_api::DynamicId;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;

use super::rig::{Rig, application, soon};

pub struct Http(http2::SendRequest<Body>);

impl Http {
    pub async fn connect(rig: &Rig, name: &str) -> Self {
        let io = TokioIo::new(tls(rig, name, "h2").await);
        let (sender, connection) = http2::handshake(TokioExecutor::new(), io).await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    /// `line` is a method and a path.
    pub async fn send(
        &mut self,
        line: &str,
        last_event: Option<&str>,
        body: impl Into<Body>,
    ) -> Response<Incoming> {
        self.try_send(line, last_event, body).await.unwrap()
    }

    pub async fn try_send(
        &mut self,
        line: &str,
        last_event: Option<&str>,
        body: impl Into<Body>,
    ) -> hyper::Result<Response<Incoming>> {
        let (method, path) = line.split_once(' ').unwrap();
        let mut request = Request::builder()
            .method(method)
            .uri(format!("https://gateway{path}"));
        if let Some(id) = last_event {
            request = request.header("Last-Event-ID", id);
        }
        soon(self.0.send_request(request.body(body.into()).unwrap())).await
    }

    pub async fn ask(&mut self, line: &str, body: impl Into<Body>) -> (u16, Value) {
        outcome(self.send(line, None, body).await).await
    }

    pub async fn register(&mut self, name: &str) -> DynamicId {
        let (_, body) = self
            .ask(
                "POST /obapp/v1.0/registrations",
                json!(application(name)).to_string(),
            )
            .await;
        body["dynamicId"].as_str().unwrap().parse().unwrap()
    }

    pub async fn events(&mut self, id: DynamicId, last_event: Option<&str>) -> Response<Incoming> {
        self.send(
            &format!("GET /obapp/v1.0/notifications/{id}/events"),
            last_event,
            "",
        )
        .await
    }
}

pub async fn text(response: Response<Incoming>) -> String {
    let body = soon(response.into_body().collect()).await.unwrap();
    String::from_utf8(body.to_bytes().into()).unwrap()
}

pub async fn outcome(response: Response<Incoming>) -> (u16, Value) {
    let status = response.status().as_u16();
    match text(response).await.as_str() {
        "" => (status, Value::Null),
        body => (status, serde_json::from_str(body).unwrap()),
    }
}

pub async fn read_until(response: &mut Response<Incoming>, wanted: &str) -> String {
    let mut text = String::new();
    while !text.contains(wanted) {
        let chunk = soon(response.frame())
            .await
            .unwrap()
            .unwrap()
            .into_data()
            .unwrap();
        text.push_str(str::from_utf8(&chunk).unwrap());
    }
    text
}

pub struct Socket(pub WebSocketStream<TlsStream<TcpStream>>);

impl Socket {
    pub async fn connect(rig: &Rig, name: &str) -> Self {
        let stream = tls(rig, name, "http/1.1").await;
        Self(
            tokio_tungstenite::client_async("wss://gateway/obapp/v1.0/ws", stream)
                .await
                .unwrap()
                .0,
        )
    }

    /// Registers, and checks that the response comes before the first event.
    pub async fn register(&mut self, name: &str) -> DynamicId {
        let response = self.call("register", json!(application(name))).await;
        assert_eq!(self.next().await["method"], "fsdAvlNotif");
        response["result"]["dynamicId"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap()
    }

    pub async fn send(&mut self, message: impl Into<Message>) {
        self.0.send(message.into()).await.unwrap();
    }

    /// The method is also the request's id.
    pub async fn request(&mut self, method: &str, params: Value) {
        self.send(
            json!({"jsonrpc": "2.0", "id": method, "method": method, "params": params}).to_string(),
        )
        .await;
    }

    /// The very next message must be the response.
    pub async fn call(&mut self, method: &str, params: Value) -> Value {
        self.request(method, params).await;
        let response = self.next().await;
        assert_eq!(
            (&response["jsonrpc"], &response["id"]),
            (&json!("2.0"), &json!(method)),
            "{response}"
        );
        response
    }

    /// A close frame is given as `{"closed": code}`, and a pong as `"pong"`.
    pub async fn next(&mut self) -> Value {
        loop {
            match soon(self.0.next()).await.unwrap().unwrap() {
                Message::Text(text) => return serde_json::from_str(&text).unwrap(),
                Message::Close(frame) => {
                    return json!({"closed": frame.map(|frame| u16::from(frame.code))});
                }
                Message::Pong(_) => return json!("pong"),
                _ => {}
            }
        }
    }
}

async fn tls(rig: &Rig, name: &str, protocol: &str) -> TlsStream<TcpStream> {
    let (certificate, key) = rig.pki.issue(name);
    let read = |pem: &[u8]| CertificateDer::from_pem_slice(pem).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(read(&rig.pki.ca())).unwrap();
    let provider = crate::obapp::tls::provider();
    let mut config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_client_auth_cert(
            vec![read(&certificate)],
            PrivateKeyDer::from_pem_slice(&key).unwrap(),
        )
        .unwrap();
    config.alpn_protocols = vec![protocol.into()];
    let tcp = TcpStream::connect(rig.address).await.unwrap();
    tcp.set_nodelay(true).unwrap();
    TlsConnector::from(Arc::new(config))
        .connect(rig.address.ip().into(), tcp)
        .await
        .unwrap()
}
