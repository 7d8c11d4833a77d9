//! A trackside application: an RBC, ATO trackside, TCMS ground, or the network of the PKI.

mod services;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use obapp_api::{
    Binding, Client, CommunicationCategory, Event, RegisterRequest, RemoteId, Role, SessionId,
    SessionRequest,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use crate::domain::dns;
use crate::play::Credentials;
use crate::socket;

/// Older events are forgotten.
const EVENTS_KEPT: usize = 1000;
const REBIND_AFTER: Duration = Duration::from_millis(50);

#[derive(Serialize, Deserialize)]
pub struct Spec {
    /// Every service listens on each of these. Sessions are accepted at the first.
    pub addresses: Vec<IpAddr>,
    /// `None` where the gateway accepts sessions by itself.
    pub application: Option<Application>,
    /// Served over DNS, if there are any.
    pub records: Vec<dns::Record>,
    /// Served over HTTP.
    pub page: Option<String>,
    pub admin_socket: PathBuf,
}

#[derive(Serialize, Deserialize)]
pub struct Application {
    pub credentials: Credentials,
    pub registration: RegisterRequest,
}

#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
enum Request {
    State,
    /// Ends one session, or all.
    Release {
        session: Option<SessionId>,
    },
    DeclineNext,
    IgnoreNext,
    Call {
        remote: RemoteId,
        #[serde(default)]
        ipv4: bool,
    },
}

#[derive(Default)]
struct State {
    binding: Option<Binding>,
    available: bool,
    events: VecDeque<Event>,
    next_answer: Answer,
}

#[derive(Default)]
enum Answer {
    #[default]
    Accept,
    Decline,
    Ignore,
}

struct Remote {
    spec: Spec,
    state: Mutex<State>,
    datagrams: Arc<AtomicU64>,
}

/// Serves until the process ends.
pub async fn run(spec: Spec) -> Result<()> {
    let datagrams = services::start(&spec).await?;
    let mut calls = socket::listen(&spec.admin_socket)?;
    let remote = Remote {
        spec,
        state: Mutex::default(),
        datagrams,
    };
    let admin = async {
        while let Some((request, reply)) = calls.recv().await {
            reply.send(remote.answer(request).await);
        }
        Ok(())
    };
    tokio::try_join!(admin, remote.stay_bound()).map(drop)
}

impl Remote {
    async fn stay_bound(&self) -> Result<()> {
        let Some(application) = &self.spec.application else {
            return Ok(());
        };
        let client = application.credentials.client()?.with_role(Role::Trackside);
        let mut last_complaint = String::new();
        loop {
            let Err(error) = self.serve(&client, &application.registration).await;
            let complaint = format!("{error:#}");
            if self.state.lock().await.binding.take().is_some() || complaint != last_complaint {
                tracing::info!(why = complaint, "not bound");
            }
            last_complaint = complaint;
            tokio::time::sleep(REBIND_AFTER).await;
        }
    }

    async fn serve(
        &self,
        client: &Client,
        registration: &RegisterRequest,
    ) -> Result<std::convert::Infallible> {
        let address = self.address(false)?;
        let (binding, mut events) = client.bind(registration).await?;
        tracing::info!("bound");
        let mut state = self.state.lock().await;
        (state.binding, state.available) = (Some(binding.clone()), false);
        drop(state);
        loop {
            let event = events.next().await?;
            tracing::info!(event = %json!(event));
            let mut state = self.state.lock().await;
            match &event {
                Event::ServiceAvailability(service) => state.available = service.available,
                Event::IncomingSession(incoming) => {
                    let answer = std::mem::take(&mut state.next_answer);
                    let id = incoming.session_id;
                    tokio::spawn(answer_session(binding.clone(), id, answer, address));
                }
                _ => {}
            }
            if state.events.len() == EVENTS_KEPT {
                state.events.pop_front();
            }
            state.events.push_back(event);
        }
    }

    async fn answer(&self, request: Request) -> Result<Value> {
        match request {
            Request::State => return self.describe().await,
            Request::DeclineNext => self.state.lock().await.next_answer = Answer::Decline,
            Request::IgnoreNext => self.state.lock().await.next_answer = Answer::Ignore,
            Request::Release { session: None } => self.binding().await?.close_sessions().await?,
            Request::Release { session: Some(id) } => {
                self.binding().await?.close_session(id).await?;
            }
            Request::Call { remote, ipv4 } => {
                let category = CommunicationCategory::DataCritical;
                let request = SessionRequest::new(remote, self.address(ipv4)?, category);
                return Ok(json!(self.binding().await?.open_session(&request).await?));
            }
        }
        Ok(json!({}))
    }

    async fn describe(&self) -> Result<Value> {
        let mut sessions = Vec::new();
        if let Ok(binding) = self.binding().await {
            for id in binding.sessions().await? {
                // It may have ended since it was listed.
                if let Ok(session) = binding.session(id).await {
                    let mut session = json!(session);
                    session["sessionId"] = json!(id);
                    sessions.push(session);
                }
            }
        }
        let state = self.state.lock().await;
        Ok(json!({
            "ready": self.spec.application.is_none() || state.binding.is_some() && state.available,
            "sessions": sessions,
            "events": state.events,
            "datagrams": self.datagrams.load(Ordering::Relaxed),
        }))
    }

    async fn binding(&self) -> Result<Binding> {
        let binds = self.spec.application.is_some();
        ensure!(binds, "this remote's sessions are its gateway's own");
        let binding = self.state.lock().await.binding.clone();
        binding.context("this remote is not bound to its gateway")
    }

    fn address(&self, ipv4: bool) -> Result<IpAddr> {
        let mut addresses = self.spec.addresses.iter().copied();
        let address = addresses.find(|address| address.is_ipv4() == ipv4);
        address.context("this remote has no address of that family")
    }
}

async fn answer_session(binding: Binding, session: SessionId, answer: Answer, address: IpAddr) {
    let outcome = match answer {
        Answer::Accept => binding.accept_session(session, address).await.map(drop),
        Answer::Decline => binding.reject_session(session).await,
        Answer::Ignore => Ok(()),
    };
    if let Err(error) = outcome {
        tracing::warn!(%session, %error, "the answer was not taken");
    }
}
