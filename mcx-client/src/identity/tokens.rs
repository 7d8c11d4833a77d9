//! The replies of a token endpoint, and how long they last.

use std::time::{Duration, SystemTime};

use serde::Deserialize;
use serde_json::Value;
use tokio::time::Instant;

use super::error::IdentityError;
use super::https::Reply;
use super::{id_token, json};
use crate::ids::McdataId;
use crate::secret::Secret;

const DEFAULT_LIFETIME_SECONDS: f64 = 300.0;
const MAX_LIFETIME_SECONDS: f64 = 86_400.0;

/// A token with its lifetime on the monotonic clock, which a step of the wall clock cannot move.
#[derive(Clone)]
pub(super) struct Token {
    pub value: Secret,
    pub refresh_at: Instant,
    pub expires_at: Instant,
}

/// A successful reply (TS 33.180 clauses B.4.2.5, B.5.3, B.7.3 and B.7.5).
pub(super) struct Issued {
    pub access: Token,
    pub id_token: Option<Secret>,
    pub refresh_token: Option<Secret>,
    pub scope: Option<String>,
    /// As the access token has it, which the server behind TLS vouches for.
    pub mcdata_id: Option<String>,
    pub server_time: Option<SystemTime>,
}

/// All that one IdMS has issued for the user.
#[derive(Clone)]
pub(super) struct Tokens {
    pub access: Token,
    pub refresh_token: Option<Secret>,
    pub scope: String,
    pub subject: Option<String>,
    pub mcdata_id: McdataId,
}

impl Token {
    pub fn is_fresh(&self) -> bool {
        Instant::now() < self.refresh_at
    }
}

impl Issued {
    /// Reads the reply to a request that left at `asked_at` and carried `secrets`.
    pub fn parse(
        reply: &Reply,
        asked_at: Instant,
        secrets: &[&Secret],
    ) -> Result<Self, IdentityError> {
        #[derive(Deserialize)]
        struct Body {
            access_token: Secret,
            id_token: Option<Secret>,
            refresh_token: Option<Secret>,
            scope: Option<String>,
            #[serde(default)]
            expires_in: Value,
        }
        #[derive(Default, Deserialize)]
        struct AccessClaims {
            mcdata_id: Option<String>,
            exp: Option<f64>,
            iat: Option<f64>,
        }

        if !reply.status.is_success() {
            let refusal = reply.oauth_error(secrets).unwrap_or_else(|| {
                IdentityError::refused(format!("the token endpoint answered {}", reply.status))
            });
            return Err(refusal.with_retry_after(reply.retry_after()));
        }
        let body: Body = json::parse(&reply.body, "the token reply")?;
        let access = body.access_token.expose();
        if access.is_empty() || !access.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(IdentityError::invalid(
                "the access token is not printable text",
            ));
        }
        // OAuth lets an access token be opaque.
        let claims: AccessClaims =
            id_token::unverified_claims(&body.access_token, "").unwrap_or_default();
        let lifetime = (body.expires_in.as_f64())
            .or_else(|| body.expires_in.as_str()?.parse().ok())
            .or_else(|| Some(claims.exp? - claims.iat?))
            .unwrap_or(DEFAULT_LIFETIME_SECONDS);
        if lifetime.is_nan() || lifetime < 1.0 {
            return Err(IdentityError::invalid(
                "the access token has already expired",
            ));
        }
        let lifetime = Duration::from_secs_f64(lifetime.min(MAX_LIFETIME_SECONDS));
        Ok(Self {
            access: Token {
                value: body.access_token,
                // The last quarter is for retries, in case the train is in a tunnel.
                refresh_at: asked_at + lifetime * 3 / 4,
                expires_at: asked_at + lifetime,
            },
            id_token: body.id_token,
            refresh_token: body.refresh_token,
            scope: body.scope,
            mcdata_id: claims.mcdata_id,
            server_time: reply.date(),
        })
    }
}
