//! From an MC ID and a password to an access token, at home or at a partner
//! (TS 24.482, TS 33.180 Annex B).

mod cookies;
mod error;
mod form;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod https;
mod id_token;
mod idms;
mod json;
mod login;
mod signature;
#[cfg(test)]
mod tests;
mod tokens;
mod url;

use std::time::Duration;

use tokio::time::{Instant, timeout};

pub use error::IdentityError;

use self::https::Https;
use self::idms::Idms;
use self::tokens::{Token, Tokens};
use self::url::Url;
use crate::ids::{McId, McdataId};
use crate::net::{Path, Trust};
use crate::observe::Observer;
use crate::secret::Secret;

const SCOPE: &str = "openid 3gpp:mc:data_service";
/// Before a single radio has switched, the partner may be out of reach, and the border is near.
const PARTNER_DISCOVERY_TIMEOUT: Duration = Duration::from_secs(3);

/// An identity management server (IdMS), and how this client is registered with it.
///
/// ID tokens are checked with the `jsonwebtoken` crate. A program that also signs with that crate
/// must install its `CryptoProvider` before the first login, or gets one that only verifies.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct IdentityProvider {
    /// The `https` URL below which its discovery document lies.
    pub issuer: String,
    /// The OAuth client ID.
    pub client_id: String,
    /// For a confidential client; sent with HTTP Basic authentication.
    pub client_secret: Option<Secret>,
    /// The registered redirect URI. Nothing is ever fetched from it.
    pub redirect_uri: String,
    /// The authorities that certify it.
    pub trust: Trust,
    /// What names it, as a partner, in a token exchange at home. The default is its token
    /// endpoint or, while its discovery document is out of reach, its issuer.
    pub resource: Option<String>,
}

/// One user's tokens, which outlive any path. Dropping a future of its methods is harmless.
pub struct Identity {
    home: Home,
    partner: Option<Partner>,
}

/// What the MCData server needs to authorise the user.
#[derive(Debug, Clone)]
pub struct Grant {
    pub access_token: Secret,
    pub mcdata_id: McdataId,
    /// The user's ID at home, when the grant is a partner's.
    pub primary_mcdata_id: Option<McdataId>,
    pub refresh_at: Instant,
    pub expires_at: Instant,
}

impl IdentityProvider {
    /// A provider with the client ID `frmcs-gateway`, no client secret and the redirect URI
    /// `https://frmcs-gateway.invalid/callback`.
    pub fn new(issuer: impl Into<String>, trust: Trust) -> Self {
        Self {
            issuer: issuer.into(),
            client_id: "frmcs-gateway".into(),
            client_secret: None,
            redirect_uri: "https://frmcs-gateway.invalid/callback".into(),
            trust,
            resource: None,
        }
    }

    /// Finds the mistakes that show without asking the server.
    pub fn check(&self) -> Result<(), IdentityError> {
        Url::parse(&self.issuer)?;
        let mistake = if self.issuer.contains(['?', '#']) {
            "an issuer has no query or fragment"
        } else if self.client_id.is_empty() {
            "the client ID is empty"
        } else if !self.redirect_uri.contains(':') || self.redirect_uri.contains('#') {
            "the redirect URI must be absolute and have no fragment"
        } else {
            return Ok(());
        };
        Err(IdentityError::invalid(mistake))
    }

    fn is_issuer(&self, name: &str) -> bool {
        name.trim_end_matches('/') == self.issuer.trim_end_matches('/')
    }
}

impl Identity {
    pub fn new(
        mc_id: McId,
        password: Secret,
        home: IdentityProvider,
        partner: Option<IdentityProvider>,
    ) -> Self {
        Self {
            home: Home {
                user: User { mc_id, password },
                account: Account::new(home),
            },
            partner: partner.map(|provider| Partner {
                account: Account::new(provider),
                introduction: None,
                primary_mcdata_id: None,
            }),
        }
    }

    pub fn observed_by(mut self, observer: Option<&Observer>) -> Self {
        self.home.account.observer = observer.cloned();
        if let Some(partner) = &mut self.partner {
            partner.account.observer = observer.cloned();
        }
        self
    }

    /// Does all that needs only the home IdMS.
    pub async fn prepare(&mut self, path: &Path) -> Result<(), IdentityError> {
        let mut to_home = self.home.account.connect(path);
        match &mut self.partner {
            None => self.home.tokens(&mut to_home).await.map(drop),
            Some(partner) if partner.account.fresh_tokens().is_some() => Ok(()),
            Some(partner) if partner.fresh_introduction().is_some() => Ok(()),
            Some(partner) => {
                let mut to_partner = partner.account.connect(path);
                let introduced = partner.introduce(&mut self.home, &mut to_home, &mut to_partner);
                introduced.await.map(drop)
            }
        }
    }

    /// The cached grant until its `refresh_at`; then a refreshed one, or else one from the start.
    pub async fn grant(&mut self, path: &Path) -> Result<Grant, IdentityError> {
        let (tokens, primary_mcdata_id) = match &mut self.partner {
            None => (
                self.home
                    .tokens(&mut self.home.account.connect(path))
                    .await?,
                None,
            ),
            Some(partner) => {
                let tokens = partner.tokens(&mut self.home, path).await?;
                (tokens, partner.primary_mcdata_id.clone())
            }
        };
        Ok(Grant {
            access_token: tokens.access.value,
            mcdata_id: tokens.mcdata_id,
            primary_mcdata_id,
            refresh_at: tokens.access.refresh_at,
            expires_at: tokens.access.expires_at,
        })
    }

    /// Forgets the grant, because the MCData server did not accept it.
    pub fn invalidate(&mut self) {
        match &mut self.partner {
            None => self.home.account.tokens = None,
            Some(partner) => partner.account.tokens = None,
        }
    }
}

struct User {
    mc_id: McId,
    password: Secret,
}

/// The user's standing with one IdMS.
struct Account {
    idms: Idms,
    tokens: Option<Tokens>,
    observer: Option<Observer>,
}

struct Home {
    user: User,
    account: Account,
}

struct Partner {
    account: Account,
    /// The security token from home, until the partner has seen it.
    introduction: Option<Token>,
    primary_mcdata_id: Option<McdataId>,
}

impl Account {
    fn new(provider: IdentityProvider) -> Self {
        Self {
            idms: Idms::new(provider),
            tokens: None,
            observer: None,
        }
    }

    fn connect(&self, path: &Path) -> Https {
        Https::new(path, &self.idms.provider.trust, self.observer.clone())
    }

    fn fresh_tokens(&self) -> Option<&Tokens> {
        self.tokens
            .as_ref()
            .filter(|tokens| tokens.access.is_fresh())
    }

    /// `None` if the user has to start again.
    async fn renewed(&mut self, https: &mut Https) -> Result<Option<Tokens>, IdentityError> {
        if self.fresh_tokens().is_none() {
            self.tokens = match &self.tokens {
                Some(
                    old @ Tokens {
                        refresh_token: Some(token),
                        ..
                    },
                ) => unless_stale(self.idms.refresh(https, token, old).await)?,
                _ => None,
            };
        }
        Ok(self.tokens.clone())
    }
}

impl Home {
    async fn tokens(&mut self, https: &mut Https) -> Result<Tokens, IdentityError> {
        if let Some(tokens) = self.account.renewed(https).await? {
            return Ok(tokens);
        }
        let tokens = self.account.idms.log_in(https, &self.user).await?;
        Ok(self.account.tokens.insert(tokens).clone())
    }
}

impl Partner {
    async fn tokens(&mut self, home: &mut Home, path: &Path) -> Result<Tokens, IdentityError> {
        let mut https = self.account.connect(path);
        if let Some(tokens) = self.account.renewed(&mut https).await? {
            return Ok(tokens);
        }
        if let Some(prepared) = self.fresh_introduction().cloned()
            && let Some(tokens) = unless_stale(self.redeem(&mut https, &prepared).await)?
        {
            return Ok(tokens);
        }
        let mut to_home = home.account.connect(path);
        let introduction = self.introduce(home, &mut to_home, &mut https).await?;
        self.redeem(&mut https, &introduction).await
    }

    fn fresh_introduction(&self) -> Option<&Token> {
        self.introduction.as_ref().filter(|token| token.is_fresh())
    }

    async fn introduce(
        &mut self,
        home: &mut Home,
        to_home: &mut Https,
        to_partner: &mut Https,
    ) -> Result<Token, IdentityError> {
        let may_be_stale = home.account.fresh_tokens().is_some();
        let (tokens, resource) = tokio::join!(home.tokens(to_home), self.resource(to_partner));
        let mut tokens = tokens?;
        let outcome = home
            .account
            .idms
            .exchange(to_home, &tokens.access.value, &resource)
            .await;
        let introduction = match outcome {
            Err(error) if may_be_stale && calls_for_new_start(&error) => {
                home.account.tokens = None;
                tokens = home.tokens(to_home).await?;
                home.account
                    .idms
                    .exchange(to_home, &tokens.access.value, &resource)
                    .await?
            }
            outcome => outcome?,
        };
        self.primary_mcdata_id = Some(tokens.mcdata_id);
        Ok(self.introduction.insert(introduction).clone())
    }

    async fn resource(&mut self, https: &mut Https) -> String {
        let idms = &mut self.account.idms;
        if let Some(configured) = &idms.provider.resource {
            return configured.clone();
        }
        match timeout(PARTNER_DISCOVERY_TIMEOUT, idms.token_endpoint(https)).await {
            Ok(Ok(token_endpoint)) => token_endpoint,
            _ => idms.provider.issuer.clone(),
        }
    }

    async fn redeem(&mut self, https: &mut Https, token: &Token) -> Result<Tokens, IdentityError> {
        let outcome = self.account.idms.redeem(https, &token.value).await;
        // A partner may take each assertion only once (RFC 7523 clause 3).
        if outcome.as_ref().err().is_none_or(IdentityError::is_refused) {
            self.introduction = None;
        }
        Ok(self.account.tokens.insert(outcome?).clone())
    }
}

/// A kept token may have been revoked, or forgotten by a server that restarted.
fn calls_for_new_start(error: &IdentityError) -> bool {
    error.is_refused() && error.retry_after().is_none()
}

fn unless_stale<T>(outcome: Result<T, IdentityError>) -> Result<Option<T>, IdentityError> {
    match outcome {
        Err(error) if calls_for_new_start(&error) => {
            tracing::debug!(%error, "a kept token was not accepted; starting again");
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}
