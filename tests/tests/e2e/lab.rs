//! The lab's own promises: its commands, and that it leaves the machine as it found it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use frmcs_lab::directory::Directory;
use frmcs_tests::{GATEWAY, Lab, Slot, frmcs_lab, output_of, plan, programs, wait};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

#[test]
fn exec_passes_stdio_status_and_signals_through() -> Result<()> {
    let lab = Lab::up()?;
    let mut shell = lab.on("etcs", &["sh", "-c", "cat; echo two >&2; exit 7"])?;
    shell.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut shell = shell.stderr(Stdio::piped()).spawn()?;
    shell.stdin.take().unwrap().write_all(b"one")?;
    let output = shell.wait_with_output()?;
    assert_eq!(output.status.code(), Some(7));
    assert_eq!(
        (&*output.stdout, &*output.stderr),
        (&b"one"[..], &b"two\n"[..])
    );

    let mut sleeper = sleeper_on(&lab, "tcms")?;
    signal(sleeper.id(), Signal::SIGUSR1)?;
    assert_eq!(sleeper.wait()?.signal(), Some(Signal::SIGUSR1 as i32));

    let missing = lab.on("etcs", &["no-such-program"])?.output()?;
    assert_eq!(missing.status.code(), Some(127));
    let error = lab.run("dining-car", &["true"]).unwrap_err().to_string();
    assert!(
        error.contains("the hosts are") && error.contains("rbc-a"),
        "{error}"
    );
    Ok(())
}

#[test]
fn lab_json_describes_what_is_there() -> Result<()> {
    let lab = Lab::up()?;
    let description: Value = serde_json::from_slice(&fs::read(lab.path().join("lab.json"))?)?;
    let text = |pointer: &str| {
        description
            .pointer(pointer)
            .and_then(Value::as_str)
            .unwrap()
    };
    assert_eq!(text("/obapp"), "https://[fd00:1::1]:8443");
    assert_eq!(text("/domains/abroad/sipDomain"), "abroad.example");
    assert_eq!(text("/remotes/rbc-a/remoteId"), "id031123.ty01.cc00c.ertms");
    for app in ["etcs", "ato", "tcms", "cab-radio", "legacy"] {
        let addresses = lab.run(app, &["ip", "-brief", "address"])?;
        for family in ["ipv6", "ipv4"] {
            let address = text(&format!("/apps/{app}/{family}"));
            assert!(addresses.contains(&format!(" {address}/")), "{addresses}");
        }
    }
    lab.run(
        GATEWAY,
        &["frmcs-gateway", "check", "--config", text("/gatewayConfig")],
    )?;
    let pid = fs::read_to_string(text("/gatewayPidFile"))?;
    let program = fs::read_link(format!("/proc/{}/exe", pid.trim()))?;
    assert!(program.ends_with("frmcs-gateway"));
    Ok(())
}

#[test]
fn down_leaves_nothing_and_the_machine_is_untouched() -> Result<()> {
    let view = "PATH=$PATH:/usr/sbin; ip -brief address; ip rule; ip -6 rule; ip route; ip netns
        cat /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding";
    let machine = || output_of(Command::new("sh").args(["-ec", view]));
    let before = machine()?;
    let lab = Lab::up()?;
    assert_eq!(machine()?, before);
    let processes = processes_of(lab.path())?;
    let mut sleeper = sleeper_on(&lab, "etcs")?;

    output_of(&mut lab.command("down", &[])?)?;
    await_end_of(&processes)?;
    assert_eq!(sleeper.wait()?.signal(), Some(Signal::SIGKILL as i32));
    let error = lab.run("etcs", &["true"]).unwrap_err().to_string();
    assert!(error.contains("no lab is running"), "{error}");
    output_of(&mut lab.command("down", &[])?).map(drop)
}

#[test]
fn a_killed_supervisor_takes_everything_with_it() -> Result<()> {
    let lab = Lab::up()?;
    let processes = processes_of(lab.path())?;
    let mut sleeper = sleeper_on(&lab, "rbc-a")?;
    signal(lab.directory().pid("supervisor")?, Signal::SIGKILL)?;
    assert_eq!(sleeper.wait()?.signal(), Some(Signal::SIGKILL as i32));
    await_end_of(&processes)?;
    for pointer in ["gateway.pid", "etcs.net", "radio0.tty"] {
        let path = lab.path().join("run").join(pointer);
        assert!(path.symlink_metadata().is_err(), "{pointer} is left");
    }
    Ok(())
}

#[test]
fn a_lab_ends_when_its_directory_is_removed() -> Result<()> {
    let lab = Lab::up()?;
    let processes = processes_of(lab.path())?;
    fs::remove_dir_all(lab.path().join("run"))?;
    await_end_of(&processes)
}

#[test]
fn a_lab_ends_with_a_starter_that_is_killed_before_it_is_ready() -> Result<()> {
    let _slot = Slot::take();
    let directory = tempfile::tempdir()?;
    let never_ready = r#"{"hold-authorisation": true}"#;
    let mut up = frmcs_lab("up", directory.path())?;
    let mut up = up.args(["--domain-settings", never_ready]).spawn()?;
    let gateway = Directory::open(directory.path())?.pid_file(GATEWAY);
    wait::until_true("the gateway to start", || Ok(gateway.exists()))?;
    let processes = processes_of(directory.path())?;
    up.kill()?;
    up.wait()?;
    await_end_of(&processes)
}

#[test]
fn labs_run_side_by_side_even_in_a_deep_directory_and_outlive_up() -> Result<()> {
    let first = Lab::up()?;
    let error = output_of(&mut first.command("up", &[])?).unwrap_err();
    assert!(error.to_string().contains("already running"), "{error}");

    // It ends with the first lab's directory, should this test fail.
    let deep = first.path().join("a deep directory/".repeat(10));
    for _ in 0..2 {
        output_of(frmcs_lab("up", &deep)?.args(["--radios", "fixed"]))?;
        let second = frmcs_lab::handle::Lab::open(&deep, programs()?)?;
        assert_eq!(second.status(GATEWAY)?["ready"], true);
        output_of(&mut frmcs_lab("down", &deep)?)?;
    }
    assert_eq!(first.status(GATEWAY)?["ready"], true);
    Ok(())
}

#[test]
fn a_user_without_rights_can_run_a_lab() -> Result<()> {
    let _slot = Slot::take();
    let directory = tempfile::tempdir()?;
    let script = r#"
        set -e
        test "$(id -u)" = 1000
        if unshare --net true; then exit 1; fi
        "$0" up --dir "$1"
        "$0" exec --dir "$1" etcs -- ping -c 1 fd00:1::20
        "$0" down --dir "$1"
        "$0" demo"#;
    let mut user = Command::new("unshare");
    user.args(["--map-user=1000", "--map-group=1000", "sh", "-c", script]);
    user.arg(programs()?.join("frmcs-lab"));
    assert!(output_of(user.arg(directory.path()))?.contains("Every step held"));
    Ok(())
}

#[test]
fn a_failed_start_names_the_host_and_shows_its_log() {
    let broken = Lab::with(&[]).gateway_config("[lan]\ninterfase = 'lan0'");
    let error = broken.up().err().unwrap().to_string();
    for expected in ["gateway ended with", "logs/gateway.log", "interfase"] {
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn link_impairs_a_radio_and_restores_it() -> Result<()> {
    let lab = Lab::with(&["--radios", "fixed"]).up()?;
    let link = |options: &[&str]| output_of(lab.command("link", &["radio0"])?.args(options));
    let server = plan::HOME.server().v6.to_string();
    let probe = |seconds| {
        lab.run(
            GATEWAY,
            &["ping", "-c1", "-W", seconds, "-I", "wwan0", &server],
        )
    };
    let config = || fs::read_to_string(lab.directory().config(GATEWAY));

    link(&["--delay", "150ms", "--rate", "5mbit"])?;
    let start = Instant::now();
    probe("60")?;
    assert!(start.elapsed().as_millis() >= 300);
    assert!(config()?.contains(r#"uplink-rate = "5000kbit""#));
    lab.gateway_command(GATEWAY, "check", &[])?;

    link(&["--down"])?;
    assert!(probe("1").is_err());

    link(&[])?;
    assert!(!config()?.contains("uplink-rate"));
    wait::until_true("the link to carry packets", || Ok(probe("1").is_ok()))
}

/// Returns once the command runs on the host.
fn sleeper_on(lab: &Lab, host: &str) -> Result<Child> {
    let mut command = lab.on(host, &["sh", "-c", "echo; exec sleep 600"])?;
    let mut sleeper = command.stdout(Stdio::piped()).spawn()?;
    BufReader::new(sleeper.stdout.take().context("no output")?).read_line(&mut String::new())?;
    Ok(sleeper)
}

/// Every process of a lab works in its directory.
fn processes_of(directory: &Path) -> Result<Vec<u32>> {
    let directory = directory.canonicalize()?;
    let processes = fs::read_dir("/proc")?.flatten();
    let inside =
        processes.filter(|p| fs::read_link(p.path().join("cwd")).is_ok_and(|cwd| cwd == directory));
    Ok(inside
        .filter_map(|p| p.file_name().to_str()?.parse().ok())
        .collect())
}

fn await_end_of(processes: &[u32]) -> Result<()> {
    assert!(processes.len() > 5, "{processes:?}");
    wait::until_true("the lab's processes to end", || {
        Ok(!processes.iter().any(is_alive))
    })
}

/// One that has ended holds no namespace, even if nobody has reaped it yet.
fn is_alive(pid: &u32) -> bool {
    fs::read_link(format!("/proc/{pid}/ns/net")).is_ok()
}

fn signal(pid: u32, signal: Signal) -> Result<()> {
    Ok(kill(Pid::from_raw(pid.try_into()?), signal)?)
}
