use axum::body::to_bytes;
use axum::extract::Query;

use super::*;
use crate::domain::server::tests::specs;

// RFC 7636 appendix B
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";
const AUTHORISATION: [(&str, &str); 9] = [
    ("response_type", "code"),
    ("client_id", CLIENT_ID),
    ("redirect_uri", REDIRECT_URI),
    ("acr_values", PASSWORD_ACR),
    ("code_challenge_method", "S256"),
    ("code_challenge", CHALLENGE),
    ("scope", "openid 3gpp:mc:data_service"),
    ("state", "s"),
    ("nonce", "n"),
];

fn form(pairs: &[(&str, &str)]) -> Form<Fields> {
    let mut query = form_urlencoded::Serializer::new(String::new());
    let uri = format!("/?{}", query.extend_pairs(pairs).finish());
    Form(Query::try_from_uri(&uri.parse().unwrap()).unwrap().0)
}

async fn text(response: impl IntoResponse) -> String {
    let bytes = to_bytes(response.into_response().into_body(), 1 << 16);
    String::from_utf8(bytes.await.unwrap().into()).unwrap()
}

/// The code, if the login yields one.
async fn log_in(idms: &Arc<Idms>, user: &str, password: &str, cookie: bool) -> Option<String> {
    let page = authorize(State(idms.clone()), form(&AUTHORISATION)).await;
    let page = page.into_response();
    let mut headers = HeaderMap::new();
    if cookie {
        headers.insert(header::COOKIE, page.headers()[header::SET_COOKIE].clone());
    }
    let page = text(page).await;
    let attempt = page.split("value=\"").nth(1)?.split('"').next()?;
    let fields = form(&[
        ("attempt", attempt),
        ("username", user),
        ("password", password),
    ]);
    let answer = login(State(idms.clone()), headers, fields).await.ok()?;
    let location = answer.headers().get(header::LOCATION)?.to_str().ok()?;
    let code = location.split_once("?code=")?.1.strip_suffix("&state=s")?;
    Some(code.into())
}

async fn grant(idms: &Arc<Idms>, kind: &str, pairs: &[(&str, &str)]) -> Value {
    let fields = form(&[pairs, &[("grant_type", kind), ("client_id", CLIENT_ID)]].concat());
    serde_json::from_str(&text(token(State(idms.clone()), fields).await).await).unwrap()
}

async fn redeem(idms: &Arc<Idms>, code: &str, verifier: &str) -> Value {
    let pairs = [
        ("code", code),
        ("code_verifier", verifier),
        ("redirect_uri", REDIRECT_URI),
    ];
    grant(idms, "authorization_code", &pairs).await
}

async fn tokens(idms: &Arc<Idms>) -> Value {
    let code = log_in(idms, "a@home.example", "secret", true).await;
    redeem(idms, &code.unwrap(), VERIFIER).await
}

fn claims(idms: &Idms, token: &Value, purpose: &str) -> Value {
    let key = idms.spec.signing_key.public_key();
    key.verify(token.as_str().unwrap(), purpose).unwrap()
}

#[tokio::test]
async fn every_parameter_of_the_authorisation_request_is_required() {
    let [home, _] = specs().map(Idms::new);
    for (place, (name, _)) in AUTHORISATION.iter().enumerate() {
        let mut pairs = AUTHORISATION.to_vec();
        pairs.remove(place);
        let answer = text(authorize(State(home.clone()), form(&pairs)).await).await;
        assert!(answer.contains(&format!("{name} is missing")), "{answer}");
    }
}

#[tokio::test]
async fn login_needs_the_password_the_cookie_and_the_home_idms() {
    let [home, abroad] = specs().map(Idms::new);
    assert!(
        log_in(&home, "a@home.example", "secret", true)
            .await
            .is_some()
    );
    assert!(
        log_in(&home, "a@home.example", "wrong", true)
            .await
            .is_none()
    );
    assert!(
        log_in(&home, "a@home.example", "secret", false)
            .await
            .is_none()
    );
    assert!(
        log_in(&abroad, "a@home.example", "secret", true)
            .await
            .is_none()
    );
}

#[tokio::test]
async fn a_code_works_once_and_only_with_its_verifier() {
    let [home, _] = specs().map(Idms::new);
    let code = log_in(&home, "a@home.example", "secret", true)
        .await
        .unwrap();
    let wrong = redeem(&home, &code, &"x".repeat(43)).await;
    assert_eq!(wrong["error"], "invalid_grant");
    let code = log_in(&home, "a@home.example", "secret", true)
        .await
        .unwrap();
    let id = claims(
        &home,
        &redeem(&home, &code, VERIFIER).await["id_token"],
        "id",
    );
    assert_eq!(id["nonce"], "n");
    assert_eq!(id["mcdata_id"], "sip:a@home.example");
    assert_eq!(
        redeem(&home, &code, VERIFIER).await["error"],
        "invalid_grant"
    );
}

#[tokio::test]
async fn a_refresh_survives_a_restart_and_cannot_widen_the_scope() {
    let [spec, _] = specs();
    let tokens = tokens(&Idms::new(spec.clone())).await;
    let home = Idms::new(spec);
    home.set_token_seconds(5);
    let [refresh, access] = ["refresh_token", "access_token"]
        .map(|name| ("refresh_token", tokens[name].as_str().unwrap()));
    assert_eq!(
        grant(&home, "refresh_token", &[refresh]).await["expires_in"],
        5
    );
    for pairs in [&[refresh, ("scope", "more")][..], &[access]] {
        assert_eq!(
            grant(&home, "refresh_token", pairs).await["error"],
            "invalid_grant"
        );
    }
}

#[tokio::test]
async fn the_partner_admits_only_a_security_token() {
    let [home, abroad] = specs().map(Idms::new);
    let access = tokens(&home).await["access_token"].clone();
    let exchange = async |resource| {
        let subject = ("subject_token", access.as_str().unwrap());
        let pairs = [subject, ("subject_token_type", JWT), ("resource", resource)];
        grant(&home, TOKEN_EXCHANGE, &pairs).await["access_token"].clone()
    };
    let present = async |token: &Value| {
        let pairs = [
            ("assertion", token.as_str().unwrap()),
            ("scope", DATA_SCOPE),
        ];
        grant(&abroad, JWT_BEARER, &pairs).await
    };
    for resource in [
        "https://idms.abroad.example",
        "https://idms.abroad.example/token",
    ] {
        let visiting = present(&exchange(resource).await).await;
        let claims = claims(&abroad, &visiting["access_token"], "access");
        assert_eq!(claims["mcdata_id"], "sip:a.home@abroad.example");
    }
    assert!(exchange("https://idms.other.example").await.is_null());
    assert_eq!(present(&access).await["error"], "invalid_grant");
}
