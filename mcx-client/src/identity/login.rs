//! The authorisation request and the login pages behind it (TS 24.482 clause 6.2.1).

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use http::header::{COOKIE, LOCATION};
use ring::digest::{SHA256, digest};

use super::cookies::Cookies;
use super::error::{IdentityError, IdentityErrorKind, oauth_refusal};
use super::form::Form;
use super::https::{Https, Reply, Request};
use super::url::{Url, encode_form, split_query};
use super::{IdentityProvider, SCOPE, User};
use crate::secret::Secret;

const MAX_PAGES: usize = 12;

/// What a finished login hands to the token request.
pub(super) struct Authorisation {
    pub code: Secret,
    pub code_verifier: Secret,
    pub nonce: String,
}

/// Plays the user's browser until the IdMS redirects to the client's redirect URI.
pub(super) async fn authorise(
    https: &mut Https,
    provider: &IdentityProvider,
    endpoint: &Url,
    user: &User,
) -> Result<Authorisation, IdentityError> {
    let (state, nonce, code_verifier) = (unguessable(), unguessable(), Secret::new(unguessable()));
    let challenge = digest(&SHA256, code_verifier.expose().as_bytes());
    // TS 33.180 clause B.4.2.2
    let parameters = encode_form(&[
        ("response_type", "code"),
        ("client_id", &provider.client_id),
        ("scope", SCOPE),
        ("redirect_uri", &provider.redirect_uri),
        ("state", &state),
        ("nonce", &nonce),
        ("acr_values", "3gpp:acr:password"),
        ("code_challenge", &BASE64_URL_SAFE_NO_PAD.encode(challenge)),
        ("code_challenge_method", "S256"),
    ]);
    let own_origins = [
        Url::parse(&provider.issuer)?.origin,
        endpoint.origin.clone(),
    ];
    let mut browser = Browser {
        provider,
        user,
        cookies: Cookies::default(),
        has_sent_password: false,
    };
    let mut request = browser.request(endpoint.with_parameters(&parameters), None);
    for _ in 0..MAX_PAGES {
        let reply = https.send(&request).await?;
        browser.cookies.store(&request.url, &reply);
        let location = reply
            .header(LOCATION)
            .filter(|_| reply.status.is_redirection());
        request = match location {
            Some(location) if browser.is_callback(location) => {
                return Ok(Authorisation {
                    code: browser.code_in(location, &state)?,
                    code_verifier,
                    nonce,
                });
            }
            Some(location) => {
                let keeps_method = matches!(reply.status.as_u16(), 307 | 308);
                browser.request(
                    request.url.join(location)?,
                    request.form.filter(|_| keeps_method),
                )
            }
            None => browser
                .answer_page(&request, &reply)
                .map_err(|error| error.with_retry_after(reply.retry_after()))?,
        };
        if !own_origins.contains(&request.url.origin) {
            let why = format!(
                "it leads to {}, which is not the IdMS's own origin",
                request.url
            );
            return Err(IdentityError::invalid(why));
        }
    }
    Err(IdentityError::invalid(format!(
        "it did not end within {MAX_PAGES} pages"
    )))
}

struct Browser<'a> {
    provider: &'a IdentityProvider,
    user: &'a User,
    cookies: Cookies,
    has_sent_password: bool,
}

impl Browser<'_> {
    fn request(&self, url: Url, form: Option<Secret>) -> Request {
        Request {
            credentials: self.cookies.header_for(&url).map(|value| (COOKIE, value)),
            url,
            form,
            accept: "text/html",
        }
    }

    /// The password is given once at most, since each wrong try brings the account nearer a lock.
    fn answer_page(&mut self, request: &Request, reply: &Reply) -> Result<Request, IdentityError> {
        let (url, status) = (&request.url, reply.status);
        let form = Form::find(&reply.body);
        let password_fields = form.as_ref().map_or(0, Form::password_fields);
        if self.has_sent_password && (password_fields == 1 || status.as_u16() == 401) {
            let why = format!("wrong password, or unknown MC ID {}", self.user.mc_id);
            return Err(IdentityError::new(IdentityErrorKind::WrongPassword, why));
        }
        if !status.is_success() {
            if let Some(error) = reply.oauth_error(&[&self.user.password]) {
                return Err(error);
            }
            let advice = match self.has_sent_password {
                true => "is the password right and the account open?",
                false => "are the client ID and redirect URI registered there?",
            };
            return Err(IdentityError::refused(format!(
                "{url} answered {status}; {advice}"
            )));
        }
        if password_fields > 1 {
            return Err(IdentityError::refused(
                "the IdMS wants a new password to be chosen",
            ));
        }
        let form =
            form.ok_or_else(|| IdentityError::invalid(format!("{url} has no login form")))?;
        self.has_sent_password |= password_fields == 1;
        let filled = form.fill(&self.user.mc_id, &self.user.password);
        Ok(self.request(url.join(&form.action)?, Some(filled)))
    }

    fn is_callback(&self, location: &str) -> bool {
        let target = |url| split_query(url).0.trim_end_matches('/');
        target(location) == target(&self.provider.redirect_uri)
    }

    fn code_in(&self, location: &str, state: &str) -> Result<Secret, IdentityError> {
        let query = split_query(location).1.unwrap_or_default();
        let parameters: BTreeMap<_, _> = form_urlencoded::parse(query.as_bytes()).collect();
        let parameter = |name: &str| parameters.get(name).map(|value| &**value);
        if let Some(error) = parameter("error") {
            let secrets = [&self.user.password];
            return Err(oauth_refusal(
                error,
                parameter("error_description"),
                &secrets,
            ));
        }
        let why = match (parameter("code"), parameter("iss")) {
            _ if parameter("state") != Some(state) => "the state of another request",
            // RFC 9207
            (_, Some(issuer)) if !self.provider.is_issuer(issuer) => "another issuer",
            (Some(code), _) => return Ok(code.into()),
            (None, _) => "no code",
        };
        Err(IdentityError::invalid(format!("the redirect has {why}")))
    }
}

fn unguessable() -> String {
    BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>())
}
