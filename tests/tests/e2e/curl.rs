//! ETCS played by curl and `lab.json` alone, with none of the project's own client code.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::net::IpAddr;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use frmcs_tests::{Connection, Lab, PATIENCE, output_of, ping};
use serde_json::{Value, json};

#[test]
fn curl_alone_plays_etcs_over_ipv6() -> Result<()> {
    journey("ipv6")
}

#[test]
fn curl_alone_plays_etcs_over_ipv4() -> Result<()> {
    journey("ipv4")
}

#[test]
fn a_request_without_a_certificate_is_refused() -> Result<()> {
    let lab = Lab::up()?;
    let curl = Curl::new(&lab)?;
    let output = curl.anonymous("/keepalive")?.output()?;
    assert!(!output.status.success());
    assert_eq!(output.stdout, b"");
    let complaint = String::from_utf8(output.stderr)?;
    // 7 would mean that nothing listened, and 60 that curl distrusted the gateway.
    assert!(!matches!(output.status.code(), Some(7 | 60)), "{complaint}");
    assert_eq!(curl.request("etcs", "GET", "/keepalive", None)?.0, 204);
    Ok(())
}

#[test]
fn the_certificate_of_another_application_is_refused() -> Result<()> {
    let lab = Lab::up()?;
    let curl = Curl::new(&lab)?;
    let (status, refusal) = curl.register_etcs("tcms")?;
    assert_eq!((status, &refusal["cause"]), (403, &json!("UNAUTHORIZED")));

    let (_, registration) = curl.register_etcs("etcs")?;
    let binding = format!("/registrations/{}", text(&registration["dynamicId"])?);
    let (status, _) = curl.request("tcms", "DELETE", &binding, None)?;
    assert_eq!(status, 403);
    assert_eq!(curl.request("etcs", "DELETE", &binding, None)?.0, 204);
    Ok(())
}

fn journey(family: &str) -> Result<()> {
    let lab = Lab::up()?;
    let curl = Curl::new(&lab)?;
    let (status, registration) = curl.register_etcs("etcs")?;
    assert_eq!(status, 201);
    let id = text(&registration["dynamicId"])?;
    let mut events = curl.events(id)?;
    assert_eq!(events.next()?["fsdAvlNotif"]["fsdAVL"], true);

    let key = format!("{family}Addr");
    let request = json!({
        "localAppIPAddress": { &key: curl.description["apps"]["etcs"][family] },
        "communicationCategory": { "dataComm": "critical" },
        "recipient": curl.description["remotes"]["rbc-a"],
    });
    let (status, receipt) =
        curl.request("etcs", "POST", &format!("/sessions/{id}"), Some(request))?;
    assert_eq!(
        (status, &receipt["sessionStatus"]),
        (201, &json!("inProgress"))
    );
    let answer = events.next()?;
    let success = &answer["openSessionFinalAnswerNotif"]["success"];
    assert_eq!(success["sessionId"], receipt["sessionId"], "{answer}");
    let rbc: IpAddr = text(&success["destApplicationIPAddress"][&key])?.parse()?;

    let etcs = lab.host("etcs")?;
    assert!(ping(&etcs, rbc, PATIENCE)?);
    assert_eq!(
        Connection::open(&etcs, rbc)?.exchange(50_000_000)?,
        50_000_000
    );

    let session = format!("/sessions/{id}/{}", text(&receipt["sessionId"])?);
    assert_eq!(curl.request("etcs", "DELETE", &session, None)?.0, 204);
    assert!(!ping(&etcs, rbc, Duration::from_secs(1))?);
    lab.await_dropped("no-session", 1)?;
    lab.await_sessions("rbc-a", 0).map(drop)
}

pub struct Curl<'a> {
    lab: &'a Lab,
    description: Value,
}

struct Events {
    curl: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl<'a> Curl<'a> {
    pub fn new(lab: &'a Lab) -> Result<Self> {
        let description = serde_json::from_slice(&fs::read(lab.path().join("lab.json"))?)?;
        Ok(Self { lab, description })
    }

    fn register_etcs(&self, certificate_of: &str) -> Result<(u16, Value)> {
        let etcs = &self.description["apps"]["etcs"];
        let body = json!({ "appCategory": etcs["appCategory"], "staticId": etcs["staticId"] });
        self.request(certificate_of, "POST", "/registrations", Some(body))
    }

    pub fn request(
        &self,
        app: &str,
        method: &str,
        path: &str,
        body: Option<Value>,
    ) -> Result<(u16, Value)> {
        let mut curl = self.certified(app, path)?;
        curl.args(["-X", method, "-w", "\n%{http_version} %{http_code}"]);
        if let Some(body) = body {
            curl.args([
                "-H",
                "content-type: application/json",
                "-d",
                &body.to_string(),
            ]);
        }
        let output = output_of(&mut curl)?;
        let (body, status) = output.rsplit_once("\n2 ").context("not HTTP/2")?;
        let body = if body.is_empty() { "null" } else { body };
        Ok((status.parse()?, serde_json::from_str(body)?))
    }

    fn events(&self, id: &str) -> Result<Events> {
        let mut curl = self.certified("etcs", &format!("/notifications/{id}/events"))?;
        let mut curl = curl.arg("--no-buffer").stdout(Stdio::piped()).spawn()?;
        let lines = BufReader::new(curl.stdout.take().context("no output")?).lines();
        Ok(Events { curl, lines })
    }

    pub fn certified(&self, app: &str, path: &str) -> Result<Command> {
        let app = &self.description["apps"][app];
        let mut curl = self.anonymous(path)?;
        curl.args(["--cert", text(&app["cert"])?, "--key", text(&app["key"])?]);
        Ok(curl)
    }

    fn anonymous(&self, path: &str) -> Result<Command> {
        let url = format!("{}/obapp/v1.0{path}", text(&self.description["obapp"])?);
        let ca = text(&self.description["ca"])?;
        let line = [
            "curl",
            "-sS",
            "--noproxy",
            "*",
            "--max-time",
            "600",
            "--cacert",
            ca,
            &url,
        ];
        self.lab.on("etcs", &line)
    }
}

impl Events {
    fn next(&mut self) -> Result<Value> {
        for line in &mut self.lines {
            if let Some(data) = line?.strip_prefix("data:") {
                return Ok(serde_json::from_str(data)?);
            }
        }
        anyhow::bail!("the event stream has ended")
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        let _ = self.curl.kill();
        let _ = self.curl.wait();
    }
}

fn text(value: &Value) -> Result<&str> {
    value
        .as_str()
        .with_context(|| format!("{value} is not text"))
}
