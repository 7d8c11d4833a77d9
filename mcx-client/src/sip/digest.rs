//! Digest authentication (RFC 3261 clause 22, RFC 7616, RFC 8760).

use md5::{Digest, Md5};
use zeroize::Zeroizing;

use super::header::{self, quote};
use super::{Message, random_token};
use crate::Secret;

const MAX_REALMS: usize = 4;

/// A user's password, and the last challenge of each realm, whose nonce is used until it is refused.
pub struct Credentials {
    user: String,
    password: Secret,
    sessions: Vec<Session>,
}

/// Who challenged: a proxy or the final server, and of which realm.
#[derive(Clone, PartialEq, Eq)]
pub struct Realm {
    proxy: bool,
    name: String,
}

struct Session {
    challenge: Challenge,
    /// The registrar and the servers behind it need not know each other's nonces.
    from_registrar: bool,
    count: u32,
}

struct Challenge {
    realm: Realm,
    nonce: String,
    opaque: Option<String>,
    algorithm: Algorithm,
    /// The algorithm as the server wrote it, if it did.
    algorithm_name: Option<String>,
    per_session: bool,
    qop: Option<&'static str>,
    stale: bool,
}

/// Weakest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Algorithm {
    Md5,
    Sha256,
    Sha512_256,
}

impl Credentials {
    pub fn new(user: String, password: Secret) -> Self {
        Self {
            user,
            password,
            sessions: Vec::new(),
        }
    }

    /// Takes up the challenges of a 401 or 407, and says whether to send the request again.
    /// `answered` holds the realms that have challenged this request before: unless its nonce
    /// was stale, such a realm has refused the password, which is not offered to it again unasked.
    pub fn challenged(&mut self, response: &Message, answered: &mut Vec<Realm>) -> bool {
        let of = |name, proxy| {
            let values = response.headers.all(name);
            values.filter_map(move |value| Challenge::parse(value, proxy))
        };
        let mut challenges: Vec<_> = of("WWW-Authenticate", false)
            .chain(of("Proxy-Authenticate", true))
            .collect();
        challenges.sort_by_key(|challenge| std::cmp::Reverse(challenge.algorithm));

        let mut taken: Vec<Realm> = Vec::new();
        for challenge in challenges {
            if taken.contains(&challenge.realm) || taken.len() == MAX_REALMS {
                continue;
            }
            if answered.contains(&challenge.realm) && !challenge.stale {
                self.sessions
                    .retain(|session| session.challenge.realm != challenge.realm);
                return false;
            }
            taken.push(challenge.realm.clone());
            self.remember(challenge, response.method() == "REGISTER");
        }
        answered.extend_from_slice(&taken);
        !taken.is_empty()
    }

    /// Drops every nonce, and says whether there was one.
    pub fn forget(&mut self) -> bool {
        !std::mem::take(&mut self.sessions).is_empty()
    }

    /// Adds an answer to each known challenge that concerns this request.
    pub fn sign(&mut self, request: &mut Message) {
        let registering = request.method() == "REGISTER";
        for session in self
            .sessions
            .iter_mut()
            .filter(|session| session.concerns(registering))
        {
            session.count = session.count.wrapping_add(1);
            let value = session.answer(&self.user, &self.password, request, &random_token());
            let proxy = session.challenge.realm.proxy;
            request.headers.push(
                if proxy {
                    "Proxy-Authorization"
                } else {
                    "Authorization"
                },
                value,
            );
        }
    }

    fn remember(&mut self, challenge: Challenge, from_registrar: bool) {
        let earlier = self.sessions.iter().position(|session| {
            session.challenge.realm == challenge.realm && session.concerns(from_registrar)
        });
        let earlier = earlier.map(|index| self.sessions.remove(index));
        let same_nonce = earlier.filter(|earlier| earlier.challenge.nonce == challenge.nonce);
        let count = same_nonce.map_or(0, |earlier| earlier.count);
        self.sessions.insert(
            0,
            Session {
                challenge,
                from_registrar,
                count,
            },
        );
        self.sessions.truncate(MAX_REALMS);
    }
}

impl Session {
    fn concerns(&self, registering: bool) -> bool {
        self.challenge.realm.proxy || self.from_registrar == registering
    }

    fn answer(&self, user: &str, password: &Secret, request: &Message, cnonce: &str) -> String {
        let Challenge {
            realm,
            nonce,
            algorithm,
            qop,
            ..
        } = &self.challenge;
        let (method, uri) = (request.method(), request.uri());
        let count = format!("{:08x}", self.count);

        let mut secret = algorithm.hash_fields(&[user, &realm.name, password.expose()]);
        if self.challenge.per_session {
            secret = algorithm.hash_fields(&[&secret, nonce, cnonce]);
        }
        let target = match qop {
            Some("auth-int") => {
                algorithm.hash_fields(&[method, uri, &algorithm.hash(&request.body)])
            }
            _ => algorithm.hash_fields(&[method, uri]),
        };
        let response = match qop {
            Some(qop) => algorithm.hash_fields(&[&secret, nonce, &count, cnonce, qop, &target]),
            None => algorithm.hash_fields(&[&secret, nonce, &target]),
        };

        let mut value = format!(
            "Digest username={}, realm={}, nonce={}, uri={}, response={}",
            quote(user),
            quote(&realm.name),
            quote(nonce),
            quote(uri),
            quote(&response)
        );
        if let Some(name) = &self.challenge.algorithm_name {
            value += &format!(", algorithm={name}");
        }
        if let Some(qop) = qop {
            value += &format!(", qop={qop}, nc={count}, cnonce=\"{cnonce}\"");
        }
        if let Some(opaque) = &self.challenge.opaque {
            value += &format!(", opaque={}", quote(opaque));
        }
        value
    }
}

impl Challenge {
    /// `None` for a challenge that cannot be answered.
    fn parse(value: &str, proxy: bool) -> Option<Self> {
        let (scheme, parameters) = value.split_once([' ', '\t'])?;
        if !scheme.eq_ignore_ascii_case("Digest") {
            return None;
        }
        let get =
            |name| header::find_named(header::split(parameters, b','), name).map(header::unquote);
        let algorithm_name = get("algorithm");
        let name = algorithm_name
            .as_deref()
            .unwrap_or("MD5")
            .to_ascii_uppercase();
        let algorithm = match name.strip_suffix("-SESS").unwrap_or(&name) {
            "MD5" => Algorithm::Md5,
            "SHA-256" => Algorithm::Sha256,
            "SHA-512-256" => Algorithm::Sha512_256,
            _ => return None,
        };
        let qop = match get("qop") {
            Some(offered) => Some(["auth", "auth-int"].into_iter().find(|qop| {
                header::split(&offered, b',').any(|item| item.eq_ignore_ascii_case(qop))
            })?),
            None => None,
        };
        Some(Self {
            realm: Realm {
                proxy,
                name: get("realm")?,
            },
            nonce: get("nonce")?,
            opaque: get("opaque"),
            algorithm,
            algorithm_name,
            per_session: name.ends_with("-SESS"),
            qop,
            stale: get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true")),
        })
    }
}

impl Algorithm {
    fn hash_fields(self, fields: &[&str]) -> Zeroizing<String> {
        Zeroizing::new(self.hash(Zeroizing::new(fields.join(":")).as_bytes()))
    }

    fn hash(self, data: &[u8]) -> String {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        match self {
            Self::Md5 => hex(&Md5::digest(data)),
            Self::Sha256 => hex(ring::digest::digest(&ring::digest::SHA256, data).as_ref()),
            Self::Sha512_256 => hex(ring::digest::digest(&ring::digest::SHA512_256, data).as_ref()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(challenge: &str, password: &str, cnonce: &str, count: u32) -> String {
        let challenge = Challenge::parse(challenge, false).unwrap();
        let session = Session {
            challenge,
            from_registrar: false,
            count,
        };
        let request = Message::request("GET", "/dir/index.html");
        session.answer("Mufasa", &password.into(), &request, cnonce)
    }

    #[test]
    fn digest_matches_the_examples_of_rfc_7616() {
        for (algorithm, response) in [
            ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
            (
                "SHA-256",
                "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1",
            ),
        ] {
            let challenge = format!(
                "Digest realm=\"http-auth@example.org\", qop=\"auth, auth-int\", \
                 algorithm={algorithm}, nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\""
            );
            let cnonce = "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ";
            let value = answer(&challenge, "Circle of Life", cnonce, 1);
            assert!(
                value.contains(&format!("response=\"{response}\"")),
                "{value}"
            );
        }
    }

    #[test]
    fn digest_matches_rfc_2617_and_rfc_2069() {
        let plain =
            "Digest realm=\"testrealm@host.com\",nonce=\"dcd98b7102dd2f0e8b11d0f600bfb0c093\"";
        let value = answer(
            &format!("{plain},qop=\"auth,auth-int\""),
            "Circle Of Life",
            "0a4f113b",
            1,
        );
        assert!(
            value.contains("6629fae49393a05397450978507c4ef1"),
            "{value}"
        );
        // As corrected by the erratum to RFC 2069.
        let value = answer(plain, "CircleOfLife", "unused", 1);
        assert!(
            value.ends_with("response=\"1949323746fe6a43ef61f9606e7febea\""),
            "{value}"
        );
    }

    #[test]
    fn the_nonce_count_is_hexadecimal() {
        let value = answer(
            "Digest realm=r, nonce=n, qop=auth, opaque=\"o\\\"\"",
            "p",
            "c",
            26,
        );
        assert!(
            value.ends_with("nc=0000001a, cnonce=\"c\", opaque=\"o\\\"\""),
            "{value}"
        );
    }

    #[test]
    fn the_strongest_known_algorithm_is_answered() {
        let mut response = Message::response(&Message::request("INVITE", "sip:a"), 407, "t");
        for algorithm in ["AKAv1-MD5", "MD5", "sha-256"] {
            let challenge = format!("Digest realm=r, nonce=n, algorithm={algorithm}");
            response.headers.push("Proxy-Authenticate", challenge);
        }
        let mut credentials = Credentials::new("u".into(), "p".into());
        assert!(credentials.challenged(&response, &mut Vec::new()));
        let mut request = Message::request("BYE", "sip:a");
        credentials.sign(&mut request);
        let answers: Vec<_> = request.headers.all("Proxy-Authorization").collect();
        assert!(matches!(answers[..], [only] if only.ends_with("algorithm=sha-256")));
    }
}
