//! Kamailio as the SIP core of both domains, for the train and the trackside alike.

use std::fmt::Write;
use std::fs;
use std::net::{SocketAddr, TcpStream};

use anyhow::Result;
use frmcs_lab::domain::Spec;
use frmcs_tests::plan::{self, Domain};
use frmcs_tests::{Background, GATEWAY, Lab, player, wait};

use super::{await_line, journey, patient, start};

/// Where the MCData server goes, to leave the usual ports to Kamailio.
const SERVER_PORT: u16 = 5070;
const HOME_LOG: &str = "kamailio-home";
const ABROAD_LOG: &str = "kamailio-abroad";

#[test]
fn peer_kamailio_carries_the_journey_over_udp() -> Result<()> {
    journey_over("udp", "ipv6")
}

#[test]
fn peer_kamailio_carries_the_journey_over_tcp() -> Result<()> {
    journey_over("tcp", "ipv4")
}

#[test]
fn peer_kamailio_carries_the_journey_over_tls() -> Result<()> {
    journey_over("tls", "ipv4v6")
}

fn journey_over(transport: &str, ip_type: &str) -> Result<()> {
    let lab = patient(&["--transport", transport, "--ip-type", ip_type, "--no-wait"]).up()?;
    let _cores = replace_cores(&lab)?;
    journey(&lab)?;

    for (log, user) in [(HOME_LOG, "etcs-1"), (ABROAD_LOG, "etcs-2")] {
        let log = lab.directory().log(log);
        let mut expected = vec![
            format!("challenged REGISTER from {user} over {transport}"),
            format!("authenticated REGISTER from {user} over {transport}"),
            format!("challenged PUBLISH from {user}"),
        ];
        for method in ["PUBLISH", "SUBSCRIBE", "INVITE", "BYE"] {
            expected.push(format!("authenticated {method} from {user}"));
        }
        for method in ["PUBLISH", "SUBSCRIBE", "INVITE", "ACK", "BYE"] {
            expected.push(format!("relayed {method} from {user}"));
        }
        for method in ["NOTIFY", "INVITE", "ACK", "BYE"] {
            expected.push(format!("relayed {method} to {user}"));
        }
        for line in expected {
            assert!(log.contains(&line), "Kamailio never {line}");
        }
        for complaint in ["malformed", "misrouted", "wrong password", "parser/"] {
            assert_eq!(log.lines().find(|line| line.contains(complaint)), None);
        }
    }
    a_wrong_password_is_refused(&lab)
}

/// Shows that the challenges were no formality.
fn a_wrong_password_is_refused(lab: &Lab) -> Result<()> {
    let user = "mc-id = 'legacy-1@home.example', password = { file = 'secrets/legacy-1' }";
    let wrong = "sip-password = { file = 'secrets/tcms-1' }";
    let patch = format!("applications.legacy.users = [{{ {user}, {wrong} }}]");
    lab.patch_config(GATEWAY, &patch)?;
    lab.restart(GATEWAY)?;
    await_line(lab, HOME_LOG, "wrong password from legacy-1")?;
    lab.await_status(GATEWAY, "report the refusal", |status| {
        let mut clients = status["clients"].as_array().into_iter().flatten();
        clients.any(|client| {
            let progress = &client["progress"];
            progress["step"] == "registration" && progress["outcome"] == "refused"
        })
    })
    .map(drop)
}

/// Afterwards each MCData server refuses whatever has not come through its Kamailio.
fn replace_cores(lab: &Lab) -> Result<[Background; 2]> {
    let gateways = [plan::TRACKSIDE_A.name, plan::TRACKSIDE_B.name, GATEWAY];
    lab.await_status(GATEWAY, "run", |_| true)?;
    gateways.iter().try_for_each(|host| lab.stop(host))?;
    let cores = [
        replace_core(lab, plan::HOME, HOME_LOG, "MD5")?,
        replace_core(lab, plan::ABROAD, ABROAD_LOG, "SHA-256")?,
    ];
    let remotes = ["rbc-a", "rbc-b", "tcms-ground"];
    for remote in remotes {
        lab.await_state(remote, "lose its gateway", |state| state["ready"] != true)?;
    }
    gateways.iter().try_for_each(|host| lab.restart(host))?;
    for host in gateways {
        lab.await_ready(host)?;
    }
    for remote in remotes {
        lab.await_state(remote, "be ready", |state| state["ready"] == true)?;
    }
    Ok(cores)
}

fn replace_core(lab: &Lab, domain: Domain, log: &str, algorithm: &str) -> Result<Background> {
    let file = lab.directory().spec(domain.name);
    let mut spec: Spec = serde_json::from_slice(&fs::read(&file)?)?;
    spec.sip_core = Some(domain.server().v6.into());
    (spec.ports.sip, spec.ports.sips) = (SERVER_PORT, SERVER_PORT + 1);
    for partner in &mut spec.partners {
        partner.sip.set_port(SERVER_PORT);
    }
    fs::write(file, serde_json::to_vec(&spec)?)?;
    lab.restart(domain.name)?;
    lab.await_state(domain.name, "answer", |_| true)?;

    let file = format!("{log}.cfg");
    fs::write(lab.path().join(&file), settings(domain, &spec, algorithm)?)?;
    // Its workers outlive it, and end with the lab.
    let mut kamailio = lab.on(domain.name, &["kamailio", "-DD", "-E", "-f", &file])?;
    let mut kamailio = start(lab, log, kamailio.args(["-Y", "run", "-w", "."]))?;
    let (host, last) = (lab.host(domain.name)?, (domain.server().v4, 5061));
    wait::until_true("Kamailio to listen", || {
        assert_eq!(kamailio.status()?, None, "Kamailio has ended");
        host.enter(|| Ok(TcpStream::connect(last).is_ok()))
    })?;
    Ok(kamailio)
}

fn settings(domain: Domain, spec: &Spec, algorithm: &str) -> Result<String> {
    let server = SocketAddr::new(domain.server().v6.into(), SERVER_PORT);
    let mut text = String::from("#!KAMAILIO\n");
    for (name, value) in [
        ("SERVER", format!("sip:{server};transport=tcp")),
        ("CERTIFICATE", spec.certificate.display().to_string()),
        ("KEY", spec.key.display().to_string()),
        ("ALGORITHM", algorithm.to_owned()),
    ] {
        writeln!(text, "#!define {name} \"{value}\"")?;
    }
    for &address in &spec.addresses {
        for (transport, port) in [("udp", 5060), ("tcp", 5060), ("tls", 5061)] {
            let socket = SocketAddr::new(address, port);
            writeln!(text, "listen = {transport}:{socket}")?;
        }
    }
    writeln!(text, "include_file \"{}\"", player("kamailio.cfg"))?;
    writeln!(text, "route[PASSWORD] {{\n$var(password) = \"\";")?;
    for user in &spec.users {
        let (name, password) = (&user.name, &user.password);
        writeln!(
            text,
            r#"if ($fU == "{name}") $var(password) = "{password}";"#
        )?;
    }
    Ok(text + "}\n")
}
