//! The AT ports of a running module.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use serde_json::json;

use super::bench::{AtPort, Bench};
use crate::wait::until_true;

#[test]
fn after_a_reset_the_link_leads_to_another_device_that_has_forgotten_the_session() {
    let (bench, mut port) = Bench::connected();
    let device = || fs::read_link(bench.path("port")).ok();
    let before = device();
    port.send("AT+CFUN=1,1");
    until_true("the new device", || {
        Ok(device().is_some() && device() != before)
    })
    .unwrap();
    assert!(
        !matches!(port.0.read(&mut [0]), Ok(1)),
        "the old device is gone"
    );
    assert_eq!(
        bench.open_port().ok("AT+CGACT?"),
        "\r\nRDY\r\nAT+CGACT?\r\r\n+CGACT: 1,0\r\n\r\nOK\r\n"
    );
    assert_eq!(bench.admin("reset", json!({}))["counters"]["resets"], 2);
}

#[test]
fn a_socket_is_one_more_port_with_its_own_echo_and_every_port_hears_of_a_loss() {
    let (bench, mut pty) = Bench::connected();
    let stream = UnixStream::connect(bench.path("at")).unwrap();
    let mut socket = AtPort(File::from(OwnedFd::from(stream)));
    assert_eq!(socket.ok("AT"), "AT\r\r\nOK\r\n");
    bench.admin("link", json!({"down": true}));
    for port in [&mut pty, &mut socket] {
        port.read_until("+C5GREG: 2\r\n\r\n+CGEV: NW PDN DEACT 1\r\n");
    }
    bench.admin("link", json!({}));
    pty.read_until("+C5GREG: 1,");
}

#[test]
fn a_booting_port_ignores_commands_and_a_slow_one_is_late() {
    let start = Instant::now();
    let bench = Bench::new(true, json!({"boot-ms": 1000}));
    let mut port = bench.open_port();
    until_true("a command to be seen", || {
        port.send("ATI");
        Ok(bench.state()["counters"]["commands"]["I"].is_u64())
    })
    .unwrap();
    assert!(start.elapsed() >= Duration::from_secs(1));

    bench.admin("set", json!({"answer-ms": 100, "select-ms": 200}));
    let start = Instant::now();
    port.send("AT+COPS=?");
    port.read_until("(0-2)");
    assert!(start.elapsed() >= Duration::from_millis(300));
}
