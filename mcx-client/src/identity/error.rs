//! Why there is no access token.

use std::time::Duration;

use crate::secret::Secret;

/// A mistake in an [`IdentityProvider`](crate::IdentityProvider), or a failed login. Its text holds
/// no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct IdentityError {
    kind: IdentityErrorKind,
    message: String,
    retry_after: Option<Duration>,
}

/// What went wrong, by who can put it right.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum IdentityErrorKind {
    /// The IdMS could not be reached, or is out of service for now.
    Unreachable,
    /// The IdMS did not accept the MC ID and password.
    WrongPassword,
    /// The IdMS understood the request and said no.
    Refused,
    /// A reply or a token is malformed or not to be trusted.
    Invalid,
    /// The local clock and that of the IdMS are too far apart to check a token.
    WrongClock,
}

impl IdentityError {
    #[cfg(test)]
    pub(super) fn kind(&self) -> IdentityErrorKind {
        self.kind
    }

    /// Whether the IdMS answered, so that trying again at once would end the same way.
    pub(crate) fn is_refused(&self) -> bool {
        self.kind != IdentityErrorKind::Unreachable
    }

    /// How long the IdMS asked to be left alone.
    pub(crate) fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    pub(super) fn new(kind: IdentityErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            retry_after: None,
        }
    }

    pub(super) fn unreachable(message: impl Into<String>) -> Self {
        Self::new(IdentityErrorKind::Unreachable, message)
    }

    pub(super) fn refused(message: impl Into<String>) -> Self {
        Self::new(IdentityErrorKind::Refused, message)
    }

    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Self::new(IdentityErrorKind::Invalid, message)
    }

    pub(super) fn with_retry_after(self, retry_after: Option<Duration>) -> Self {
        Self {
            retry_after,
            ..self
        }
    }

    /// Says which step failed, and at which server.
    pub(super) fn during(self, step: &str, issuer: &str) -> Self {
        let message = format!("{step} at {issuer}: {}", self.message);
        Self { message, ..self }
    }
}

/// A server's words, cut short and made fit for one line of a log.
pub(super) fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(200).collect::<String>())
}

/// An OAuth error (RFC 6749 clauses 4.1.2.1 and 5.2), less any secret that the server echoes.
pub(super) fn oauth_refusal(
    code: &str,
    description: Option<&str>,
    secrets: &[&Secret],
) -> IdentityError {
    let mut text = description.map_or(code.to_owned(), |more| format!("{code}: {more}"));
    for secret in secrets.iter().filter(|secret| !secret.expose().is_empty()) {
        text = text.replace(secret.expose(), "..");
    }
    let message = format!("the IdMS answered {}", quoted(&text));
    match code {
        "server_error" | "temporarily_unavailable" => IdentityError::unreachable(message),
        _ => IdentityError::refused(message),
    }
}
