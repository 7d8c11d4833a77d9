//! One radio of the train: an emulated 5G module or a fixed link, and its admin socket.

mod at;
mod modem;
mod port;
mod spec;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::IpNet;
use serde_json::{Value, json};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Mutex, Notify, broadcast};
use tokio::task::JoinSet;
use tokio::time::sleep;

pub use spec::{Conditions, Cure, ModemSpec, Network, Request, Spec};

use self::modem::Modem;
use crate::link::{Gate, Impairment, Interfaces, Link};
use crate::pty::Pty;
use crate::socket;

/// Lets the host read the OK to its reset command: closing a pty discards what is unread.
const RESET_NOTICE: Duration = Duration::from_millis(100);
const RESET_ABSENCE: Duration = Duration::from_millis(300);
/// A port that falls further behind misses the oldest lines.
const UNSOLICITED_BACKLOG: usize = 256;
const MAX_PORTS: usize = 8;

/// Runs the radio in the current network namespace, until an error.
pub async fn run(spec: Spec) -> Result<()> {
    let radio = Radio::new(&spec).await?;
    let reset_wanted = radio.reset_wanted.clone();
    let mut module = Module {
        radio: Arc::new(Mutex::new(radio)),
        link_to_port: spec.modem.as_ref().map(|modem| modem.port.clone()),
        ports: JoinSet::new(),
        device: None,
    };
    if spec.modem.is_some() {
        module.plug_in(Pty::open()?).await?;
    }
    let at_socket = spec.modem.and_then(|modem| modem.socket);
    let at_socket = at_socket.as_deref().map(bind).transpose()?;
    let mut requests = socket::listen(&spec.admin_socket)?;
    loop {
        tokio::select! {
            request = requests.recv() => {
                let (request, reply) = request.context("the admin socket has closed")?;
                reply.send(module.administer(request).await);
            }
            () = reset_wanted.notified() => {
                sleep(RESET_NOTICE).await;
                module.reset().await?;
            }
            Some(stream) = accept(at_socket.as_ref()), if module.ports.len() < MAX_PORTS => {
                module.ports.spawn(port::serve(stream, module.radio.clone()));
            }
            Some(_) = module.ports.join_next() => {}
        }
    }
}

type Shared = Arc<Mutex<Radio>>;

struct Module {
    radio: Shared,
    link_to_port: Option<PathBuf>,
    device: Option<PathBuf>,
    ports: JoinSet<Result<()>>,
}

/// What the ports and the admin socket act on, one at a time.
struct Radio {
    /// A fixed radio has one too, with no network and no port, to hold its conditions.
    modem: Modem,
    is_fixed: bool,
    link: Link,
    started: Instant,
    unsolicited: broadcast::Sender<String>,
    reset_wanted: Arc<Notify>,
}

impl Module {
    async fn administer(&mut self, request: Request) -> Result<Value> {
        if matches!(request, Request::Reset) {
            self.reset().await?;
        }
        let mut radio = self.radio.lock().await;
        match request {
            Request::State | Request::Reset => {}
            Request::Set(changes) => {
                let conditions = radio.modem.conditions.with(changes)?;
                radio.set_conditions(conditions).await?;
            }
            Request::Link(impairment) => radio.impair(impairment).await?,
            Request::DropBearer => radio.modem.end_bearer("NW"),
        }
        radio.take_effect().await?;
        let mut state = if radio.is_fixed {
            json!({})
        } else {
            radio.modem.state()
        };
        state["device"] = json!(self.device);
        state["conditions"] = json!(radio.modem.conditions);
        state["link"] = json!(radio.link.impairment());
        state["air"] = radio.link.counters().await?;
        Ok(state)
    }

    async fn reset(&mut self) -> Result<()> {
        let link = self
            .link_to_port
            .as_ref()
            .context("a fixed radio has no module to reset")?;
        // Made while the old one is still open, so that its name differs.
        let pty = Pty::open()?;
        {
            let mut radio = self.radio.lock().await;
            let _ = std::fs::remove_file(link);
            self.ports.shutdown().await;
            radio.modem.reset();
            radio.take_effect().await?;
        }
        sleep(RESET_ABSENCE).await;
        self.plug_in(pty).await
    }

    async fn plug_in(&mut self, pty: Pty) -> Result<()> {
        self.radio.lock().await.started = Instant::now();
        if let Some(link) = &self.link_to_port {
            pty.publish(link)?;
        }
        tracing::info!(device = %pty.device.display(), "the AT port has appeared");
        self.device = Some(pty.device.clone());
        self.ports.spawn(pty.serve(self.radio.clone()));
        Ok(())
    }
}

/// The next program to open a terminal gets this one's device name.
impl Drop for Module {
    fn drop(&mut self) {
        if let Some(link) = &self.link_to_port {
            let _ = std::fs::remove_file(link);
        }
    }
}

impl Radio {
    async fn new(spec: &Spec) -> Result<Self> {
        let networks: Vec<_> = spec.modem.iter().flat_map(|m| m.networks.clone()).collect();
        let interfaces = Interfaces {
            train: spec.train_interface.clone(),
            core: spec.core_interface.clone(),
        };
        let link = Link::new(interfaces).await?;
        let pools = networks.iter().flat_map(|network| &network.pools);
        let router = |pool: &IpNet| IpNet::new_assert(spec::host(pool, 1), pool.prefix_len());
        link.serve(pools.map(router)).await?;
        let mut radio = Self {
            modem: Modem::new(networks, spec.conditions.clone()),
            is_fixed: spec.modem.is_none(),
            link,
            started: Instant::now(),
            unsolicited: broadcast::Sender::new(UNSOLICITED_BACKLOG),
            reset_wanted: Arc::default(),
        };
        radio.set_conditions(spec.conditions.clone()).await?;
        radio.take_effect().await?;
        Ok(radio)
    }

    async fn set_conditions(&mut self, conditions: Conditions) -> Result<()> {
        conditions.check(&self.modem.networks)?;
        self.link.set_mtu(conditions.mtu).await?;
        if !conditions.addresses.is_empty() {
            self.link.route_to_train(&conditions.addresses).await?;
        }
        self.modem.set_conditions(conditions);
        Ok(())
    }

    async fn impair(&mut self, impairment: Impairment) -> Result<()> {
        self.link.impair(impairment).await?;
        self.modem.set_out_of_range(impairment.down);
        if self.is_fixed {
            self.link.set_carrier(!impairment.down).await?;
        }
        Ok(())
    }

    /// The data interface follows first, so that what the host is told is already true.
    async fn take_effect(&mut self) -> Result<()> {
        let gate = match self.is_fixed {
            true if self.modem.conditions.silent => Gate::Closed,
            true => Gate::Open,
            false => self.modem.gate(),
        };
        self.link.set_gate(gate).await?;
        for line in self.modem.take_unsolicited() {
            tracing::info!(line, "unsolicited");
            // With no port open there is nobody to tell.
            let _ = self.unsolicited.send(line);
        }
        Ok(())
    }
}

fn bind(path: &Path) -> Result<UnixListener> {
    let _ = std::fs::remove_file(path);
    UnixListener::bind(path).with_context(|| format!("cannot bind {}", path.display()))
}

async fn accept(listener: Option<&UnixListener>) -> Option<UnixStream> {
    Some(listener?.accept().await.ok()?.0)
}
