mod encodings;
mod manual;
mod refusals;

use std::time::Duration;

use mcx_client::{ClientId, Transport};
use obapp_api::CommunicationCategory;

use super::*;

const EVERY_KEY: &str = include_str!("every-key.toml");
const MINIMAL: &str = include_str!("../../ops/init.toml");

fn files() -> BTreeMap<String, String> {
    let mut files = test_files();
    files.insert("credentials/pin".into(), "0042\r\n".into());
    files
}

fn every_key() -> Config {
    from_text(EVERY_KEY, &files()).unwrap_or_else(|errors| panic!("{errors}"))
}

#[test]
fn a_minimal_file_fits_on_a_screen_and_gets_the_defaults() {
    let config = for_test(MINIMAL);

    assert!(MINIMAL.lines().count() <= 40);
    assert_eq!(config.role, Role::Onboard);
    assert_eq!(config.home_domain.as_str(), "home");
    let listen: Vec<_> = config.api.listen.iter().map(ToString::to_string).collect();
    assert_eq!(listen, ["[fd00:1::1]:8443", "10.0.1.1:8443"]);
    assert_eq!(config.domains["home"].mcx.psi, "sip:mcdata@home.example");
    let etcs = &config.applications["etcs"];
    assert_eq!((etcs.kind, etcs.coupling), (AppType::I, Coupling::Loose));
    assert_eq!(config.categories["etcs"].qos.priority, 110_400);
    assert_eq!(config.limits, Limits::defaults(Role::Onboard));
}

#[test]
fn radios_keep_the_order_of_the_file_and_their_settings() {
    let config = every_key();

    let radios = config.radios_in_order();
    let names: Vec<_> = radios.iter().map(|radio| radio.name.as_str()).collect();
    assert_eq!(names, ["roof", "cab", "depot"]);
    assert_eq!(
        config.categories["ato"].radios,
        ["roof", "cab", "depot"].map(RadioName::from)
    );
    assert_eq!(
        config.categories["etcs"].radios,
        ["cab", "roof"].map(RadioName::from)
    );
    let modem = radios[0].modem().unwrap();
    assert_eq!(
        modem.slice,
        Some(Slice {
            sst: 1,
            sd: Some(0xa1)
        })
    );
    assert_eq!(modem.pin.as_ref().unwrap().expose(), "0042");
    assert_eq!(radios[0].uplink_rate, Some(1_500_000));
    assert_eq!(radios[1].modem().unwrap().plmn, PlmnChoice::Auto);
}

#[test]
fn a_plmn_keeps_its_leading_zeros() {
    let config = every_key();

    let plmn = |domain: &str| config.domains[domain].plmn.unwrap();
    assert_eq!(plmn("home").digits(), "00101");
    assert_eq!(plmn("abroad").to_string(), "001-002");
    assert_ne!(plmn("abroad"), "001-02".parse().unwrap());
    for wrong in ["0011", "01-001", "001-0001", "001--01", "00é01", "+0101"] {
        assert!(wrong.parse::<Plmn>().is_err(), "{wrong}");
    }
}

#[test]
fn what_is_not_given_follows_from_what_is() {
    let config = every_key();

    let home = &config.domains["home"].mcx;
    assert_eq!((home.transport, home.pcscf[0].port), (Transport::Tls, 5061));
    assert_eq!(home.sip_domain, "home.example");
    let qos = |communication| config.categories["etcs"].qos_for(communication);
    assert_eq!(
        qos(CommunicationCategory::DataBasic),
        Qos {
            priority: 110_401,
            dscp: 0
        }
    );
    assert_eq!(
        qos(CommunicationCategory::DataCritical),
        Qos {
            priority: 110_400,
            dscp: 40
        }
    );
    let camera = &config.applications["camera"];
    assert_eq!(camera.domains, [DomainName::from("abroad")]);
    assert_eq!(camera.links[0].local, camera.addresses[0]);
    let idle = Duration::from_secs(120);
    assert_eq!(camera.links[0].open, Open::OnDemand { idle });
    assert_eq!(
        config.location.source,
        Some(LocationSource::Gpsd("localhost:2947".into()))
    );
    assert_eq!(config.location.max_age, Duration::from_millis(1500));
    assert_eq!(config.timers.session_setup, Duration::from_millis(4200));
    assert_eq!(
        (config.limits.total_sessions, config.limits.request_burst),
        (2000, 20)
    );
}

#[test]
fn a_client_abroad_migrates_from_home_with_its_visitor_credentials() {
    let config = every_key();
    let user = &config.applications["etcs"].users[0];
    let client = |domain: &str| config.client_config(user, &domain.into(), ClientId::random());

    let (home, abroad) = (client("home").unwrap(), client("abroad").unwrap());

    assert!(home.home_idms.is_none());
    assert_eq!(
        (&*home.sip_user, home.sip_password.expose()),
        ("etcs-1", "hunter2")
    );
    assert_eq!(
        abroad.home_idms.unwrap().issuer,
        "https://idms.home.example"
    );
    assert_eq!(abroad.domain.sip_domain, "abroad.example");
    assert_eq!(
        (&*abroad.sip_user, abroad.sip_password.expose()),
        ("guest", "0042")
    );
}

#[test]
fn debug_output_shows_no_secret() {
    let shown = format!("{:?}", every_key());

    for secret in ["hunter2", "\"0042", "PRIVATE KEY"] {
        assert!(!shown.contains(secret), "{secret}");
    }
}

/// The loader must not fall silent: whatever is refused is refused with a reason.
#[test]
fn no_damaged_line_is_refused_without_an_error() {
    let files = files();
    let lines: Vec<_> = EVERY_KEY.lines().collect();
    for (index, line) in lines.iter().enumerate() {
        let values = ["\"\"", "\"é/:@\"", "-1", "[]", "[[]]", "[{}]", "{}", "\""];
        let mut damaged = vec![String::new(), format!("x{line}")];
        if let Some((key, _)) = line.split_once(" = ") {
            damaged.extend(values.map(|value| format!("{key} = {value}")));
        }
        for replacement in damaged {
            let text = [&lines[..index], &[&replacement], &lines[index + 1..]].concat();
            if let Err(errors) = from_text(&text.join("\n"), &files) {
                assert!(!errors.as_slice().is_empty(), "{line} -> {replacement}");
            }
        }
    }
}
