//! Validation of an ID token (OpenID Connect Core clause 3.1.3.7, TS 33.180 clause B.11).

use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{DecodingKey, Header, Validation};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use super::error::{IdentityError, IdentityErrorKind, quoted};
use super::{json, signature};
use crate::secret::Secret;

const CLOCK_TOLERANCE_SECONDS: f64 = 120.0;

/// The signing keys that an IdMS publishes.
#[derive(Default)]
pub(super) struct Keys(Vec<(Option<String>, DecodingKey)>);

pub(super) struct Expected<'a> {
    pub issuer: &'a str,
    pub client_id: &'a str,
    /// Only a token that ends a login has one.
    pub nonce: Option<&'a str>,
    /// The `Date` of the reply that brought the token.
    pub server_time: Option<SystemTime>,
}

#[derive(Deserialize)]
pub(super) struct Claims {
    pub sub: String,
    pub mcdata_id: Option<String>,
    iss: String,
    azp: Option<String>,
    nonce: Option<String>,
    exp: f64,
    iat: f64,
    nbf: Option<f64>,
}

impl Keys {
    /// Keys of unknown kinds are passed over (RFC 7517 clause 5).
    pub fn parse(bytes: &[u8]) -> Result<Self, IdentityError> {
        #[derive(Deserialize)]
        struct KeySet {
            keys: Vec<Value>,
        }
        let set: KeySet = json::parse(bytes, "the key set")?;
        let keys = set.keys.into_iter().filter_map(|key| {
            let jwk = Jwk::deserialize(key).ok()?;
            let key = DecodingKey::from_jwk(&jwk).ok()?;
            matches!(
                jwk.common.public_key_use,
                None | Some(PublicKeyUse::Signature)
            )
            .then_some((jwk.common.key_id, key))
        });
        Ok(Self(keys.collect()))
    }

    /// `None` if none of these keys made the signature.
    pub fn validate(
        &self,
        token: &Secret,
        expected: &Expected<'_>,
    ) -> Result<Option<Claims>, IdentityError> {
        let header = acceptable_header(token)?;
        let claims: Claims = unverified_claims(token, "the ID token")?;
        let mut validation = Validation::new(header.alg);
        validation.set_audience(&[expected.client_id]);
        validation.set_required_spec_claims(&["aud"]);
        validation.validate_exp = false;
        signature::install_provider();
        let candidates = self.0.iter().filter(|(id, key)| {
            key.family() == header.alg.family() && (header.kid.is_none() || *id == header.kid)
        });
        for (_, key) in candidates {
            let decoded = jsonwebtoken::decode::<IgnoredAny>(token.expose(), key, &validation);
            match decoded.map_err(|error| error.into_kind()) {
                Ok(_) => return claims.check(expected).map(|()| Some(claims)),
                Err(ErrorKind::InvalidSignature) => {}
                Err(ErrorKind::InvalidAudience | ErrorKind::MissingRequiredClaim(_)) => {
                    return Err(flaw("is for another audience"));
                }
                Err(_) => return Err(flaw("is malformed")),
            }
        }
        Ok(None)
    }
}

/// What a token says, with no check of who said it.
pub(super) fn unverified_claims<T: DeserializeOwned>(
    token: &Secret,
    what: &str,
) -> Result<T, IdentityError> {
    part(token, 1, what)
}

impl Claims {
    fn check(&self, expected: &Expected<'_>) -> Result<(), IdentityError> {
        if self.iss != expected.issuer {
            return Err(flaw(&format!(
                "is from another issuer, {}",
                quoted(&self.iss)
            )));
        }
        if self
            .azp
            .as_ref()
            .is_some_and(|party| party != expected.client_id)
        {
            return Err(flaw("was issued to another client"));
        }
        if expected.nonce.is_some() && self.nonce.as_deref() != expected.nonce {
            return Err(flaw("does not have the nonce of this login"));
        }
        self.check_time(
            seconds(SystemTime::now()),
            expected.server_time.map(seconds),
        )
    }

    fn check_time(&self, now: f64, server_time: Option<f64>) -> Result<(), IdentityError> {
        let problem_at = |time: f64| {
            if time > self.exp + CLOCK_TOLERANCE_SECONDS {
                Some("has expired")
            } else if time < self.nbf.unwrap_or(self.iat) - CLOCK_TOLERANCE_SECONDS {
                Some("is not valid yet")
            } else {
                None
            }
        };
        let Some(problem) = problem_at(now) else {
            return Ok(());
        };
        // The token was issued a moment ago, so its `iat` is the next best reading of that clock.
        let server_time = server_time.unwrap_or(self.iat);
        if let Some(problem) = problem_at(server_time) {
            return Err(flaw(problem));
        }
        let direction = if now > server_time {
            "ahead of"
        } else {
            "behind"
        };
        let skew = (now - server_time).abs();
        let why = format!(
            "the local clock is {skew:.0} s {direction} the IdMS's, so the ID token {problem}"
        );
        Err(IdentityError::new(IdentityErrorKind::WrongClock, why))
    }
}

fn acceptable_header(token: &Secret) -> Result<Header, IdentityError> {
    let members: Value = part(token, 0, "the ID token")?;
    // RFC 7515 clause 4.1.11
    if members.get("crit").is_some() {
        return Err(flaw("has a critical extension that is not supported"));
    }
    let header = jsonwebtoken::decode_header(token.expose()).ok();
    header
        .filter(|header| signature::is_supported(header.alg))
        .ok_or_else(|| {
            let algorithm = quoted(members["alg"].as_str().unwrap_or_default());
            flaw(&format!(
                "is malformed, or its algorithm {algorithm} is not accepted"
            ))
        })
}

fn part<T: DeserializeOwned>(token: &Secret, index: usize, what: &str) -> Result<T, IdentityError> {
    let encoded = token.expose().split('.').nth(index);
    let decoded = encoded.and_then(|encoded| BASE64_URL_SAFE_NO_PAD.decode(encoded).ok());
    let decoded = decoded.ok_or_else(|| IdentityError::invalid(format!("{what} is not a JWT")))?;
    json::parse(&decoded, what)
}

fn flaw(what: &str) -> IdentityError {
    IdentityError::invalid(format!("the ID token {what}"))
}

fn seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs_f64()
}
