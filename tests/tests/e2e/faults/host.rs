//! The box itself fails the gateway: its clock, its disk, the reader of its log.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use frmcs_tests::{Background, FakeClock, Numbered, output_of};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::*;

#[test]
fn a_clock_that_is_stepped_either_way_disturbs_no_session() -> Result<()> {
    let lab = patient_lab(&[]).up()?;
    let (clock, _gateway) = FakeClock::start_gateway(&lab, "+0")?;
    await_ready(&lab)?;
    let etcs = Player::ready(&lab, "etcs")?;
    let session = etcs.open("rbc-a", Family::V6)?;
    let stream = Numbered::start(&etcs.host, session.destination)?;
    let logins = || anyhow::Ok(lab.tell("home", "state")?["grants"].take());
    let (logins_before, mut time) = (logins()?, lab.status(GATEWAY)?["time"].take());

    // Each is past every token, registration and session timer.
    for (offset, is_forwards) in [("+2d", true), ("-2d", false)] {
        clock.set(offset)?;
        let before = std::mem::replace(&mut time, lab.status(GATEWAY)?["time"].take());
        let [before, now] = [&before, &time].map(|time| &time.as_str().unwrap()[..10]);
        assert!(now != before && (now > before) == is_forwards);
        stream.await_echoes(20)?;
        use_a_session(&etcs, "rbc-b")?;
    }
    lab.await_logged("the clock has been set by_seconds=-")?;
    use_a_session(&etcs, "rbc-b")?;
    stream.finish().flawless()?;
    assert_no_closure(&etcs);
    assert_eq!(logins()?, logins_before);
    Ok(())
}

#[test]
fn a_full_or_read_only_disk_stops_nothing_and_spoils_no_state() -> Result<()> {
    let lab = patient_lab(&[]).up()?;
    let disk = Disk::mount(&lab)?;
    let set_train =
        |number| lab.gateway_command(GATEWAY, "train-data", &["--train-number", number]);
    let await_alarm = |cause| {
        await_status(&lab, cause, |status| {
            let alarms = status["alarms"].to_string();
            alarms.contains("state-not-writable") && alarms.contains(cause)
        })
    };
    let start = || {
        let gateway = Background::start(&mut disk.gateway(&lab)?)?;
        let train = await_ready(&lab)?["trainData"]["train-number"].take();
        anyhow::Ok((gateway, train))
    };
    let (gateway, _) = start()?;
    set_train("1111")?;
    disk.await_stored("1111")?;

    let ballast = disk.inside.join("ballast");
    let filled = io::copy(&mut io::repeat(0), &mut File::create(&ballast)?);
    assert_eq!(filled.unwrap_err().kind(), ErrorKind::StorageFull);
    set_train("2222")?;
    await_alarm("No space left")?;
    use_a_session(&Player::ready(&lab, "etcs")?, "rbc-a")?;
    assert!(disk.stored()?.contains("1111"));

    // As after an I/O error and a reboot.
    drop(gateway);
    fs::remove_file(ballast)?;
    disk.remount("ro")?;
    let (_gateway, train) = start()?;
    assert_eq!(train, "1111");
    set_train("3333")?;
    await_alarm("Read-only file system")?;
    use_a_session(&Player::ready(&lab, "etcs")?, "rbc-a")?;

    disk.remount("rw")?;
    disk.await_stored("3333")?;
    await_status(&lab, "the alarm to go", |it| {
        it["alarms"] == serde_json::json!([])
    })?;
    assert_eq!(fs::read_dir(&disk.inside)?.count(), 1);
    Ok(())
}

#[test]
fn a_log_that_nobody_reads_stalls_neither_service_nor_shutdown() -> Result<()> {
    let lab = patient_lab(&[])
        .gateway_config("log-level = 'trace'")
        .up()?;
    let (unread, log) = io::pipe()?;
    // Less than the gateway logs before it is ready.
    let room = fcntl(&log, FcntlArg::F_SETPIPE_SZ(4096))?;
    let mut gateway = lab.gateway_under(&[])?.stderr(log).spawn()?;
    await_ready(&lab)?;
    use_a_session(&Player::ready(&lab, "etcs")?, "rbc-a")?;

    let mut lines = BufReader::new(unread).lines().map_while(Result::ok);
    let earlier = lines.by_ref().take_while(|it| !it.contains("session open"));
    assert!(earlier.map(|line| line.len()).sum::<usize>() > room.try_into()?);

    let etcs = Player::ready(&lab, "etcs")?;
    (0..10).try_for_each(|_| use_a_session(&etcs, "rbc-a"))?;
    kill(Pid::from_raw(gateway.id().try_into()?), Signal::SIGTERM)?;
    assert!(wait::until("the gateway to end", || Ok(gateway.try_wait()?))?.success());
    assert!(!lines.any(|line| line.contains("gateway stopped")));
    Ok(())
}

#[test]
fn a_log_that_cannot_be_written_stops_nothing() -> Result<()> {
    let lab = patient_lab(&[]).up()?;
    let (reader, closed_pipe) = io::pipe()?;
    drop(reader);
    let log_file = lab.directory().log_file(GATEWAY);
    // Every write to this one fails, as on a full disk.
    let unwritable_file = File::open(log_file)?;
    for log in [Stdio::from(closed_pipe), unwritable_file.into()] {
        let _gateway = Background::start(lab.gateway_under(&[])?.stderr(log))?;
        await_ready(&lab)?;
        use_a_session(&Player::ready(&lab, "etcs")?, "rbc-a")?;
    }
    Ok(())
}

/// A small tmpfs on the state directory, in a mount namespace that ends with this.
struct Disk {
    holder: Child,
    mount_point: PathBuf,
    /// The way in from outside the namespace.
    inside: PathBuf,
}

impl Disk {
    fn mount(lab: &Lab) -> Result<Self> {
        let mount_point = lab.path().join("state/gateway");
        fs::create_dir_all(&mount_point)?;
        let script = "mount -t tmpfs -o size=64k tmpfs \"$0\" && echo mounted && exec cat";
        let mut holder = Command::new("unshare")
            .args(["--mount", "--propagation", "private", "sh", "-c", script])
            .arg(&mount_point)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut answer = String::new();
        BufReader::new(holder.stdout.as_mut().context("no output")?).read_line(&mut answer)?;
        anyhow::ensure!(answer == "mounted\n", "cannot mount a tmpfs");
        let inside = format!("/proc/{}/root{}", holder.id(), mount_point.display()).into();
        Ok(Self {
            holder,
            mount_point,
            inside,
        })
    }

    fn gateway(&self, lab: &Lab) -> Result<Command> {
        lab.gateway_under(&["nsenter", &self.namespace()])
    }

    fn remount(&self, mode: &str) -> Result<()> {
        let mut mount = Command::new("nsenter");
        mount.args([
            &self.namespace(),
            "mount",
            "-o",
            &format!("remount,bind,{mode}"),
        ]);
        output_of(mount.arg(&self.mount_point)).map(drop)
    }

    fn stored(&self) -> Result<String> {
        Ok(fs::read_to_string(self.inside.join("state.json"))?)
    }

    fn await_stored(&self, text: &str) -> Result<()> {
        wait::until_true(&format!("{text} to be stored"), || {
            Ok(self.stored().is_ok_and(|state| state.contains(text)))
        })
    }

    fn namespace(&self) -> String {
        format!("--mount=/proc/{}/ns/mnt", self.holder.id())
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.holder.wait();
    }
}
