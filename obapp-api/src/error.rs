//! The body of every refusal.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A request that the gateway refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{status} {cause}: {detail}")]
#[non_exhaustive]
pub struct ApiError {
    /// The HTTP status, which is also the JSON-RPC code. It travels outside the body.
    #[serde(skip)]
    pub status: u16,
    /// The path, or the WebSocket method, that was asked for.
    pub resource: String,
    /// What a program can act on.
    pub cause: ErrorCause,
    /// What is wrong and how to mend it, for a person.
    pub detail: String,
}

impl ApiError {
    /// An error with the status that goes with `cause`, and no `resource` yet.
    pub fn new(cause: ErrorCause, detail: impl Into<String>) -> Self {
        Self {
            status: cause.status(),
            resource: String::new(),
            cause,
            detail: detail.into(),
        }
    }
}

words! {
    open
    /// Why a request was refused.
    pub ErrorCause {
        /// 400: the request cannot be read, or a value in it is wrong.
        IllFormedRequest = "ILL_FORMED_REQUEST",
        /// 401: there is no such registration. Register again.
        Unregistered = "UNREGISTERED",
        /// 403: this application may not do that.
        Unauthorized = "UNAUTHORIZED",
        /// 403: the gateway does not know the category, or not for this application.
        UnknownAppCategory = "UNAUTH_UNKNOWN_APP_CATEGORY",
        /// 404: there is no such route, session or subscription.
        NotFound = "NOT_FOUND",
        /// 405: the route does not take this HTTP method.
        MethodNotAllowed = "METHOD_NOT_ALLOWED",
        /// 408: the body did not arrive in time.
        RequestTimeout = "REQUEST_TIMEOUT",
        /// 409: the request does not fit the present state.
        Conflict = "CONFLICT",
        /// 413: the body is over the size limit.
        PayloadTooLarge = "PAYLOAD_TOO_LARGE",
        /// 429: a limit on requests, connections, sessions or subscriptions is reached.
        TooManyRequests = "TOO_MANY_REQUESTS",
        /// 503: the gateway or the network cannot answer now. Try again.
        Unavailable = "UNAVAILABLE",
    }
}

impl ErrorCause {
    fn status(&self) -> u16 {
        match self {
            Self::IllFormedRequest => 400,
            Self::Unregistered => 401,
            Self::Unauthorized | Self::UnknownAppCategory => 403,
            Self::NotFound => 404,
            Self::MethodNotAllowed => 405,
            Self::RequestTimeout => 408,
            Self::Conflict => 409,
            Self::PayloadTooLarge => 413,
            Self::TooManyRequests => 429,
            Self::Unavailable => 503,
            Self::Unknown(_) => 500,
        }
    }
}
