//! Each route, with its WebSocket method and the command that it becomes.

use http::{Method, StatusCode};
use obapp_api::{
    ApiError, ErrorCause, LocationRequest, RegisterRequest, SessionId, SubscriptionReceipt,
    TrainData, TransitionRequest, VERSION,
};
use serde_json::{Value, json};

use super::input::{Input, ill_formed};
use crate::control::api::{Operation, Reply};
use crate::naming::TrainField;

pub(super) struct Route {
    /// The WebSocket method.
    pub name: &'static str,
    pub method: Method,
    /// Below the role's root.
    pub path: &'static str,
    pub action: Action,
}

#[derive(Clone, Copy)]
pub(super) enum Action {
    Versions,
    OpenApi,
    Ping,
    Events,
    WebSocket,
    Register,
    /// An operation on a registration, which the path or the WebSocket names.
    Bound(fn(&Input) -> Result<Operation, ApiError>),
}

macro_rules! routes {
    ($($name:literal: $method:ident $path:literal => $action:expr;)+) => {
        pub(super) static ROUTES: &[Route] = {
            use {Action::*, Operation::*};
            &[$(Route { name: $name, method: Method::$method, path: $path, action: $action }),+]
        };
    };
}

routes! {
    "versions": GET "/versions" => Versions;
    "openapi": GET "/openapi.json" => OpenApi;
    "ping": GET "/v1.0/keepalive" => Ping;
    "keepalive": GET "/v1.0/keepalive/{dynamicId}" => Bound(|_| Ok(Keepalive));
    "register": POST "/v1.0/registrations" => Register;
    "deregister": DELETE "/v1.0/registrations/{dynamicId}" => Bound(|_| Ok(Deregister));
    "events": GET "/v1.0/notifications/{dynamicId}/events" => Events;
    "websocket": GET "/v1.0/ws" => WebSocket;

    "openSession": POST "/v1.0/sessions/{dynamicId}" => Bound(|input| input.body().map(OpenSession));
    "listSessions": GET "/v1.0/sessions/{dynamicId}" => Bound(|_| Ok(ListSessions));
    "closeSessions": DELETE "/v1.0/sessions/{dynamicId}" => Bound(|_| Ok(CloseSessions));
    "getSession": GET "/v1.0/sessions/{dynamicId}/{sessionId}"
        => Bound(|input| session(input).map(GetSession));
    "answerSession": PUT "/v1.0/sessions/{dynamicId}/{sessionId}"
        => Bound(|input| Ok(AnswerSession(session(input)?, input.body()?)));
    "closeSession": DELETE "/v1.0/sessions/{dynamicId}/{sessionId}"
        => Bound(|input| session(input).map(CloseSession));

    "subscribeLocation": POST "/v1.0/notifications/{dynamicId}/channels/location" => Bound(subscribe);
    "unsubscribeLocation": DELETE "/v1.0/notifications/{dynamicId}/channels/location"
        => Bound(|_| Ok(Unsubscribe(None)));
    "listSubscriptions": GET "/v1.0/notifications/{dynamicId}/channels"
        => Bound(|_| Ok(ListSubscriptions));
    "unsubscribeAll": DELETE "/v1.0/notifications/{dynamicId}/channels"
        => Bound(|_| Ok(Unsubscribe(None)));
    "unsubscribe": DELETE "/v1.0/notifications/{dynamicId}/channels/{subscriptionId}"
        => Bound(unsubscribe);

    "transition": POST "/ext/v1/transitions/{dynamicId}"
        => Bound(|input| Ok(Transition(input.body::<TransitionRequest>()?.domain)));
    "listAliases": GET "/ext/v1/aliases/{dynamicId}" => Bound(|_| Ok(ListAliases));
    "activateAlias": POST "/ext/v1/aliases/{dynamicId}" => Bound(|input| input.body().map(ActivateAlias));
    "deactivateAlias": DELETE "/ext/v1/aliases/{dynamicId}/{alias}"
        => Bound(|input| input.parameter("alias").map(DeactivateAlias));
    "aliasesOf": GET "/ext/v1/directory/{dynamicId}/aliases"
        => Bound(|input| input.parameter("user").map(AliasesOf));
    "usersOf": GET "/ext/v1/directory/{dynamicId}/users"
        => Bound(|input| input.parameter("alias").map(UsersOf));
    "getTrainData": GET "/ext/v1/train-data/{dynamicId}" => Bound(|_| Ok(GetTrainData));
    "setTrainData": PUT "/ext/v1/train-data/{dynamicId}" => Bound(|input| train_data(input).map(SetTrainData));
    "logIn": POST "/ext/v1/login/{dynamicId}" => Bound(|input| input.body().map(LogIn));
    "logOut": DELETE "/ext/v1/login/{dynamicId}" => Bound(|_| Ok(LogOut));
}

pub(super) fn versions() -> Value {
    json!([VERSION])
}

pub(super) fn registration(input: &Input) -> Result<RegisterRequest, ApiError> {
    let request: RegisterRequest = input.body()?;
    let offered = &request.supported_versions_list;
    let is_ours = |version: &String| version.trim_start_matches(['v', 'V']) == VERSION;
    if !offered.is_empty() && !offered.iter().any(is_ours) {
        return Err(ill_formed(format!(
            "supportedVersionsList: this gateway speaks only {VERSION}; add it, or leave the list out"
        )));
    }
    Ok(request)
}

/// The HTTP status and the JSON body of a reply.
pub(crate) fn render(reply: &Reply) -> (StatusCode, Option<Value>) {
    let (status, body) = match reply {
        Reply::Done => return (StatusCode::NO_CONTENT, None),
        Reply::Registered(registration) => (StatusCode::CREATED, json!(registration)),
        Reply::SessionReceipt(receipt) => (StatusCode::CREATED, json!(receipt)),
        Reply::Subscribed(id) => (StatusCode::CREATED, json!(SubscriptionReceipt::new(*id))),
        Reply::Session(session) => (StatusCode::OK, json!(session)),
        Reply::Sessions(ids) => (StatusCode::OK, json!(ids)),
        Reply::Subscriptions(subscriptions) => (StatusCode::OK, json!(subscriptions)),
        Reply::AliasList(list) => (StatusCode::OK, json!(list)),
        Reply::AliasOutcome(outcome) => (StatusCode::OK, json!(outcome)),
        Reply::Aliases(aliases) => (StatusCode::OK, json!(aliases)),
        Reply::Users(users) => (StatusCode::OK, json!(users)),
        Reply::TrainData(data) => (StatusCode::OK, json!(data)),
        Reply::Login(login) => (StatusCode::OK, json!(login)),
    };
    (status, Some(body))
}

fn session(input: &Input) -> Result<SessionId, ApiError> {
    input.parse("sessionId", ErrorCause::NotFound)
}

fn subscribe(input: &Input) -> Result<Operation, ApiError> {
    let request: LocationRequest = input.body()?;
    if request == LocationRequest::default() {
        return Err(ill_formed(
            "no report would ever be due: give period, distance or cellChange",
        ));
    }
    Ok(Operation::SubscribeLocation(request))
}

/// `control` checks the values too, but knows the fields by their names in templates.
fn train_data(input: &Input) -> Result<TrainData, ApiError> {
    let data: TrainData = input.body()?;
    for (name, field, value) in [
        ("trainNumber", TrainField::TrainNumber, &data.train_number),
        (
            "vehicleNumber",
            TrainField::VehicleNumber,
            &data.vehicle_number,
        ),
        ("etcsId", TrainField::EtcsId, &data.etcs_id),
    ] {
        if let Some(Err(why)) = value.as_deref().map(|value| field.checked(value)) {
            return Err(ill_formed(format!("{name}: {why}")));
        }
    }
    Ok(data)
}

/// Takes a subscription's id or a channel's name. A WebSocket may give neither, which means all.
fn unsubscribe(input: &Input) -> Result<Operation, ApiError> {
    let name = ["subscriptionId", "channel"]
        .into_iter()
        .find(|name| input.has(name));
    let id = match name {
        Some(name) if !input.text(name)?.eq_ignore_ascii_case("location") => {
            let detail = format!("{name}: give a subscription's id, or the channel `location`");
            Some(
                input
                    .text(name)?
                    .parse()
                    .map_err(|_| ApiError::new(ErrorCause::NotFound, detail))?,
            )
        }
        _ => None,
    };
    Ok(Operation::Unsubscribe(id))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use obapp_api::Role;

    use super::*;

    #[test]
    fn routes_and_the_openapi_document_list_the_same_operations() {
        let document: Value = serde_json::from_str(&obapp_api::openapi(Role::Onboard)).unwrap();
        let mut documented = BTreeSet::new();
        for (path, methods) in document["paths"].as_object().unwrap() {
            for (method, operation) in methods.as_object().unwrap() {
                let name = operation["operationId"].as_str().unwrap();
                documented.insert(format!("{name} {} {path}", method.to_uppercase()));
            }
        }
        let routed = ROUTES
            .iter()
            .map(|route| format!("{} {} /obapp{}", route.name, route.method, route.path));
        assert_eq!(routed.collect::<BTreeSet<_>>(), documented);
    }
}
