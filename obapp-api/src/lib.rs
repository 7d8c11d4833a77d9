//! OBapp, the interface between a railway application and its FRMCS gateway: the wire types, the
//! OpenAPI document and an async client.
//!
//! Reading is liberal. Unknown fields are ignored, enum values are read in any letter case, and
//! an event or a cause that this version does not know is kept, not refused.
//!
//! An application starts with [`Client`].
//!
//! The implementations of `utoipa`'s traits serve [`openapi()`] alone, and any release may move to
//! another version of that crate.

#![warn(missing_docs)]

#[macro_use]
mod words;

mod address;
mod client;
mod error;
mod event;
mod extension;
mod ids;
mod location;
mod openapi;
mod operation;
mod registration;
mod session;

pub use client::{Binding, Client, ClientError, Events, Transport};
pub use error::*;
pub use event::*;
pub use extension::*;
pub use ids::*;
pub use location::*;
pub use openapi::openapi;
pub use registration::*;
pub use session::*;

/// The version of OBapp that this crate describes.
pub const VERSION: &str = "1.0";

/// The end of the railway that a gateway serves. Both serve the same API.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// In the train.
    #[default]
    Onboard,
    /// On the ground.
    Trackside,
}

impl Role {
    /// The first segment of every path: `/obapp` or `/tsapp`.
    pub fn root(self) -> &'static str {
        match self {
            Self::Onboard => "/obapp",
            Self::Trackside => "/tsapp",
        }
    }
}

#[cfg(fuzzing)]
pub use client::sse::events;
