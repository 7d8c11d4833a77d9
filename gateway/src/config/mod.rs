//! The configuration file: one TOML document in an integrator's words.

mod model;
mod names;

pub use model::*;
pub use names::{AppName, DomainName, InvalidPlmn, Plmn, RadioName};
