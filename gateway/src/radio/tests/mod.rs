//! Radios as the gateway runs them, against scripted modules in network namespaces of their own.

mod at;
mod dialogue;
mod liveness;
mod manager;
mod mock_manager;
mod module;
mod pin;
mod rig;
mod routing;
mod supervisor;
