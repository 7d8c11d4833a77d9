//! A 3GPP MCData client for IP connectivity.

mod call;
mod config;
mod event;
pub mod identity;
mod ids;
pub mod net;
mod secret;

pub use call::{
    Addresses, Answer, CallEnd, CallFailure, CallId, FailureKind, MediaPeer, Offer, Party,
    Rejection, SessionMark, Target,
};
pub use config::{ClientConfig, ClientId, Domain, InvalidClientId, Timers, Transport};
pub use event::{AliasState, Event, Query, QueryAnswer, QueryId, Status, Step};
pub use identity::{IdentityError, IdentityErrorKind, IdentityProvider};
pub use ids::{FunctionalAlias, IdError, McId, McdataId};
pub use net::{Endpoint, EndpointError, Host, Path, Trust, TrustError};
pub use secret::Secret;
