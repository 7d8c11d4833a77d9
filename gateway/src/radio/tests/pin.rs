//! A PIN that may be wrong never reaches the SIM twice.

use std::time::Duration;

use super::module::Module;
use super::rig::*;
use crate::config;
use crate::radio::shared::Timing;

fn locked() -> Module {
    let module = Module::new();
    module.script().pin = Some("1234");
    module
}

fn start(module: &Module, pin: &str) -> Radio {
    let modem = config::Modem {
        pin: Some(pin.into()),
        ..modem()
    };
    Radio::start(
        module.settings(0, modem),
        Timing {
            answer: Duration::from_secs(1),
            ..timing()
        },
    )
}

/// One run of the gateway, which must come to this problem and stay there.
async fn stops_at(module: &Module, pin: &str, problem: &str) {
    let mut radio = start(module, pin);
    radio.problem(problem).await;
    module.sees("AT+CPIN?", 3).await;
    let problems = radio
        .stop()
        .await
        .into_iter()
        .filter_map(|status| status.problem);
    let directory = module.directory.path().to_str().unwrap();
    assert!(
        !problems
            .collect::<String>()
            .replace(directory, "")
            .contains(pin)
    );
}

/// One run of the gateway, which ends after the SIM has got the PIN and before it has answered.
async fn cut_short(module: &Module, pin: &str) {
    module.script().swallow = Some("AT+CPIN=");
    let modem = config::Modem {
        pin: Some(pin.into()),
        ..modem()
    };
    let radio = Radio::start(module.settings(0, modem), timing());
    module.sees("AT+CPIN=", 1).await;
    radio.stop().await;
    module.script().swallow = None;
}

fn record(module: &Module) -> std::path::PathBuf {
    module.directory.path().join("pin-radio0.json")
}

#[test]
fn the_right_pin_works_at_every_start_and_leaves_no_trace() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), locked());
        for starts in 1..=3 {
            module.script().pin = Some("1234");
            let mut radio = start(&module, "1234");
            radio.link().await;
            radio.stop().await;
            assert_eq!(module.count("AT+CPIN="), starts);
            assert!(
                !std::fs::read_to_string(record(&module))
                    .unwrap()
                    .contains("digest")
            );
        }
    });
}

#[test]
fn a_refused_pin_is_never_tried_again_but_a_changed_one_is() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), locked());
        stops_at(&module, "1111", "not tried again").await;
        stops_at(&module, "1111", "not tried again").await;
        let mut radio = start(&module, "1234");
        radio.link().await;
        radio.stop().await;
        module.script().pin = Some("1234");
        stops_at(&module, "1111", "not tried again").await;
        assert_eq!(module.count("AT+CPIN="), 2);
    });
}

#[test]
fn the_last_attempt_is_left_to_a_person() {
    isolated(async || {
        let module = locked();
        stops_at(&module, "1111", "not tried again").await;
        stops_at(&module, "2222", "not tried again").await;
        stops_at(&module, "3333", "one PIN attempt left").await;
        assert_eq!(module.script().attempts, 1);
    });
}

#[test]
fn a_power_cut_in_mid_try_does_not_repeat_a_wrong_pin() {
    isolated(async || {
        for has_count in [true, false] {
            let module = locked();
            if !has_count {
                module
                    .script()
                    .canned
                    .insert("AT+CPINR=\"SIM PIN\"", "ERROR".into());
            }
            cut_short(&module, "1111").await;
            stops_at(&module, "1111", "not tried again").await;
            assert_eq!(module.count("AT+CPIN="), 1);
        }
    });
}

#[test]
fn a_power_cut_in_mid_try_does_not_lock_out_the_right_pin() {
    isolated(async || {
        let (_network, module) = (Network::cellular("wwan0"), locked());
        cut_short(&module, "1234").await;
        module.script().pin = Some("1234");
        start(&module, "1234").link().await;
    });
}

#[test]
fn without_a_record_the_count_of_the_sim_decides() {
    isolated(async || {
        let module = locked();
        stops_at(&module, "1111", "not tried again").await;
        std::fs::write(record(&module), "{\"vers").unwrap();
        stops_at(&module, "1111", "no record").await;
        std::fs::remove_file(record(&module)).unwrap();
        stops_at(&module, "1111", "no record").await;
        assert_eq!(module.count("AT+CPIN="), 1);
    });
}

#[test]
fn a_try_that_nothing_would_remember_is_not_made() {
    isolated(async || {
        let module = locked();
        module
            .script()
            .canned
            .insert("AT+CPINR=\"SIM PIN\"", "ERROR".into());
        std::fs::create_dir(record(&module).with_added_extension("new")).unwrap();
        stops_at(&module, "1234", "cannot be written").await;
        assert_eq!(module.count("AT+CPIN="), 0);
    });
}
