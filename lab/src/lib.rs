//! Two simulated railway networks and a train, each host in a network namespace of its own.
//!
//! The library exists for `frmcs-lab` and the project's tests; it is not a stable interface.

// The simulated networks.
pub mod domain;

// The train and its radios.
pub mod gnss;
pub mod link;
pub mod module;
mod pty;

// The lab itself.
pub mod demo;
pub mod directory;
pub mod handle;
pub mod namespace;
pub mod options;
pub mod plan;
pub mod play;
mod provision;
pub mod remote;
pub mod socket;
pub mod supervisor;
pub mod up;
pub mod wait;
