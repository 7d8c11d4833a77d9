//! An application on the train, speaking OBapp from its own host.

use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use obapp_api::{
    Binding, Client, CommunicationCategory, CouplingMode, Event, FinalAnswer, IncomingSession,
    LocationReport, LocationRequest, RegisterRequest, SessionEnd, SessionId, SessionOpened,
    SessionRequest, SessionStatus, SubscriptionId,
};
use serde::{Deserialize, Serialize};
use tokio::runtime::Runtime;

use crate::directory::Directory;
use crate::handle::{Host, Lab};
use crate::plan::{self, Addresses, Family, Subnet};
use crate::wait::PATIENCE;

/// How an application finds its gateway and proves who it is.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    pub url: String,
    pub ca: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// An application that is not bound yet. Change a field to play one that differs.
pub struct Application {
    pub host: Host,
    pub addresses: Addresses,
    pub client: Client,
    pub registration: RegisterRequest,
}

/// A bound application. It keeps every event for [`Player::await_event`].
pub struct Player {
    pub host: Host,
    pub addresses: Addresses,
    pub binding: Binding,
    category: CommunicationCategory,
    inbox: Arc<Inbox>,
    runtime: Runtime,
}

#[derive(Default)]
struct Inbox {
    mail: Mutex<Mail>,
    arrival: Condvar,
}

#[derive(Default)]
struct Mail {
    all: Vec<Event>,
    unread: Vec<Event>,
    /// Why the stream has ended.
    end: Option<String>,
}

impl Credentials {
    /// Those of `host`, towards the gateway of `lan`.
    pub fn new(directory: &Directory, host: &str, lan: Subnet) -> Self {
        Self {
            url: format!("https://[{}]:{}", lan.router().v6, plan::API_PORT),
            ca: directory.ca(),
            certificate: directory.certificate(host),
            key: directory.key(host),
        }
    }

    pub fn client(&self) -> Result<Client> {
        let [ca, certificate, key] = [&self.ca, &self.certificate, &self.key]
            .map(|path| fs::read(path).with_context(|| format!("cannot read {}", path.display())));
        Ok(Client::new(&self.url, &ca?, &certificate?, &key?)?)
    }
}

impl Application {
    pub fn new(lab: &Lab, name: &str) -> Result<Self> {
        let app = plan::APPS.into_iter().find(|app| app.name == name);
        let app = app.with_context(|| format!("the train has no application {name}"))?;
        let coupling = match app.category {
            "voice" => CouplingMode::Tight,
            _ => CouplingMode::Loose,
        };
        let static_id = plan::static_id(name).parse()?;
        Ok(Self {
            host: lab.host(name)?,
            addresses: app.addresses,
            client: Credentials::new(lab.directory(), name, plan::TRAIN_LAN).client()?,
            registration: RegisterRequest::new(app.category.parse()?, static_id)
                .with_coupling(coupling),
        })
    }

    pub fn bind(self) -> Result<Player> {
        // The runtime's thread is born on the host, and so makes its sockets there.
        let (runtime, (binding, mut events)) = self.host.enter(|| {
            let runtime = tokio::runtime::Builder::new_multi_thread()
                .worker_threads(1)
                .enable_all()
                .build()?;
            let bound = runtime.block_on(in_time(self.client.bind(&self.registration)))?;
            Ok((runtime, bound))
        })?;
        let inbox = Arc::<Inbox>::default();
        let postman = inbox.clone();
        runtime.spawn(async move { while postman.deliver(events.next().await) {} });
        let category = match self.registration.app_category.as_str() {
            "etcs" | "ato" => CommunicationCategory::DataCritical,
            _ => CommunicationCategory::DataBasic,
        };
        Ok(Player {
            host: self.host,
            addresses: self.addresses,
            binding,
            category,
            inbox,
            runtime,
        })
    }
}

impl Player {
    /// Binds the application `name` and waits until the gateway says that it has service.
    pub fn ready(lab: &Lab, name: &str) -> Result<Self> {
        let player = Application::new(lab, name)?.bind()?;
        player.await_availability(true)?;
        Ok(player)
    }

    /// Carries out a request, as in `etcs.call(etcs.binding.sessions())`.
    pub fn call<T: Send, E>(&self, request: impl Future<Output = Result<T, E>> + Send) -> Result<T>
    where
        E: Into<anyhow::Error>,
    {
        self.host.enter(|| self.runtime.block_on(in_time(request)))
    }

    /// Opens a session. `remote` is the name of a remote's host, or else a `remoteId`.
    pub fn open(&self, remote: &str, family: Family) -> Result<SessionOpened> {
        match self.await_answer(self.request(remote, family)?)? {
            FinalAnswer::Success(opened) => Ok(opened),
            refusal => bail!("no session to {remote}: {refusal:?}"),
        }
    }

    /// Asks for a session as [`Player::open`] does, without waiting for the final answer.
    pub fn request(&self, remote: &str, family: Family) -> Result<SessionId> {
        let known = plan::REMOTES.into_iter().find(|known| known.name == remote);
        let remote_id = known.map_or(remote, |known| known.remote_id()).parse()?;
        let request = SessionRequest::new(remote_id, self.addresses.of(family), self.category);
        let receipt = self.call(self.binding.open_session(&request))?;
        let taken = receipt.session_status == SessionStatus::InProgress;
        ensure!(taken, "no session to {remote}: {receipt:?}");
        Ok(receipt.session_id)
    }

    pub fn close(&self, session: SessionId) -> Result<()> {
        self.call(self.binding.close_session(session))
    }

    pub fn subscribe(&self, request: &LocationRequest) -> Result<SubscriptionId> {
        self.call(self.binding.subscribe_location(request))
    }

    /// Waits for a report of `subscription` of which `holds` is true.
    pub fn await_location(
        &self,
        subscription: SubscriptionId,
        holds: impl Fn(&LocationReport) -> bool,
    ) -> Result<LocationReport> {
        self.await_event("a location report", |event| match event {
            Event::LocationReport(report) if report.subscription_id == subscription => {
                holds(report).then(|| report.clone())
            }
            _ => None,
        })
    }

    pub fn await_answer(&self, session: SessionId) -> Result<FinalAnswer> {
        self.await_event("a final answer", |event| match event {
            Event::FinalAnswer(answer) if answer.session_id() == session => Some(answer.clone()),
            _ => None,
        })
    }

    pub fn await_incoming(&self) -> Result<IncomingSession> {
        self.await_event("an incoming session", |event| match event {
            Event::IncomingSession(incoming) => Some(incoming.clone()),
            _ => None,
        })
    }

    pub fn await_closure(&self, session: SessionId) -> Result<SessionEnd> {
        self.await_event("a closure", |event| match event {
            Event::SessionClosure(end) if end.session_id == session => Some(end.clone()),
            _ => None,
        })
    }

    pub fn await_availability(&self, available: bool) -> Result<()> {
        self.await_event(&format!("availability to be {available}"), |event| {
            (availability(event)?.0 == available).then_some(())
        })
    }

    /// Waits until the gateway says that the application has service in a new domain.
    pub fn await_transition(&self) -> Result<()> {
        self.await_event("a network transition", |event| {
            (availability(event)? == (true, true)).then_some(())
        })
    }

    /// Waits for an event that `pick` wants, and uses it up. Others stay for later waits.
    pub fn await_event<T>(&self, what: &str, pick: impl Fn(&Event) -> Option<T>) -> Result<T> {
        self.inbox.wait(what, |mail| {
            let mut unread = mail.unread.iter().enumerate();
            let (index, found) = unread.find_map(|(index, event)| Some((index, pick(event)?)))?;
            mail.unread.remove(index);
            Some(found)
        })
    }

    /// Waits until the gateway ends the event stream.
    pub fn await_end(&self) -> Result<()> {
        let what = "the end of the event stream";
        self.inbox.wait(what, |mail| mail.end.as_ref().map(drop))
    }

    /// Every event so far, in order.
    pub fn events(&self) -> Vec<Event> {
        self.inbox.lock().all.clone()
    }
}

impl Inbox {
    /// Says whether more can come.
    fn deliver(&self, next: Result<Event, impl ToString>) -> bool {
        let mut mail = self.lock();
        match next {
            Ok(event) => {
                mail.all.push(event.clone());
                mail.unread.push(event);
            }
            Err(error) => mail.end = Some(error.to_string()),
        }
        self.arrival.notify_all();
        mail.end.is_none()
    }

    fn wait<T>(&self, what: &str, look: impl Fn(&mut Mail) -> Option<T>) -> Result<T> {
        let deadline = Instant::now() + PATIENCE;
        let mut mail = self.lock();
        loop {
            if let Some(found) = look(&mut mail) {
                return Ok(found);
            }
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() || mail.end.is_some() {
                bail!(
                    "waited in vain for {what}: {}; the events were {}",
                    mail.end.as_deref().unwrap_or("time ran out"),
                    serde_json::to_string(&mail.all)?
                );
            }
            let woken = self.arrival.wait_timeout(mail, left);
            (mail, _) = woken.unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Mail> {
        self.mail.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Whether there is service, and whether that follows a transition.
fn availability(event: &Event) -> Option<(bool, bool)> {
    match event {
        Event::ServiceAvailability(now) => Some((now.available, now.transition)),
        Event::TransportAvailability(now) => Some((now.available, now.transition)),
        _ => None,
    }
}

async fn in_time<T, E: Into<anyhow::Error>>(
    request: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    let answer = tokio::time::timeout(PATIENCE, request).await;
    answer
        .context("the gateway did not answer")?
        .map_err(E::into)
}
