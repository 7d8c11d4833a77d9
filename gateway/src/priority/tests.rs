use super::*;

const BASE: &str = r#"
version = 1
api = { certificate = "pki/gateway.pem", key = { file = "pki/gateway.key" }, client-ca = "pki/ca.pem" }
lan = { interface = "lan0", addresses = ["10.0.1.1/24"] }
radios.narrow = { kind = "fixed", interface = "wwan0", uplink-rate = "8mbit" }
radios.wide = { kind = "fixed", interface = "wwan1" }
[domains.home]
plmn = "001-01"
sip-domain = "home.example"
pcscf = ["sip.home.example:5060"]
idms = "https://idms.home.example"
ca = "pki/ca.pem"
"#;

/// An application is its name, its category and the last number of its address.
fn config(apps: &[(&str, &str, u8)], more: &str) -> Config {
    let apps = apps.iter().map(|(name, category, host)| {
        format!(
            "[applications.{name}]
            static-id = '{name}'
            category = '{category}'
            certificate-name = '{name}.example'
            addresses = ['10.0.1.{host}']
            users = [{{ mc-id = '{name}@home.example', password = {{ file = 'password' }} }}]\n"
        )
    });
    crate::config::for_test(&format!("{BASE}{}{more}", String::from_iter(apps)))
}

fn class(plan: &Plan, interface: &str, app: &str) -> Class {
    let id = plan.class_of(&app.into()).unwrap();
    let mut classes = plan.trees[interface].iter();
    *classes.find(|class| class.id == id).unwrap()
}

#[test]
fn the_priorities_of_etcs_and_ato_divide_the_tiers() {
    let apps = [
        ("a", "voice", 2),
        ("b", "etcs", 3),
        ("c", "between", 4),
        ("d", "ato", 5),
        ("e", "tcms", 6),
    ];
    let tiers = |more| {
        let plan = Plan::default().revised(&config(&apps, more));
        apps.map(|(app, ..)| class(&plan, "wwan0", app).queue.unwrap().tier as u8)
    };
    let between = "[categories.between]\npriority = 110401\n";
    let demoted = format!("{between}[categories.etcs]\npriority = 110450");
    assert_eq!(tiers(between), [0, 0, 1, 1, 2]);
    assert_eq!(tiers(&demoted), [0, 0, 0, 1, 2]);
}

#[test]
fn a_radio_gets_a_tree_for_its_rate_or_for_a_cap() {
    let apps = [("atp", "etcs", 2), ("logs", "tcms", 3)];
    let plan = Plan::default().revised(&config(&apps, ""));
    assert_eq!(Vec::from_iter(plan.trees.keys()), ["wwan0"]);
    assert_eq!(class(&plan, "wwan0", "logs").ceiling, 980_000);

    let plan = plan.revised(&config(&apps, "[categories.tcms]\nmax-rate = '16mbit'"));
    let ceilings = |interface| apps.map(|(app, ..)| class(&plan, interface, app).ceiling);
    assert_eq!(ceilings("wwan0"), [980_000, 980_000]);
    assert_eq!(ceilings("wwan1"), [UNLIMITED, 2_000_000]);
}

#[test]
fn an_application_keeps_its_class_while_others_come_and_go() {
    let old = Plan::default().revised(&config(&[("b", "tcms", 2), ("c", "etcs", 3)], ""));
    let new = old.revised(&config(&[("a", "ato", 4), ("c", "etcs", 3)], ""));
    assert_eq!(class(&new, "wwan0", "c"), class(&old, "wwan0", "c"));
    let newcomer = class(&new, "wwan0", "a").id;
    assert!(old.trees["wwan0"].iter().all(|class| class.id != newcomer));
}

#[test]
fn the_most_important_applications_get_the_lanes() {
    let names: Vec<_> = (10..20).map(|host| (format!("a{host}"), host)).collect();
    let mut apps = Vec::from_iter(names.iter().map(|(name, host)| (&**name, "tcms", *host)));
    apps.extend([("y", "ato", 3), ("z", "etcs", 2)]);
    let lanes = [2, 3, 10, 11, 12, 13, 14].map(|host| vec![IpAddr::from([10, 0, 1, host])]);
    assert_eq!(Plan::default().revised(&config(&apps, "")).lanes, lanes);
}
