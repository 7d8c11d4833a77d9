//! Every operation, from which both the client and the OpenAPI document are made.

use http::Method;
use serde_json::Value;

use crate::openapi::{Schemas, list, one};
use crate::session::wire;
use crate::*;

pub(crate) struct Operation {
    /// The OpenAPI operation id, which is also the WebSocket method.
    pub name: &'static str,
    pub method: Method,
    /// The path below the role's root, and the query.
    pub target: &'static str,
    pub summary: &'static str,
    pub body: Option<Describe>,
    /// Each status of success, with its JSON body.
    pub answers: &'static [(u16, Option<Describe>)],
}

/// Gives a body's schema, and adds those that it refers to.
pub(crate) type Describe = fn(&mut Schemas) -> Value;

macro_rules! operations {
    (@body) => { None };
    (@body [$item:ty]) => { Some(list::<$item> as Describe) };
    (@body $body:ty) => { Some(one::<$body> as Describe) };
    ($($(#[doc = $summary:literal])+ $id:ident = $name:literal: $method:ident $target:literal ($($body:tt)*) -> $($status:literal ($($answer:tt)*))|+;)+) => {
        $(pub(crate) static $id: Operation = Operation {
            name: $name,
            method: Method::$method,
            target: $target,
            summary: concat!($($summary),+),
            body: operations!(@body $($body)*),
            answers: &[$(($status, operations!(@body $($answer)*))),+],
        };)+

        pub(crate) static ALL: &[&Operation] = &[$(&$id),+];
    };
}

operations! {
    /// List the versions of OBapp that the gateway speaks.
    VERSIONS = "versions": GET "/versions" () -> 200([String]);
    /// Get this document.
    OPENAPI = "openapi": GET "/openapi.json" () -> 200(Value);
    /// Check that the gateway is alive.
    PING = "ping": GET "/v1.0/keepalive" () -> 204();
    /// Check that the registration is alive.
    KEEPALIVE = "keepalive": GET "/v1.0/keepalive/{dynamicId}" () -> 204();
    /// Register an application.
    REGISTER = "register": POST "/v1.0/registrations" (RegisterRequest) -> 201(Registration);
    /// End a registration, with its sessions and its stream.
    DEREGISTER = "deregister": DELETE "/v1.0/registrations/{dynamicId}" () -> 204();
    /// Open the event stream. The `data` of each event is an `Event`.
    EVENTS = "events": GET "/v1.0/notifications/{dynamicId}/events" () -> 200();
    /// Switch an HTTP/1.1 connection to JSON-RPC 2.0 over WebSocket.
    WEBSOCKET = "websocket": GET "/v1.0/ws" () -> 101();

    /// Ask for a session. The outcome is an event.
    OPEN_SESSION = "openSession": POST "/v1.0/sessions/{dynamicId}"
        (wire::SessionRequest) -> 201(SessionReceipt);
    /// List the sessions.
    LIST_SESSIONS = "listSessions": GET "/v1.0/sessions/{dynamicId}" () -> 200([SessionId]);
    /// Close every session.
    CLOSE_SESSIONS = "closeSessions": DELETE "/v1.0/sessions/{dynamicId}" () -> 204();
    /// Describe a session.
    GET_SESSION = "getSession": GET "/v1.0/sessions/{dynamicId}/{sessionId}" () -> 200(Session);
    /// Accept (200) or reject (204) an incoming session.
    ANSWER_SESSION = "answerSession": PUT "/v1.0/sessions/{dynamicId}/{sessionId}"
        (wire::SessionAnswer) -> 200(Session) | 204();
    /// Close a session.
    CLOSE_SESSION = "closeSession": DELETE "/v1.0/sessions/{dynamicId}/{sessionId}" () -> 204();

    /// Subscribe to location reports.
    SUBSCRIBE_LOCATION = "subscribeLocation": POST "/v1.0/notifications/{dynamicId}/channels/location"
        (LocationRequest) -> 201(SubscriptionReceipt);
    /// End the subscriptions to location reports.
    UNSUBSCRIBE_LOCATION = "unsubscribeLocation":
        DELETE "/v1.0/notifications/{dynamicId}/channels/location" () -> 204();
    /// List the subscriptions.
    LIST_SUBSCRIPTIONS = "listSubscriptions": GET "/v1.0/notifications/{dynamicId}/channels"
        () -> 200([Subscription]);
    /// End every subscription.
    UNSUBSCRIBE_ALL = "unsubscribeAll": DELETE "/v1.0/notifications/{dynamicId}/channels" () -> 204();
    /// End one subscription.
    UNSUBSCRIBE = "unsubscribe": DELETE "/v1.0/notifications/{dynamicId}/channels/{subscriptionId}"
        () -> 204();

    /// Trigger a transition to another service domain.
    TRANSITION = "transition": POST "/ext/v1/transitions/{dynamicId}" (TransitionRequest) -> 202();
    /// List the active and the offered functional aliases.
    LIST_ALIASES = "listAliases": GET "/ext/v1/aliases/{dynamicId}" () -> 200(AliasList);
    /// Activate a functional alias. The answer is the network's decision.
    ACTIVATE_ALIAS = "activateAlias": POST "/ext/v1/aliases/{dynamicId}"
        (AliasRequest) -> 200(AliasOutcome);
    /// Deactivate a functional alias. The answer is the network's decision.
    DEACTIVATE_ALIAS = "deactivateAlias": DELETE "/ext/v1/aliases/{dynamicId}/{alias}"
        () -> 200(AliasOutcome);
    /// Ask the network for a user's functional aliases.
    ALIASES_OF = "aliasesOf": GET "/ext/v1/directory/{dynamicId}/aliases?user={user}"
        () -> 200([Alias]);
    /// Ask the network for a functional alias's users.
    USERS_OF = "usersOf": GET "/ext/v1/directory/{dynamicId}/users?alias={alias}" () -> 200([UserId]);
    /// Get the train data.
    GET_TRAIN_DATA = "getTrainData": GET "/ext/v1/train-data/{dynamicId}" () -> 200(TrainData);
    /// Replace the train data.
    SET_TRAIN_DATA = "setTrainData": PUT "/ext/v1/train-data/{dynamicId}" (TrainData) -> 204();
    /// Log a person in to this application.
    LOG_IN = "logIn": POST "/ext/v1/login/{dynamicId}" (LoginRequest) -> 200(Login);
    /// Log the person out.
    LOG_OUT = "logOut": DELETE "/ext/v1/login/{dynamicId}" () -> 204();
}
