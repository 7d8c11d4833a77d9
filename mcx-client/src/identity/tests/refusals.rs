//! Each way in which an IdMS says no, or gives what cannot be trusted.

use super::mock::{CALLBACK, Reply, State, new_key};
use super::*;
use crate::identity::error::IdentityErrorKind::{
    self, Invalid, Refused, Unreachable, WrongClock, WrongPassword,
};

async fn failure(alter: impl FnOnce(&mut State)) -> IdentityError {
    let home = Mock::start(AT_HOME).await;
    alter(&mut home.state());
    grant(&mut identity(&home, None)).await.unwrap_err()
}

async fn failure_by(step: &'static str, reply: Reply) -> IdentityError {
    failure(|state| drop(state.replies.insert(step, reply))).await
}

#[track_caller]
fn assert_cause(error: &IdentityError, kind: IdentityErrorKind, cause: &str) {
    assert_eq!(error.kind(), kind, "{error}");
    assert!(
        error.to_string().contains(cause),
        "no {cause:?} in: {error}"
    );
}

#[tokio::test]
async fn a_wrong_password_is_named_and_sent_only_once() {
    let home = Mock::start(AT_HOME).await;
    let mut identity = identity(&home, None);
    identity.home.user.password = "guess".into();
    assert_cause(
        &grant(&mut identity).await.unwrap_err(),
        WrongPassword,
        "wrong password",
    );
    assert_eq!(home.steps(), "openid-configuration authorize login");
    assert_cause(
        &failure_by("login", reply(401, &[], "")).await,
        WrongPassword,
        "etcs-1",
    );
}

#[tokio::test]
async fn the_password_goes_to_no_other_origin() {
    let elsewhere = Mock::start(ABROAD).await;
    let url = format!("{}/login", elsewhere.provider.issuer);
    let form = |action: &str| {
        reply(
            200,
            &[],
            format!("<form action={action}><input type=password name=p>"),
        )
    };
    for (step, reply, cause) in [
        ("authorize", form(&url), "own origin"),
        (
            "authorize",
            form(&url.replace("https", "http")),
            "not an https URL",
        ),
        ("authorize", redirect(&url), "own origin"),
        ("login", reply(307, &[("location", &url)], ""), "own origin"),
    ] {
        assert_cause(&failure_by(step, reply).await, Invalid, cause);
    }
    assert_eq!(elsewhere.state().connections, 0);
}

#[tokio::test]
async fn each_bad_reply_is_named() {
    let page = |body: &str| reply(200, &[], body);
    let back = |query: &str| redirect(&format!("{CALLBACK}?{query}"));
    let nested = |depth| page(&("[".repeat(depth) + &"]".repeat(depth)));
    let other_issuer = json!({"issuer": "https://other.example", "authorization_endpoint": "", "token_endpoint": "", "jwks_uri": ""});
    let new_password = "<form><input type=password name=a><input type=password name=b>";
    for (step, reply, kind, cause) in [
        ("openid-configuration", reply(404, &[], ""), Invalid, "404"),
        ("openid-configuration", page("<html>"), Invalid, "not JSON"),
        (
            "openid-configuration",
            page("{}"),
            Invalid,
            "missing field `issuer`",
        ),
        (
            "openid-configuration",
            reply(200, &[], other_issuer),
            Invalid,
            "another issuer",
        ),
        ("authorize", page(&" ".repeat(65_537)), Invalid, "64 KiB"),
        (
            "authorize",
            page(&" ".repeat(65_536)),
            Invalid,
            "no login form",
        ),
        ("authorize", reply(400, &[], ""), Refused, "client ID"),
        (
            "authorize",
            reply(400, &[], json!({"error": "invalid_client"})),
            Refused,
            "invalid_client",
        ),
        (
            "authorize",
            back("error=invalid_scope"),
            Refused,
            "invalid_scope",
        ),
        (
            "authorize",
            back("error=temporarily_unavailable"),
            Unreachable,
            "temporarily",
        ),
        ("login", back("code=k1&state=forged"), Invalid, "state"),
        ("login", page(new_password), Refused, "new password"),
        ("authorization_code", reply(401, &[], ""), Refused, "401"),
        ("keys", nested(33), Invalid, "limit of 32"),
        ("keys", nested(5000), Invalid, "limit of 32"),
    ] {
        assert_cause(&failure_by(step, reply).await, kind, cause);
    }
}

#[tokio::test]
async fn endless_redirects_are_cut_short() {
    const PAGES: &str = "authorize a b c d e f g h i j k l m";
    let error = failure(|state| {
        for (from, to) in PAGES.split(' ').zip(PAGES.split(' ').skip(1)) {
            state.replies.insert(from, redirect(to));
        }
    });
    assert_cause(&error.await, Invalid, "within 12 pages");
}

#[tokio::test]
async fn each_bad_token_is_named() {
    for (claims, cause) in [
        (json!({"iss": "https://other.example"}), "another issuer"),
        (json!({"aud": "other"}), "another audience"),
        (json!({"aud": null}), "another audience"),
        (json!({"aud": []}), "another audience"),
        (json!({"azp": "other"}), "another client"),
        (json!({"nonce": "replayed"}), "nonce"),
        (json!({"nonce": null}), "nonce"),
        (json!({"iat": 1000, "exp": 2000}), "has expired"),
        (json!({"nbf": 9_000_000_000_u64}), "not valid yet"),
        (json!({"mcdata_id": "etcs-1"}), "not an MCData ID"),
    ] {
        assert_cause(
            &failure(|state| state.claims = claims).await,
            Invalid,
            cause,
        );
    }
    for (header, cause) in [
        (json!({"alg": "none"}), "\"none\" is not accepted"),
        (json!({"alg": "HS256"}), "\"HS256\" is not accepted"),
        (json!({"alg": "RS256"}), "matches no key"),
        (json!({"kid": "unknown"}), "matches no key"),
        (json!({"crit": ["x"]}), "critical"),
    ] {
        assert_cause(
            &failure(|state| state.header = header).await,
            Invalid,
            cause,
        );
    }
    for (token_reply, cause) in [
        (json!({"id_token": null}), "no ID token"),
        (json!({"id_token": "?"}), "not a JWT"),
        (json!({"expires_in": -1}), "already expired"),
        (json!({"access_token": "a\r\nb"}), "not printable"),
    ] {
        assert_cause(
            &failure(|state| state.token_reply = token_reply).await,
            Invalid,
            cause,
        );
    }
    let forged = failure(|state| state.signing_key = new_key()).await;
    assert_cause(&forged, Invalid, "matches no key");
    let no_service = failure(|state| state.claims = json!({"mcdata_id": null})).await;
    assert_cause(&no_service, Refused, "mcdata_id claim");
}

#[tokio::test]
async fn a_wrong_local_clock_is_named_as_the_cause() {
    let day = Duration::from_secs(86_400);
    assert_cause(
        &failure(|state| state.clock += day).await,
        WrongClock,
        "s behind",
    );
    assert_cause(
        &failure(|state| state.clock -= day).await,
        WrongClock,
        "s ahead of",
    );
    let not_yet =
        |p: &mut rcgen::CertificateParams| p.not_before = rcgen::date_time_ymd(3000, 1, 1);
    let home = Mock::with_certificate(AT_HOME, not_yet).await;
    assert_cause(
        &grant(&mut identity(&home, None)).await.unwrap_err(),
        Unreachable,
        "local clock",
    );
}

#[tokio::test]
async fn a_server_certified_by_another_authority_hears_nothing() {
    let mut home = Mock::start(AT_HOME).await;
    home.provider.trust = Mock::start(ABROAD).await.provider.trust;
    assert_cause(
        &grant(&mut identity(&home, None)).await.unwrap_err(),
        Unreachable,
        "domain's CA",
    );
    assert_eq!(home.steps(), "");
}

#[tokio::test]
async fn retry_after_is_read_in_both_forms_and_capped() {
    for (value, seconds) in [
        ("7", 7),
        ("Sun, 06 Nov 1994 08:50:07 GMT", 30),
        ("99999999999", 600),
    ] {
        let headers = [
            ("retry-after", value),
            ("date", "Sun, 06 Nov 1994 08:49:37 GMT"),
        ];
        let error = failure_by("login", reply(429, &headers, "")).await;
        assert_cause(&error, Unreachable, "429");
        assert_eq!(error.retry_after(), Some(Duration::from_secs(seconds)));
    }
}

#[tokio::test]
async fn a_server_that_never_answers_is_given_up() {
    assert_cause(
        &failure(|state| state.stalls_at = Some("login")).await,
        Unreachable,
        "no answer",
    );
}

#[tokio::test]
async fn a_refused_migration_names_its_step_and_repeats_no_token() {
    let (home, partner) = (Mock::start(AT_HOME).await, Mock::start(ABROAD).await);
    let refusal = json!({"error": "invalid_grant", "error_description": "introduction\nis bad"});
    home.state().replies.insert(
        "token-exchange",
        reply(400, &[], json!({"error": "invalid_target"})),
    );
    partner
        .state()
        .replies
        .insert("jwt-bearer", reply(400, &[], refusal));
    let mut identity = identity(&home, Some(&partner));
    assert_cause(
        &grant(&mut identity).await.unwrap_err(),
        Refused,
        "token exchange at",
    );
    let error = grant(&mut identity).await.unwrap_err();
    assert_cause(&error, Refused, "partner grant at");
    assert_cause(&error, Refused, r#""invalid_grant: ..\nis bad""#);
    grant(&mut identity).await.unwrap();
}
