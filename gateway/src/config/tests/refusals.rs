//! Each mistake gets one error, on its own line.

use super::*;

/// Replaces `old` with `new`, and expects just one error, on the line where `new` ends.
fn assert_each_refused(cases: &[(&str, &str, &str)]) {
    let files = files();
    let mut failures = Vec::new();
    for (old, new, expected) in cases {
        let (before, after) = EVERY_KEY.split_once(old).expect(old);
        let line = format!("{before}{new}").lines().count();
        match from_text(&format!("{before}{new}{after}"), &files) {
            Ok(_) => failures.push(format!("{new} was accepted")),
            Err(errors) => match errors.as_slice() {
                [only] if only.line == Some(line) && only.to_string().contains(expected) => {}
                _ => failures.push(format!("{new} on line {line} gave {errors}")),
            },
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn errors_of(text: &str) -> Errors {
    from_text(text, &files()).unwrap_err()
}

#[test]
fn every_error_is_reported_at_once_in_the_order_of_the_lines() {
    let text = MINIMAL
        .replace("client-ca", "clientca")
        .replace("\"001-01\"", "00101")
        .replace("\"fixed\"", "\"wifi\"")
        .replace("\"10.0.1.10\"", "\"10.0.1.1\"")
        .replace("file = \"secrets/etcs-1\"", "file = \"gone\"");

    let errors = errors_of(&text);

    let lines: Vec<_> = errors.as_slice().iter().filter_map(|it| it.line).collect();
    assert_eq!(lines, [11, 21, 30, 39, 40], "{errors}");
    let first =
        "gateway.toml: line 11: api.clientca: unknown key\n  remedy: did you mean `client-ca`?\n";
    assert!(errors.to_string().starts_with(first), "{errors}");
}

#[test]
fn an_unknown_key_gets_the_nearest_known_one() {
    assert_each_refused(&[
        ("sip-domain", "SIP_Domain", "did you mean `sip-domain`?"),
        ("[timers]", "[timer]", "did you mean `timers`?"),
        ("mc-id", "mcid", "did you mean `mc-id`?"),
        ("mtu", "colour", "the nearest known key is"),
        (
            "mtu = 1400",
            "log-level = \"info\"",
            "above the first [table]",
        ),
    ]);
}

#[test]
fn a_bare_plmn_is_refused_with_the_remedy() {
    let remedy = "keeps its leading zeros: plmn = \"001-01\"";
    let bare = ["00101", "26201", "001-01", "262-01", "262.01"];
    assert_each_refused(&bare.map(|number| ("\"001-01\"", number, remedy)));
}

#[test]
fn a_slip_in_typing_or_pasting_names_its_likely_cause() {
    assert_each_refused(&[
        ("\"lan0\"", "“lan0”", "typographic quotes"),
        ("version = 1", "```toml", "Markdown"),
        ("version = 1", "version = \"1\"", "write 1, without quotes"),
        ("\"tls\"", "\"tlѕ\"", "\"tl\\u{455}\" is not a choice"),
        ("\"lan0\"", "lan0", "in \"quotes\""),
        ("mtu = 1400", "mtu\u{a0}= 1400", "no-break space"),
        (
            "mtu = 1400",
            "mtu = 1400\nmtu = 1300",
            "each key and each [table] once",
        ),
        ("\"state\"", "\"C:\\state\"", "backslash"),
    ]);
}

#[test]
fn a_newer_format_is_the_only_error() {
    let errors = errors_of("version = 2\nnew-key = true\n");

    assert_eq!(errors.as_slice().len(), 1);
    assert!(errors.to_string().contains("format version 2"), "{errors}");
}

#[test]
fn an_inline_secret_is_refused_and_never_echoed() {
    let mistakes = [
        "\"s3cr3t\"",
        "s3cr3t",
        "\"s3cr3t",
        "my s3cr3t",
        "\"a\"s3cr3t\"",
        "\"\\s3cr3t\"",
        "[\"s3cr3t\"]",
        "{ s3cr3t }",
        "{ s3cr3t = 1 }",
        "{ value = \"s3cr3t\" }",
        "{ file = \"-----BEGIN\\ns3cr3t\" }",
        "\"\"\"\ns3cr3t\n\"\"\"",
        "\ns3cr3t",
        "73313",
        "073313",
    ];
    let places = [
        "{ file = \"password\" }",
        "{ credential = \"pin\" }",
        "{ file = \"pki/gateway.key\" }",
    ];
    for (mistake, place) in mistakes
        .iter()
        .flat_map(|it| places.map(|place| (it, place)))
    {
        let errors = errors_of(&EVERY_KEY.replace(place, mistake));
        let shown = format!("{errors} {errors:?}");
        assert!(
            !shown.contains("s3cr3t") && !shown.contains("73313"),
            "{shown}"
        );
    }
    let errors = errors_of(&EVERY_KEY.replace("https://idms", "https://me:s3cr3t@idms"));
    assert!(!errors.to_string().contains("s3cr3t"), "{errors}");
    assert_each_refused(&[(places[0], mistakes[0], "{ file = \"secrets/NAME\" }")]);
}

#[test]
fn files_must_hold_what_they_are_named_for() {
    assert_each_refused(&[
        (
            "pki/gateway.key",
            "pki/etcs.key",
            "not the key of `certificate`",
        ),
        ("pki/gateway.key", "password", "no usable private key"),
        ("pki/gateway.pem", "password", "no X.509"),
        ("pki/ca.pem", "pki/ca.key", "no PEM certificate"),
        ("pki/ca.pem", "pki/gone.pem", "cannot read pki/gone.pem"),
        (
            "{ file = \"password\" }",
            "{ file = \"pki/ca.key\" }",
            "not one line",
        ),
        (
            "{ credential = \"pin\" }",
            "{ file = \"password\" }",
            "four to eight digits",
        ),
        (
            "credential = \"pin\"",
            "credential = \"../password\"",
            "credential's name",
        ),
        (
            "[[7, 47], [8.0, 47], [8, 48], [7, 48]]",
            "\"password\"",
            "not GeoJSON",
        ),
    ]);
}

#[test]
fn references_must_resolve_and_identities_be_unique() {
    assert_each_refused(&[
        (
            "home-domain = \"home\"",
            "home-domain = \"hone\"",
            "did you mean \"home\"?",
        ),
        (
            "[\"cab\", \"roof\"]",
            "[\"cab\", \"mast\"]",
            "roof, cab, depot",
        ),
        (
            "category = \"cctv\"",
            "category = \"doors\"",
            "not one of the [categories]",
        ),
        ("visited.abroad", "visited.mars", "not one of the [domains]"),
        ("visited.abroad", "visited.home", "this user's home"),
        (
            "category = \"voice\"",
            "category = \"voice\"\nstatic-id = \"etcs-1\"",
            "on line 77",
        ),
        ("etcs-2@", "etcs-1@", "already used on line 97"),
        ("\"wwan1\"", "\"lan0\"", "already used on line 15"),
        ("\"abroad.example\"", "\"home.example\"", "already used"),
        ("\"001002\"", "\"00101\"", "already used on line 20"),
        (
            "gpsd = \"localhost\"",
            "nmea = \"/dev/ttyUSB2\"",
            "a serial port has one user",
        ),
        ("sip:archive@home.example", "archive", "add a rule for it"),
        (
            "id = \"controller.*\"",
            "id = \"pki\"",
            "already used on line 86",
        ),
        (
            "present = \"train.*\" },",
            "present = \"train.*\" }, { id = \"controller.1\", alias = \"a\" },",
            "never applies",
        ),
        ("mcdata-id = \"sip:pki@home.example\", ", "", "whom to call"),
    ]);
}

#[test]
fn addresses_must_fit_the_lan() {
    assert_each_refused(&[
        ("\"10.0.1.10\"", "\"10.0.1.1\"", "the gateway's own"),
        (
            "\"10.0.1.10\"",
            "\"100.64.0.9\"",
            "in the pool 100.64.0.0/24",
        ),
        ("\"10.0.1.10\"", "\"224.0.0.1\"", "one host"),
        ("\"10.0.1.10\"", "\"fe80::10\"", "link-local"),
        ("10.0.1.1/24", "10.0.1.0/24", "it is a network"),
        ("10.0.1.1/24", "010.0.1.1/24", "prefix length"),
        ("10.0.1.1/24", "10.0.1.1", "prefix length"),
        ("10.0.1.1/24", "100.64.1.1/16", "overlaps the pool"),
        ("fd00:10::/48", "fd00:10::1/48", "write \"fd00:10::/48\""),
        ("fd00:99::/64", "fd00:1::/80", "the LAN's"),
        ("10.200.0.1", "10.0.1.200", "lies on the LAN"),
        ("10.200.0.1", "fd00:200::1", "IP version"),
    ]);
}

#[test]
fn numbers_and_times_must_be_in_range() {
    assert_each_refused(&[
        ("120000", "99999", "FIS 3.3.2.1.13"),
        ("110401", "1104010", "six digits"),
        ("dscp = 18", "dscp = 64", "from 0 to 63"),
        ("dscp = 18", "dscp = 99999999999999999999", "from 0 to 63"),
        ("\"3s\"", "3", "a time with its unit"),
        ("\"3s\"", "\"3\"", "a time with its unit"),
        ("\"3s\"", "\"1,500s\"", "a time with its unit"),
        ("\"3s\"", "\"-3s\"", "a time with its unit"),
        ("\"3s\"", "\"0s\"", "from 100ms to 30s"),
        ("1.5mbit", "5MB", "a rate"),
        ("1.5mbit", "nanbit", "a rate"),
        ("[8, 48]", "[8, 480]", "[longitude, latitude]"),
    ]);
}

#[test]
fn text_that_could_break_at_sip_or_nftables_is_refused() {
    assert_each_refused(&[
        ("\"frmcs\"", "'a\";+CFUN=0'", "a DNN"),
        ("\"frmcs\"", "\"a\\rAT\"", "control character"),
        ("\"wwan0\"", "'a\" accept'", "interface name"),
        ("\"wwan0\"", "\"wwan*\"", "interface name"),
        ("\"wwan0\"", "\"sixteen-letters0\"", "interface name"),
        ("\"wwan0\"", "\"frmcs0\"", "makes this one itself"),
        ("\"second\"", "'a\",b'", "SIP user name"),
        ("mcpttp.4", "mcpttp.4, x", "namespace"),
        (
            "sip:data@home.example",
            "sip:data@home.example>;x",
            "SIP URI",
        ),
        ("Home.Example", "home.example;lr", "domain name"),
        (
            "train.{train-number}",
            "train.{number}",
            "not one of {train-number}",
        ),
        ("train.{train-number}", "a@{train-number}", "follow the @"),
        (
            "mc-id = \"camera\"",
            "mc-id = \"camera 1\"",
            "`sip-user` is missing",
        ),
    ]);
}

#[test]
fn a_key_that_nothing_would_act_on_is_refused() {
    assert_each_refused(&[
        ("mtu = 1400", "dnn = \"frmcs\"", "for a fixed radio"),
        (
            "device = \"usb1\"",
            "dns = []",
            "learns it from the network",
        ),
        ("device = \"usb1\"", "baud-rate = 9600", "without `port`"),
        (
            "type = \"II\"",
            "type = \"II\"\naliases = []",
            "its own MC client",
        ),
        ("coupling = \"loose\"", "links = []", "super-loose"),
        (
            "coupling = \"loose\"",
            "domains = [\"home\"]",
            "unless type is \"II\"",
        ),
        (
            "[\"10.0.1.50\"]",
            "[\"10.0.1.50\"]\nmay = []",
            "does not use the API",
        ),
        ("on-demand", "always", "always open"),
        ("\"deny\"", "\"allow\"", "in a rule that allows"),
        (
            "alias = \"{id}\"",
            "alias = \"a\", mcdata-id = \"b\"",
            "excludes `alias`",
        ),
    ]);
}

#[test]
fn a_trackside_gateway_refuses_what_belongs_on_a_train() {
    let errors = errors_of(&EVERY_KEY.replace("\"onboard\"", "\"trackside\""));

    let keys: Vec<_> = errors.as_slice().iter().map(|it| &*it.key).collect();
    let expected = [
        "domains.home.area",
        "radios.roof.kind",
        "radios.cab.kind",
        "applications.etcs.may[1]",
        "applications.etcs.users[1].visited",
        "applications.radio.type",
        "applications.radio.domains",
        "applications.camera.links",
        "location",
    ];
    assert_eq!(keys, expected);
}

#[test]
fn what_another_setting_needs_must_be_there() {
    let abroad = "[domains.abroad]\nsip-domain = \"abroad.example\"\npcscf = [\"sip\"]\n\
                  idms = \"https://idms\"\nca = \"pki/ca.pem\"\n";
    for (text, expected) in [
        (format!("{MINIMAL}{abroad}"), "type I needs two users"),
        (MINIMAL.replace("pcscf", "#"), "`pcscf` is missing"),
        (
            MINIMAL.replace("plmn = \"001-01\"", "area = [[0, 0], [1, 0], [1, 1]]"),
            "[location]",
        ),
        (
            EVERY_KEY.replace("plmn = \"001002\"", ""),
            "`plmn` is missing",
        ),
        (EVERY_KEY.replace("priority = 120000", ""), "not built in"),
        (
            EVERY_KEY.replace("networks = [\"fd00:10::/48\"]", ""),
            "could reach nothing",
        ),
        ("version = 1".into(), "such as [applications.etcs]"),
        ("# empty".into(), "the file has no settings"),
    ] {
        let errors = errors_of(&text).to_string();
        assert!(errors.contains(expected), "{errors}");
    }
}

#[test]
fn endless_nesting_is_an_error_and_no_crash() {
    let many = |piece: &str| piece.repeat(20_000);
    for text in [
        format!("a = {}", many("[")),
        format!("a = {}", many("{ a = ")),
        format!("{}a = 1", many("a.")),
        format!("[{}a]", many("a.")),
    ] {
        assert!(errors_of(&text).to_string().contains("not valid TOML"));
    }
}
