//! Digest authentication (RFC 3261 22, RFC 7616, RFC 8760).

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use md5::{Digest as _, Md5};

use super::header;
use super::message::Start;
use super::request::{Refusal, Request, require};
use crate::domain::recent::Recent;
use crate::domain::{Algorithm, User, UserKind, unique};

/// How many requests may overtake one with a lower nonce count.
const REORDERING: usize = 256;

#[derive(Clone, Copy)]
pub struct Challenge {
    pub algorithm: Algorithm,
    pub qop: bool,
}

pub struct Authenticator {
    realm: String,
    nonces: Recent<String, Nonce>,
}

/// Not tied to an address, so that a client on a new radio saves a round trip.
struct Nonce {
    challenge: Challenge,
    used_counts: BTreeSet<u32>,
}

impl Authenticator {
    pub fn new(realm: &str) -> Self {
        Self {
            realm: realm.into(),
            nonces: Recent::default(),
        }
    }

    /// Passes a request that proves `user`'s password. REGISTER is challenged with 401, the rest
    /// with 407.
    pub fn check(
        &mut self,
        request: &Request,
        user: &User,
        challenge: Challenge,
        now: Instant,
    ) -> Result<(), Refusal> {
        let (status, asking, answering) = match request.method.as_str() {
            "REGISTER" => (401, "WWW-Authenticate", "Authorization"),
            _ => (407, "Proxy-Authenticate", "Proxy-Authorization"),
        };
        let credentials = request.header(answering).unwrap_or_default();
        let credentials = credentials.strip_prefix("Digest ").unwrap_or_default();
        let fields: Vec<_> = header::split(credentials, ',').collect();
        let field =
            |name: &str| header::find_pair(fields.iter().copied(), name).unwrap_or_default();

        let (why, stale) = match self.nonces.get_mut(&field("nonce").to_owned()) {
            None if field("nonce").is_empty() => ("credentials are required", ""),
            None => ("the nonce is unknown or has expired", ", stale=true"),
            Some(nonce) => {
                verify(request, user, &self.realm, nonce.challenge, field)?;
                if !nonce.challenge.qop || nonce.count(field("nc"))? {
                    return Ok(());
                }
                ("the nonce count was used before", ", stale=true")
            }
        };
        let nonce = unique();
        let (realm, algorithm) = (&self.realm, name(challenge.algorithm));
        let qop = if challenge.qop { ", qop=\"auth\"" } else { "" };
        let offer = format!(
            "Digest realm=\"{realm}\", nonce=\"{nonce}\", algorithm={algorithm}{qop}{stale}"
        );
        let used_counts = BTreeSet::from([0]);
        let issued = Nonce {
            challenge,
            used_counts,
        };
        self.nonces.insert(nonce, issued, now);
        Err(Refusal::new(status, why).with(asking, offer))
    }

    pub fn expire(&mut self, lifetime: Duration, now: Instant) {
        self.nonces.expire(lifetime, now);
    }
}

impl Nonce {
    /// Whether this count is new.
    fn count(&mut self, text: &str) -> Result<bool, Refusal> {
        let count = u32::from_str_radix(text, 16).unwrap_or_default();
        let canonical = format!("{count:08x}") == text;
        require(canonical, 400, "nc is not 8 lower-case hexadecimal digits")?;
        let fresh = self.used_counts.first() < Some(&count) && self.used_counts.insert(count);
        if self.used_counts.len() > REORDERING {
            self.used_counts.pop_first();
        }
        Ok(fresh)
    }
}

/// The lower-case hexadecimal hash of `parts` joined by colons.
pub fn hash(algorithm: Algorithm, parts: &[&str]) -> String {
    let text = parts.join(":");
    let bytes = match algorithm {
        Algorithm::Md5 => Md5::digest(text).to_vec(),
        Algorithm::Sha256 => {
            let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
            digest.as_ref().to_vec()
        }
    };
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn verify<'a>(
    request: &Request,
    user: &User,
    realm: &str,
    Challenge { algorithm, qop }: Challenge,
    field: impl Fn(&str) -> &'a str,
) -> Result<(), Refusal> {
    let username = field("username");
    let own = username == user.name || username == format!("{}@{realm}", user.name);
    require(own, 403, "the digest username is not the user in From")?;
    require(field("realm") == realm, 400, "the digest realm is wrong")?;
    let named = Some(field("algorithm")).filter(|named| !named.is_empty());
    let agreed = named.unwrap_or("MD5").eq_ignore_ascii_case(name(algorithm));
    require(agreed, 400, "the digest algorithm is not the challenge's")?;
    let agreed = field("qop") == if qop { "auth" } else { "" };
    require(agreed, 400, "qop is not the challenge's")?;
    require(
        !qop || !field("cnonce").is_empty(),
        400,
        "cnonce is missing",
    )?;
    // SIPp puts the server's address there.
    let same = user.kind == UserKind::Voice
        || matches!(&request.message.start, Start::Request { uri, .. } if uri == field("uri"));
    require(same, 400, "the digest uri is not the Request-URI")?;

    let secret = hash(algorithm, &[username, realm, &user.password]);
    let target = hash(algorithm, &[&request.method, field("uri")]);
    let mut parts = vec![secret.as_str(), field("nonce")];
    if qop {
        parts.extend([field("nc"), field("cnonce"), "auth"]);
    }
    parts.push(&target);
    let right = hash(algorithm, &parts) == field("response");
    require(right, 403, "the digest response is wrong")
}

fn name(algorithm: Algorithm) -> &'static str {
    match algorithm {
        Algorithm::Sha256 => "SHA-256",
        Algorithm::Md5 => "MD5",
    }
}
