//! A 3GPP MCData client for IP connectivity (TS 24.282 clause 20), as FRMCS uses it.
//!
//! A [`Client`] logs one user in, registers, gets service authorisation, holds functional aliases,
//! and places and takes calls. It does the signalling only: the caller owns the UDP socket that
//! carries a call's GRE packets.
//!
//! ```no_run
//! use mcx_client::{
//!     CallId, Client, ClientConfig, Domain, Event, IdentityProvider, Offer, Path, Status, Target,
//!     Trust,
//! };
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let trust = Trust::from_pem(&std::fs::read("home-ca.pem")?)?;
//! let idms = IdentityProvider::new("https://idms.home.example", trust.clone());
//! let mut domain = Domain::new("home.example", trust, idms);
//! domain.pcscf.push("sip.home.example:5060".parse()?);
//! let config = ClientConfig::new("etcs-1@home.example".parse()?, "password".into(), domain);
//! let tunnel = std::net::UdpSocket::bind("[fd00:10:100::2]:0")?;
//!
//! let (client, mut events) = Client::start(config);
//! client.activate("sip:train.4711@home.example".parse()?, false)?;
//! client.set_path(Some(Path::default()))?;
//!
//! while let Some(event) = events.recv().await {
//!     match event {
//!         Event::Status(Status::Ready { .. }) => {
//!             let rbc = Target::Alias("sip:rbc-a@home.example".parse()?);
//!             client.call(CallId::next(), Offer::new(rbc, 110400, tunnel.local_addr()?))?;
//!         }
//!         Event::Answered { peer, .. } => tunnel.connect(peer.address)?,
//!         Event::Failed { .. } | Event::Ended { .. } => client.stop(),
//!         _ => {}
//!     }
//! }
//! # Ok(())
//! # }
//! ```
//!
//! Later releases add variants to the enums, and fields to the structs, that are marked
//! `non_exhaustive`. The variants of [`Event`] and [`Status`] keep their fields, so that a test
//! can play a client.

#![warn(missing_docs)]

mod agent;
mod body;
mod call;
mod client;
mod config;
mod driver;
mod event;
mod flow;
mod identity;
mod ids;
mod nesting;
mod net;
mod observe;
mod secret;
mod sip;
#[cfg(test)]
mod tests;

pub use call::{
    Addresses, Answer, CallEnd, CallFailure, CallId, FailureKind, MediaPeer, Offer, Party,
    Rejection, SessionMark, Target,
};
pub use client::{Client, CommandError, Events};
pub use config::{ClientConfig, ClientId, Domain, InvalidClientId, Timers, Transport};
pub use event::{AliasState, Event, Query, QueryAnswer, QueryId, Status, Step};
pub use identity::{IdentityError, IdentityProvider};
pub use ids::{FunctionalAlias, IdError, McId, McdataId};
pub use net::{Endpoint, EndpointError, Host, Path, Trust, TrustError};
pub use observe::{Observation, Observer};
pub use secret::Secret;
#[cfg(fuzzing)]
pub use {
    body::fuzzing::{sdp, xml},
    identity::fuzzing::login,
    sip::fuzzing::{multipart, sip},
};
