//! One simulated railway service domain: DNS, IdMS, SIP core and MCData server.

pub mod admin;
pub mod dns;
#[allow(dead_code)]
mod jwt;
mod spec;

pub use jwt::{PublicKey, SigningKey};
pub use spec::{Algorithm, AliasMode, AliasRule, Partner, Ports, Settings, Spec, User, UserKind};

/// Serves the domain until the process ends.
pub async fn run(spec: Spec) -> anyhow::Result<()> {
    let dns = dns::Server::bind(&spec.addresses, spec.ports.dns, spec.dns).await?;
    dns.run().await
}
