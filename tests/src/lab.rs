//! A lab that lives as long as a test.

use std::fs;
use std::io::{PipeWriter, Write};
use std::net::TcpStream;
use std::ops::Deref;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use frmcs_lab::plan::GATEWAY;
use frmcs_lab::{handle, wait};
use obapp_api::SessionId;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::programs::{frmcs_lab, output_of, programs};
use crate::slot::Slot;

static SHOWS_LOGS: AtomicBool = AtomicBool::new(true);

/// Ends when it is dropped, or when the test's process dies. The test runner shows the ends of its
/// logs if the test has failed. With `FRMCS_KEEP` set, its directory stays.
pub struct Lab {
    handle: handle::Lab,
    _lifeline: PipeWriter,
    _directory: TempDir,
    _slot: Slot,
}

/// How a lab is to differ from the default.
#[derive(Default)]
pub struct Setup {
    options: Vec<String>,
    patches: Vec<(&'static str, String)>,
}

impl Lab {
    pub fn up() -> Result<Self> {
        Setup::default().up()
    }

    /// With one fixed radio: the quickest to start.
    pub fn small() -> Result<Self> {
        Self::with(&["--radios", "fixed", "--single-radio"]).up()
    }

    /// With these options of `frmcs-lab up`.
    pub fn with(options: &[&str]) -> Setup {
        Setup {
            options: options.iter().map(|&option| option.to_owned()).collect(),
            patches: Vec::new(),
        }
    }

    /// For a program whose output no test runner holds back.
    pub fn never_show_logs() {
        SHOWS_LOGS.store(false, Relaxed);
    }

    pub fn path(&self) -> &Path {
        self.directory().path()
    }

    /// `frmcs-lab SUBCOMMAND --dir … ARGUMENTS`
    pub fn command(&self, subcommand: &str, arguments: &[&str]) -> Result<Command> {
        let mut command = frmcs_lab(subcommand, self.path())?;
        command.args(arguments);
        Ok(command)
    }

    /// `frmcs-lab exec --dir … HOST -- LINE`
    pub fn on(&self, host: &str, line: &[&str]) -> Result<Command> {
        self.command("exec", &[&[host, "--"], line].concat())
    }

    /// Runs a command on `host` that must succeed, for what it prints.
    pub fn run(&self, host: &str, line: &[&str]) -> Result<String> {
        output_of(&mut self.on(host, line)?)
    }

    /// Stops the lab's own gateway on the train, and returns a command that runs one in its place
    /// by way of `wrapper`, with the same log. The lab's waits for a status do not serve that one.
    pub fn gateway_under(&self, wrapper: &[&str]) -> Result<Command> {
        self.stop(GATEWAY)?;
        let log = self.directory().log_file(GATEWAY);
        let line = [wrapper, &["frmcs-gateway", "run", "--config"]].concat();
        let mut command = self.on(GATEWAY, &line)?;
        command
            .arg(self.directory().config(GATEWAY))
            .stderr(fs::File::options().append(true).open(log)?);
        Ok(command)
    }

    /// An admin request that has no arguments, such as `state` or `decline-next`.
    pub fn tell(&self, host: &str, command: &str) -> Result<Value> {
        self.admin(host, &json!({ "command": command }))
    }

    /// Changes one setting of a domain, or one condition of a radio.
    pub fn set(&self, host: &str, name: &str, value: impl Into<Value>) -> Result<()> {
        let request = json!({ "command": "set", name: value.into() });
        self.admin(host, &request).map(drop)
    }

    /// Waits until `holds` is true of a session's entry in the status of the train's gateway.
    pub fn await_session(
        &self,
        id: SessionId,
        what: &str,
        holds: impl Fn(&Value) -> bool,
    ) -> Result<()> {
        self.await_status(GATEWAY, &format!("see the session {what}"), |status| {
            let mut sessions = status["sessions"].as_array().into_iter().flatten();
            sessions.any(|session| session["sessionId"] == json!(id) && holds(session))
        })
        .map(drop)
    }

    /// Waits for a state of a domain, a radio or a remote of which `holds` is true.
    pub fn await_state(
        &self,
        host: &str,
        what: &str,
        holds: impl Fn(&Value) -> bool,
    ) -> Result<Value> {
        self.await_admin(host, &json!({ "command": "state" }), what, holds)
    }

    /// Waits until `remote` has exactly `count` sessions.
    pub fn await_sessions(&self, remote: &str, count: usize) -> Result<Value> {
        self.await_state(remote, &format!("have {count} sessions"), |state| {
            state["sessions"].as_array().map(Vec::len) == Some(count)
        })
    }

    /// How many packets the train's gateway has dropped for `reason`.
    pub fn dropped(&self, reason: &str) -> Result<u64> {
        Ok(dropped(&self.status(GATEWAY)?, reason))
    }

    /// Waits until the train's gateway has dropped at least `count` packets for `reason`.
    pub fn await_dropped(&self, reason: &str, count: u64) -> Result<()> {
        let what = format!("count {count} drops as {reason}");
        self.await_status(GATEWAY, &what, |status| dropped(status, reason) >= count)
            .map(drop)
    }

    /// Patches the configuration of the train's gateway and reloads it, for what that prints.
    pub fn reload(&self, patch: &str) -> Result<String> {
        self.patch_config(GATEWAY, patch)?;
        self.gateway_command(GATEWAY, "reload", &[])
    }

    /// Waits until the train's gateway has an alarm of this kind, and returns it.
    pub fn await_alarm(&self, kind: &str) -> Result<Value> {
        let find = |status: &Value| {
            let mut alarms = status["alarms"].as_array().into_iter().flatten();
            alarms.find(|alarm| alarm["kind"] == kind).cloned()
        };
        let status =
            self.await_status(GATEWAY, &format!("raise {kind}"), |it| find(it).is_some())?;
        Ok(find(&status).unwrap_or_default())
    }

    pub fn await_no_alarm(&self) -> Result<()> {
        self.await_status(GATEWAY, "have no alarm", |status| {
            status["alarms"] == json!([])
        })
        .map(drop)
    }

    /// Waits until the log of the train's gateway holds `text`.
    pub fn await_logged(&self, text: &str) -> Result<()> {
        wait::until_true(text, || Ok(self.directory().log(GATEWAY).contains(text)))
    }

    /// The body of a page on the `[ops]` listener of the train's gateway.
    pub fn ops_page(&self, path: &str) -> Result<String> {
        self.ops_page_of(GATEWAY, path)
    }

    /// The same of the gateway on `host`.
    pub fn ops_page_of(&self, host: &str, path: &str) -> Result<String> {
        let connect = || Ok(TcpStream::connect("127.0.0.1:9780")?);
        let mut stream = self.host(host)?.enter(connect)?;
        stream.set_read_timeout(Some(wait::PATIENCE))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
        let reply = std::io::read_to_string(stream)?;
        let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
        ensure!(head.split(' ').nth(1) == Some("200"), "{path}: {reply}");
        Ok(body.to_owned())
    }

    /// A figure of `/proc/PID/status`, such as `VmHWM`, for the process of `host`.
    pub fn memory_kib(&self, host: &str, field: &str) -> Result<usize> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.directory().pid(host)?))?;
        let label = format!("{field}:");
        let mut words = status.split_whitespace().skip_while(|word| *word != label);
        Ok(words
            .nth(1)
            .with_context(|| format!("{host} has no {field}"))?
            .parse()?)
    }

    /// The hosts that have a log.
    pub fn logging_hosts(&self) -> Vec<String> {
        let logs = fs::read_dir(self.path().join("logs")).into_iter().flatten();
        let hosts = logs.filter_map(|log| Some(log.ok()?.path().file_stem()?.to_str()?.to_owned()));
        let mut hosts: Vec<_> = hosts.collect();
        hosts.sort();
        hosts
    }
}

impl Setup {
    /// TOML to merge over the configuration of the train's gateway.
    #[must_use]
    pub fn gateway_config(mut self, patch: &str) -> Self {
        self.patches.push(("--gateway-config", patch.to_owned()));
        self
    }

    /// TOML to merge over the configuration of the trackside gateways.
    #[must_use]
    pub fn trackside_config(mut self, patch: &str) -> Self {
        self.patches.push(("--trackside-config", patch.to_owned()));
        self
    }

    pub fn up(self) -> Result<Lab> {
        let slot = Slot::take();
        let directory = tempfile::Builder::new()
            .prefix("frmcs-test-")
            .disable_cleanup(std::env::var_os("FRMCS_KEEP").is_some())
            .tempdir()?;
        let mut up = frmcs_lab("up", directory.path())?;
        for (number, (option, patch)) in self.patches.iter().enumerate() {
            let file = directory.path().join(format!("patch-{number}.toml"));
            fs::write(&file, patch)?;
            up.arg(option).arg(file);
        }
        let (far_end, lifeline) = std::io::pipe()?;
        output_of(up.arg("--tied").args(&self.options).stdin(far_end))?;
        let handle = handle::Lab::open(directory.path(), programs()?)?;
        Ok(Lab {
            handle,
            _lifeline: lifeline,
            _directory: directory,
            _slot: slot,
        })
    }
}

impl Deref for Lab {
    type Target = handle::Lab;

    fn deref(&self) -> &handle::Lab {
        &self.handle
    }
}

#[expect(
    clippy::print_stdout,
    reason = "the test runner shows it after a failure"
)]
impl Drop for Lab {
    fn drop(&mut self) {
        let directory = self.directory();
        let ended = handle::down(directory);
        let mut panicked = Vec::new();
        for host in self.logging_hosts() {
            let log = directory.log(&host);
            if !log.is_empty() && SHOWS_LOGS.load(Relaxed) {
                let lines = if host == GATEWAY { 40 } else { 12 };
                println!("{}", directory.log_tail(&host, lines));
            }
            if log.contains("panicked at") {
                panicked.push(host);
            }
        }
        if !std::thread::panicking() {
            assert!(ended.is_ok(), "{ended:?}");
            assert!(panicked.is_empty(), "a panic is in the log of {panicked:?}");
        }
    }
}

fn dropped(status: &Value, reason: &str) -> u64 {
    status["counters"]["dropped"][reason].as_u64().unwrap_or(0)
}
