//! The size and depth of what a P-CSCF and an IdMS send. Each offending IdMS has a domain and an
//! application of its own, beside the home domain that serves ETCS.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;

use anyhow::{Result, ensure};
use frmcs_tests::{Background, GATEWAY, Lab, PATIENCE, plan, wait};

use super::{BEYOND_THE_CAP, KIB, beside_etcs, names, nested_json, padded, setup};

const SIP_PORT: u16 = 5070;
const IDMS_PORT: u16 = 8443;

#[test]
fn a_sip_message_may_have_64_kib_and_its_xml_32_levels() -> Result<()> {
    let lab = setup(&[]).up()?;
    beside_etcs(&lab, |_| {
        let mut pcscf = Pcscf::add_domains(&lab, &["other"])?.remove(0);
        // The head's length does not change within these.
        let room = 64 * KIB - head("OPTIONS", 1, 64_000).len();
        names(pcscf.ask("OPTIONS", &padded("", room))?, "SIP/2.0 200")?;
        for length in [room + 1, BEYOND_THE_CAP] {
            let refusal = pcscf.ask("OPTIONS", &padded("", length))?;
            names(&refusal, "SIP/2.0 513")?;
            names(&refusal, "limit of 64 KiB")?;
        }

        names(pcscf.ask("INVITE", &nested_xml(32))?, "no SDP offer")?;
        for depth in [33, 9000] {
            names(pcscf.ask("INVITE", &nested_xml(depth))?, "deeper than 32")?;
        }

        // Nothing tells where the message after an endless head begins, so the connection ends.
        let endless = padded(
            "OPTIONS sip:user@other.example SIP/2.0\r\nSubject:",
            BEYOND_THE_CAP,
        );
        let sent = pcscf.stream.get_mut().write_all(endless.as_bytes());
        ensure!(sent.is_err(), "the gateway read an endless head");
        lab.await_logged("the message exceeds the limit of 64 KiB")
    })
}

#[test]
fn a_reply_of_the_idms_may_have_64_kib_and_32_levels() -> Result<()> {
    let lab = setup(&[]).up()?;
    let of_depth = |depth: usize| {
        let fields = r#""issuer": "https://wrong.example", "jwks_uri": "https://wrong.example",
            "authorization_endpoint": "https://wrong.example", "token_endpoint": "https://wrong.example""#;
        format!("{{{fields}, \"x\": {}}}", nested_json(depth - 1))
    };
    let cases = [
        (
            "fitting",
            padded(&of_depth(32), 64 * KIB),
            "names another issuer",
        ),
        (
            "large",
            padded(&of_depth(32), 64 * KIB + 1),
            "limit of 64 KiB",
        ),
        ("huge", String::new(), "limit of 64 KiB"),
        ("deep", of_depth(33), "limit of 32"),
        ("bottomless", of_depth(30_000), "limit of 32"),
    ];
    for (name, document, _) in &cases {
        let folder = lab.path().join(name).join(".well-known");
        fs::create_dir_all(&folder)?;
        let mut file = File::create(folder.join("openid-configuration"))?;
        match document.is_empty() {
            true => file.set_len(BEYOND_THE_CAP as u64)?,
            false => file.write_all(document.as_bytes())?,
        }
    }
    let line = format!(
        "openssl s_server -quiet -WWW -cert pki/home.pem -key pki/home.key -accept [{}]:{IDMS_PORT}",
        plan::HOME.server().v6
    );
    let mut idms = lab.on(plan::HOME.name, &Vec::from_iter(line.split(' ')))?;
    let _idms = Background::start(idms.current_dir(lab.path()).stderr(Stdio::null()))?;

    beside_etcs(&lab, |_| {
        let _registered = Pcscf::add_domains(&lab, &cases.each_ref().map(|case| case.0))?;
        for (name, _, problem) in &cases {
            lab.await_status(GATEWAY, &format!("say {problem:?} of {name}"), |status| {
                let mut clients = status["clients"].as_array().into_iter().flatten();
                clients
                    .any(|it| it["domain"] == *name && it["problem"].to_string().contains(problem))
            })?;
        }
        Ok(())
    })
}

/// The far end of one client's flow.
struct Pcscf {
    stream: BufReader<TcpStream>,
    requests: usize,
}

impl Pcscf {
    /// Gives the gateway these domains, and accepts the registration of a client in each.
    fn add_domains(lab: &Lab, domains: &[&str]) -> Result<Vec<Self>> {
        let listen = || Ok(TcpListener::bind((plan::HOME.server().v6, SIP_PORT))?);
        let listener = lab.host(plan::HOME.name)?.enter(listen)?;
        listener.set_nonblocking(true)?;
        lab.reload(&String::from_iter(domains.iter().copied().map(domain)))?;
        let register = |_| {
            let (stream, _) = wait::until("a client to connect", || Ok(listener.accept().ok()))?;
            stream.set_read_timeout(Some(PATIENCE))?;
            let stream = BufReader::new(stream);
            let mut pcscf = Self {
                stream,
                requests: 0,
            };
            let request = pcscf.next_head()?;
            let (_, fields) = request.split_once("\r\n").unwrap_or_default();
            write!(pcscf.stream.get_mut(), "SIP/2.0 200 OK\r\n{fields}")?;
            Ok(pcscf)
        };
        domains.iter().map(register).collect()
    }

    /// Returns the head of the response.
    fn ask(&mut self, method: &str, body: &str) -> Result<String> {
        self.requests += 1;
        let stream = self.stream.get_mut();
        stream.write_all(head(method, self.requests, body.len()).as_bytes())?;
        stream.write_all(body.as_bytes())?;
        self.next_head()
    }

    /// Nothing that the gateway sends here has a body.
    fn next_head(&mut self) -> Result<String> {
        let mut head = String::new();
        while !head.trim_start().ends_with("\r\n\r\n") {
            ensure!(self.stream.read_line(&mut head)? > 0, "the flow has ended");
        }
        Ok(head.trim_start().to_owned())
    }
}

fn head(method: &str, number: usize, body_length: usize) -> String {
    format!(
        "{method} sip:user@other.example SIP/2.0\r\n\
         Via: SIP/2.0/TCP sip.other.example;branch=z9hG4bK{number}\r\n\
         From: <sip:server@other.example>;tag=1\r\n\
         To: <sip:user@other.example>\r\n\
         Call-ID: {number}\r\n\
         CSeq: 1 {method}\r\n\
         Contact: <sip:server@other.example>\r\n\
         Content-Type: application/vnd.3gpp.mcdata-info+xml\r\n\
         Content-Length: {body_length}\r\n\r\n"
    )
}

fn nested_xml(depth: usize) -> String {
    let (open, close) = ("<a>".repeat(depth - 2), "</a>".repeat(depth - 2));
    format!(
        "<mcdatainfo xmlns=\"urn:3gpp:ns:mcdataInfo:1.0\">\
         <mcdata-Params>{open}{close}</mcdata-Params></mcdatainfo>"
    )
}

fn domain(name: &str) -> String {
    let (server, issuer) = (plan::HOME.server().v6, plan::HOME.issuer());
    let address = plan::TRAIN_LAN.host(30).v6;
    format!(
        "[domains.{name}]
        sip-domain = '{name}.example'
        pcscf = ['[{server}]:{SIP_PORT}']
        idms = '{issuer}:{IDMS_PORT}/{name}'
        ca = 'pki/ca.pem'
        [applications.{name}]
        category = 'tcms'
        certificate-name = '{name}.example'
        addresses = ['{address}']
        users = [{{ mc-id = 'user@{name}.example', domain = '{name}', password.file = 'secrets/driver-1' }}]\n"
    )
}
