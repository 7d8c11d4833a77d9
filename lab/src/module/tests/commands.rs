//! The AT dialogue, with no port and no network.

use serde_json::{Value, json};

use super::super::Conditions;
use super::super::at::Terminal;
use super::super::modem::Modem;
use super::{SET_UP, networks};
use crate::link::Gate;

struct Dialogue(Terminal, Modem);

impl Dialogue {
    fn new(conditions: Value) -> Self {
        let conditions = serde_json::from_value(conditions).unwrap();
        let mut dialogue = Self(Terminal::default(), Modem::new(networks(), conditions));
        assert!(dialogue.say(SET_UP).ends_with("OK"));
        dialogue
    }

    fn connected(conditions: Value) -> Self {
        let mut dialogue = Self::new(conditions);
        assert_eq!(dialogue.say("AT+CGACT=1,1"), "OK | +CGEV: ME PDN ACT 1");
        dialogue
    }

    /// The answer, and then what came unasked.
    fn say(&mut self, line: &str) -> String {
        let answer = self.0.answer(&mut self.1, line);
        let unsolicited = self.1.take_unsolicited();
        let lines = answer.split(['\r', '\n']).filter(|line| !line.is_empty());
        lines
            .chain(unsolicited.iter().map(String::as_str))
            .collect::<Vec<_>>()
            .join(" | ")
    }

    fn set(&mut self, changes: Value) -> String {
        let changed = self
            .1
            .conditions
            .with(serde_json::from_value(changes).unwrap());
        self.1.set_conditions(changed.unwrap());
        self.1.take_unsolicited().join(" | ")
    }
}

#[test]
fn three_wrong_pins_block_the_sim_and_a_reset_gives_none_back() {
    let mut at = Dialogue::new(json!({"pin": "1234"}));
    assert_eq!(
        at.say("AT+CPIN?;+C5GREG?"),
        "+CPIN: SIM PIN | +C5GREG: 2,0 | OK"
    );
    assert_eq!(at.say("AT+CGACT=1,1"), "+CME ERROR: 11");
    assert_eq!(at.say(r#"AT+CPIN="0000""#), "+CME ERROR: 16");
    assert_eq!(
        at.say(r#"AT+CPINR="SIM PIN""#),
        r#"+CPINR: "SIM PIN",2,3 | OK"#
    );
    assert!(
        at.say(r#"AT+CPIN="1234""#)
            .starts_with("OK | +CPIN: READY | +C5GREG: 1,")
    );
    for _ in 0..3 {
        at.1.reset();
        assert_eq!(at.say(r#"AT+CPIN="0000""#), "+CME ERROR: 16");
    }
    assert_eq!(at.say(r#"AT+CPIN="1234""#), "+CME ERROR: 12");
    let state = at.1.state();
    assert_eq!(state["counters"]["pin-tries"], 6);
    assert_eq!(state["counters"]["commands"]["+CPIN="], 6);
    assert!(!state.to_string().contains("1234"));
}

#[test]
fn a_manual_selection_never_falls_back_and_mode_4_does() {
    let mut at = Dialogue::connected(json!({}));
    assert_eq!(
        at.say(r#"AT+COPS=1,2,"00102""#),
        r#"OK | +C5GREG: 5,"00A1B3","00000C3D4",11,2,"01" | +CGEV: NW PDN DEACT 1"#
    );
    assert_eq!(at.set(json!({"coverage": ["001-01"]})), "+C5GREG: 2");
    assert_eq!(at.say(r#"AT+COPS=1,2,"00102""#), "+CME ERROR: 30");
    assert_eq!(
        at.say("AT+COPS=?"),
        r#"+COPS: (1,"home","home","00101",11),,(0-4),(0-2) | OK"#
    );
    assert!(
        at.say(r#"AT+COPS=4,2,"00102";+COPS?"#)
            .starts_with(r#"+COPS: 4,2,"00101",11 | OK"#)
    );
}

#[test]
fn automatic_mode_returns_to_its_last_network_and_leaves_only_one_that_is_gone() {
    let mut at = Dialogue::new(json!({}));
    assert!(
        at.set(json!({"coverage": ["00102"]}))
            .starts_with("+C5GREG: 5,")
    );
    assert_eq!(at.set(json!({"coverage": null})), "");
    assert_eq!(at.set(json!({"coverage": []})), "+C5GREG: 2");
    assert!(at.set(json!({"coverage": null})).starts_with("+C5GREG: 5,"));
    assert!(at.set(json!({"cell": 0x77})).contains(r#""000000077""#));
}

#[test]
fn a_kept_bearer_waits_for_its_own_network_only() {
    let mut at = Dialogue::connected(json!({"keep-bearer": true}));
    assert_eq!(at.set(json!({"coverage": []})), "+C5GREG: 2");
    assert!(at.1.gate() == Gate::Closed);
    at.set(json!({"coverage": null}));
    assert!(at.1.gate() != Gate::Closed);
    assert!(
        at.set(json!({"coverage": ["001-02"]}))
            .ends_with("NW PDN DEACT 1")
    );
}

#[test]
fn bearer_settings_have_a_line_for_each_family_in_either_style() {
    let mut at = Dialogue::connected(json!({"mtu": 1400}));
    assert_eq!(
        at.say("AT+CGCONTRDP=1"),
        r#"+CGCONTRDP: 1,5,"frmcs","10.10.100.2.255.255.255.0","10.10.100.1","10.10.0.2","","10.10.0.2","",0,0,1400 | +CGCONTRDP: 1,5,"frmcs","fd00:10:100::2/64","fd00:10:100::1","fd00:10::2","","fd00:10::2","",0,0,1400 | OK"#
    );
    at.set(json!({"dotted-ipv6": true, "sparse-settings": true, "no-pcscf": true}));
    assert!(at.say("AT+CGCONTRDP").ends_with(
        r#""frmcs", "253.0.0.16.1.0.0.0.0.0.0.0.0.0.0.2.255.255.255.255.255.255.255.255.0.0.0.0.0.0.0.0", "", "253.0.0.16.0.0.0.0.0.0.0.0.0.0.0.2", "", "", "", 0, 0, 1400 | OK"#
    ));
}

#[test]
fn a_context_gets_only_what_it_asks_for_and_the_address_can_change() {
    let mut at = Dialogue::connected(json!({"new-address": true}));
    let redefine = r#"AT+CGDCONT=1,"IPV6","a;b,c""#;
    assert_eq!(at.say(redefine), "+CME ERROR: 3");
    at.say("AT+CGACT=0,1");
    at.say(redefine);
    at.say("AT+CGACT=1,1");
    assert_eq!(
        at.say("AT+CGDCONT?;+CGACT?;+CGCONTRDP=1"),
        r#"+CGDCONT: 1,"IPV6","a;b,c","",0,0 | +CGACT: 1,1 | +CGCONTRDP: 1,5,"a;b,c","fd00:10:100::3/64","fd00:10:100::1","fd00:10::2","","","" | OK"#
    );
}

#[test]
fn silence_is_not_reported_and_ends_only_with_its_cure() {
    let mut at = Dialogue::connected(json!({}));
    assert_eq!(at.set(json!({"silent": true, "cured-by": "radio-off"})), "");
    at.say("AT+CGACT=0,1;+CGACT=1,1");
    assert!(at.1.gate() == Gate::Closed);
    at.say("AT+CFUN=4;+CFUN=1;+CGACT=1,1");
    assert!(at.1.gate() != Gate::Closed);
}

#[test]
fn echo_can_stay_on_and_unsolicited_lines_can_surround_a_reply() {
    let mut at = Dialogue::new(json!({"keep-echo": true, "interleave": true}));
    let report = r#"+C5GREG: 1,"00A1B2","00000C3D4",11"#;
    let reply = r#"+C5GREG: 2,1,"00A1B2","00000C3D4",11,2,"01""#;
    assert_eq!(
        at.say("AT+C5GREG?"),
        format!("AT+C5GREG? | {report} | {reply} | {report} | OK")
    );
}

#[test]
fn malformed_commands_and_conditions_are_refused() {
    let mut at = Dialogue::new(json!({}));
    assert_eq!(at.say("AT+NONSENSE"), "ERROR");
    for line in [
        "AT+CFUN=",
        "AT+CPIN=\"",
        "AT+COPS=1",
        "AT+CGACT=1,9",
        "AT+CGDCONT=1,é",
    ] {
        assert_eq!(at.say(line), "+CME ERROR: 50", "{line}");
    }
    for (changes, cause) in [
        (json!({"slient": true}), "unknown field"),
        (json!({"mtu": 100}), "576"),
        (json!({"coverage": ["999-99"]}), "no PLMN 999-99"),
    ] {
        let changed = Conditions::default().with(serde_json::from_value(changes).unwrap());
        let error = changed.and_then(|c| c.check(&networks())).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
