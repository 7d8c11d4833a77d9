//! The MCData clients that `control` has started, each on tasks of its own.

use std::collections::HashMap;

use mcx_client::{Client, ClientConfig, Event};
use tokio::sync::mpsc;
use tracing::{debug, warn};

use crate::{
    control::{ClientKey, ClientOrder, Input},
    user_plane::UserPlane,
};

pub struct Clients {
    clients: HashMap<ClientKey, Client>,
    events: mpsc::Sender<(ClientKey, Event)>,
}

impl Clients {
    pub fn new(events: mpsc::Sender<(ClientKey, Event)>) -> Self {
        Self {
            clients: HashMap::new(),
            events,
        }
    }

    pub fn start(&mut self, key: ClientKey, config: ClientConfig) {
        let (client, mut events) = Client::start(config);
        self.clients.insert(key, client);
        let sender = self.events.clone();
        tokio::spawn(async move {
            loop {
                // A client whose task has died is replaced like one that has stopped.
                let event = events.recv().await.unwrap_or(Event::Stopped);
                let last = event == Event::Stopped;
                if sender.send((key, event)).await.is_err() || last {
                    return;
                }
            }
        });
    }

    pub fn note(&mut self, key: ClientKey, event: &Event) {
        if *event == Event::Stopped {
            self.clients.remove(&key);
        }
    }

    /// Returns the failure of a call or an acceptance, which `control` must know.
    pub fn order(&self, key: ClientKey, order: ClientOrder, plane: &UserPlane) -> Option<Input> {
        let client = self.clients.get(&key)?;
        let open = |leg, socket| {
            (plane.open_leg(leg, &socket))
                .map_err(|error| format!("cannot open a tunnel socket: {error}"))
        };
        let result = match order {
            ClientOrder::Call(call, leg, socket, mut offer) => {
                offer.link_mtu = Some(socket.link_mtu);
                let placed = open(leg, socket).and_then(|media| {
                    offer.media = media;
                    client.call(call, offer).map_err(|error| error.to_string())
                });
                return placed.err().map(|why| Input::LegFailed(call, why));
            }
            ClientOrder::Accept(call, leg, socket, mut answer) => {
                answer.link_mtu = Some(socket.link_mtu);
                let accepted = open(leg, socket).and_then(|media| {
                    answer.media = media;
                    client
                        .accept(call, answer)
                        .map_err(|error| error.to_string())
                });
                return accepted.err().map(|why| Input::LegFailed(call, why));
            }
            ClientOrder::SetPath(path) => client.set_path(path),
            ClientOrder::Prepare(path) => client.prepare(path),
            ClientOrder::SetAliases(aliases) => client.set_aliases(aliases),
            ClientOrder::Activate { alias, take_over } => client.activate(alias, take_over),
            ClientOrder::Deactivate(alias) => client.deactivate(alias),
            ClientOrder::Query(id, query) => client.query(id, query),
            ClientOrder::Reject(call, rejection, why) => client.reject(call, rejection, why),
            ClientOrder::HangUp(call) => client.hang_up(call),
            ClientOrder::Abandon(call) => client.abandon(call),
            ClientOrder::Stop => {
                client.stop();
                Ok(())
            }
        };
        match result {
            Ok(()) => {}
            Err(error @ mcx_client::CommandError::Stopped) => {
                debug!(%error, "order not carried out")
            }
            // It has missed an order, so `control` no longer knows its state.
            Err(error) => {
                warn!(%error, "a client does not keep up, and is replaced");
                client.stop();
            }
        }
        None
    }
}
