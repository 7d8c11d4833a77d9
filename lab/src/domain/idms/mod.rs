//! The identity management server (TS 24.482, TS 33.180 annex B): OpenID Connect for the domain's
//! own users, and the token exchange that lets them visit a partner.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use axum::extract::{Form, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tracing::info;

use super::jwt::unix_time;
use super::recent::Recent;
use super::{Spec, User, UserKind, listen, unique};

pub const DATA_SCOPE: &str = "3gpp:mc:data_service";
const CLIENT_ID: &str = "frmcs-gateway";
const REDIRECT_URI: &str = "https://frmcs-gateway.invalid/callback";
const PASSWORD_ACR: &str = "3gpp:acr:password";
const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";
const LOGIN_LIFETIME: Duration = Duration::from_secs(120);
const REFRESH_SECONDS: u64 = 24 * 3600;

pub struct Idms {
    spec: Arc<Spec>,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    token_seconds: u64,
    /// By the form's hidden field: the cookie and the authorisation request.
    logins: Recent<String, (String, Fields)>,
    /// By code: the MC ID and the authorisation request.
    codes: Recent<String, (String, Fields)>,
    grants: BTreeMap<&'static str, u64>,
}

#[derive(Clone, serde::Deserialize)]
#[serde(transparent)]
struct Fields(HashMap<String, String>);

/// An OAuth error code (RFC 6749 5.2) and its description.
struct Denial(&'static str, anyhow::Error);

impl Idms {
    pub fn new(spec: Arc<Spec>) -> Arc<Self> {
        let memory = Mutex::new(Memory {
            token_seconds: spec.settings.token_seconds,
            ..Memory::default()
        });
        Arc::new(Self { spec, memory })
    }

    /// Serves until the returned tasks are dropped.
    pub async fn listen(self: &Arc<Self>) -> Result<JoinSet<()>> {
        let router = Router::new()
            .route("/.well-known/openid-configuration", get(discovery))
            .route("/jwks", get(keys))
            .route("/authorize", get(authorize).post(authorize))
            .route("/login", post(login))
            .route("/token", post(token))
            .with_state(self.clone());
        let tls = listen::tls(&self.spec, &["h2", "http/1.1"])?;
        let mut tasks = JoinSet::new();
        for &address in &self.spec.addresses {
            let (tls, router) = (tls.clone(), router.clone());
            let serve = move |stream| {
                let (tls, service) = (tls.clone(), TowerToHyperService::new(router.clone()));
                async move {
                    let stream = TokioIo::new(listen::handshake(&tls, stream).await?);
                    let http = auto::Builder::new(TokioExecutor::new());
                    let served = http.serve_connection(stream, service).await;
                    served.map_err(|error| anyhow!(error))
                }
            };
            tasks.spawn(listen::tcp(SocketAddr::new(address, self.spec.ports.https), serve).await?);
        }
        Ok(tasks)
    }

    pub fn set_token_seconds(&self, seconds: u64) {
        self.memory().token_seconds = seconds;
    }

    /// How many tokens each kind of grant has yielded.
    pub fn grants(&self) -> Value {
        json!(self.memory().grants)
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        let mut memory = self.memory.lock().unwrap_or_else(PoisonError::into_inner);
        memory.logins.expire(LOGIN_LIFETIME, Instant::now());
        memory.codes.expire(LOGIN_LIFETIME, Instant::now());
        memory
    }

    fn user(&self, mc_id: &str) -> Result<&User> {
        let mut users = self.spec.users.iter();
        let found = users.find(|user| user.mc_id(&self.spec.sip_domain) == mc_id);
        found.context("the user has no subscription here")
    }

    /// B.4.2.4.
    fn redeem_code(&self, form: &Fields) -> Result<Value> {
        form.expect("client_id", CLIENT_ID)?;
        form.expect("redirect_uri", REDIRECT_URI)?;
        let code = self.memory().codes.remove(&form.get("code")?.to_owned());
        let (mc_id, request) = code.context("the code is unknown, used or expired")?;
        let verifier = form.get("code_verifier")?;
        let digest = ring::digest::digest(&ring::digest::SHA256, verifier.as_bytes());
        ensure!(
            (43..=128).contains(&verifier.len())
                && BASE64.encode(digest) == request.get("code_challenge")?,
            "code_verifier does not fit code_challenge"
        );
        let (user, scope) = (self.user(&mc_id)?, request.get("scope")?);
        let mut answer = self.access(user, scope)?;
        let id = json!({"aud": CLIENT_ID, "nonce": request.get("nonce")?, "acr": PASSWORD_ACR});
        answer["id_token"] = self.sign(user, "id", id)?.into();
        let refresh = json!({"scope": scope, "exp": unix_time() + REFRESH_SECONDS});
        answer["refresh_token"] = self.sign(user, "refresh", refresh)?.into();
        Ok(answer)
    }

    /// B.5. The answer has no new refresh token, which is optional.
    fn refresh(&self, form: &Fields) -> Result<Value> {
        let (user, claims) = self.own_token(form.get("refresh_token")?, "refresh")?;
        let granted = claims["scope"].as_str().unwrap_or_default();
        let scope = form.get("scope").unwrap_or(granted);
        let within = scope.split(' ').all(|wanted| has_word(granted, wanted));
        ensure!(within, "scope is wider than what was granted");
        self.access(user, scope)
    }

    /// B.7.2.
    fn exchange(&self, form: &Fields) -> Result<Value> {
        form.expect("subject_token_type", JWT)?;
        let (user, _) = self.own_token(form.get("subject_token")?, "access")?;
        ensure!(user.kind == UserKind::Data, "only the home IdMS exchanges");
        let resource = form.get("resource")?;
        let mut partners = self.spec.partners.iter();
        let known = partners.any(|partner| names_idms(resource, &partner.issuer));
        ensure!(known, "resource is not a partner's IdMS");
        let token = self.sign(user, "security", json!({"aud": [CLIENT_ID, resource]}))?;
        let mut answer = self.bearer(token);
        answer["issued_token_type"] = JWT.into();
        Ok(answer)
    }

    /// B.7.4. The answer has neither of the optional ID and refresh tokens.
    fn admit_visitor(&self, form: &Fields) -> Result<Value> {
        form.expect("client_id", CLIENT_ID)?;
        let assertion = form.get("assertion")?;
        let claims = (self.spec.partners.iter())
            .find_map(|partner| partner.public_key.verify(assertion, "security").ok())
            .context("the assertion is not a partner's unexpired security token")?;
        let audience = claims["aud"][1].as_str().unwrap_or_default();
        let ours = names_idms(audience, &self.spec.issuer);
        ensure!(ours, "the assertion is meant for another IdMS");
        let user = self.user(claims["sub"].as_str().unwrap_or_default())?;
        self.access(user, form.get("scope")?)
    }

    fn own_token(&self, token: &str, purpose: &str) -> Result<(&User, Value)> {
        let claims = self.spec.signing_key.public_key().verify(token, purpose)?;
        let user = self.user(claims["sub"].as_str().unwrap_or_default())?;
        Ok((user, claims))
    }

    fn access(&self, user: &User, scope: &str) -> Result<Value> {
        let claims = json!({"scope": scope, "client_id": CLIENT_ID});
        Ok(self.bearer(self.sign(user, "access", claims)?))
    }

    fn bearer(&self, token: String) -> Value {
        let seconds = self.memory().token_seconds;
        json!({"access_token": token, "token_type": "Bearer", "expires_in": seconds})
    }

    fn sign(&self, user: &User, purpose: &str, mut claims: Value) -> Result<String> {
        let now = unix_time();
        claims["iss"] = self.spec.issuer.as_str().into();
        claims["sub"] = user.mc_id(&self.spec.sip_domain).into();
        claims["mcdata_id"] = json!(user.mcdata_id(&self.spec.sip_domain));
        claims["iat"] = now.into();
        if claims["exp"].is_null() {
            // Rounded up, so that the token lasts all of `expires_in`.
            claims["exp"] = (now + 1 + self.memory().token_seconds).into();
        }
        self.spec.signing_key.sign(purpose, claims)
    }
}

async fn discovery(State(idms): State<Arc<Idms>>) -> Json<Value> {
    info!("IdMS: discovery");
    let issuer = &idms.spec.issuer;
    Json(json!({
        "issuer": issuer,
        "authorization_endpoint": format!("{issuer}/authorize"),
        "token_endpoint": format!("{issuer}/token"),
        "jwks_uri": format!("{issuer}/jwks"),
        "response_types_supported": ["code"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["ES256"],
        "code_challenge_methods_supported": ["S256"],
        "token_endpoint_auth_methods_supported": ["none"],
        "acr_values_supported": [PASSWORD_ACR],
        "grant_types_supported": ["authorization_code", "refresh_token", TOKEN_EXCHANGE, JWT_BEARER],
    }))
}

async fn keys(State(idms): State<Arc<Idms>>) -> Result<Json<Value>, Denial> {
    info!("IdMS: keys");
    let key = idms.spec.signing_key.public_key().jwk()?;
    Ok(Json(json!({"keys": [key]})))
}

/// B.4.2.2.
async fn authorize(
    State(idms): State<Arc<Idms>>,
    Form(request): Form<Fields>,
) -> Result<Response, Denial> {
    for (name, value) in [
        ("response_type", "code"),
        ("client_id", CLIENT_ID),
        ("redirect_uri", REDIRECT_URI),
        ("acr_values", PASSWORD_ACR),
        ("code_challenge_method", "S256"),
    ] {
        request.expect(name, value)?;
    }
    for name in ["state", "nonce", "code_challenge"] {
        request.get(name)?;
    }
    if !has_word(request.get("scope")?, "openid") {
        return Err(Denial("invalid_scope", anyhow!("scope lacks openid")));
    }
    info!("IdMS: login form");
    let (attempt, cookie) = (unique(), format!("login={}", unique()));
    let set_cookie = format!("{cookie}; Path=/; Secure; HttpOnly");
    let page = login_page(&attempt, "");
    let logins = &mut idms.memory().logins;
    logins.insert(attempt, (cookie, request), Instant::now());
    Ok(([(header::SET_COOKIE, set_cookie)], page).into_response())
}

/// TS 24.482 6.2.1.
async fn login(
    State(idms): State<Arc<Idms>>,
    headers: HeaderMap,
    Form(form): Form<Fields>,
) -> Result<Response, Denial> {
    let attempt = form.get("attempt")?.to_owned();
    let login = idms.memory().logins.get_mut(&attempt).cloned();
    let (cookie, request) = login.context("the login form is unknown, used or expired")?;
    let cookies = headers.get_all(header::COOKIE).iter();
    let mut cookies = cookies.flat_map(|line| line.to_str().unwrap_or_default().split(';'));
    let returned = cookies.find(|sent| sent.trim() == cookie);
    returned.context("the login cookie is missing")?;

    let (mc_id, password) = (form.get("username")?, form.get("password")?);
    let user = idms.user(mc_id);
    if !user.is_ok_and(|user| user.kind == UserKind::Data && user.password == password) {
        info!("IdMS: login refused: wrong MC ID or password");
        return Ok(login_page(&attempt, "Wrong MC ID or password.").into_response());
    }
    info!("IdMS: {mc_id} logged in");
    let code = unique();
    let query = form_urlencoded::Serializer::new(String::new())
        .append_pair("code", &code)
        .append_pair("state", request.get("state")?)
        .finish();
    let mut memory = idms.memory();
    memory.logins.remove(&attempt);
    let granted = (mc_id.into(), request);
    memory.codes.insert(code, granted, Instant::now());
    let location = [(header::LOCATION, format!("{REDIRECT_URI}?{query}"))];
    Ok((StatusCode::FOUND, location).into_response())
}

async fn token(
    State(idms): State<Arc<Idms>>,
    Form(form): Form<Fields>,
) -> Result<Response, Denial> {
    let (grant, answer) = match form.get("grant_type")? {
        "authorization_code" => ("code", idms.redeem_code(&form)),
        "refresh_token" => ("refresh", idms.refresh(&form)),
        TOKEN_EXCHANGE => ("exchange", idms.exchange(&form)),
        JWT_BEARER => ("jwt-bearer", idms.admit_visitor(&form)),
        _ => return Err(Denial("unsupported_grant_type", anyhow!("unknown grant"))),
    };
    let answer = answer.map_err(|error| Denial("invalid_grant", error))?;
    info!("IdMS: token issued for the {grant} grant");
    *idms.memory().grants.entry(grant).or_default() += 1;
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(answer)).into_response())
}

impl Fields {
    fn get(&self, name: &str) -> Result<&str> {
        match self.0.get(name) {
            Some(value) if !value.is_empty() => Ok(value),
            _ => bail!("{name} is missing"),
        }
    }

    fn expect(&self, name: &str, value: &str) -> Result<()> {
        ensure!(self.get(name)? == value, "{name} must be {value}");
        Ok(())
    }
}

impl From<anyhow::Error> for Denial {
    fn from(error: anyhow::Error) -> Self {
        Self("invalid_request", error)
    }
}

impl IntoResponse for Denial {
    fn into_response(self) -> Response {
        let Self(code, error) = self;
        info!("IdMS: {code}: {error}");
        let body = json!({"error": code, "error_description": error.to_string()});
        (StatusCode::BAD_REQUEST, Json(body)).into_response()
    }
}

pub fn has_word(words: &str, wanted: &str) -> bool {
    words.split(' ').any(|word| word == wanted)
}

/// Implementations differ on whether the issuer or the token endpoint names an IdMS.
fn names_idms(resource: &str, issuer: &str) -> bool {
    matches!(resource.strip_prefix(issuer), Some("" | "/" | "/token"))
}

fn login_page(attempt: &str, notice: &str) -> Html<String> {
    Html(format!(
        r#"<!DOCTYPE html>
<title>Log in</title>
<p>{notice}</p>
<form method="post" action="/login">
<input type="hidden" name="attempt" value="{attempt}">
<label>MC ID <input type="text" name="username"></label>
<label>Password <input type="password" name="password"></label>
<button type="submit">Log in</button>
</form>
"#
    ))
}

#[cfg(test)]
mod tests;
