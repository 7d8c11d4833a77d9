//! Runs a scenario of `tests/players/sipp` in place of the home domain's SIP core and MCData server.

use std::fs::{self, File};
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use frmcs_tests::plan::HOME;
use frmcs_tests::{Background, GATEWAY, Lab, Player, player, udp_to, wait};

const PORT: u16 = 5070;
const USER: &str = "tcms-1";

/// A lab whose train has one application, TCMS, and SIPp for its server.
pub struct Sipp {
    _process: Background,
    /// For cues, unless the scenario runs on UDP.
    connection: Option<TcpStream>,
    pub lab: Lab,
}

impl Sipp {
    pub fn start(scenario: &str, transport: &str) -> Result<Self> {
        let lab = Lab::small()?;
        lab.stop(GATEWAY)?;
        let patch = format!(
            "applications = {{ etcs = false, ato = false, legacy = false, cab-radio = false }}
             domains.home = {{ pcscf = ['{}'], transport = '{transport}' }}
             timers = {{ answer = '30s', session-setup = '60s' }}",
            address()
        );
        lab.patch_config(GATEWAY, &patch)?;

        fs::write(lab.path().join("scenario.xml"), assemble(scenario)?)?;
        let password = fs::read_to_string(lab.directory().password_file(USER))?;
        let is_tcp = transport == "tcp";
        let mut sipp = lab.on(HOME.name, &["sipp", "-sf", "scenario.xml", "-nostdin"])?;
        sipp.args(["-t", if is_tcp { "t1" } else { "u1" }])
            .args(["-i", &address().ip().to_string(), "-p", &PORT.to_string()])
            .args(["-key", "password", &password])
            // Only the scenario sends, and it sees every retransmission.
            .args([
                "-nr",
                "-default_behaviors",
                "none",
                "-watchdog_interval",
                "0",
            ])
            .args(["-deadcall_wait", "0"])
            .args(["-trace_logs", "-log_file", "logs/sipp.log"])
            .args(["-trace_err", "-error_file", "logs/sipp-errors.log"])
            .args(["-trace_msg", "-message_file", "logs/sipp-messages.log"]);
        let screen = File::create(lab.path().join("screen"))?;
        sipp.current_dir(lab.path()).stdout(screen.try_clone()?);
        let mut process = Background::start(sipp.stderr(screen))?;
        wait::until_true("SIPp to listen", || {
            let screen = fs::read_to_string(lab.path().join("screen"))?;
            ensure!(process.status()?.is_none(), "SIPp has ended: {screen}");
            let listeners = lab.run(HOME.name, &["ss", "-Hlntu"])?;
            Ok(listeners.contains(&address().to_string()))
        })?;
        let connect = || (lab.host(HOME.name)?).enter(|| Ok(TcpStream::connect(address())?));
        let connection = is_tcp.then(connect).transpose()?;

        lab.restart(GATEWAY)?;
        lab.await_status(GATEWAY, "answer", |_| true)?;
        Ok(Self {
            _process: process,
            connection,
            lab,
        })
    }

    pub fn tcms(&self) -> Result<Player> {
        self.await_ready()?;
        Player::ready(&self.lab, "tcms")
    }

    /// Waits until the scenario logs a line that starts with `words`, and returns the rest of it.
    /// Fails as soon as SIPp has found a fault.
    pub fn await_line(&self, words: &str) -> Result<String> {
        wait::until(&format!("SIPp to log {words:?}"), || {
            let log = self.lab.directory().log("sipp");
            self.check()?;
            let mut lines = log.split_inclusive('\n');
            let rest = lines.find_map(|line| line.strip_prefix(words)?.strip_suffix('\n'));
            Ok(rest.map(String::from))
        })
    }

    /// Lets the scenario go on from where it logs `STAGE waits in CALL-ID`.
    pub fn cue(&self, stage: &str) -> Result<()> {
        let call = self.await_line(&format!("{stage} waits in "))?;
        let cue = format!(
            "INFO sip:sipp SIP/2.0\r\nTo: <sip:sipp>\r\nCall-ID: {call}\r\nCSeq: 1 INFO\r\n\
             Content-Length: 0\r\n\r\n"
        );
        match self.connection.as_ref() {
            Some(mut connection) => connection.write_all(cue.as_bytes())?,
            None => _ = udp_to(&self.lab.host(HOME.name)?, address())?.send(cue.as_bytes())?,
        }
        Ok(())
    }

    /// Fails if a check of the scenario has, or if the gateway has sent what it did not expect.
    pub fn check(&self) -> Result<()> {
        let errors = self.lab.directory().log("sipp-errors");
        let messages = self.lab.directory().log("sipp-messages");
        // Each entry starts with the date, the time and the epoch, between tabs.
        let entries = errors.split('\t').skip(2).step_by(2);
        for entry in entries {
            ensure!(is_retransmission(entry, &messages), "SIPp says: {entry}");
        }
        Ok(())
    }

    fn await_ready(&self) -> Result<()> {
        wait::until_true("the gateway to be ready", || {
            self.check()?;
            Ok(self.lab.status(GATEWAY)?["ready"] == true)
        })
    }
}

/// On a slow machine the gateway repeats more than a scenario waits for.
fn is_retransmission(entry: &str, messages: &str) -> bool {
    let unexpected = entry.split_once("Continuing call on ");
    let message =
        unexpected.and_then(|(_, rest)| rest.split_once("received '")?.1.split_once("\r\n\r\n"));
    message.is_some_and(|(head, _)| messages.matches(head).count() > 2)
}

fn address() -> SocketAddr {
    SocketAddr::new(HOME.server().v6.into(), PORT)
}

/// SIPp reads one file, so each line `#include NAME` is replaced by `parts/NAME`.
fn assemble(file: &str) -> Result<String> {
    let path = Path::new(&player("sipp")).join(file);
    let text = fs::read_to_string(&path).with_context(|| format!("no {}", path.display()))?;
    let lines = text
        .lines()
        .map(|line| match line.trim().strip_prefix("#include ") {
            Some(name) => assemble(&format!("parts/{name}")),
            None => Ok(format!("{line}\n")),
        });
    lines.collect()
}
