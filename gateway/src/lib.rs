//! An On-Board FRMCS gateway.

mod atomic_file;
mod certificates;
pub mod config;
pub mod control;
pub mod host;
pub mod location;
pub mod naming;
pub mod obapp;
pub mod ops;
mod priority;
pub mod radio;
pub mod recorder;
pub mod runtime;
pub mod user_plane;
