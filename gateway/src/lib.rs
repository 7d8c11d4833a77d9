//! An On-Board FRMCS gateway. The library exists for the `frmcs-gateway` program alone.

mod atomic_file;
mod beat;
mod certificates;
mod config;
mod control;
mod host;
mod location;
mod naming;
mod obapp;
mod ops;
mod priority;
mod radio;
mod recorder;
mod runtime;
mod user_plane;

#[doc(hidden)]
pub use ops::cli::main;
#[cfg(fuzzing)]
pub use {location::fuzzing::gnss, radio::fuzzing::at, user_plane::fuzzing::packets};
