//! The ModemManager driver, against a mock and against ModemManager itself.

use std::process::Stdio;
use std::time::Duration;

use tokio::process::Command;
use tokio::time::{sleep, timeout};

use super::mock_manager::{MockManager, MockModem, PrivateBus};
use super::module::Module;
use super::rig::*;
use crate::config::{self, RadioKind, Slice};
use crate::radio::manager::bus::{ROOT, SERVICE};

struct Bench {
    bus: PrivateBus,
    /// Behind the AT port.
    module: Module,
    _network: Network,
}

impl Bench {
    async fn new() -> Self {
        let module = Module::new();
        let bus = PrivateBus::start(module.directory.path()).await;
        Self {
            bus,
            module,
            _network: Network::cellular("wwan0"),
        }
    }

    async fn mock(&self, modem: MockModem) -> MockManager {
        MockManager::start(
            &self.bus,
            MockModem {
                operator: "00101".into(),
                ..modem
            },
        )
        .await
    }

    fn start(&self, modem: config::Modem, with_port: bool) -> Radio {
        let port = with_port.then(|| self.module.port());
        self.start_as(RadioKind::ModemManager {
            device: None,
            port,
            modem,
        })
    }

    fn start_as(&self, kind: RadioKind) -> Radio {
        let settings = settings(0, kind, self.module.directory.path());
        Radio::on_bus(settings, timing(), Some(self.bus.address.clone()))
    }
}

#[test]
fn a_bearer_of_modem_manager_becomes_a_link_and_its_loss_is_heard() {
    isolated(async || {
        let bench = Bench::new().await;
        let mut radio = bench.start(modem(), false);
        assert!(!radio.problem("ModemManager is not running").await.selecting);
        let manager = bench.mock(MockModem::default()).await;
        let status = radio.until(|status| status.link.is_some()).await;
        let link = status.link.unwrap();
        assert_eq!(link.addresses, addresses(["2001:db8::9", "10.45.0.9"]));
        assert_eq!(link.dns, addresses(["fd00:10::53", "10.10.0.53"]));
        assert_eq!(
            (link.mtu, status.plmn, status.signal.percent),
            (1380, Some(home()), Some(60))
        );
        round_trip("wwan0", PCSCF_V6, "six").await;
        round_trip("wwan0", PCSCF_V4, "four").await;

        // A ModemManager that is restarted is heard like the first.
        drop(manager);
        let manager = bench.mock(MockModem::default()).await;
        radio.handle.select(home());
        radio.down().await;
        let link = radio.link().await;
        manager.drop_bearer().await;
        radio.down().await;
        assert_ne!(radio.link().await.epoch, link.epoch);
        radio.handle.select(abroad());
        radio
            .until(|status| status.link.is_some() && status.plmn == Some(abroad()))
            .await;
    });
}

#[test]
fn modem_manager_keeps_a_right_bearer_over_a_restart() {
    isolated(async || {
        let bench = Bench::new().await;
        let manager = bench.mock(MockModem::default()).await;
        for (dnn, connects) in [("frmcs", 1), ("FRMCS", 1), ("other", 2)] {
            let mut radio = bench.start(
                config::Modem {
                    dnn: dnn.into(),
                    ..modem()
                },
                false,
            );
            radio.link().await;
            radio.stop().await;
            assert_eq!(manager.count("Connect"), connects);
        }
    });
}

#[test]
fn the_at_port_adds_slice_pcscf_and_cell() {
    isolated(async || {
        let bench = Bench::new().await;
        let manager = bench.mock(MockModem::default()).await;
        let reply = "+CGCONTRDP: 1,5,\"frmcs\",\"10.45.0.9\",,,,\"10.10.0.2\",\"0.0.0.0\"\nOK";
        bench
            .module
            .script()
            .canned
            .insert("AT+CGCONTRDP=1", reply.into());
        let slice = Some(Slice {
            sst: 0x80,
            sd: None,
        });
        let mut radio = bench.start(config::Modem { slice, ..modem() }, true);
        let status = radio.until(|status| status.link.is_some()).await;
        assert_eq!(status.link.unwrap().pcscf, addresses([PCSCF_V4]));
        assert_eq!(status.cell.unwrap().nci, 0xC3D4);
        assert!(bench.module.script().context.ends_with(",\"80\""));
        assert_eq!(
            manager.modem().bearer.as_ref().unwrap()["profile-id"],
            1i32.into()
        );
    });
}

#[test]
fn a_missing_at_port_stops_only_a_slice() {
    isolated(async || {
        let mut bench = Bench::new().await;
        let _manager = bench.mock(MockModem::default()).await;
        bench.module.unplug().await;
        let slice = Some(Slice { sst: 1, sd: None });
        let mut radio = bench.start(config::Modem { slice, ..modem() }, true);
        assert_eq!(radio.problem("cannot open").await.link, None);
        radio.stop().await;
        assert_eq!(bench.start(modem(), true).link().await.pcscf, addresses([]));
    });
}

#[test]
fn modem_manager_is_given_a_wrong_pin_once() {
    isolated(async || {
        let bench = Bench::new().await;
        let manager = bench
            .mock(MockModem {
                locked: true,
                ..MockModem::default()
            })
            .await;
        let with = |pin: &str| config::Modem {
            pin: Some(pin.into()),
            ..modem()
        };
        for _ in 0..2 {
            let mut radio = bench.start(with("1111"), false);
            radio.problem("did not take this PIN").await;
            radio.stop().await;
        }
        bench.start(with("1234"), false).link().await;
        assert_eq!(manager.count("SendPin"), 2);
    });
}

#[test]
fn a_bearer_that_needs_dhcp_says_so() {
    isolated(async || {
        let bench = Bench::new().await;
        let _manager = bench
            .mock(MockModem {
                dhcp: true,
                ..MockModem::default()
            })
            .await;
        assert_eq!(
            bench.start(modem(), false).problem("needs DHCP").await.link,
            None
        );
    });
}

/// ModemManager's own test modem has only a PPP bearer, so this goes as far as the connection.
#[test]
fn the_real_modem_manager_unlocks_registers_and_connects() {
    isolated(async || {
        let mut bench = Bench::new().await;
        let socket = bench.module.directory.path().join("at.sock");
        bench.module.listen(&socket);
        bench.module.script().pin = Some("1234");
        for (command, reply) in [
            ("AT+GCAP", "+GCAP: +CGSM\nOK"),
            ("AT+CGMI", "Scripted\nOK"),
            ("AT+CGSN", "490154203237518\nOK"),
            ("AT+WS46=?", "+WS46: (36)\nOK"),
            ("AT+CSCS=?", "+CSCS: (\"IRA\")\nOK"),
            ("AT+CSCS=\"IRA\"", "OK"),
            ("AT+CSCS?", "+CSCS: \"IRA\"\nOK"),
            ("AT+CGDCONT=?", "+CGDCONT: (1-4),\"IPV4V6\",,,(0),(0)\nOK"),
            ("AT+CGATT?", "+CGATT: 1\nOK"),
            ("AT+CSQ", "+CSQ: 20,99\nOK"),
            ("ATD*99***1#", "CONNECT"),
        ] {
            bench.module.script().canned.insert(command, reply.into());
        }
        let mut daemon = Command::new("ModemManager");
        daemon.args([
            "--test-session",
            "--test-enable",
            "--no-auto-scan",
            "--test-no-udev",
            "--test-no-qrtr",
        ]);
        for variable in ["DBUS_SESSION_BUS_ADDRESS", "DBUS_SYSTEM_BUS_ADDRESS"] {
            daemon.env(variable, &bench.bus.address);
        }
        daemon
            .arg("--log-file")
            .arg(bench.module.directory.path().join("log"));
        let _daemon = daemon
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("ModemManager");

        let connection = bench.bus.connect().await;
        let profile = ("scripted", "generic", vec![socket.to_str().unwrap()]);
        let test = Some("org.freedesktop.ModemManager1.Test");
        let add_modem = async {
            while connection
                .call_method(Some(SERVICE), ROOT, test, "SetProfile", &profile)
                .await
                .is_err()
            {
                sleep(Duration::from_millis(50)).await;
            }
        };
        timeout(DEADLINE, add_modem)
            .await
            .expect("ModemManager takes a test modem");

        let mut radio = bench.start_as(RadioKind::ModemManager {
            device: Some("490154203237518".into()),
            port: Some(bench.module.port()),
            modem: config::Modem {
                pin: Some("1234".into()),
                ..modem()
            },
        });
        let status = radio.problem("needs PPP").await;
        assert_eq!(status.plmn, Some(home()));
        assert_eq!(status.cell.unwrap().nci, 0xC3D4);
        assert!(bench.module.script().context.contains("\"frmcs\""));
        assert_eq!(
            (bench.module.count("AT+CPIN=\""), bench.module.count("ATD")),
            (1, 1)
        );
    });
}
