//! Scenarios that run through the client, once over HTTP/2 and once over WebSocket.

use std::time::Duration;

use obapp_api::*;

use super::rig::{Cable, Fault, Pki, Rig, application, bind, refusal, soon};
use super::stand_in::*;
use crate::control::api::Operation;

macro_rules! over_both {
    ($($scenario:ident),+ $(,)?) => {$(
        mod $scenario {
            #[tokio::test]
            async fn http2() {
                super::$scenario(obapp_api::Transport::Http2).await;
            }

            #[tokio::test]
            async fn websocket() {
                super::$scenario(obapp_api::Transport::WebSocket).await;
            }
        }
    )+};
}

over_both!(
    every_call_becomes_its_command_and_gets_its_reply,
    every_event_arrives_unchanged_and_in_order,
    trackside_has_a_root_of_its_own,
    another_applications_certificate_is_refused,
    a_certificate_of_another_ca_is_refused,
    rate_limit_is_per_application_and_outlasts_a_connection,
    connection_limit_is_per_application,
    unread_events_past_the_limit_end_the_binding,
    a_silent_peer_is_noticed,
    control_hears_when_the_application_goes,
    a_request_that_control_leaves_unanswered_gets_503,
    shutdown_first_delivers_queued_events,
);

async fn every_call_becomes_its_command_and_gets_its_reply(transport: Transport) {
    use Operation::*;
    let rig = Rig::new();
    assert_eq!(
        rig.client("etcs", transport).versions().await.unwrap(),
        ["1.0"]
    );
    let (app, mut events) = rig.bind("etcs", transport).await;
    macro_rules! check {
        ($call:expr, $reply:expr, $operation:expr) => {
            assert_eq!($call.await.unwrap(), $reply);
            assert_eq!(rig.last_seen(), $operation);
        };
    }
    let id = session_id();
    let receipt = SessionReceipt::new(id, SessionStatus::InProgress);
    check!(app.keepalive(), (), Keepalive);
    check!(
        app.open_session(&session_request()),
        receipt,
        OpenSession(session_request())
    );
    assert_eq!(soon(events.next()).await, Ok(opened()));
    check!(
        app.accept_session(id, address()),
        session(),
        AnswerSession(id, SessionAnswer::accept(address()))
    );
    check!(
        app.reject_session(id),
        (),
        AnswerSession(id, SessionAnswer::reject())
    );
    check!(app.session(id), session(), GetSession(id));
    check!(app.sessions(), [id], ListSessions);
    check!(app.close_session(id), (), CloseSession(id));
    check!(app.close_sessions(), (), CloseSessions);

    let Subscription {
        subscription_id: id,
        parameters,
        ..
    } = subscription();
    check!(
        app.subscribe_location(&parameters),
        id,
        SubscribeLocation(parameters)
    );
    check!(app.subscriptions(), [subscription()], ListSubscriptions);
    check!(app.unsubscribe(id), (), Unsubscribe(Some(id)));
    check!(app.unsubscribe_all(), (), Unsubscribe(None));

    let abroad = "abroad".parse().unwrap();
    let take_over = AliasRequest::new(alias()).with_take_over();
    let outcome = |state| AliasOutcome::new(alias(), state);
    let login = LoginRequest::new("driver".parse().unwrap(), "hunter-2");
    check!(app.transition(&abroad), (), Transition(abroad));
    check!(
        app.aliases(),
        AliasList::new(vec![alias()], vec![]),
        ListAliases
    );
    check!(
        app.activate_alias(&take_over),
        outcome(AliasState::Active),
        ActivateAlias(take_over)
    );
    assert_eq!(
        soon(events.next()).await,
        Ok(Event::Alias(outcome(AliasState::Active)))
    );
    check!(
        app.deactivate_alias(&alias()),
        outcome(AliasState::Inactive),
        DeactivateAlias(alias())
    );
    check!(app.aliases_of(&user()), [alias()], AliasesOf(user()));
    check!(app.users_of(&alias()), [user()], UsersOf(alias()));
    check!(app.train_data(), train_data(), GetTrainData);
    check!(
        app.set_train_data(&train_data()),
        (),
        SetTrainData(train_data())
    );
    check!(
        app.log_in(&login),
        Login::new(login.mc_id.clone(), true),
        LogIn(login)
    );
    assert!(!format!("{:?} {}", rig.last_seen(), *rig.log.borrow()).contains("hunter-2"));
    check!(app.log_out(), (), LogOut);
    check!(app.deregister(), (), Deregister);
    assert_eq!(soon(events.next()).await, Err(ClientError::Ended));
}

async fn every_event_arrives_unchanged_and_in_order(transport: Transport) {
    let rig = Rig::new();
    let (app, mut events) = rig.bind("etcs", transport).await;
    let from_the_future = serde_json::from_str(r#"{"weatherNotif": {"rain": true}}"#).unwrap();
    let sent = [vec![from_the_future], every_event()].concat();
    rig.push(app.dynamic_id(), sent.clone());
    for event in sent {
        assert_eq!(soon(events.next()).await, Ok(event));
    }
}

async fn trackside_has_a_root_of_its_own(transport: Transport) {
    let rig = Rig::with(|settings| settings.role = Role::Trackside);
    let client = rig.client("rbc", transport);
    assert_eq!(refusal(client.versions().await).status, 404);
    bind(&client.with_role(Role::Trackside), "rbc").await;
}

async fn another_applications_certificate_is_refused(transport: Transport) {
    let rig = Rig::new();
    let error = refusal(
        rig.client("tcms", transport)
            .bind(&application("etcs"))
            .await,
    );
    assert_eq!(
        (error.status, error.cause, &*error.detail),
        (403, ErrorCause::Unauthorized, "tcms")
    );
    assert!(error.resource.contains("regist"));
}

async fn a_certificate_of_another_ca_is_refused(transport: Transport) {
    let rig = Rig::new();
    let (certificate, key) = Pki::new().issue("etcs");
    let client = Client::new(
        &format!("https://{}", rig.address),
        &rig.pki.ca(),
        &certificate,
        &key,
    );
    let result = client.unwrap().with_transport(transport).versions().await;
    assert!(
        matches!(result, Err(ClientError::Connection(_))),
        "{result:?}"
    );
    rig.wait_for_log("UnknownIssuer").await;
}

async fn rate_limit_is_per_application_and_outlasts_a_connection(transport: Transport) {
    let rig = Rig::with(|settings| {
        (
            settings.limits.requests_per_second,
            settings.limits.request_burst,
        ) = (0, 10)
    });
    let (app, events) = rig.bind("tcms", transport).await;
    // Binding took two requests.
    for _ in 0..8 {
        app.keepalive().await.unwrap();
    }
    let error = refusal(app.keepalive().await);
    assert_eq!(error.status, 429);
    assert!(error.detail.contains("bursts of up to 10"), "{error}");
    drop((app, events));
    rig.wait_for(1, is_closed).await;
    rig.bind("etcs", transport).await;
    assert_eq!(
        refusal(rig.client("tcms", transport).versions().await).status,
        429
    );
}

async fn connection_limit_is_per_application(transport: Transport) {
    let rig = Rig::with(|settings| settings.limits.connections = 1);
    let (app, events) = rig.bind("tcms", transport).await;
    let again = rig.client("tcms", transport);
    let error = refusal(again.versions().await);
    assert_eq!(error.status, 429);
    assert!(error.detail.contains("limit of 1 connections"), "{error}");
    rig.bind("etcs", transport).await;
    app.keepalive().await.unwrap();
    drop((app, events));
    soon(async { while again.versions().await.is_err() {} }).await;
}

async fn unread_events_past_the_limit_end_the_binding(transport: Transport) {
    let rig = Rig::new();
    let (app, mut events) = rig.bind("tcms", transport).await;
    let (other, _events) = rig.bind("etcs", transport).await;
    rig.push(app.dynamic_id(), (0..1024).map(numbered));
    assert!(rig.streams.push(app.dynamic_id(), &available()).is_err());
    assert_eq!(soon(events.next()).await, Err(ClientError::Ended));
    other.keepalive().await.unwrap();
}

async fn a_silent_peer_is_noticed(transport: Transport) {
    let rig = Rig::with(|settings| settings.limits.ping_interval = Duration::from_secs(1));
    let cable = Cable::to(rig.address).await;
    let (alive, _events) = rig.bind("ato", transport).await;
    let _dead = bind(
        &rig.pki
            .client(cable.address, "etcs")
            .with_transport(transport),
        "etcs",
    )
    .await;
    cable.set(Fault::Silent);
    rig.wait_for(1, is_closed).await;
    alive.keepalive().await.unwrap();
    assert_eq!(
        rig.seen
            .borrow()
            .iter()
            .filter(|seen| is_closed(seen))
            .count(),
        1
    );
}

async fn control_hears_when_the_application_goes(transport: Transport) {
    let rig = Rig::new();
    drop(rig.bind("etcs", transport).await);
    rig.wait_for(1, is_closed).await;
    let seen = rig.seen.borrow();
    assert!(
        matches!(seen[..], [Operation::OpenStream(opened), Operation::StreamClosed(closed)] if opened == closed)
    );
}

async fn a_request_that_control_leaves_unanswered_gets_503(transport: Transport) {
    let rig = Rig::with(|settings| settings.limits.answer_time = Duration::from_secs(4));
    let (app, _events) = rig.bind("etcs", transport).await;
    let request = AliasRequest::new(SLOW_ALIAS.parse().unwrap());
    assert_eq!(refusal(app.activate_alias(&request).await).status, 503);
}

async fn shutdown_first_delivers_queued_events(transport: Transport) {
    let rig = Rig::new();
    let (app, mut events) = rig.bind("etcs", transport).await;
    let client = rig.client("etcs", transport);
    rig.push(app.dynamic_id(), (0..1000).map(numbered));
    let read = async {
        for number in 0..1000 {
            assert_eq!(events.next().await, Ok(numbered(number)));
        }
        assert_eq!(events.next().await, Err(ClientError::Ended));
    };
    soon(async { tokio::join!(rig.server.shutdown(Duration::from_secs(600)), read) }).await;
    assert!(matches!(
        client.versions().await,
        Err(ClientError::Connection(_))
    ));
}

fn is_closed(operation: &Operation) -> bool {
    matches!(operation, Operation::StreamClosed(_))
}
