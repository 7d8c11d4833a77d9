//! A strict IdMS on loopback, whose replies a test can replace or alter.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use crate::{IdentityProvider, Trust};

pub const PASSWORD: &str = "p&ss wörd";
pub const CALLBACK: &str = "https://frmcs-gateway.invalid/callback";
const LOGIN_PAGE: &str = r#"<form method=post action=login><input type=hidden name=csrf value=c1>
    <input name=user><input type=password name=pass></form>"#;

pub type Reply = Response<Full<Bytes>>;
type Fields = BTreeMap<String, String>;

pub struct Mock {
    pub provider: IdentityProvider,
    state: Arc<Mutex<State>>,
}

pub struct State {
    pub connections: usize,
    /// The last part of each path asked for or, at the token endpoint, of the grant type.
    pub steps: Vec<String>,
    pub last_fields: Fields,
    pub last_authorization: Option<String>,
    /// By step; each is used once, in place of the right reply.
    pub replies: BTreeMap<&'static str, Reply>,
    pub stalls_at: Option<&'static str>,
    pub closes_connections: bool,
    /// Laid over the right members of the ID token's header, its claims, and the token reply.
    pub header: Value,
    pub claims: Value,
    pub token_reply: Value,
    pub clock: SystemTime,
    /// The tokens that it takes.
    pub issued: Vec<String>,
    pub signing_key: Arc<EcdsaKeyPair>,
    published_key: Arc<EcdsaKeyPair>,
    key_number: u32,
    authorisation: Fields,
    issuer: String,
    mcdata_id: &'static str,
}

impl Mock {
    pub async fn start(mcdata_id: &'static str) -> Self {
        Self::with_certificate(mcdata_id, |_| {}).await
    }

    pub async fn with_certificate(
        mcdata_id: &'static str,
        alter: fn(&mut rcgen::CertificateParams),
    ) -> Self {
        let mut parameters = rcgen::CertificateParams::new(["127.0.0.1".into()]).unwrap();
        alter(&mut parameters);
        let key = rcgen::KeyPair::generate().unwrap();
        let certificate = parameters.self_signed(&key).unwrap();
        let trust = Trust::from_pem(certificate.pem().as_bytes()).unwrap();
        let crypto = trust.client_config().crypto_provider().clone();
        let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
        let tls = rustls::ServerConfig::builder_with_provider(crypto)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![certificate.der().clone()], key);
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let issuer = format!("https://{}/realm", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State::new(issuer.clone(), mcdata_id)));
        tokio::spawn(serve(
            listener,
            Arc::new(tls.unwrap()).into(),
            state.clone(),
        ));
        let provider = IdentityProvider::new(issuer, trust);
        Self { provider, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The steps since the last call.
    pub fn steps(&self) -> String {
        std::mem::take(&mut self.state().steps).join(" ")
    }
}

pub fn reply(status: u16, headers: &[(&str, &str)], body: impl ToString) -> Reply {
    let mut response = Response::builder().status(status);
    for (name, value) in headers {
        response = response.header(*name, *value);
    }
    response.body(body.to_string().into()).unwrap()
}

pub fn redirect(location: &str) -> Reply {
    reply(302, &[("location", location)], "")
}

pub fn new_key() -> Arc<EcdsaKeyPair> {
    let (algorithm, random) = (&ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
    let document = EcdsaKeyPair::generate_pkcs8(algorithm, &random).unwrap();
    Arc::new(EcdsaKeyPair::from_pkcs8(algorithm, document.as_ref(), &random).unwrap())
}

async fn serve(listener: TcpListener, tls: TlsAcceptor, state: Arc<Mutex<State>>) {
    while let Ok((stream, _)) = listener.accept().await {
        state.lock().unwrap().connections += 1;
        let Ok(stream) = tls.accept(stream).await else {
            continue;
        };
        let state = state.clone();
        let service = hyper::service::service_fn(move |request| handle(request, state.clone()));
        let http = hyper::server::conn::http1::Builder::new();
        tokio::spawn(http.serve_connection(TokioIo::new(stream), service));
    }
}

async fn handle(request: Request<Incoming>, state: Arc<Mutex<State>>) -> Result<Reply, Infallible> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.unwrap().to_bytes();
    let encoded = head.uri.query().map_or(&body[..], str::as_bytes);
    let fields: Fields = form_urlencoded::parse(encoded).into_owned().collect();
    let step = fields
        .get("grant_type")
        .map_or(head.uri.path(), String::as_str);
    let step = step.rsplit(['/', ':']).next().unwrap().to_owned();
    if state.lock().unwrap().stalls_at == Some(&step) {
        return std::future::pending().await;
    }
    let header = |name| {
        head.headers
            .get(name)
            .map(|value| value.to_str().unwrap().to_owned())
    };
    let mut state = state.lock().unwrap();
    state.steps.push(step.clone());
    state.last_fields = fields.clone();
    state.last_authorization = header("authorization");
    let right = state.answer(&step, fields, header("cookie"));
    let mut reply = state.replies.remove(step.as_str()).unwrap_or(right);
    let date = httpdate::fmt_http_date(state.clock);
    reply
        .headers_mut()
        .entry("date")
        .or_insert(date.parse().unwrap());
    if state.closes_connections {
        reply
            .headers_mut()
            .insert("connection", "close".parse().unwrap());
    }
    Ok(reply)
}

impl State {
    pub fn rotate_key(&mut self) {
        self.key_number += 1;
        self.signing_key = new_key();
        self.published_key = self.signing_key.clone();
    }

    fn new(issuer: String, mcdata_id: &'static str) -> Self {
        let key = new_key();
        Self {
            connections: 0,
            steps: Vec::new(),
            last_fields: Fields::new(),
            last_authorization: None,
            replies: BTreeMap::new(),
            stalls_at: None,
            closes_connections: false,
            header: json!({}),
            claims: json!({}),
            token_reply: json!({}),
            clock: SystemTime::now(),
            issued: Vec::new(),
            signing_key: key.clone(),
            published_key: key,
            key_number: 0,
            authorisation: Fields::new(),
            issuer,
            mcdata_id,
        }
    }

    fn answer(&mut self, step: &str, fields: Fields, cookie: Option<String>) -> Reply {
        let has = |name: &str, value: &str| fields.get(name).is_some_and(|own| own == value);
        let is_known = |name: &str| self.issued.contains(&fields[name]);
        let issuer = &self.issuer;
        match step {
            "openid-configuration" => {
                let document = json!({
                    "issuer": issuer,
                    "authorization_endpoint": format!("{issuer}/authorize"),
                    "token_endpoint": format!("{issuer}/token"),
                    "jwks_uri": format!("{issuer}/keys"),
                });
                reply(200, &[], document)
            }
            "keys" => {
                let (x, y) = self.published_key.public_key().as_ref()[1..].split_at(32);
                let (x, y, id) = (
                    BASE64.encode(x),
                    BASE64.encode(y),
                    self.key_number.to_string(),
                );
                let key = json!({"kty": "EC", "crv": "P-256", "kid": id, "x": x, "y": y});
                reply(200, &[], json!({"keys": [key]}))
            }
            "authorize" if has("code_challenge_method", "S256") && has("response_type", "code") => {
                self.authorisation = fields;
                reply(200, &[("set-cookie", "session=s1; Secure")], LOGIN_PAGE)
            }
            "login" | "consent" if cookie.as_deref() != Some("session=s1") => reply(400, &[], ""),
            "login" if !(has("csrf", "c1") && has("user", "etcs-1") && has("pass", PASSWORD)) => {
                reply(200, &[], LOGIN_PAGE)
            }
            "login" | "consent" => redirect(&format!(
                "{CALLBACK}?code=k1&state={}",
                self.authorisation["state"]
            )),
            "authorization_code"
                if has("code", "k1") && self.is_verifier(&fields["code_verifier"]) =>
            {
                self.tokens(true)
            }
            "refresh_token" if is_known("refresh_token") => self.tokens(true),
            "token-exchange" if is_known("subject_token") => reply(
                200,
                &[],
                json!({"access_token": "introduction", "expires_in": 300}),
            ),
            "jwt-bearer" if has("assertion", "introduction") => self.tokens(false),
            _ => reply(400, &[], json!({"error": "invalid_grant"})),
        }
    }

    fn is_verifier(&self, verifier: &str) -> bool {
        let digest = ring::digest::digest(&ring::digest::SHA256, verifier.as_bytes());
        BASE64.encode(digest) == self.authorisation["code_challenge"]
    }

    fn tokens(&mut self, is_home: bool) -> Reply {
        let now = self.clock.duration_since(UNIX_EPOCH).unwrap();
        let claims = json!({
            "iss": self.issuer, "sub": "etcs-1", "aud": "frmcs-gateway", "mcdata_id": self.mcdata_id,
            "iat": now.as_secs(), "exp": (now + Duration::from_secs(600)).as_secs(),
            "nonce": self.authorisation.get("nonce"),
        });
        let claims = overlay(claims, &self.claims);
        let (access, refresh) = (self.sign(&claims), format!("refresh-{}", self.issued.len()));
        let mut body = json!({"access_token": access, "token_type": "Bearer", "expires_in": 600});
        if is_home {
            body["id_token"] = self.sign(&claims).into();
            body["refresh_token"] = refresh.clone().into();
        }
        self.issued.extend([access, refresh]);
        reply(200, &[], overlay(body, &self.token_reply))
    }

    fn sign(&self, claims: &Value) -> String {
        let header = json!({"alg": "ES256", "kid": self.key_number.to_string()});
        let parts = [&overlay(header, &self.header), claims].map(|p| BASE64.encode(p.to_string()));
        let message = parts.join(".");
        let signature = self
            .signing_key
            .sign(&SystemRandom::new(), message.as_bytes());
        format!("{message}.{}", BASE64.encode(signature.unwrap()))
    }
}

fn overlay(mut object: Value, changes: &Value) -> Value {
    object
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    object
}
