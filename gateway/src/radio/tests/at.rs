//! The AT driver, and what modules do in the field.

use std::time::Duration;

use super::module::Module;
use super::rig::*;
use crate::config::{self, PlmnChoice, Slice};
use crate::radio::shared::Timing;

const SOON: Duration = Duration::from_millis(100);

fn sliced(sd: u32) -> config::Modem {
    config::Modem {
        slice: Some(Slice {
            sst: 1,
            sd: Some(sd),
        }),
        ..modem()
    }
}

/// The module's reply has two lines, dotted IPv6, empty gateways and spaces after commas.
#[test]
fn a_dual_stack_bearer_comes_up_with_all_its_settings() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        let mut radio = Radio::start(module.settings(0, sliced(0xA1)), timing());
        let status = radio.until(|status| status.link.is_some()).await;
        let link = status.link.unwrap();
        assert_eq!(link.addresses, addresses(["2001:db8::7", "10.45.0.7"]));
        assert_eq!(link.dns, addresses(["10.10.0.53"]));
        assert_eq!(link.pcscf, addresses([PCSCF_V6, PCSCF_V4]));
        assert_eq!(status.cell.unwrap().to_string(), "001-01-00000C3D4");
        assert_eq!(
            status.signal.to_string(),
            "RSRP -95 dBm, RSRQ -11 dB, SINR 15 dB"
        );
        assert_eq!(
            (status.plmn, status.selecting, status.problem),
            (Some(home()), false, None)
        );
        assert_eq!(
            module.script().context,
            r#"1,"IPV4V6","frmcs",,,,,,1,,,,1,,,,,"01.0000A1""#
        );
        round_trip("wwan0", PCSCF_V6, "six").await;
        round_trip("wwan0", PCSCF_V4, "four").await;
    });
}

#[test]
fn the_mtu_follows_the_bearer_and_the_configuration() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        for (configured, expected) in [(None, 1400), (Some(1500), 1400), (Some(1300), 1300)] {
            let mut settings = module.settings(0, modem());
            settings.radio.mtu = configured;
            let mut radio = Radio::start(settings, timing());
            assert_eq!(radio.link().await.mtu, expected);
            assert!(ip("link show wwan0").contains(&format!("mtu {expected}")));
            radio.stop().await;
            assert!(ip("link show wwan0").contains("mtu 1500"));
        }
    });
}

#[test]
fn a_module_with_echo_and_no_optional_commands_works() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        module.script().echo = true;
        module.script().radio_off = true;
        for command in [
            "AT+CESQ",
            "AT+CGEREP=1,0",
            r#"AT+CGDCONT=1,"IPV4V6","frmcs",,,,,,1,,,,1"#,
        ] {
            module.script().canned.insert(command, "ERROR".into());
        }
        assert_eq!(module.start().link().await.addresses.len(), 2);
        assert_eq!(module.script().context, r#"1,"IPV4V6","frmcs""#);
    });
}

#[test]
fn a_right_bearer_is_adopted_and_a_wrong_one_replaced() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        for (modem, activations) in [(sliced(1), 1), (sliced(1), 1), (sliced(2), 2)] {
            let mut radio = Radio::start(module.settings(0, modem), timing());
            radio.link().await;
            radio.stop().await;
            assert_eq!(module.count("AT+CGACT=1"), activations);
            assert_eq!(module.count("AT+CGACT=0"), activations - 1);
        }
        assert_eq!(module.count("AT+COPS=1") + module.count("AT+CFUN="), 0);
    });
}

#[test]
fn a_new_address_after_a_reconnect_replaces_the_old() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        let mut radio = module.start();
        let old = radio.link().await;
        module.script().active = false;
        module.script().host = 8;
        module.say("+CGEV: NW PDN DEACT 1");
        radio.down().await;
        let new = radio.link().await;
        assert_eq!(new.addresses, addresses(["2001:db8::8", "10.45.0.8"]));
        assert_ne!(new.epoch, old.epoch);
        let kernel = kernel_state().concat();
        assert!(
            kernel.contains("10.45.0.8")
                && !kernel.contains("10.45.0.7")
                && !kernel.contains("db8::7")
        );
    });
}

#[test]
fn a_loss_is_reported_while_a_command_hangs() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        let mut radio = module.start();
        radio.link().await;
        module.script().swallow = Some("AT+COPS=1");
        radio.handle.select(abroad());
        module.sees("AT+COPS=1", 1).await;
        module.say("+C5GREG: 2");
        assert!(radio.down().await.selecting);
        eventually("nothing is left", || kernel_state().is_empty()).await;

        // Nor does the way back wait for the answer.
        module.script().swallow = None;
        radio.handle.select(home());
        radio
            .until(|status| status.link.is_some() && status.plmn == Some(home()))
            .await;
    });
}

#[test]
fn polling_finds_a_loss_that_the_module_keeps_quiet() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        let mut radio = Radio::start(
            module.settings(0, modem()),
            Timing {
                poll: SOON,
                ..timing()
            },
        );
        radio.link().await;
        module.script().in_range.clear();
        assert_eq!(radio.problem("no coverage").await.link, None);
        module.script().in_range.push("00101");
        radio.link().await;
        assert_eq!(module.count("AT+CGACT="), 1, "the session outlived the gap");
    });
}

#[test]
fn a_module_that_returns_under_another_name_is_found_again() {
    isolated(async || {
        let (_network, mut module) = (Network::cellular("wwan0"), Module::new());
        let first_name = std::fs::read_link(module.port().path).unwrap();
        let mut radio = module.start();
        radio.link().await;
        module.unplug().await;
        ip("link delete wwan0");
        let status = radio.problem("cannot open").await;
        assert_eq!((status.link, status.selecting), (None, false));

        assert_ne!(module.plug_in(), first_name);
        radio.problem("cannot find interface wwan0").await;
        let _network = Network::cellular("wwan0");
        radio.link().await;
        round_trip("wwan0", PCSCF_V6, "again").await;
        assert_eq!(module.count("AT+C5GREG=2"), 2);
    });
}

#[test]
fn a_port_that_answers_late_is_retried() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        module.script().swallow = Some("AT");
        let mut radio = Radio::start(
            module.settings(0, modem()),
            Timing {
                answer: SOON * 5,
                ..timing()
            },
        );
        let status = radio.problem("does not answer").await;
        assert_eq!((status.asked, status.selecting), (Some(home()), false));
        module.sees("AT", 3).await;
        module.script().swallow = None;
        radio.link().await;
    });
}

#[test]
fn a_hung_port_does_not_cost_a_working_link() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        let timing = Timing {
            answer: SOON * 5,
            poll: SOON,
            ..timing()
        };
        let mut radio = Radio::start(module.settings(0, modem()), timing);
        let link = radio.link().await;
        module.script().swallow = Some("AT");
        assert_eq!(
            radio.problem("does not answer").await.link.as_ref(),
            Some(&link)
        );
        module.script().swallow = None;
        assert_eq!(
            radio.until(|status| status.problem.is_none()).await.link,
            Some(link)
        );
    });
}

#[test]
fn what_is_wrong_is_said_plainly() {
    isolated(async || {
        let _network = Network::cellular("wwan0");
        for (command, reply, problem) in [
            ("AT+CPIN?", "+CME ERROR: 10", "there is no SIM"),
            (
                "AT+CPIN?",
                "+CME ERROR: SIM not inserted",
                "there is no SIM",
            ),
            ("AT+CPIN?", "+CPIN: SIM PUK\nOK", "wants the SIM PUK"),
            ("AT+CPIN?", "+CPIN: SIM PIN\nOK", "has no `pin`"),
            ("AT+C5GREG?", "+C5GREG: 2,3\nOK", "denies registration"),
            ("AT+C5GREG?", "ERROR", "refused AT+C5GREG"),
            ("AT+CGACT=1,1", "+CME ERROR: 127", "missing or unknown DNN"),
            (
                "AT+CGCONTRDP=1",
                "+CGCONTRDP: 1,5,\"frmcs\",\"0.0.0.0\"\nOK",
                "no usable address",
            ),
        ] {
            let module = Module::new();
            module.script().canned.insert(command, reply.into());
            let mut radio = module.start();
            assert_eq!(radio.problem(problem).await.link, None);
            radio.stop().await;
        }
    });
}

#[test]
fn another_network_is_another_link_even_with_the_same_address() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        let mut radio = module.start();
        let old = radio.link().await;
        radio.handle.select(abroad());
        assert!(
            radio
                .until(|status| status.asked == Some(abroad()))
                .await
                .selecting
        );
        let status = radio
            .until(|status| status.plmn == Some(abroad()) && status.link.is_some())
            .await;
        assert!(!status.selecting);
        let new = status.link.unwrap();
        assert_eq!(new.addresses, old.addresses);
        assert_ne!(new.epoch, old.epoch);
    });
}

#[test]
fn a_missing_network_costs_the_link_once_and_is_taken_when_it_appears() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        module.script().in_range = vec!["00101"];
        let mut radio = Radio::start(
            module.settings(0, modem()),
            Timing {
                rescan: SOON,
                poll: SOON,
                ..timing()
            },
        );
        radio.link().await;
        radio.handle.select(abroad());
        radio.down().await;
        let status = radio.until(|status| status.link.is_some()).await;
        assert_eq!(
            (status.plmn, status.asked, status.selecting),
            (Some(home()), Some(abroad()), false)
        );

        radio.handle.select(abroad());
        module.sees("AT+COPS=?", 2).await;
        assert_eq!(
            (module.count("AT+COPS=1"), module.count("AT+CGACT=1")),
            (1, 2)
        );

        module.script().in_range.push("00102");
        radio
            .until(|status| status.plmn == Some(abroad()) && status.link.is_some())
            .await;
    });
}

#[test]
fn a_radio_told_to_stay_uses_no_other_network() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), Module::new());
        let staying = config::Modem {
            plmn: PlmnChoice::Stay(abroad()),
            ..modem()
        };
        let mut radio = Radio::start(module.settings(0, staying), timing());
        let status = radio.until(|status| status.link.is_some()).await;
        assert_eq!((status.plmn, status.asked), (Some(abroad()), Some(home())));
        assert_eq!(module.count("AT+CGACT=1"), 1);
    });
}
