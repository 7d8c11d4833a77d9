//! The handle of a client.

use std::collections::BTreeSet;

use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, watch};
use tracing::Instrument;

use crate::agent::Command;
use crate::driver::{Driver, Idms, Tokens};
use crate::sip::Ending;
use crate::{
    Answer, CallId, ClientConfig, Event, FunctionalAlias, Offer, Path, Query, QueryId, Rejection,
};

/// Room for a command to each of the most calls that a client takes.
const COMMANDS: usize = 16 * 1024;
const EVENTS: usize = 256;

/// One MC user in one service domain.
///
/// The client runs in a task of its own and retries whatever fails. No method blocks: each
/// queues a command, and outcomes arrive as [`Events`]. Commands take effect in their order.
/// Dropping the last clone, or the `Events`, stops the client as [`Client::stop`] does.
#[derive(Clone, Debug)]
pub struct Client {
    commands: mpsc::Sender<Command>,
    stop: watch::Sender<bool>,
}

/// What a client reports. None is ever dropped: a client whose events are not read
/// stops taking commands and calls until they are.
#[derive(Debug)]
pub struct Events(mpsc::Receiver<Event>);

/// A command was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CommandError {
    /// Too many commands are waiting.
    #[error("the MCData client's command queue is full")]
    Busy,
    /// The client has been stopped.
    #[error("the MCData client has stopped")]
    Stopped,
}

impl Client {
    /// Starts a client, which does nothing until it is given a path.
    ///
    /// # Panics
    /// Outside a Tokio runtime.
    pub fn start(config: ClientConfig) -> (Self, Events) {
        let idms = Idms::new(&config);
        Self::start_with(config, idms)
    }

    /// Says how to reach the network, or that there is no way.
    ///
    /// On a new path the client registers again, and keeps its tokens, authorisation and aliases.
    /// Calls that are being set up fail. Established calls stay until they are ended.
    pub fn set_path(&self, path: Option<Path>) -> Result<(), CommandError> {
        self.send(Command::SetPath(path))
    }

    /// Does over `path` that part of the login which needs only the home domain, and answers with
    /// [`Event::Prepared`]. A second call before the answer takes the place of the first.
    pub fn prepare(&self, path: Path) -> Result<(), CommandError> {
        self.send(Command::Prepare(path))
    }

    /// Replaces the set of wanted aliases, which are then kept active.
    ///
    /// One that is refused is asked for again now and then. One that was taken over is not,
    /// until it is activated, or removed from the set and added again. One that the network has
    /// given stays until a set has named it and a later one does not, or until it is deactivated.
    pub fn set_aliases(&self, aliases: BTreeSet<FunctionalAlias>) -> Result<(), CommandError> {
        self.send(Command::SetAliases(aliases))
    }

    /// Adds a wanted alias, taking it from its holder if `take_over` is set and the server
    /// offers that. An [`Event::Alias`] for it always follows.
    pub fn activate(&self, alias: FunctionalAlias, take_over: bool) -> Result<(), CommandError> {
        self.send(Command::Activate(alias, take_over))
    }

    /// Removes a wanted alias. An [`Event::Alias`] for it always follows.
    pub fn deactivate(&self, alias: FunctionalAlias) -> Result<(), CommandError> {
        self.send(Command::Deactivate(alias))
    }

    /// Asks the server, and answers with [`Event::QueryAnswered`].
    pub fn query(&self, id: QueryId, query: Query) -> Result<(), CommandError> {
        self.send(Command::Query(id, query))
    }

    /// Places a call under a new ID. [`Event::Answered`] or [`Event::Failed`] follows.
    pub fn call(&self, call: CallId, offer: Offer) -> Result<(), CommandError> {
        self.send(Command::Call(call, offer))
    }

    /// Takes an incoming call. [`Event::Confirmed`] or [`Event::Ended`] follows.
    pub fn accept(&self, call: CallId, answer: Answer) -> Result<(), CommandError> {
        self.send(Command::Accept(call, answer))
    }

    /// Refuses an incoming call. The caller is shown `text`, unless it is empty.
    pub fn reject(
        &self,
        call: CallId,
        rejection: Rejection,
        text: impl Into<String>,
    ) -> Result<(), CommandError> {
        self.send(Command::Reject(call, rejection, text.into()))
    }

    /// Ends a call in whatever state it is. Only events that were already queued follow for it.
    pub fn hang_up(&self, call: CallId) -> Result<(), CommandError> {
        self.send(Command::HangUp(call, Ending::Release))
    }

    /// As [`Client::hang_up`], but tells the far end that the call failed and was not released,
    /// so that it sees [`CallEnd::Lost`](crate::CallEnd::Lost).
    pub fn abandon(&self, call: CallId) -> Result<(), CommandError> {
        self.send(Command::HangUp(call, Ending::Failure))
    }

    /// Abandons the remaining calls, gives up the aliases, logs off and unregisters, waiting no
    /// longer than four times [`Timers::t1`](crate::Timers::t1) after the last answer to a BYE.
    /// Then comes [`Event::Stopped`]. It works even when the command queue is full.
    pub fn stop(&self) {
        self.stop.send_replace(true);
    }

    pub(crate) fn start_with(config: ClientConfig, tokens: impl Tokens) -> (Self, Events) {
        let (commands, command_queue) = mpsc::channel(COMMANDS);
        let (event_queue, events) = mpsc::channel(EVENTS);
        let (stop, stop_signal) = watch::channel(false);
        let span =
            tracing::info_span!("client", user = %config.mc_id, domain = config.domain.sip_domain);
        let driver = Driver::new(config, tokens);
        tokio::spawn(
            driver
                .run(command_queue, stop_signal, event_queue)
                .instrument(span),
        );
        (Self { commands, stop }, Events(events))
    }

    fn send(&self, command: Command) -> Result<(), CommandError> {
        if *self.stop.borrow() {
            return Err(CommandError::Stopped);
        }
        self.commands
            .try_send(command)
            .map_err(|error| match error {
                TrySendError::Full(_) => CommandError::Busy,
                TrySendError::Closed(_) => CommandError::Stopped,
            })
    }
}

impl Events {
    /// The next event; `None` after [`Event::Stopped`]. Cancel-safe.
    pub async fn recv(&mut self) -> Option<Event> {
        self.0.recv().await
    }
}
