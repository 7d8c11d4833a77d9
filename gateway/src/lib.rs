//! An On-Board FRMCS gateway.

pub mod control;
pub mod host;
pub mod user_plane;
