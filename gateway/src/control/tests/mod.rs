//! Scenarios and generated histories, in which a train's and a trackside's `Control` meet in [`sim`].

mod bindings;
mod coverage;
mod crossing;
mod identities;
mod location;
mod moves;
mod one_radio;
mod property;
mod sessions;
mod sim;
