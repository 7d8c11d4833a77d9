//! What goes into `control`, and what comes out.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Instant, SystemTime},
};

use mcx_client::{CallId, ClientConfig, FunctionalAlias, Offer, Path, Query, QueryId, Rejection};
use obapp_api::{DynamicId, Event, SessionId};

use super::{
    Note, Saved,
    api::{Answer, Operation, Request},
};
use crate::{
    config::{Config, Plmn, RadioName},
    host::Forwarding,
    location::Fix,
    naming::TrainField,
    radio::{RadioStatus, Watch},
    user_plane::{Flow, LegId, LegSocket, Peer, SessionKey},
};

#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub instant: Instant,
    /// Only dates location reports: a train's clock may be wrong, or be stepped.
    pub wall_clock: SystemTime,
}

/// Pairs a request with its one [`Action::Reply`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// Names one MCData client from its start to its stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientKey(pub u64);

#[derive(Debug)]
pub enum Input {
    Request(Ticket, Request),
    Operator(Ticket, Operator),
    /// An [`Action::Notify`] found the binding's queue full.
    EventsOverflowed(DynamicId),
    Client(ClientKey, mcx_client::Event),
    /// A [`ClientOrder::Call`] or [`ClientOrder::Accept`] could not be carried out.
    LegFailed(CallId, String),
    Radio(RadioName, RadioStatus),
    Fix(Option<Fix>),
    /// The user plane holds a packet for a session with no leg.
    PacketHeld(SessionKey),
    /// The answer to [`Action::Measure`]: the packets carried so far, both ways.
    Measured(SessionKey, u64),
    Reload(Arc<Config>),
    /// The binding's certificate is no longer accepted, and why.
    Distrusted(DynamicId, String),
    /// The wall clock has jumped.
    ClockSet,
    Shutdown,
}

/// A command from the gateway's own command line.
#[derive(Debug)]
pub enum Operator {
    Transition(String),
    /// An alias operation in the name of an application.
    Aliases(String, Operation),
    /// Changes only these fields, and is answered with all.
    TrainData(Vec<(TrainField, Option<String>)>),
}

#[derive(Debug)]
pub enum Action {
    Reply(Ticket, Answer),
    OpenEvents(DynamicId),
    Notify(DynamicId, Event),
    /// What is queued is still delivered.
    CloseEvents(DynamicId),
    StartClient(ClientKey, Box<ClientConfig>),
    Client(ClientKey, ClientOrder),
    Plane(PlaneOrder),
    Measure(SessionKey),
    SelectPlmn(RadioName, Plmn),
    Watch(RadioName, Watch),
    /// All that tight-coupled applications may reach.
    Forward(Vec<Forwarding>),
    Save(Saved),
    /// For the flight recorder.
    Note(SessionId, Note),
}

#[derive(Debug)]
pub enum ClientOrder {
    SetPath(Option<Path>),
    Prepare(Path),
    SetAliases(BTreeSet<FunctionalAlias>),
    Activate {
        alias: FunctionalAlias,
        take_over: bool,
    },
    Deactivate(FunctionalAlias),
    Query(QueryId, Query),
    /// Opens the leg's socket, and offers its port.
    Call(CallId, LegId, LegSocket, Offer),
    /// Opens the leg's socket, and answers with its port.
    Accept(CallId, LegId, LegSocket, mcx_client::Answer),
    Reject(CallId, Rejection, String),
    /// Ends the call and, at the far end, its session.
    HangUp(CallId),
    /// Ends the call, but leaves its session to another.
    Abandon(CallId),
    Stop,
}

#[derive(Debug, PartialEq, Eq)]
pub enum PlaneOrder {
    SetSession(SessionKey, Vec<Flow>),
    ConnectLeg(LegId, SessionKey, Peer),
    SendOn(SessionKey, Option<LegId>),
    CloseLeg(LegId),
    RemoveSession(SessionKey),
    SetLinkMtu { radio: usize, mtu: u16 },
}
