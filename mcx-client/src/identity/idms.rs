//! The requests that one IdMS serves: discovery, and the four grants of TS 33.180 Annex B.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::AUTHORIZATION;
use serde::Deserialize;
use tokio::time::Instant;

use super::error::{IdentityError, quoted};
use super::https::{Https, Request};
use super::id_token::{Claims, Expected, Keys};
use super::tokens::{Issued, Token, Tokens};
use super::url::{Url, encode_form};
use super::{IdentityProvider, SCOPE, User, json, login};
use crate::secret::Secret;

/// One IdMS, with what it has published. That is kept until a request fails.
pub(super) struct Idms {
    pub provider: IdentityProvider,
    metadata: Option<Metadata>,
    keys: Keys,
}

#[derive(Clone, Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
}

impl Idms {
    pub fn new(provider: IdentityProvider) -> Self {
        Self {
            provider,
            metadata: None,
            keys: Keys::default(),
        }
    }

    pub async fn token_endpoint(&mut self, https: &mut Https) -> Result<String, IdentityError> {
        Ok(self.discover(https).await?.token_endpoint)
    }

    /// Clause B.4
    pub async fn log_in(
        &mut self,
        https: &mut Https,
        user: &User,
    ) -> Result<Tokens, IdentityError> {
        let outcome = async {
            let endpoint = Url::parse(&self.discover(https).await?.authorization_endpoint)?;
            let login = login::authorise(https, &self.provider, &endpoint, user).await?;
            let redirect_uri = self.provider.redirect_uri.clone();
            let fields = [
                ("grant_type", "authorization_code"),
                ("redirect_uri", &redirect_uri),
            ];
            let proof = [
                ("code", &login.code),
                ("code_verifier", &login.code_verifier),
            ];
            let issued = self.request(https, &fields, &proof).await?;
            if issued.id_token.is_none() {
                return Err(IdentityError::invalid("the token reply has no ID token"));
            }
            self.accept(https, issued, Some(&login.nonce), None).await
        }
        .await;
        self.conclude("login", outcome)
    }

    /// Clause B.5
    pub async fn refresh(
        &mut self,
        https: &mut Https,
        refresh_token: &Secret,
        old: &Tokens,
    ) -> Result<Tokens, IdentityError> {
        let outcome = async {
            let fields = [("grant_type", "refresh_token"), ("scope", &old.scope)];
            let issued = self
                .request(https, &fields, &[("refresh_token", refresh_token)])
                .await?;
            self.accept(https, issued, None, Some(old)).await
        }
        .await;
        self.conclude("token refresh", outcome)
    }

    /// Clause B.7.2: a security token for the partner IdMS that `resource` names.
    pub async fn exchange(
        &mut self,
        https: &mut Https,
        access_token: &Secret,
        resource: &str,
    ) -> Result<Token, IdentityError> {
        let fields = [
            (
                "grant_type",
                "urn:ietf:params:oauth:grant-type:token-exchange",
            ),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
            ("resource", resource),
        ];
        let outcome = self
            .request(https, &fields, &[("subject_token", access_token)])
            .await;
        self.conclude("token exchange", outcome.map(|issued| issued.access))
    }

    /// Clause B.7.4: this partner's own tokens, for a security token from home.
    pub async fn redeem(
        &mut self,
        https: &mut Https,
        security_token: &Secret,
    ) -> Result<Tokens, IdentityError> {
        let outcome = async {
            let grant_type = "urn:ietf:params:oauth:grant-type:jwt-bearer";
            let fields = [("grant_type", grant_type), ("scope", SCOPE)];
            let issued = self
                .request(https, &fields, &[("assertion", security_token)])
                .await?;
            self.accept(https, issued, None, None).await
        }
        .await;
        self.conclude("partner grant", outcome)
    }

    fn conclude<T>(
        &mut self,
        step: &str,
        outcome: Result<T, IdentityError>,
    ) -> Result<T, IdentityError> {
        outcome.map_err(|error| {
            // The cause may be that an endpoint has moved.
            self.metadata = None;
            error.during(step, &self.provider.issuer)
        })
    }

    /// OpenID Connect Discovery clause 4
    async fn discover(&mut self, https: &mut Https) -> Result<Metadata, IdentityError> {
        if let Some(metadata) = &self.metadata {
            return Ok(metadata.clone());
        }
        let issuer = self.provider.issuer.trim_end_matches('/');
        let url = Url::parse(&format!("{issuer}/.well-known/openid-configuration"))?;
        let document = https.get_json(&url).await?;
        let metadata: Metadata = json::parse(&document, "the discovery document")?;
        if !self.provider.is_issuer(&metadata.issuer) {
            let why = format!(
                "the IdMS names another issuer, {}",
                quoted(&metadata.issuer)
            );
            return Err(IdentityError::invalid(why));
        }
        Ok(self.metadata.insert(metadata).clone())
    }

    async fn request(
        &mut self,
        https: &mut Https,
        fields: &[(&str, &str)],
        proof: &[(&str, &Secret)],
    ) -> Result<Issued, IdentityError> {
        let url = Url::parse(&self.token_endpoint(https).await?)?;
        let client_id = self.provider.client_id.as_str();
        let client_secret = self.provider.client_secret.as_ref();
        let mut fields = fields.to_vec();
        fields.push(("client_id", client_id));
        fields.extend(proof.iter().map(|(name, secret)| (*name, secret.expose())));
        let request = Request {
            form: Some(encode_form(&fields).into()),
            credentials: client_secret.map(|secret| (AUTHORIZATION, basic(client_id, secret))),
            ..Request::json(&url)
        };
        let secrets: Vec<_> = proof
            .iter()
            .map(|(_, secret)| *secret)
            .chain(client_secret)
            .collect();
        let asked_at = Instant::now();
        Issued::parse(&https.send(&request).await?, asked_at, &secrets)
    }

    /// Checks a reply. What a refresh leaves out stays as it was in `old`.
    async fn accept(
        &mut self,
        https: &mut Https,
        issued: Issued,
        nonce: Option<&str>,
        old: Option<&Tokens>,
    ) -> Result<Tokens, IdentityError> {
        let claims = self.validate_id_token(https, &issued, nonce).await?;
        let (subject, mcdata_id) = claims.map(|claims| (claims.sub, claims.mcdata_id)).unzip();
        let old_subject = old.and_then(|old| old.subject.clone());
        // OpenID Connect Core clause 12.2
        if subject.is_some() && old_subject.is_some() && subject != old_subject {
            return Err(IdentityError::invalid(
                "the new ID token is for another user",
            ));
        }
        let mcdata_id = match (mcdata_id.flatten().or(issued.mcdata_id), old) {
            (Some(text), _) => text
                .parse()
                .map_err(|error| IdentityError::invalid(format!("the mcdata_id claim {error}")))?,
            (None, Some(old)) => old.mcdata_id.clone(),
            (None, None) => {
                let why = "no token has an mcdata_id claim; is MCData enabled for this user?";
                return Err(IdentityError::refused(why));
            }
        };
        Ok(Tokens {
            access: issued.access,
            refresh_token: issued.refresh_token.or_else(|| old?.refresh_token.clone()),
            scope: issued
                .scope
                .unwrap_or_else(|| old.map_or(SCOPE, |old| &old.scope).into()),
            subject: subject.or(old_subject),
            mcdata_id,
        })
    }

    async fn validate_id_token(
        &mut self,
        https: &mut Https,
        issued: &Issued,
        nonce: Option<&str>,
    ) -> Result<Option<Claims>, IdentityError> {
        let Some(token) = &issued.id_token else {
            return Ok(None);
        };
        let metadata = self.discover(https).await?;
        let expected = Expected {
            issuer: &metadata.issuer,
            client_id: &self.provider.client_id,
            nonce,
            server_time: issued.server_time,
        };
        if let Some(claims) = self.keys.validate(token, &expected)? {
            return Ok(Some(claims));
        }
        self.keys = Keys::parse(&https.get_json(&Url::parse(&metadata.jwks_uri)?).await?)?;
        self.keys
            .validate(token, &expected)?
            .map(Some)
            .ok_or_else(|| {
                IdentityError::invalid(
                    "the ID token's signature matches no key that the IdMS publishes",
                )
            })
    }
}

/// RFC 6749 clause 2.3.1
fn basic(client_id: &str, secret: &Secret) -> Secret {
    let escape = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    let pair = Secret::new(format!("{}:{}", escape(client_id), escape(secret.expose())));
    format!("Basic {}", BASE64_STANDARD.encode(pair.expose())).into()
}
