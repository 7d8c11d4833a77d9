//! Listening and TLS, with curl as a client that others wrote.

use std::time::Duration;

use obapp_api::Transport;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;

use super::rig::{Pki, Rig, bind, soon};
use super::stand_in::SLOW_ALIAS;
use super::wire::Http;
use crate::control::api::Operation;
use crate::obapp::Tls;

const CERTIFICATE: &str = "--cert cert --key key";

/// What curl printed, if it succeeded.
async fn curl(rig: &Rig, options: &str, path: &str) -> Option<String> {
    let directory = tempfile::tempdir().unwrap();
    let (certificate, key) = rig.pki.issue("etcs");
    for (name, content) in [
        ("ca", rig.pki.ca()),
        ("cert", certificate),
        ("key", key),
        ("big", vec![b' '; 500_000]),
    ] {
        std::fs::write(directory.path().join(name), content).unwrap();
    }
    let mut command = Command::new("curl");
    command
        .current_dir(&directory)
        .args(["-qs", "--noproxy", "*", "--cacert", "ca"]);
    command
        .args(["-w", " %{http_code} HTTP/%{http_version}"])
        .args(options.split_whitespace());
    let output = soon(
        command
            .arg(format!("https://{}{path}", rig.address))
            .output(),
    )
    .await
    .expect("install curl");
    output
        .status
        .success()
        .then(|| String::from_utf8(output.stdout).unwrap())
}

#[tokio::test]
async fn curl_is_served_over_both_versions_of_http() {
    let rig = Rig::new();
    for version in ["2", "1.1"] {
        let options = format!("{CERTIFICATE} --http{version}");
        assert_eq!(
            curl(&rig, &options, "/obapp/versions").await.unwrap(),
            format!(r#"["1.0"] 200 HTTP/{version}"#)
        );
        for (body, status) in [
            (r#"{"appCategory":"etcs","staticId":"etcs"}"#, 201),
            ("@big", 413),
        ] {
            let printed = curl(
                &rig,
                &format!("{options} -d {body}"),
                "/obapp/v1.0/registrations",
            )
            .await
            .unwrap();
            assert!(
                printed.ends_with(&format!("}} {status} HTTP/{version}")),
                "{printed}"
            );
        }
    }
}

#[tokio::test]
async fn no_certificate_and_old_tls_are_refused_and_the_log_says_why() {
    let rig = Rig::new();
    assert_eq!(curl(&rig, "", "/obapp/versions").await, None);
    rig.wait_for_log("peer sent no certificates").await;
    assert_eq!(
        curl(
            &rig,
            &format!("{CERTIFICATE} --tls-max 1.2"),
            "/obapp/versions"
        )
        .await,
        None
    );
    rig.wait_for_log("peer is incompatible").await;
}

#[tokio::test]
async fn a_stalled_handshake_is_cut() {
    let rig = Rig::with(|settings| settings.limits.handshake_time = Duration::from_millis(50));
    let mut stalled = TcpStream::connect(rig.address).await.unwrap();
    assert_eq!(soon(stalled.read(&mut [0])).await.unwrap(), 0);
    rig.wait_for_log("did not finish in time").await;
}

#[tokio::test]
async fn stalled_handshakes_lock_nobody_out() {
    let rig = Rig::with(|settings| settings.limits.handshakes = 4);
    let (early, _events) = rig.bind("ato", Transport::Http2).await;
    let mut stalled = Vec::new();
    for _ in 0..40 {
        let mut tcp = TcpStream::connect(rig.address).await.unwrap();
        tcp.write_all(&[0x16, 3, 1]).await.unwrap();
        stalled.push(tcp);
    }
    rig.bind("etcs", Transport::Http2).await;
    early.keepalive().await.unwrap();
    let warnings = rig.log.borrow().matches("too many handshakes").count();
    assert!((10..37).contains(&warnings), "{warnings}");
}

#[tokio::test]
async fn new_tls_settings_cut_the_connections_that_they_would_refuse() {
    for transport in [Transport::WebSocket, Transport::Http2] {
        let rig = Rig::new();
        let (app, mut events) = rig.bind("etcs", transport).await;
        rig.server.set_tls(rig.pki.tls());
        app.keepalive().await.unwrap();

        let renewed = Pki::new();
        rig.server.set_tls(renewed.tls());
        while events.next().await.is_ok() {}
        assert!(app.keepalive().await.is_err());
        bind(&renewed.client(rig.address, "ato"), "ato").await;
    }
}

#[test]
fn unusable_pem_names_its_setting() {
    let pki = Pki::new();
    let ((certificate, key), (_, other_key)) = (pki.issue("gateway"), pki.issue("other"));
    for (result, setting) in [
        (Tls::from_pem(&key, &key, &pki.ca()), "api.certificate:"),
        (
            Tls::from_pem(&certificate, &certificate, &pki.ca()),
            "api.key:",
        ),
        (
            Tls::from_pem(&certificate, &other_key, &pki.ca()),
            "api.key:",
        ),
        (Tls::from_pem(&certificate, &key, b""), "api.client-ca:"),
    ] {
        assert!(result.unwrap_err().to_string().starts_with(setting));
    }
}

#[tokio::test]
async fn listens_on_addresses_that_no_interface_has_yet() {
    // Reserved for documentation (RFC 5737, RFC 3849). Nothing is sent.
    let listen = ["203.0.113.77:0", "[2001:db8::77]:0"].map(|address| address.parse().unwrap());
    let rig = Rig::with(|settings| settings.listen = listen.into());
    let bound: Vec<_> = rig
        .server
        .addresses()
        .iter()
        .map(|address| address.ip())
        .collect();
    assert_eq!(bound, listen.map(|address| address.ip()));
}

#[tokio::test]
async fn listens_again_while_old_connections_hold_the_port() {
    // An address of its own, so that no other test can take the port in between.
    let old = Rig::with(|settings| settings.listen = vec![([127, 0, 84, 43], 0).into()]);
    let address = old.address;
    let mut lingering = TcpStream::connect(address).await.unwrap();
    lingering.write_all(b"not TLS").await.unwrap();
    soon(lingering.read_to_end(&mut Vec::new())).await.unwrap();
    old.server.shutdown(Duration::from_secs(600)).await;
    assert_eq!(
        Rig::with(|settings| settings.listen = vec![address]).address,
        address
    );
}

#[tokio::test]
async fn shutdown_does_not_wait_past_its_patience() {
    let rig = Rig::new();
    let mut http = Http::connect(&rig, "etcs").await;
    let line = format!("POST /obapp/ext/v1/aliases/{}", http.register("etcs").await);
    let waiting = tokio::spawn(async move {
        http.try_send(&line, None, format!(r#"{{"alias": "{SLOW_ALIAS}"}}"#))
            .await
    });
    rig.wait_for(1, |seen| matches!(seen, Operation::ActivateAlias(_)))
        .await;
    rig.server.shutdown(Duration::from_millis(50)).await;
    assert!(waiting.await.unwrap().is_err());
}
