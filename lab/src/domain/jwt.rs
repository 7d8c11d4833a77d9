//! ES256 JSON Web Tokens (RFC 7515, RFC 7518 3.4).

use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use ring::rand::SystemRandom;
use ring::signature::{
    ECDSA_P256_SHA256_FIXED, ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair,
    UnparsedPublicKey,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// An IdMS's private key.
#[derive(Clone, Serialize, Deserialize)]
pub struct SigningKey {
    pkcs8: String,
    public: PublicKey,
}

/// An uncompressed P-256 point.
#[derive(Clone, Serialize, Deserialize)]
pub struct PublicKey(String);

impl SigningKey {
    pub fn generate() -> Result<Self> {
        let pkcs8 =
            EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &SystemRandom::new())
                .map_err(|_| anyhow!("cannot generate a signing key"))?;
        Ok(Self {
            public: PublicKey(BASE64.encode(key_pair(pkcs8.as_ref())?.public_key())),
            pkcs8: BASE64.encode(pkcs8),
        })
    }

    pub fn public_key(&self) -> PublicKey {
        self.public.clone()
    }

    /// `purpose` keeps one kind of token from passing as another.
    pub(super) fn sign(&self, purpose: &str, mut claims: Value) -> Result<String> {
        claims["token_use"] = purpose.into();
        let header = json!({"alg": "ES256", "typ": "JWT", "kid": self.public.id()});
        let [header, claims] = [header, claims].map(|part| BASE64.encode(part.to_string()));
        let signed = format!("{header}.{claims}");
        let signature = key_pair(&BASE64.decode(&self.pkcs8)?)?
            .sign(&SystemRandom::new(), signed.as_bytes())
            .map_err(|_| anyhow!("cannot sign a token"))?;
        Ok(format!("{signed}.{}", BASE64.encode(signature)))
    }
}

impl PublicKey {
    /// The claims of a token that this key signed for `purpose` and that has not expired.
    pub(super) fn verify(&self, token: &str, purpose: &str) -> Result<Value> {
        let (signed, signature) = token.rsplit_once('.').context("the token is not a JWT")?;
        let (_, claims) = signed.split_once('.').context("the token is not a JWT")?;
        let signature = BASE64.decode(signature).unwrap_or_default();
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, BASE64.decode(&self.0)?)
            .verify(signed.as_bytes(), &signature)
            .map_err(|_| anyhow!("the token was not signed by the expected IdMS"))?;
        let claims: Value = serde_json::from_slice(&BASE64.decode(claims)?)?;
        ensure!(claims["token_use"] == purpose, "it is no {purpose} token");
        let live = claims["exp"].as_u64() > Some(unix_time());
        ensure!(live, "the token has expired");
        Ok(claims)
    }

    pub(super) fn jwk(&self) -> Result<Value> {
        let point = BASE64.decode(&self.0)?;
        ensure!(point.len() == 65, "the public key is not a P-256 point");
        Ok(json!({
            "kty": "EC", "crv": "P-256", "use": "sig", "alg": "ES256", "kid": self.id(),
            "x": BASE64.encode(&point[1..33]), "y": BASE64.encode(&point[33..]),
        }))
    }

    fn id(&self) -> String {
        self.0.chars().take(12).collect()
    }
}

pub(super) fn unix_time() -> u64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed();
    elapsed.unwrap_or_default().as_secs()
}

fn key_pair(pkcs8: &[u8]) -> Result<EcdsaKeyPair> {
    EcdsaKeyPair::from_pkcs8(
        &ECDSA_P256_SHA256_FIXED_SIGNING,
        pkcs8,
        &SystemRandom::new(),
    )
    .map_err(|error| anyhow!("bad signing key: {error}"))
}
