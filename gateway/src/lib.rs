//! An On-Board FRMCS gateway.

pub mod host;
pub mod user_plane;
