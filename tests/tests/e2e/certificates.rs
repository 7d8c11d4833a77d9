//! Applications' certificates from the test authority and from an operator's own, and their end.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use frmcs_tests::{
    Application, Connection, Family, GATEWAY, Lab, Player, output_of, plan, programs, wait,
};
use obapp_api::{Client, Transport};

/// `frmcs-gateway LINE`, in `directory`.
fn gateway(directory: &Path, line: &str) -> Result<String> {
    let mut command = Command::new(programs()?.join("frmcs-gateway"));
    output_of(command.args(line.split(' ')).current_dir(directory))
}

/// The application `name`, with `FILES.pem` and `FILES.key` of the lab's directory.
fn bind(lab: &Lab, name: &str, files: &str, ca: &str, transport: Transport) -> Result<Player> {
    let [ca, certificate, key] = [
        ca.to_owned(),
        format!("{files}.pem"),
        format!("{files}.key"),
    ]
    .map(|file| fs::read(lab.path().join(file)));
    let mut application = Application::new(lab, name)?;
    let client = Client::new("https://[fd00:1::1]:8443", &ca?, &certificate?, &key?)?;
    application.client = client.with_transport(transport);
    let player = application.bind()?;
    player.await_availability(true)?;
    Ok(player)
}

/// Has the gateway trust the authority in `bench` as well as the lab's.
fn trust_both(lab: &Lab) -> Result<()> {
    let [own, bench] =
        ["pki/ca.pem", "bench/pki/ca.pem"].map(|file| fs::read(lab.path().join(file)));
    fs::write(lab.path().join("both.pem"), [own?, bench?].concat())?;
    // No binding is to end merely for lack of a stream.
    lab.reload("api.client-ca = 'both.pem'\ntimers.stream-grace = '1h'")
        .map(drop)
}

#[test]
fn a_revoked_or_distrusted_application_loses_its_binding_at_once() -> Result<()> {
    let lab = Lab::small()?;
    let pki = |line: &str| {
        gateway(
            lab.path(),
            &format!("pki --config bench/gateway.toml {line}"),
        )
    };
    let bind = |name, file: &str, transport| {
        bind(
            &lab,
            name,
            &format!("bench/pki/{file}"),
            "pki/ca.pem",
            transport,
        )
    };
    gateway(lab.path(), "init bench")?;
    for (file, host) in [("ato", "ato"), ("ato-new", "ato"), ("tcms", "tcms")] {
        pki(&format!(
            "issue {file} --name {}",
            plan::certificate_name(host)
        ))?;
    }
    trust_both(&lab)?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let ato = bind("ato", "ato", Transport::WebSocket)?;
    ato.open("ato-ts", Family::V6)?;
    let tcms = bind("tcms", "tcms", Transport::Http2)?;
    tcms.open("tcms-ground", Family::V6)?;

    pki("revoke ato")?;
    assert!(
        lab.reload("api.crl = 'bench/pki/crl.pem'")?
            .contains("api.crl")
    );
    ato.await_end()?;
    lab.await_sessions("ato-ts", 0)?;
    assert!(bind("ato", "ato", Transport::Http2).is_err());
    let ato = bind("ato", "ato-new", Transport::Http2)?;
    ato.open("ato-ts", Family::V6)?;
    assert_eq!(tcms.call(tcms.binding.sessions())?.len(), 1);

    // The list keeps its first entry, and that does not touch the certificate which replaced it.
    pki("revoke tcms")?;
    lab.reload("")?;
    lab.await_sessions("tcms-ground", 0)?;
    assert!(tcms.call(tcms.binding.keepalive()).is_err());
    assert!(bind("ato", "ato", Transport::Http2).is_err());
    assert_eq!(ato.call(ato.binding.sessions())?.len(), 1);

    let refusal = lab
        .reload("api.client-ca = 'pki/ca.pem'")
        .unwrap_err()
        .to_string();
    assert!(refusal.contains("signed by no authority"), "{refusal}");
    lab.reload("api.crl = false")?;
    ato.await_end()?;
    lab.await_sessions("ato-ts", 0)?;
    lab.await_logged("its certificate is no longer trusted")?;
    Connection::open(&etcs.host, session.destination)?.exchange(10_000)?;
    assert_eq!(etcs.call(etcs.binding.sessions())?, [session.session_id]);
    Ok(())
}

#[test]
fn a_binding_outlives_its_first_authority_once_its_stream_has_a_new_certificate() -> Result<()> {
    let lab = Lab::small()?;
    gateway(lab.path(), "init bench")?;
    gateway(
        lab.path(),
        "pki --dir bench/pki issue ato --name ato.lab.example",
    )?;
    trust_both(&lab)?;
    let curl = |folder: &str, path: &str| {
        let line = format!(
            "curl -sSfN --noproxy * --cacert pki/ca.pem --cert {folder}/ato.pem \
            --key {folder}/ato.key https://[fd00:1::1]:8443/obapp/v1.0{path}"
        );
        let mut command = lab.on("ato", &line.split(' ').collect::<Vec<_>>())?;
        command.current_dir(lab.path()).stdout(Stdio::piped());
        anyhow::Ok(command)
    };
    let body = r#"{"appCategory": "ato", "staticId": "ato-1"}"#;
    let json = ["-H", "content-type: application/json", "-d", body];
    let answer = output_of(curl("pki", "/registrations")?.args(json))?;
    let answer: serde_json::Value = serde_json::from_str(&answer)?;
    let id = answer["dynamicId"].as_str().context("no dynamicId")?;
    let events = format!("/notifications/{id}/events");
    let mut old = curl("pki", &events)?.spawn()?;
    lab.await_status(GATEWAY, "bind", |it| {
        it["bindings"][0]["streamOpen"] == true
    })?;
    let mut new = curl("bench/pki", &events)?.spawn()?;
    wait::until("the old stream to end", || Ok(old.try_wait()?))?;

    lab.reload("api.client-ca = 'bench/pki/ca.pem'")?;
    let sessions = format!("/sessions/{id}");
    output_of(&mut curl("bench/pki", &sessions)?)?;
    assert!(output_of(&mut curl("pki", &sessions)?).is_err());
    assert_eq!(lab.status(GATEWAY)?["bindings"][0]["streamOpen"], true);
    new.kill()?;
    new.wait()?;
    Ok(())
}

#[test]
fn pki_overwrites_nothing_and_makes_what_openssl_accepts() -> Result<()> {
    let (own, other) = (tempfile::tempdir()?, tempfile::tempdir()?);
    gateway(own.path(), "init .")?;
    gateway(other.path(), "init .")?;
    let folder = own.path().join("pki");
    fs::copy(
        other.path().join("pki/etcs.pem"),
        folder.join("foreign.pem"),
    )?;
    let key = fs::read(folder.join("ca.key"))?;
    for (line, cause) in [
        ("--dir pki issue ca --name a.example", "ca.pem exists"),
        ("--dir pki issue crl --name a.example", "revocation list"),
        ("--dir pki issue ../up --name a.example", "no plain name"),
        (
            "--dir pki issue a --name a..b",
            "neither a DNS name nor a URI",
        ),
        ("--dir pki revoke foreign", "not issued by this authority"),
        ("--dir pki revoke ca", "not issued by this authority"),
        ("--dir pki revoke nobody", "cannot read"),
        (
            "--dir secrets revoke etcs",
            "does not hold the test authority",
        ),
    ] {
        let refusal = gateway(own.path(), &format!("pki {line}"))
            .unwrap_err()
            .to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert_eq!(fs::read(folder.join("ca.key"))?, key);

    gateway(
        &folder,
        "pki --dir . issue ato --name urn:train:ato --days 10",
    )?;
    gateway(&folder, "pki --dir . revoke etcs")?;
    let verify = |file| {
        let line =
            "verify -x509_strict -purpose sslclient -CAfile ca.pem -crl_check -CRLfile crl.pem";
        output_of(
            Command::new("openssl")
                .args(line.split(' '))
                .arg(file)
                .current_dir(&folder),
        )
    };
    verify("ato.pem")?;
    assert!(
        verify("etcs.pem")
            .unwrap_err()
            .to_string()
            .contains("certificate revoked")
    );
    Ok(())
}

/// An RSA root, and an intermediate authority that issues all else.
const OPERATOR: &str = r#"
mkdir -p operator && cd operator && touch index && echo 01 >number
printf '%s\n' '[ca]' default_ca=own '[own]' database=index crlnumber=number default_md=sha256 \
    certificate=issuing.pem private_key=issuing.key '[req]' distinguished_name=dn '[dn]' >cnf
issue() {
    name=$1 issuer=$2 days=$3; shift 3
    printf '%s\n' "$@" >extensions
    openssl req -config cnf -newkey rsa:2048 -nodes -subj "/O=Rail/CN=$name" -keyout $name.key -out csr
    signer="-CA $issuer.pem -CAkey $issuer.key -CAcreateserial"
    [ $name = root ] && signer='-signkey root.key'
    openssl x509 -req -in csr $signer -days $days -extfile extensions -out $name.pem
}
authority='basicConstraints=critical,CA:TRUE keyUsage=keyCertSign,cRLSign'
issue root root 3650 $authority
issue issuing root 3650 $authority
issue gateway issuing 365 subjectAltName=IP:fd00:1::1 extendedKeyUsage=serverAuth
issue etcs issuing 365 subjectAltName=DNS:etcs.lab.example extendedKeyUsage=clientAuth
for name in gateway etcs; do cat issuing.pem >>$name.pem; done
"#;

#[test]
fn an_operators_own_pki_with_rsa_and_an_intermediate_works() -> Result<()> {
    let lab = Lab::small()?;
    let shell = |script| {
        output_of(
            Command::new("sh")
                .args(["-ec", script])
                .current_dir(lab.path()),
        )
    };
    let bind = || {
        bind(
            &lab,
            "etcs",
            "operator/etcs",
            "operator/root.pem",
            Transport::Http2,
        )
    };
    shell(OPERATOR)?;
    let publish =
        "cd operator; openssl ca -config cnf -gencrl -crldays 7 | cat - issuing.pem >crl.pem";
    shell(publish)?;
    lab.reload(
        "[api]
        certificate = 'operator/gateway.pem'
        key.file = 'operator/gateway.key'
        client-ca = 'operator/root.pem'
        crl = 'operator/crl.pem'",
    )?;
    let etcs = bind()?;
    let session = etcs.open("rbc-a", Family::V6)?;
    Connection::open(&etcs.host, session.destination)?.exchange(10_000)?;
    assert_eq!(lab.status(GATEWAY)?["alarms"], serde_json::json!([]));

    // A list that is overdue raises an alarm, and stays in force.
    shell(
        "cd operator; openssl ca -config cnf -revoke etcs.pem
        openssl ca -config cnf -gencrl -crlsec 1 | cat - issuing.pem >crl.pem",
    )?;
    lab.reload("")?;
    etcs.await_end()?;
    assert_eq!(lab.await_alarm("crl-expired")?["subject"], "api.crl");
    assert!(bind().is_err());
    lab.await_logged("Revoked")
}

#[test]
fn an_applications_certificate_is_announced_before_it_expires() -> Result<()> {
    let lab = Lab::small()?;
    gateway(lab.path(), "init bench")?;
    gateway(
        lab.path(),
        "pki --dir bench/pki issue ato --name ato.lab.example --days 10",
    )?;
    lab.reload("api.client-ca = 'bench/pki/ca.pem'")?;
    let _ato = bind(&lab, "ato", "bench/pki/ato", "pki/ca.pem", Transport::Http2)?;
    // Nobody has to ask for the status.
    lab.await_logged("alarm raised alarm=\"certificate-expiring\" subject=\"applications.ato\"")?;
    let report = lab.gateway_command(GATEWAY, "status", &[])?;
    assert!(report.contains("CN=ato.lab.example expires at"), "{report}");
    let metrics = lab.ops_page("/metrics")?;
    assert!(
        metrics.contains("frmcs_alarms{kind=\"certificate-expiring\"} 1\n"),
        "{metrics}"
    );
    Ok(())
}
