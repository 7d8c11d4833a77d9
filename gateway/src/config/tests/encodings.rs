//! Files as editors save them.

use std::fs;

use super::*;
use crate::ops::init;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        text.replace('\n', "\r").into(),
        windows.into(),
    ]
}

#[test]
fn every_encoding_of_every_file_reads_like_the_clean_one() {
    let directory = tempfile::tempdir().unwrap();
    let path = init::run(directory.path()).unwrap();
    let read = || {
        let config = load(&path).unwrap();
        let password = config.applications["etcs"].users[0].password.clone();
        (format!("{config:?}"), password, config.api.key)
    };
    let clean = read();

    for name in [
        "gateway.toml",
        "secrets/etcs-1",
        "pki/gateway.key",
        "pki/ca.pem",
    ] {
        let file = directory.path().join(name);
        for bytes in encodings(&fs::read_to_string(&file).unwrap()) {
            fs::write(&file, bytes).unwrap();
            assert_eq!(read(), clean, "{name}");
        }
    }
}

#[test]
fn a_legacy_code_page_is_harmless_in_a_comment_and_refused_in_a_value() {
    let directory = tempfile::tempdir().unwrap();
    let path = init::run(directory.path()).unwrap();

    fs::write(&path, [b"# Z\xfcrich\n", MINIMAL.as_bytes()].concat()).unwrap();
    load(&path).unwrap();

    fs::write(
        &path,
        [b"\nstate-dir = \"Z\xfcrich\"\n", MINIMAL.as_bytes()].concat(),
    )
    .unwrap();
    let errors = load(&path).unwrap_err().to_string();
    assert!(
        errors.contains("line 2: state-dir: it is not in UTF-8"),
        "{errors}"
    );
}

#[test]
fn words_are_read_in_any_letter_case() {
    let files = files();
    let words = [
        "onboard",
        "debug",
        "tls",
        "at",
        "ipv6",
        "modem-manager",
        "auto",
        "fixed",
        "loose",
        "tight",
        "super-loose",
        "transition",
        "incoming",
        "deny",
        "on-demand",
        "voice",
        "1.5mbit",
        "2min",
    ];
    let mut text = EVERY_KEY.replace("\"II\"", "\"ii\"");
    for word in words.map(|word| format!("\"{word}\"")) {
        assert!(text.contains(&word), "{word}");
        text = text.replace(&word, &word.to_uppercase());
    }

    let read = |text| format!("{:?}", from_text(text, &files).unwrap());
    assert_eq!(read(&text), read(EVERY_KEY));
}

#[test]
fn a_file_may_have_one_mebibyte_and_no_more() {
    let directory = tempfile::tempdir().unwrap();
    let path = init::run(directory.path()).unwrap();
    let padded = |length: usize| MINIMAL.to_owned() + &"#".repeat(length - MINIMAL.len());

    fs::write(&path, padded(1 << 20)).unwrap();
    load(&path).unwrap();
    fs::write(&path, padded((1 << 20) + 1)).unwrap();
    assert!(load(&path).unwrap_err().to_string().contains("1 MiB"));
}

#[test]
fn the_control_socket_is_found_without_the_secrets() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("gateway.toml");
    fs::write(&path, format!("control-socket = \"run/c.sock\"\n{MINIMAL}")).unwrap();

    assert!(load(&path).is_err());
    assert_eq!(
        control_socket(&path).unwrap(),
        directory.path().join("run/c.sock")
    );
}
