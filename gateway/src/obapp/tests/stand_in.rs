//! A stand-in for `control`. It keeps track of registrations, and gives fixed answers to the rest.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use obapp_api::*;
use tokio::sync::{Semaphore, mpsc, watch};

use crate::control::api::{Answer, CertificateNames, Command, Operation, Reply};
use crate::obapp::{Envelope, Streams};

/// Activating this alias is answered only once the test adds a permit to `network`.
pub const SLOW_ALIAS: &str = "slow";

pub struct StandIn {
    pub streams: Streams,
    pub network: Arc<Semaphore>,
    pub seen: watch::Sender<Vec<Operation>>,
    pub owners: HashMap<DynamicId, CertificateNames>,
}

impl StandIn {
    pub async fn run(mut self, mut requests: mpsc::Receiver<Envelope>) {
        while let Some((request, sender)) = requests.recv().await {
            let slow = matches!(&request.command, Command::Bound(_, Operation::ActivateAlias(request)) if request.alias.as_str() == SLOW_ALIAS);
            let answer = self.answer(request.peer, request.command);
            let network = self.network.clone();
            tokio::spawn(async move {
                if slow {
                    network.acquire().await.unwrap().forget();
                }
                // The events are already queued: this gives them every chance to overtake.
                tokio::time::sleep(Duration::from_millis(2)).await;
                let _ = sender.send(answer);
            });
        }
    }

    fn answer(&mut self, peer: CertificateNames, command: Command) -> Answer {
        let (id, operation) = match command {
            Command::Register(request) if peer.contains(request.static_id.as_str()) => {
                let id = DynamicId::random();
                self.owners.insert(id, peer);
                self.streams.create(id);
                self.streams.push(id, &available()).unwrap();
                return Ok(Reply::Registered(Registration::new(id)));
            }
            Command::Register(_) => {
                return Err(ApiError::new(ErrorCause::Unauthorized, peer.to_string()));
            }
            Command::Bound(id, operation) => (id, operation),
        };
        match self.owners.get(&id) {
            None => return Err(ApiError::new(ErrorCause::Unregistered, "unknown")),
            Some(owner) if *owner != peer => {
                return Err(ApiError::new(ErrorCause::Unauthorized, "not yours"));
            }
            Some(_) => self.seen.send_modify(|seen| seen.push(operation.clone())),
        }
        Ok(match operation {
            Operation::Deregister | Operation::StreamOverflowed => {
                self.owners.remove(&id);
                self.streams.close(id);
                Reply::Done
            }
            Operation::OpenSession(_) => {
                self.streams.push(id, &opened()).unwrap();
                Reply::SessionReceipt(SessionReceipt::new(session_id(), SessionStatus::InProgress))
            }
            Operation::ActivateAlias(request) => {
                let outcome = AliasOutcome::new(request.alias, AliasState::Active);
                self.streams
                    .push(id, &Event::Alias(outcome.clone()))
                    .unwrap();
                Reply::AliasOutcome(outcome)
            }
            other => fixed_reply(other),
        })
    }
}

fn fixed_reply(operation: Operation) -> Reply {
    match operation {
        Operation::AnswerSession(_, answer) if answer.accept_at.is_some() => {
            Reply::Session(session())
        }
        Operation::GetSession(_) => Reply::Session(session()),
        Operation::ListSessions => Reply::Sessions(vec![session_id()]),
        Operation::SubscribeLocation(_) => Reply::Subscribed(subscription().subscription_id),
        Operation::ListSubscriptions => Reply::Subscriptions(vec![subscription()]),
        Operation::ListAliases => Reply::AliasList(AliasList::new(vec![alias()], vec![])),
        Operation::DeactivateAlias(alias) => {
            Reply::AliasOutcome(AliasOutcome::new(alias, AliasState::Inactive))
        }
        Operation::AliasesOf(_) => Reply::Aliases(vec![alias()]),
        Operation::UsersOf(_) => Reply::Users(vec![user()]),
        Operation::GetTrainData => Reply::TrainData(train_data()),
        Operation::LogIn(request) => Reply::Login(Login::new(request.mc_id.clone(), true)),
        _ => Reply::Done,
    }
}

pub fn address() -> IpAddr {
    "fd00:1::10".parse().unwrap()
}

/// It has every character that a path, a query or JSON treats specially.
pub fn alias() -> Alias {
    "zug/ü 7?a=b&c+d#%2F\"\\{x}".parse().unwrap()
}

pub fn user() -> UserId {
    "sip:driver+1@home.example".parse().unwrap()
}

pub fn session_id() -> SessionId {
    "01010101-0101-4101-8101-010101010101".parse().unwrap()
}

pub fn session_request() -> SessionRequest {
    SessionRequest::new(
        "rbc".parse().unwrap(),
        address(),
        CommunicationCategory::DataCritical,
    )
}

pub fn session() -> Session {
    let mut identity = RemoteIdentity::default();
    (identity.alias, identity.user_id) = (Some(alias()), Some(user()));
    let mut session = Session::new(
        SessionOriginator::Remote,
        CommunicationCategory::VideoCritical,
        "rbc".parse().unwrap(),
    );
    (session.next_hop, session.destination) = (Some(address()), Some([10, 0, 0, 1].into()));
    (session.requested_priority, session.remote_identity) = (Some(110_400), Some(identity));
    session
}

pub fn subscription() -> Subscription {
    let parameters = LocationRequest::default()
        .with_period(5)
        .with_distance(100)
        .with_cell_change();
    let id: SubscriptionId = "02020202-0202-4202-8202-020202020202".parse().unwrap();
    Subscription::location(id, parameters)
}

pub fn train_data() -> TrainData {
    let mut data = TrainData::default();
    data.train_number = Some("00279".into());
    data
}

pub fn available() -> Event {
    Event::ServiceAvailability(ServiceAvailability::new(true, false))
}

pub fn opened() -> Event {
    Event::FinalAnswer(FinalAnswer::Success(SessionOpened::new(
        session_id(),
        address(),
        address(),
    )))
}

pub fn numbered(number: u32) -> Event {
    Event::UpcomingDeregistration(UpcomingDeregistration::new(number))
}

pub fn every_event() -> Vec<Event> {
    let end = SessionEnd::new(session_id(), SessionCause::RemoteDeclined, "two\nlines");
    let mut report = LocationReport::new(subscription().subscription_id, UNIX_EPOCH);
    report.gnss_information = Some(GnssInformation::new(48.5, 7.75));
    vec![
        available(),
        Event::TransportAvailability(TransportAvailability::new(
            true,
            true,
            Some("001-02".into()),
        )),
        opened(),
        Event::FinalAnswer(FinalAnswer::Failed(end.clone())),
        Event::FinalAnswer(FinalAnswer::Declined(end.clone())),
        Event::IncomingSession(IncomingSession::new(
            session_id(),
            "rbc".parse().unwrap(),
            CommunicationCategory::DataBasic,
        )),
        Event::SessionClosure(end),
        numbered(2),
        Event::LocationReport(report),
        Event::Alias(AliasOutcome::new(alias(), AliasState::TakenOver)),
        Event::Login(Login::new("driver".parse().unwrap(), false)),
    ]
}
