//! A 3GPP MCData client for IP connectivity.

pub mod identity;
mod ids;
pub mod net;
mod secret;

pub use identity::{IdentityError, IdentityErrorKind, IdentityProvider};
pub use ids::{FunctionalAlias, IdError, McId, McdataId};
pub use net::{Endpoint, EndpointError, Host, Path, Trust, TrustError};
pub use secret::Secret;
