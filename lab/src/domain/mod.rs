//! One simulated railway service domain: DNS, IdMS, SIP core and MCData server.

pub mod dns;
mod idms;
mod jwt;
mod listen;
mod media;
mod recent;
mod server;
pub(crate) mod sip;
mod spec;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::Value;
use tokio::sync::mpsc;

use crate::socket::{self, Reply};
use idms::Idms;
pub use jwt::{PublicKey, SigningKey};
use server::Server;
use sip::transport::{Event, Sockets};
pub use spec::{Algorithm, AliasMode, AliasRule, Partner, Ports, Settings, Spec, User, UserKind};

/// The resolution of timers. No answer waits for it.
const TICK: Duration = Duration::from_millis(100);

/// Serves the domain until the process ends.
pub async fn run(spec: Spec) -> Result<()> {
    let spec = Arc::new(spec);
    let idms = Idms::new(spec.clone());
    let server = Server::new(spec.clone(), idms.clone(), Instant::now())?;
    let dns = dns::Server::bind(&spec.addresses, spec.ports.dns, spec.dns.clone()).await?;
    let _https = idms.listen().await?;
    let sockets = Sockets::bind(&spec, &listen::tls(&spec, &[])?).await?;
    let admin = socket::listen(&spec.admin_socket)?;
    tracing::info!("{} is ready", spec.sip_domain);
    tokio::try_join!(dns.run(), drive(server, sockets, admin))?;
    Ok(())
}

async fn drive(
    mut server: Server,
    mut sockets: Sockets,
    mut admin: mpsc::Receiver<(Value, Reply)>,
) -> Result<()> {
    let mut ticks = tokio::time::interval(TICK);
    loop {
        tokio::select! {
            event = sockets.next() => {
                server.handle(event.context("the SIP sockets have stopped")?, Instant::now());
            }
            Some((request, answer)) = admin.recv() => {
                answer.send(server.administer(request, Instant::now()));
            }
            _ = ticks.tick() => server.tick(Instant::now()),
        }
        while let outbox @ [_, ..] = &server.take_outbox()[..] {
            for (flow, message) in outbox {
                if !sockets.send(*flow, message).await {
                    server.handle(Event::Closed(*flow), Instant::now());
                }
            }
        }
    }
}

/// For tags, nonces and codes.
fn unique() -> String {
    format!("{:032x}", rand::random::<u128>())
}
