//! What a bound application can ask for.

use std::net::IpAddr;

use serde::de::{DeserializeOwned, IgnoredAny};

use super::{Call, ClientError, Link};
use crate::operation::*;
use crate::{
    Alias, AliasList, AliasOutcome, AliasRequest, DomainName, DynamicId, LocationRequest, Login,
    LoginRequest, RegisterRequest, Registration, Session, SessionAnswer, SessionId, SessionReceipt,
    SessionRequest, Subscription, SubscriptionId, SubscriptionReceipt, TrainData,
    TransitionRequest, UserId,
};

type Result<T> = std::result::Result<T, ClientError>;

/// A registered application. Clones share the connection, and calls may run at the same time.
#[derive(Clone, Debug)]
pub struct Binding {
    id: DynamicId,
    link: Link,
}

impl Binding {
    /// The id that the gateway gave this registration.
    pub fn dynamic_id(&self) -> DynamicId {
        self.id
    }

    /// Checks that the gateway still knows this registration.
    pub async fn keepalive(&self) -> Result<()> {
        self.tell(Call::new(&KEEPALIVE)).await
    }

    /// Ends the registration, its sessions and its events.
    pub async fn deregister(&self) -> Result<()> {
        self.tell(Call::new(&DEREGISTER)).await
    }

    /// Asks for a session. If its status is `InProgress`, the outcome is an
    /// [`Event::FinalAnswer`](crate::Event::FinalAnswer).
    pub async fn open_session(&self, request: &SessionRequest) -> Result<SessionReceipt> {
        self.ask(Call::new(&OPEN_SESSION).body(request)).await
    }

    /// Accepts an incoming session, to receive on `local_address`.
    pub async fn accept_session(&self, id: SessionId, local_address: IpAddr) -> Result<Session> {
        self.ask(on_session(&ANSWER_SESSION, id).body(SessionAnswer::accept(local_address)))
            .await
    }

    /// Rejects an incoming session.
    pub async fn reject_session(&self, id: SessionId) -> Result<()> {
        self.tell(on_session(&ANSWER_SESSION, id).body(SessionAnswer::reject()))
            .await
    }

    /// Describes a session.
    pub async fn session(&self, id: SessionId) -> Result<Session> {
        self.ask(on_session(&GET_SESSION, id)).await
    }

    /// Lists the sessions.
    pub async fn sessions(&self) -> Result<Vec<SessionId>> {
        self.ask(Call::new(&LIST_SESSIONS)).await
    }

    /// Closes a session.
    pub async fn close_session(&self, id: SessionId) -> Result<()> {
        self.tell(on_session(&CLOSE_SESSION, id)).await
    }

    /// Closes every session.
    pub async fn close_sessions(&self) -> Result<()> {
        self.tell(Call::new(&CLOSE_SESSIONS)).await
    }

    /// Subscribes to location reports.
    pub async fn subscribe_location(&self, request: &LocationRequest) -> Result<SubscriptionId> {
        let receipt: SubscriptionReceipt = self
            .ask(Call::new(&SUBSCRIBE_LOCATION).body(request))
            .await?;
        Ok(receipt.subscription_id)
    }

    /// Lists the subscriptions.
    pub async fn subscriptions(&self) -> Result<Vec<Subscription>> {
        self.ask(Call::new(&LIST_SUBSCRIPTIONS)).await
    }

    /// Ends a subscription.
    pub async fn unsubscribe(&self, id: SubscriptionId) -> Result<()> {
        self.tell(Call::new(&UNSUBSCRIBE).parameter("subscriptionId", id))
            .await
    }

    /// Ends every subscription.
    pub async fn unsubscribe_all(&self) -> Result<()> {
        self.tell(Call::new(&UNSUBSCRIBE_ALL)).await
    }

    /// Triggers a transition to `domain`. An availability event says when it is complete.
    pub async fn transition(&self, domain: &DomainName) -> Result<()> {
        self.tell(Call::new(&TRANSITION).body(TransitionRequest::new(domain.clone())))
            .await
    }

    /// Lists the active and the offered functional aliases.
    pub async fn aliases(&self) -> Result<AliasList> {
        self.ask(Call::new(&LIST_ALIASES)).await
    }

    /// Activates a functional alias, and gives the network's decision.
    pub async fn activate_alias(&self, request: &AliasRequest) -> Result<AliasOutcome> {
        self.ask(Call::new(&ACTIVATE_ALIAS).body(request)).await
    }

    /// Deactivates a functional alias, and gives the network's decision.
    pub async fn deactivate_alias(&self, alias: &Alias) -> Result<AliasOutcome> {
        self.ask(Call::new(&DEACTIVATE_ALIAS).parameter("alias", alias))
            .await
    }

    /// Asks the network which functional aliases `user` holds.
    pub async fn aliases_of(&self, user: &UserId) -> Result<Vec<Alias>> {
        self.ask(Call::new(&ALIASES_OF).parameter("user", user))
            .await
    }

    /// Asks the network who holds `alias`.
    pub async fn users_of(&self, alias: &Alias) -> Result<Vec<UserId>> {
        self.ask(Call::new(&USERS_OF).parameter("alias", alias))
            .await
    }

    /// Gets the train data.
    pub async fn train_data(&self) -> Result<TrainData> {
        self.ask(Call::new(&GET_TRAIN_DATA)).await
    }

    /// Replaces the train data.
    pub async fn set_train_data(&self, data: &TrainData) -> Result<()> {
        self.tell(Call::new(&SET_TRAIN_DATA).body(data)).await
    }

    /// Logs a person in to this application.
    pub async fn log_in(&self, request: &LoginRequest) -> Result<Login> {
        self.ask(Call::new(&LOG_IN).body(request)).await
    }

    /// Logs the person out.
    pub async fn log_out(&self) -> Result<()> {
        self.tell(Call::new(&LOG_OUT)).await
    }

    pub(super) async fn register(link: Link, request: &RegisterRequest) -> Result<Self> {
        let registration: Registration = link.call(Call::new(&REGISTER).body(request)).await?;
        Ok(Self {
            id: registration.dynamic_id,
            link,
        })
    }

    async fn ask<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        self.link.call(call.on(self.id)).await
    }

    /// A later gateway may add a body to an answer that has none today.
    async fn tell(&self, call: Call) -> Result<()> {
        self.ask(call).await.map(|IgnoredAny| ())
    }
}

fn on_session(operation: &'static Operation, id: SessionId) -> Call {
    Call::new(operation).parameter("sessionId", id)
}
