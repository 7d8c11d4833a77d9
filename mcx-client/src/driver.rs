//! The task that connects an [`Agent`] to sockets, the identity management server and the clock.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, mpsc, watch};
use tokio::time::{Instant, sleep_until};

use crate::agent::{Action, Agent, Command, Input, Problem};
use crate::flow::{Dial, Link};
use crate::identity::{Grant, Identity};
use crate::{ClientConfig, Event, Path};

/// With this many events unread, the client takes no command and reads no message until there is room.
const EVENT_BACKLOG: usize = 1024;

/// Where tokens come from. Dropping a future abandons its work.
pub trait Tokens: Send + 'static {
    fn grant(&self, path: Path, afresh: bool) -> BoxFuture<'static, Result<Grant, Problem>>;
    fn prepare(&self, path: Path) -> BoxFuture<'static, Result<(), String>>;
}

pub struct Driver<T> {
    agent: Agent,
    config: ClientConfig,
    tokens: T,
    link: Option<Link>,
    login: Option<BoxFuture<'static, Result<Grant, Problem>>>,
    preparation: Option<BoxFuture<'static, Result<(), String>>>,
}

impl<T: Tokens> Driver<T> {
    pub fn new(config: ClientConfig, tokens: T) -> Self {
        let agent = Agent::new(config.clone(), Instant::now());
        Self {
            agent,
            config,
            tokens,
            link: None,
            login: None,
            preparation: None,
        }
    }

    pub async fn run(
        mut self,
        mut commands: mpsc::Receiver<Command>,
        mut stop: watch::Receiver<bool>,
        events: mpsc::Sender<Event>,
    ) {
        let mut stopping = false;
        while !self.agent.is_stopped() {
            let waiting = self.agent.waiting_events();
            let has_room = waiting < EVENT_BACKLOG;
            let deadline = self.agent.next_deadline();
            let input = tokio::select! {
                room = events.reserve(), if waiting > 0 => {
                    if let (Some(event), Ok(room)) = (self.agent.poll_event(), room) {
                        room.send(event);
                    }
                    continue;
                }
                Some(command) = commands.recv(), if has_room => Input::Command(command),
                () = stop_wanted(&mut stop, &events), if !stopping => {
                    stopping = true;
                    commands.close();
                    while let Ok(command) = commands.try_recv() {
                        self.handle(Input::Command(command));
                    }
                    Input::Command(Command::Stop)
                }
                input = from_link(&mut self.link), if has_room || stopping => input,
                result = completion(&mut self.login) => Input::Login(result),
                result = completion(&mut self.preparation) => Input::Prepared(result),
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => Input::Tick,
            };
            self.handle(input);
        }
        (self.login, self.preparation) = (None, None);
        while let Some(event) = self.agent.poll_event() {
            if events.send(event).await.is_err() {
                return;
            }
        }
    }

    fn handle(&mut self, input: Input) {
        self.agent.handle(Instant::now(), input);
        let mut overflowed = false;
        while let Some((channel, message)) = self.agent.poll_transmit() {
            overflowed |= self
                .link
                .as_ref()
                .is_some_and(|link| !link.send(channel, message));
        }
        while let Some(action) = self.agent.poll_action() {
            overflowed &= action != Action::Disconnect;
            self.perform(action);
        }
        if overflowed {
            self.handle(Input::FlowBroken("it has stopped reading".into()));
        }
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Connect {
                path,
                tried,
                patience,
            } => {
                let (domain, timers) = (self.config.domain.clone(), self.config.timers);
                self.link = Some(Link::open(Dial {
                    path,
                    domain,
                    timers,
                    tried,
                    patience,
                }));
            }
            Action::Disconnect => self.link = None,
            Action::Login { path, afresh } => self.login = Some(self.tokens.grant(path, afresh)),
            Action::AbandonLogin => self.login = None,
            Action::Prepare(path) => self.preparation = Some(self.tokens.prepare(path)),
        }
    }
}

/// The identity management servers of a client's configuration.
pub struct Idms(Arc<Mutex<Identity>>);

impl Idms {
    pub fn new(config: &ClientConfig) -> Self {
        let serving = config.domain.idms.clone();
        let (home, partner) = match config.home_idms.clone() {
            Some(home) => (home, Some(serving)),
            None => (serving, None),
        };
        let identity = Identity::new(config.mc_id.clone(), config.password.clone(), home, partner)
            .observed_by(config.observer.as_ref());
        Self(Arc::new(Mutex::new(identity)))
    }
}

impl Tokens for Idms {
    fn grant(&self, path: Path, afresh: bool) -> BoxFuture<'static, Result<Grant, Problem>> {
        let identity = self.0.clone();
        Box::pin(async move {
            let mut identity = identity.lock().await;
            if afresh {
                identity.invalidate();
            }
            identity.grant(&path).await.map_err(|error| Problem {
                refused: error.is_refused(),
                why: error.to_string(),
                retry_after: error.retry_after(),
            })
        })
    }

    fn prepare(&self, path: Path) -> BoxFuture<'static, Result<(), String>> {
        let identity = self.0.clone();
        Box::pin(async move {
            identity
                .lock()
                .await
                .prepare(&path)
                .await
                .map_err(|error| error.to_string())
        })
    }
}

/// Also when every handle, or the receiver of the events, has been dropped.
async fn stop_wanted(stop: &mut watch::Receiver<bool>, events: &mpsc::Sender<Event>) {
    tokio::select! {
        _ = stop.wait_for(|stop| *stop) => {}
        () = events.closed() => {}
    }
}

async fn from_link(link: &mut Option<Link>) -> Input {
    if let Some(link) = link
        && let Some(input) = link.next().await
    {
        return input;
    }
    std::future::pending().await
}

async fn completion<T>(work: &mut Option<BoxFuture<'static, T>>) -> T {
    let Some(future) = work else {
        return std::future::pending().await;
    };
    let result = future.await;
    *work = None;
    result
}
