//! The gateway as a systemd service, with the test in the place of systemd and its journal.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::process::{Child, Command};
use std::sync::mpsc::{self, Receiver};

use anyhow::{Context, Result};
use frmcs_tests::{Family, GATEWAY, Lab, PATIENCE, Player, output_of, programs, wait};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// The train's gateway, started again with what systemd would give it.
struct Service {
    process: Child,
    notices: Receiver<String>,
    journal: UnixDatagram,
}

impl Service {
    fn start(lab: &Lab) -> Result<Self> {
        lab.stop(GATEWAY)?;
        let [notify, journal] = ["notify", "journal"].map(|name| lab.path().join(name));
        let (sender, notices) = mpsc::sync_channel(1 << 16);
        let socket = UnixDatagram::bind(&notify)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        std::thread::spawn(move || {
            while let Ok(notice) = receive(&socket)
                && sender.send(String::from_utf8_lossy(&notice).into()).is_ok()
            {}
        });
        let stderr = File::create(lab.path().join("logs/service.log"))?;
        let stream = stderr.metadata()?;
        // The journal's path is fixed, so the gateway gets a /run of its own.
        let script = "mount -t tmpfs tmpfs /run && mkdir -p /run/systemd/journal \
            && ln -s \"$0\" /run/systemd/journal/socket && exec frmcs-gateway run --config \"$1\"";
        let mut command = lab.on(GATEWAY, &["unshare", "--mount", "sh", "-c", script])?;
        command
            .args([&journal, &lab.directory().config(GATEWAY)])
            .env("NOTIFY_SOCKET", notify)
            .env("WATCHDOG_USEC", "400000")
            .env_remove("WATCHDOG_PID")
            .env(
                "JOURNAL_STREAM",
                format!("{}:{}", stream.dev(), stream.ino()),
            )
            .stderr(stderr);
        let service = Self {
            journal: UnixDatagram::bind(journal)?,
            process: command.spawn()?,
            notices,
        };
        service.journal.set_read_timeout(Some(PATIENCE))?;
        service.await_notice("READY=1")?;
        Ok(service)
    }

    fn await_notice(&self, text: &str) -> Result<String> {
        wait::until(text, || {
            Ok(self.notices.try_iter().find(|notice| notice.contains(text)))
        })
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.process.id().try_into()?), signal)?)
    }

    /// The next entry in the journal, by field.
    fn entry(&self) -> Result<BTreeMap<String, String>> {
        let datagram = receive(&self.journal)?;
        let mut rest = &datagram[..];
        let mut fields = BTreeMap::new();
        while let Some(end) = rest.iter().position(|&byte| byte == b'\n') {
            let (length, after) = rest[end + 1..].split_first_chunk().context("no length")?;
            let (value, after) = after.split_at(u64::from_le_bytes(*length).try_into()?);
            let [name, value] = [&rest[..end], value].map(String::from_utf8_lossy);
            fields.insert(name.into(), value.into());
            rest = after.strip_prefix(b"\n").context("no end of field")?;
        }
        Ok(fields)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn receive(socket: &UnixDatagram) -> Result<Vec<u8>> {
    let mut datagram = vec![0; 1 << 16];
    let length = socket.recv(&mut datagram)?;
    datagram.truncate(length);
    Ok(datagram)
}

#[test]
fn systemd_hears_of_each_phase() -> Result<()> {
    let lab = Lab::small()?;
    let mut service = Service::start(&lab)?;
    // Ready means that an application can bind at the first try.
    Player::ready(&lab, "etcs")?;
    service.await_notice("WATCHDOG=1")?;

    lab.patch_config(GATEWAY, "limits.sessions = 7")?;
    service.signal(Signal::SIGHUP)?;
    assert!(
        service
            .await_notice("RELOADING=1")?
            .contains("MONOTONIC_USEC=")
    );
    service.await_notice("READY=1")?;
    let unchanged = lab.gateway_command(GATEWAY, "reload", &[])?;
    assert_eq!(unchanged, "reloaded; nothing has changed\n");
    lab.reload("applications.tcms = false")?;
    service.await_notice("STATUS=Radios up: 1/1. Clients ready: 3/3. Alarms: 0")?;

    service.signal(Signal::SIGTERM)?;
    service.await_notice("STOPPING=1")?;
    assert!(service.process.wait()?.success());
    let refusal = lab.gateway_command(GATEWAY, "health", &[]).unwrap_err();
    assert!(refusal.to_string().contains("cannot reach the gateway"));
    Ok(())
}

#[test]
fn health_and_the_watchdog_need_the_user_plane_but_no_coverage() -> Result<()> {
    let lab = Lab::small()?;
    let service = Service::start(&lab)?;
    let health = || lab.gateway_command(GATEWAY, "health", &[]);
    lab.run(GATEWAY, &["ip", "link", "del", "wwan0"])?;
    lab.await_status(GATEWAY, "lose its radio", |status| {
        status["radios"][0]["up"] == false
    })?;
    assert_eq!(health()?, "healthy\n");
    service.notices.try_iter().for_each(drop);
    service.await_notice("WATCHDOG=1")?;

    lab.run(GATEWAY, &["ip", "link", "del", "frmcs0"])?;
    wait::until_true("health to fail", || Ok(health().is_err()))?;
    service.notices.try_iter().for_each(drop);
    // Finding this out takes the time of many feeds.
    let refusal = health().unwrap_err().to_string();
    assert!(
        refusal.contains("the user plane does not answer"),
        "{refusal}"
    );
    assert!(
        !service
            .notices
            .try_iter()
            .any(|notice| notice.contains("WATCHDOG"))
    );
    Ok(())
}

#[test]
fn the_journal_gets_fields_and_cannot_stall_the_gateway() -> Result<()> {
    let lab = Lab::small()?;
    let service = Service::start(&lab)?;
    let started = wait::until("the start in the journal", || {
        Ok(Some(service.entry()?).filter(|entry| entry.contains_key("FRMCS_VERSION")))
    })?;
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(
        started["MESSAGE"],
        format!("gateway started version={version}")
    );
    assert_eq!(started["FRMCS_VERSION"], version);
    assert_eq!(started["PRIORITY"], "6");

    // Each change is logged, and the journal's queue holds fewer.
    let queue = fs::read_to_string("/proc/sys/net/unix/max_dgram_qlen")?;
    let tcms = Player::ready(&lab, "tcms")?;
    for number in 0..queue.trim().parse::<u32>()? + 10 {
        let mut data = obapp_api::TrainData::default();
        data.vehicle_number = Some(number.to_string());
        wait::until_true("room for a request", || {
            Ok(tcms.call(tcms.binding.set_train_data(&data)).is_ok())
        })?;
    }
    let etcs = Player::ready(&lab, "etcs")?;
    etcs.open("rbc-a", Family::V6)?;

    service.journal.set_nonblocking(true)?;
    wait::until_true("the journal to hear of its loss", || {
        etcs.close(etcs.open("rbc-a", Family::V6)?.session_id)?;
        let mut entries = std::iter::from_fn(|| service.entry().ok());
        Ok(entries.any(|entry| entry.contains_key("FRMCS_ENTRIES_LOST")))
    })?;
    Ok(())
}

#[test]
fn the_manual_has_a_page_for_each_command_and_key() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let gateway = || anyhow::Ok(Command::new(programs()?.join("frmcs-gateway")));
    output_of(gateway()?.arg("manual").arg(directory.path()))?;
    let rendered = |page: &str| {
        let mut groff = Command::new("groff");
        groff.args(["-man", "-ww", "-Tutf8", "-P-cbou"]);
        let output = groff
            .arg(directory.path().join("man").join(page))
            .output()?;
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{page}");
        anyhow::Ok(String::from_utf8(output.stdout)?)
    };

    let help = output_of(gateway()?.arg("--help"))?;
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = listed.map_while(|line| line.split_whitespace().next());
    let commands: Vec<_> = commands.filter(|command| *command != "help").collect();
    assert!(commands.contains(&"health") && !commands.contains(&"manual"));
    for command in commands {
        assert!(rendered(&format!("frmcs-gateway-{command}.1"))?.contains("--config"));
    }
    let keys = rendered("frmcs-gateway.toml.5")?;
    assert!(keys.contains("session-hold") && keys.contains("[domains.NAME]"));
    assert!(!keys.contains(['`', '|']) && !keys.contains("]("), "{keys}");
    for script in [
        "bash/frmcs-gateway",
        "zsh/_frmcs-gateway",
        "fish/frmcs-gateway.fish",
    ] {
        let script = fs::read_to_string(directory.path().join("completions").join(script))?;
        assert!(script.contains("train-data"));
    }
    Ok(())
}
