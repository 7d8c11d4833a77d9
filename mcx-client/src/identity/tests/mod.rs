mod mock;
mod refusals;

use serde_json::{Value, json};

use self::mock::{Mock, PASSWORD, redirect, reply};
use super::id_token::{Expected, Keys};
use super::*;

const AT_HOME: &str = "sip:etcs-1@home.example";
const ABROAD: &str = "sip:etcs-1.home@abroad.example";
const FIRST_LOGIN: &str = "openid-configuration authorize login authorization_code keys";

fn identity(home: &Mock, partner: Option<&Mock>) -> Identity {
    let partner = partner.map(|partner| partner.provider.clone());
    Identity::new(
        "etcs-1".parse().unwrap(),
        PASSWORD.into(),
        home.provider.clone(),
        partner,
    )
}

async fn grant(identity: &mut Identity) -> Result<Grant, IdentityError> {
    identity.grant(&Path::default()).await
}

async fn logged_in() -> (Mock, Identity) {
    let home = Mock::start(AT_HOME).await;
    let mut identity = identity(&home, None);
    grant(&mut identity).await.unwrap();
    assert_eq!(home.steps(), FIRST_LOGIN);
    (home, identity)
}

fn make_due(account: &mut Account) {
    account.tokens.as_mut().unwrap().access.refresh_at = Instant::now();
}

#[tokio::test]
async fn a_login_takes_one_connection_and_its_grant_is_kept() {
    let (home, mut identity) = logged_in().await;
    let kept = tokio::spawn(async move { grant(&mut identity).await })
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        (kept.mcdata_id.as_str(), &kept.primary_mcdata_id),
        (AT_HOME, &None)
    );
    assert_eq!(kept.access_token.expose(), home.state().issued[0]);
    assert_eq!(kept.expires_at - kept.refresh_at, Duration::from_secs(150));
    assert!(!format!("{kept:?}").contains(kept.access_token.expose()));
    assert_eq!(home.steps(), "");
    assert_eq!(home.state().connections, 1);
}

#[tokio::test]
async fn a_server_that_closes_each_connection_is_dialled_again() {
    let home = Mock::start(AT_HOME).await;
    home.state().closes_connections = true;
    grant(&mut identity(&home, None)).await.unwrap();
    assert_eq!(home.steps(), FIRST_LOGIN);
}

#[tokio::test]
async fn redirects_and_a_consent_page_are_followed_without_the_password() {
    let home = Mock::start(AT_HOME).await;
    let consent = "<form method=post action=consent><input type=hidden name=prompt value=yes>";
    home.state().replies = [
        ("login", redirect("page")),
        ("page", reply(200, &[], consent)),
    ]
    .into();
    home.state().stalls_at = Some("authorization_code");
    let mut identity = identity(&home, None);
    let consented = async {
        while home
            .state()
            .steps
            .last()
            .is_none_or(|step| step != "consent")
        {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::select! {
        outcome = grant(&mut identity) => panic!("{outcome:?}"),
        () = consented => {}
    }
    assert_eq!(
        home.state().last_fields,
        [("prompt".into(), "yes".into())].into()
    );
    // The attempt was dropped halfway, which must not harm the next.
    home.state().stalls_at = None;
    grant(&mut identity).await.unwrap();
}

#[tokio::test]
async fn a_client_secret_goes_in_the_authorization_header() {
    let mut home = Mock::start(AT_HOME).await;
    home.provider.client_secret = Some("a:b".into());
    let mut identity = identity(&home, None);
    grant(&mut identity).await.unwrap();
    assert_eq!(home.state().last_authorization, None, "not for the key set");
    make_due(&mut identity.home.account);
    grant(&mut identity).await.unwrap();
    let expected = "Basic ZnJtY3MtZ2F0ZXdheTphJTNBYg==";
    assert_eq!(home.state().last_authorization.as_deref(), Some(expected));
}

#[tokio::test]
async fn a_refresh_takes_one_request_and_keeps_what_the_reply_leaves_out() {
    let (home, mut identity) = logged_in().await;
    home.state().token_reply = json!({"access_token": "opaque", "id_token": null, "refresh_token": null, "expires_in": "40"});
    for _ in 0..2 {
        make_due(&mut identity.home.account);
        let refreshed = grant(&mut identity).await.unwrap();
        assert_eq!(refreshed.access_token.expose(), "opaque");
        assert_eq!(refreshed.mcdata_id.as_str(), AT_HOME);
        assert_eq!(
            refreshed.expires_at - refreshed.refresh_at,
            Duration::from_secs(10)
        );
        assert_eq!(home.steps(), "refresh_token");
    }
}

#[tokio::test]
async fn a_refused_refresh_leads_to_a_login_but_an_outage_does_not() {
    let (home, mut identity) = logged_in().await;
    make_due(&mut identity.home.account);
    home.state()
        .replies
        .insert("refresh_token", reply(503, &[], ""));
    assert!(!grant(&mut identity).await.unwrap_err().is_refused());
    assert_eq!(home.steps(), "refresh_token");

    home.state().issued.clear();
    grant(&mut identity).await.unwrap();
    assert!(
        home.steps()
            .ends_with("refresh_token openid-configuration authorize login authorization_code")
    );
}

#[tokio::test]
async fn a_refresh_for_another_subject_is_not_taken() {
    let (home, mut identity) = logged_in().await;
    make_due(&mut identity.home.account);
    home.state().claims = json!({"sub": "somebody-else"});
    grant(&mut identity).await.unwrap();
    assert!(home.steps().contains("login"));
}

#[tokio::test]
async fn keys_are_fetched_again_only_when_they_have_changed() {
    let (home, mut identity) = logged_in().await;
    identity.invalidate();
    grant(&mut identity).await.unwrap();
    assert_eq!(home.steps(), "authorize login authorization_code");
    home.state().rotate_key();
    make_due(&mut identity.home.account);
    grant(&mut identity).await.unwrap();
    assert_eq!(home.steps(), "refresh_token keys");
}

#[tokio::test]
async fn once_prepared_a_migration_needs_only_the_partner() {
    let (home, partner) = (Mock::start(AT_HOME).await, Mock::start(ABROAD).await);
    let mut identity = identity(&home, Some(&partner));
    for _ in 0..2 {
        identity.prepare(&Path::default()).await.unwrap();
    }
    assert_eq!(home.steps(), format!("{FIRST_LOGIN} token-exchange"));
    assert_eq!(
        home.state().last_fields["resource"],
        format!("{}/token", partner.provider.issuer)
    );

    let granted = grant(&mut identity).await.unwrap();
    assert_eq!(granted.mcdata_id.as_str(), ABROAD);
    assert_eq!(granted.primary_mcdata_id.unwrap().as_str(), AT_HOME);
    assert_eq!(granted.access_token.expose(), partner.state().issued[0]);
    assert_eq!(home.steps(), "");
    assert!(partner.steps().ends_with("openid-configuration jwt-bearer"));
}

#[tokio::test]
async fn a_partner_out_of_reach_is_named_by_its_issuer_unless_configured() {
    let (home, mut partner) = (Mock::start(AT_HOME).await, Mock::start(ABROAD).await);
    partner.state().stalls_at = Some("openid-configuration");
    identity(&home, Some(&partner))
        .prepare(&Path::default())
        .await
        .unwrap();
    assert_eq!(
        home.state().last_fields["resource"],
        partner.provider.issuer
    );
    partner.provider.resource = Some("urn:abroad".into());
    identity(&home, Some(&partner))
        .prepare(&Path::default())
        .await
        .unwrap();
    assert_eq!(home.state().last_fields["resource"], "urn:abroad");
}

#[tokio::test]
async fn tokens_that_either_server_has_forgotten_are_replaced() {
    let (home, partner) = (Mock::start(AT_HOME).await, Mock::start(ABROAD).await);
    let mut identity = identity(&home, Some(&partner));
    identity.prepare(&Path::default()).await.unwrap();
    home.steps();
    home.state().issued.clear();
    partner.state().replies.insert(
        "jwt-bearer",
        reply(400, &[], json!({"error": "invalid_grant"})),
    );
    grant(&mut identity).await.unwrap();
    assert_eq!(
        home.steps(),
        "token-exchange openid-configuration authorize login authorization_code token-exchange"
    );
    make_due(&mut identity.partner.as_mut().unwrap().account);
    grant(&mut identity).await.unwrap();
    assert_eq!(home.steps(), "token-exchange", "an assertion is used once");
}

#[test]
fn rsa_signatures_made_elsewhere_verify_and_altered_ones_do_not() {
    let vectors = include_bytes!("rsa.json");
    let keys = Keys::parse(vectors).unwrap();
    let expected = Expected {
        issuer: "https://idms.example",
        client_id: "gw",
        nonce: None,
        server_time: None,
    };
    let vectors: Value = serde_json::from_slice(vectors).unwrap();
    let [rs256, ps256] = [0, 1].map(|index| vectors["tokens"][index].as_str().unwrap());
    for (token, other) in [(rs256, ps256), (ps256, rs256)] {
        assert_eq!(
            keys.validate(&token.into(), &expected)
                .unwrap()
                .unwrap()
                .sub,
            "u"
        );
        let (message, wrong) = (
            token.rsplit_once('.').unwrap().0,
            other.rsplit_once('.').unwrap().1,
        );
        assert!(
            keys.validate(&format!("{message}.{wrong}").into(), &expected)
                .unwrap()
                .is_none()
        );
    }
}
